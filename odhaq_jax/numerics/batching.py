"""Functions of a whole batch: under `vmap`, a block at a time, and spread over devices.

A batch is a pytree whose leaves have the items on their first axis. A leaf that all items share has length one there.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.precision import with_usual_settings


def size_of(batch: Any) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(batch))


def each(function: Callable[..., Any], *batches: Any) -> Any:
    """`function` of each item of the `batches`. One item alone is not put under `vmap`, which doubles the tracing."""
    if size_of(batches) > 1:
        return jax.vmap(function)(*batches)
    result = function(*jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, [0]), batches))
    return jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, [0]), result)


def choose(flags: Array, chosen: Any, otherwise: Any, xp: Any = jnp) -> Any:
    """For each item, its part of `chosen` if its flag is true, and else its part of `otherwise`."""

    def of_leaf(first: Array, second: Array) -> Array:
        return xp.where(flags.reshape(flags.shape + (1,) * (first.ndim - flags.ndim)), first, second)

    return jax.tree.map(of_leaf, chosen, otherwise)


def deferred(function: Callable[[Any], Any], shapes: Any, argument: Any) -> Any:
    """`function(argument)`, whose results have these `shapes`. It is traced only when the program is lowered.

    `jit`, `vmap` and `grad` would each trace it for a batch that the next of them replaces. It has no rules of its own
    for those, so it belongs inside a `custom_vmap` and a `custom_jvp`.
    """
    leaves, structure = jax.tree.flatten(argument)
    results = tuple(jax.tree.leaves(shapes))
    found = _deferred.bind(*leaves, function=function, structure=structure, results=results)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


@with_usual_settings
def _call(*leaves: Array, function: Callable[[Any], Any], structure: Any, results: Any) -> list[Array]:
    return jax.tree.leaves(function(jax.tree.unflatten(structure, leaves)))


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *_, results, **more: [jax.core.ShapedArray(one.shape, one.dtype) for one in results])
mlir.register_lowering(_deferred, mlir.lower_fun(_call))


def in_blocks(function: Callable[[Any], Any], block_size: Callable[[Any], int]) -> Callable[[Any], Any]:
    """Extend a function of one block to any batch, in bounded memory. Each `vmap` around it makes the batch longer."""

    @jax.custom_batching.custom_vmap
    @with_usual_settings
    def whole(batch: Any) -> Any:
        return _on_each_device(functools.partial(_map_blocks, function, block_size(batch)), batch)

    @whole.def_vmap
    @with_usual_settings
    def _(outer: int, mapped: list[Any], batch: Any) -> tuple[Any, Any]:
        inner = size_of(jax.tree.map(lambda leaf, flag: range(leaf.shape[int(flag)]), batch, mapped[0]))

        def joined(leaf: Array, flag: bool) -> Array:
            if not flag and len(leaf) == 1:
                return leaf
            item = leaf.shape[1 + flag :]
            return jnp.broadcast_to(leaf, (outer, inner, *item)).reshape(outer * inner, *item)

        results = whole(jax.tree.map(joined, batch, mapped[0]))
        results = jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return whole


def _map_blocks(function: Callable[[Any], Any], largest: int, batch: Any) -> Any:
    size = size_of(batch)
    if size <= largest:
        return function(jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), batch))

    def block(start: Array) -> Any:
        rows = jnp.minimum(start + jnp.arange(largest), size - 1)
        return function(jax.tree.map(lambda leaf: leaf[rows] if len(leaf) > 1 else leaf.repeat(largest, 0), batch))

    results = jax.lax.map(block, jnp.arange(0, size, largest))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], results)


def mesh_of(tree: Any) -> Any:
    """The largest mesh of devices on which any leaf lies. It is empty if there is none."""
    return max((jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)), key=lambda mesh: mesh.size)


def _on_each_device(function: Callable[[Any], Any], batch: Any) -> Any:
    """If the batch lies on a mesh of devices, each takes its own share and refines it alone."""
    mesh = mesh_of(batch)
    if mesh.size <= 1 or mesh.manual_axes or size_of(batch) % mesh.size:
        return function(batch)
    spread = PartitionSpec(mesh.axis_names)
    specs = jax.tree.map(lambda leaf: spread if len(leaf) > 1 else PartitionSpec(), batch)
    if mesh.explicit_axes:
        batch = jax.tree.map(lambda leaf, spec: jax.reshard(leaf, NamedSharding(mesh, spec)), batch, specs)
    return jax.shard_map(function, mesh=mesh, in_specs=(specs,), out_specs=spread, check_vma=False)(batch)
