"""Long batches: a part at a time, and spread over devices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from odhaq_jax.numerics.pytree import Array

_PART = 128


def sharded_like(function: Callable[..., Array], example: Array, n_axes: int) -> Callable[..., Array]:
    """On a mesh of explicit axes, let the compiler shard `function`, whose first `n_axes` follow `example`'s."""
    sharding = jax.typeof(example).sharding
    if not sharding.mesh.explicit_axes:
        return function
    output = NamedSharding(sharding.mesh, PartitionSpec(*tuple(sharding.spec)[:n_axes]))
    return jax.sharding.auto_axes(function, out_sharding=output)


def in_bounded_batches(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function, but under `vmap` its working memory does not grow with the batch."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def _by_parts(size: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
        leaves, structure = jax.tree.flatten(arguments)
        moving = [k for k, flag in enumerate(jax.tree.leaves(batched)) if flag]

        def one(rows: list[Array]) -> Array:
            given = dict(zip(moving, rows, strict=True))
            return function(*jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)]))

        rows = [leaves[k] for k in moving]
        spread = max(rows, key=lambda leaf: any(jax.typeof(leaf).sharding.spec))
        return sharded_like(functools.partial(_map_by_parts, one, size), spread, 1)(rows), True

    # A custom vmap has no reverse mode, so derivatives go through the plain function.
    wrapped = jax.custom_jvp(mapped)

    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(primals)
        zero = jax.custom_derivatives.SymbolicZero
        moving = {k: each for k, each in enumerate(jax.tree.leaves(tangents)) if not isinstance(each, zero)}

        def of_moving(given: dict[int, Array]) -> Array:
            return function(*jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)]))

        return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _map_by_parts(function: Callable[[list[Array]], Array], size: int, rows: list[Array]) -> Array:
    if size <= _PART:
        return jax.vmap(function)(rows)
    steps = math.ceil(size / _PART)

    def cut(leaf: Array) -> Array:
        # Each part takes rows from all along the batch, so that a batch spread over devices keeps all of them busy.
        padded = jnp.pad(leaf, [(0, steps * _PART - size)] + [(0, 0)] * (leaf.ndim - 1))
        return padded.reshape(_PART, steps, *leaf.shape[1:]).swapaxes(0, 1)

    parts = jax.lax.map(jax.vmap(function), list(map(cut, rows)))
    return parts.swapaxes(0, 1).reshape(-1, *parts.shape[2:])[:size]
