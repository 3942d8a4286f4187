"""The minimum of a convex function on a convex set, by autodiff and a logarithmic barrier."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.numerics import elementary, linalg
from odhaq_jax.numerics.loops import while_loop
from odhaq_jax.numerics.reductions import add_rows

_START_DISTANCES = 2.0 ** np.array([20, 16, 12, 9, 7, 5, 3, 1, -2, -6, -14, -30])
_STEP_LENGTHS = 2.0 ** np.array([4, 2, 1, 0, -1, -2, -4, -6, -9, -13, -18, -24])
_FULL_STEP = 3
_MAX_NEWTON_STEPS, _MAX_OPTAX_STEPS = 80, 5000
_FLAT = 1e-9  # An optax optimiser stops once the slope is smaller than this.
_BARRIER_DECAY = 0.5  # for each step of an optax optimiser that has come close to the central path


class Minimisation(NamedTuple):
    """Minimise `function - barrier * sum(log(margins))`, starting on the ray from `corner` towards `inward`.

    The result is NaN if no point of the ray has positive margins and a finite value.
    """

    function: Callable[[Array], Array]
    margins: Callable[[Array], Array]
    corner: Array
    inward: Array
    barrier: Array

    def penalised(self, x: Array, weight: Array) -> Array:
        margins = jnp.append(self.margins(x), 1.0)
        return self.function(x) - weight * add_rows(jnp.where(margins > 0, elementary.log(margins), jnp.nan))

    def search(self, trials: Array, weight: Array) -> Array:
        """The penalised values at `trials`, which are infinite outside the set."""
        values = jax.vmap(self.penalised, (0, None))(trials, weight)
        return jnp.where(jnp.isfinite(values), values, jnp.inf)


def newton(problem: Minimisation, precision: float, low_enough: float) -> tuple[Array, Array]:
    """The minimiser and the Hessian there, once a step promises to gain less than `precision`.

    It ends early at a value below `low_enough`, since there may be no minimum.
    """

    def gradient(x: Array, weight: Array) -> tuple[Array, Array]:
        slope = jax.grad(problem.penalised)(x, weight)
        return slope, slope

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, direction, _, weight, decrement, count, _ = state
        # The first pass searches the ray, so that one compiled line search serves for both.
        trials = x + jnp.where(count == 0, _START_DISTANCES, _STEP_LENGTHS)[:, None] * direction
        values = problem.search(trials, weight)
        best = jnp.where(decrement < 1e-8, _FULL_STEP, jnp.argmin(values))  # rounding hides gains this small
        x = jnp.where(jnp.isfinite(values[best]), trials[best], jnp.where(count == 0, jnp.nan, x))
        hessian, slope = jax.jacfwd(gradient, has_aux=True)(x, weight)
        direction = -linalg.solve(hessian, slope)[0]
        was_near, decrement = decrement < 1e-11, -linalg.dot(slope, direction)
        solved = (weight <= problem.barrier) & ((decrement < precision) | (was_near & (decrement < 1e-11)))
        done = solved | (values[best] < low_enough) | ~jnp.isfinite(decrement)
        weight = jnp.where(decrement < 0.1, jnp.maximum(problem.barrier, 0.01 * weight), weight)
        return x, direction, hessian, weight, decrement, count + 1, done

    blank = jnp.zeros(problem.corner.shape * 2)
    start: tuple[Array, ...] = (
        problem.corner,
        problem.inward,
        blank,
        jnp.maximum(problem.barrier, 1.0),
        jnp.inf,
        0,
        False,
    )
    x, _, hessian, *_ = while_loop(lambda state: ~state[-1] & (state[-2] < _MAX_NEWTON_STEPS), step, start)
    return x, hessian


def by_optax(problem: Minimisation, optimiser: Any) -> Array:
    """The lowest point that an optax `optimiser` finds. A step that would leave the set is shortened."""
    import optax

    optimiser, lengths = optax.with_extra_args_support(optimiser), _STEP_LENGTHS[_FULL_STEP:, None]

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, memory, weight, best, _, count = state

        def loss(point: Array) -> Array:
            return problem.search(point[None], weight)[0]

        value, slope = jax.value_and_grad(loss)(x)
        update, memory = optimiser.update(slope, memory, x, value=value, grad=slope, value_fn=loss)
        trials = jnp.vstack([x + lengths * update, x])
        x = trials[jnp.argmax(problem.search(trials, weight) < jnp.inf)]
        pair, steepness = jnp.stack([best, x]), jnp.abs(slope).max()
        done = (weight <= problem.barrier) & ~(steepness > _FLAT)
        weight = jnp.maximum(problem.barrier, jnp.where(steepness < 0.1, _BARRIER_DECAY, 0.99) * weight)
        return x, memory, weight, pair[jnp.argmin(problem.search(pair, problem.barrier))], done, count + 1

    trials = problem.corner + _START_DISTANCES[:, None] * problem.inward
    values = problem.search(trials, 1.0)
    x = jnp.where(values.min() < jnp.inf, trials[jnp.argmin(values)], jnp.nan)
    start = x, optimiser.init(x), jnp.ones(()), x, jnp.isnan(x[0]), 0
    return jax.lax.while_loop(lambda state: ~state[-2] & (state[-1] < _MAX_OPTAX_STEPS), step, start)[3]
