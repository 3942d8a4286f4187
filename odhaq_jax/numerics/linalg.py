"""Linear algebra on matrices of a few rows, as loops that fuse. A call into LAPACK would cost more than the work."""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.numerics import elementary
from odhaq_jax.numerics.reductions import UNROLLED, add_rows, mix_rows

_POWER_STEPS = 2  # principal axes only order a grid's axes, so rough ones serve
_ROOT_STEPS = 24  # each gains a factor of 2.25 in the condition number
# Added to the diagonal once per asset, so that a singular matrix has a Cholesky factor and the right derivatives.
_RIDGE = 1e-14


def dot(vector: Array, other: Array) -> Array:
    """`vector @ other`, where `other` is a vector or a matrix."""
    return add_rows(vector.reshape(-1, *[1] * (other.ndim - 1)) * other) if len(vector) <= UNROLLED else vector @ other


def unit(vector: Array) -> Array:
    """`vector` over its length, or the first axis if it has none."""
    square = dot(vector, vector)
    return jnp.where(square > 0, vector * jax.lax.rsqrt(square), np.eye(len(vector))[0])


def cholesky(matrix: Array, least_pivot: float = 0.0) -> Array:
    """The lower factor. It is NaN if the matrix is not positive definite, unless pivots are raised to `least_pivot`."""
    index = jnp.arange(len(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = jnp.maximum(rest[k, k], least_pivot)
        column = jnp.where(index > k, rest[k], jnp.where(index == k, pivot, 0.0)) * jax.lax.rsqrt(pivot)
        return rest - column[:, None] * column, column

    return jax.lax.scan(eliminate, matrix, index)[1].T


def root_of(corr: Array) -> Array:
    """The Cholesky factor of a matrix that may be singular, or rounded to just outside the semidefinite ones."""
    ridge = _RIDGE * len(corr)
    root = cholesky(corr + ridge * jnp.eye(len(corr)), 0.5 * ridge)
    return jnp.where(jnp.abs(root) <= 1 + 1e-6, root, 0.0)


def solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """For a positive definite `matrix`, which needs no pivoting: `inverse @ right`, and the log determinant."""
    size = len(matrix)
    if size > 2 * UNROLLED:
        factor = jnp.linalg.cholesky(matrix)
        return jax.scipy.linalg.cho_solve((factor, True), right), 2 * jnp.log(jnp.diagonal(factor)).sum()

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        pivot = rows[k] / rows[k, k]
        return jnp.where((jnp.arange(size) == k)[:, None], pivot, rows - rows[:, k, None] * pivot), rows[k, k]

    rows, pivots = jax.lax.scan(eliminate, jnp.column_stack([matrix, right]), jnp.arange(size))
    return rows[:, size:].reshape(right.shape), add_rows(elementary.log(pivots))


def principal_axes(matrix: Array, first: Array = None) -> Array:
    """An orthogonal matrix whose columns follow the right singular vectors of `matrix`, after a given `first` one.

    It is a product of reflections, so it is orthogonal to rounding however roughly they are aimed.
    """
    size, index = len(matrix), jnp.arange(len(matrix))

    def reflect(k: Array, stacked: Array) -> Array:
        rest = jnp.where(index >= k, stacked[:size], 0.0)
        gram = mix_rows(rest.T, rest)
        axis = gram[jnp.argmax(jnp.diagonal(gram))]
        for _ in range(_POWER_STEPS):
            axis = dot(axis, gram / (add_rows(jnp.diagonal(gram)) + 1e-300))
        axis = axis if first is None else jnp.where(k == 0, first, axis)
        sign = jnp.where(axis[k] < 0, -1.0, 1.0)
        mirror = unit(axis + (index == k) * sign * (jnp.sqrt(dot(axis, axis)) + 1e-100))
        return (stacked - 2 * dot(mirror, stacked.T)[:, None] * mirror) * jnp.where(index == k, -sign, 1.0)

    scaled = matrix / (jnp.sqrt(add_rows(add_rows(matrix * matrix))) + 1e-300)
    return jax.lax.fori_loop(0, max(size - 1, 1), reflect, jnp.concatenate([scaled, jnp.eye(size)]))[size:]


def inverse_root(matrix: Array) -> Array:
    """About the symmetric inverse square root of a positive definite `matrix`, by the Newton-Schulz iteration."""
    scale, identity = add_rows(jnp.diagonal(matrix)), jnp.eye(len(matrix))

    def improve(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        root, inverse = pair
        step = 1.5 * identity - 0.5 * mix_rows(inverse, root)
        return mix_rows(root, step), mix_rows(step, inverse)

    return jax.lax.fori_loop(0, _ROOT_STEPS, improve, (matrix / scale, identity))[1] * jax.lax.rsqrt(scale)
