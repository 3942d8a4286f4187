"""A quadratic form over many nodes, arranged once for its value and once for its derivative."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.reductions import UNROLLED


@jax.custom_jvp
def quadratic(linear: Array, matrix: Array, x: Sequence[Array]) -> Array:
    """`linear . x + x' matrix x / 2`, for a symmetric `matrix` or `None`, and a real or `Complex` array per entry."""
    return (_written_out if len(x) <= UNROLLED else _by_products)(linear, matrix, x)


def _written_out(linear: Array, matrix: Array, x: Sequence[Array]) -> Array:
    """This fuses into one loop over the nodes."""
    total: Array = 0.0
    for i, own in enumerate(x):
        slope = linear[i]
        if matrix is not None:
            slope = own * (0.5 * matrix[i, i]) + slope
            for j in range(i):
                slope = slope + x[j] * matrix[i, j]
        total = own * slope + total
    return total


def _by_products(linear: Array, matrix: Array, x: Sequence[Array]) -> Array:
    """In reverse mode this is a few matrix products, where the other is a pass over the nodes for each coefficient."""
    rows = jax.tree.map(lambda *each: jnp.stack(each), *x)
    total = jax.tree.map(lambda part: jnp.tensordot(linear, part, 1), rows)
    if matrix is None:
        return total
    slopes = jax.tree.map(lambda part: jnp.tensordot(0.5 * matrix, part, 1), rows)
    return total + jax.tree.map(lambda part: part.sum(axis=0), rows * slopes)


def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    x_is_fixed = all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[2]))
    tangents = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t, tangents)
    if x_is_fixed:
        change = _written_out if len(primals[2]) == 1 else _by_products
        return quadratic(*primals), change(tangents[0], tangents[1], primals[2])
    return jax.jvp(quadratic.fun, primals, tangents)


quadratic.defjvp(_jvp, symbolic_zeros=True)
