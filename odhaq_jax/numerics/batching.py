"""A `vmap` that takes a long batch a part at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from odhaq_jax.numerics.pytree import Array

_PART = 128


def in_bounded_batches(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function, but under `vmap` its working memory does not grow with the batch."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def _by_parts(size: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
        leaves, structure = jax.tree.flatten(arguments)
        moving = [k for k, flag in enumerate(jax.tree.leaves(batched)) if flag]

        def one(rows: list[Array]) -> Array:
            given = dict(zip(moving, rows, strict=True))
            return function(*structure.unflatten([given.get(k, leaf) for k, leaf in enumerate(leaves)]))

        if size <= _PART:
            return jax.vmap(one)([leaves[k] for k in moving]), True
        steps = math.ceil(size / _PART)

        def cut(leaf: Array) -> Array:
            # Each part takes rows from all along the batch, so that a batch spread over devices keeps all of them busy.
            padded = jnp.pad(leaf, [(0, steps * _PART - size)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")
            return padded.reshape(_PART, steps, *leaf.shape[1:]).swapaxes(0, 1)

        parts = jax.lax.map(jax.vmap(one), [cut(leaves[k]) for k in moving])
        return parts.swapaxes(0, 1).reshape(-1, *parts.shape[2:])[:size], True

    # A custom vmap has no reverse mode, so derivatives go through the plain function.
    wrapped = jax.custom_jvp(mapped)

    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(primals)
        zero = jax.custom_derivatives.SymbolicZero
        moving = {k: each for k, each in enumerate(jax.tree.leaves(tangents)) if not isinstance(each, zero)}

        def of_moving(given: dict[int, Array]) -> Array:
            return function(*structure.unflatten([given.get(k, leaf) for k, leaf in enumerate(leaves)]))

        return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped
