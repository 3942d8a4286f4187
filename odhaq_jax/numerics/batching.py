"""Functions of a whole batch: under `vmap`, a block at a time, and spread over devices.

A batch is a pytree whose leaves have the items on their first axis. A leaf that all items share has length one there.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from odhaq_jax.arrays import Array

BLOCK = 128
"""Items that are worked on together. It bounds the memory, and is enough to hide the cost of a loop's turn."""


def size_of(batch: Any) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(batch))


def in_blocks(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Extend a function of one block to any batch. Each `vmap` around it makes the batch longer."""

    @jax.custom_batching.custom_vmap
    def whole(batch: Any) -> Any:
        return _on_each_device(functools.partial(_map_blocks, function), batch)

    @whole.def_vmap
    def _(outer: int, mapped: list[Any], batch: Any) -> tuple[Any, Any]:
        inner = size_of(jax.tree.map(lambda leaf, flag: range(leaf.shape[int(flag)]), batch, mapped[0]))

        def joined(leaf: Array, flag: bool) -> Array:
            if not flag and len(leaf) == 1:
                return leaf
            item = leaf.shape[1 + flag :]
            return jnp.broadcast_to(leaf, (outer, inner, *item)).reshape(-1, *item)

        results = whole(jax.tree.map(joined, batch, mapped[0]))
        results = jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return whole


def _map_blocks(function: Callable[[Any], Any], batch: Any) -> Any:
    size = size_of(batch)
    length = min(size, BLOCK)

    def block(start: Array) -> Any:
        rows = jnp.minimum(start + jnp.arange(length), size - 1)
        return function(jax.tree.map(lambda leaf: leaf[rows] if len(leaf) > 1 else leaf.repeat(length, 0), batch))

    if size == length:
        return function(jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), batch))
    results = jax.lax.map(block, jnp.arange(0, size, length))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], results)


def _on_each_device(function: Callable[[Any], Any], batch: Any) -> Any:
    """If the batch lies on a mesh of devices, each takes its own share and refines it alone."""
    mesh = max((jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(batch)), key=lambda each: each.size)
    if mesh.size <= 1 or mesh.manual_axes or size_of(batch) % mesh.size:
        return function(batch)
    spread = PartitionSpec(mesh.axis_names)
    specs = jax.tree.map(lambda leaf: spread if len(leaf) > 1 else PartitionSpec(), batch)
    if mesh.explicit_axes:
        batch = jax.tree.map(lambda leaf, spec: jax.reshard(leaf, NamedSharding(mesh, spec)), batch, specs)
    return jax.shard_map(function, mesh=mesh, in_specs=(specs,), out_specs=spread, check_vma=False)(batch)
