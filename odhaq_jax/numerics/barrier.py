"""Newton's method with a logarithmic barrier, for a convex function on a convex set. It runs under jit and vmap."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.numerics.pytree import Array

_START_DISTANCES = 2.0 ** np.array([20, 16, 12, 9, 7, 5, 3, 1, -2, -6, -14, -30])
_STEP_LENGTHS = 2.0 ** np.array([4, 2, 1, 0, -1, -2, -4, -6, -9, -13, -18, -24])
_FULL_STEP = 3
_MAX_STEPS = 80


def minimise(
    function: Callable[[Array], Array],
    margins: Callable[[Array], Array],
    corner: Array,
    inward: Array,
    barrier: Array,
    low_enough: float,
) -> tuple[Array, Array]:
    """Minimise `function - barrier * sum(log(margins))`, and return the minimiser and the Hessian there.

    The search starts on the ray from `corner` towards `inward`; the result is NaN if no point of it has positive
    margins and a finite value. It ends early at a value below `low_enough`, since there may be no minimum.
    """

    def penalised(x: Array, weight: Array) -> Array:
        return function(x) - weight * jnp.log(margins(x)).sum()

    def gradient(x: Array, weight: Array) -> tuple[Array, Array]:
        slope = jax.grad(penalised)(x, weight)
        return slope, slope

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, direction, _, weight, decrement, count, _ = state
        # The first pass searches the ray, so that one compiled line search serves for both.
        lengths = jnp.where(count == 0, _START_DISTANCES, _STEP_LENGTHS)
        trials = x + lengths[:, None] * direction
        values = jax.vmap(penalised, (0, None))(trials, weight)
        best = jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))
        best = jnp.where(decrement < 1e-8, _FULL_STEP, best)  # rounding hides gains this small from the line search
        x = jnp.where(jnp.isfinite(values[best]), trials[best], jnp.where(count == 0, jnp.nan, x))
        hessian, slope = jax.jacfwd(gradient, has_aux=True)(x, weight)
        direction = -_solve(hessian, slope)
        was_near, decrement = decrement < 1e-11, -slope @ direction
        solved = (weight <= barrier) & ((decrement < 1e-21) | (was_near & (decrement < 1e-11)))
        done = solved | (values[best] < low_enough) | ~jnp.isfinite(decrement)
        weight = jnp.where(decrement < 0.1, jnp.maximum(barrier, 0.01 * weight), weight)
        return x, direction, hessian, weight, decrement, count + 1, done

    start = (corner, inward, jnp.zeros(corner.shape * 2), jnp.maximum(barrier, 1.0), jnp.inf, 0, False)
    x, _, hessian, *_ = jax.lax.while_loop(lambda state: ~state[-1] & (state[-2] < _MAX_STEPS), step, start)
    return x, hessian


def _solve(matrix: Array, vector: Array) -> Array:
    """Gauss-Jordan elimination, which needs no pivots for a positive definite matrix and no call into LAPACK."""

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = rows[k] / rows[k, k]
        return jnp.where((jnp.arange(len(rows)) == k)[:, None], pivot, rows - rows[:, k, None] * pivot)

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]), unroll=2)[:, -1]
