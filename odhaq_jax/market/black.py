"""Black's formula and its inverse, without cancellation in the wings.

Prices here are time values in units of `discount * sqrt(forward * strike)`, in which calls and puts are alike
(Jäckel 2015, "Let's be rational"). `distance` is `|log(forward / strike)|` and `deviation` is `sigma * sqrt(T)`.

Concrete arrays stay in NumPy, since compiling these functions takes a thousand times longer than running them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.pytree import is_traced

_MAX_STEPS = 50
_LAST_STEP = 1e-9  # Newton's method squares this, which leaves only rounding.


def price_bounds(forward: Array, strike: Array, side: Array) -> Array:
    """The least and the most that any model gives for a call or a put, undiscounted and in currency. On the host."""
    return np.stack([np.maximum(side * (forward - strike), 0.0), np.where(side > 0, forward, strike)])


def log_vega(distance: Array, deviation: Array) -> Array:
    """The log of the time value's slope in `deviation`."""
    return -0.5 * (distance / deviation) ** 2 - deviation**2 / 8 - 0.5 * math.log(2 * math.pi)


def _over_vega(distance: Array, deviation: Array, sign: Array) -> Array:
    """The time value if `sign` is 1, or its distance below its upper bound if `sign` is -1, divided by vega."""
    erfcx = jax.scipy.special.erfcx if is_traced((distance, deviation)) else scipy.special.erfcx
    far, half = distance / deviation / math.sqrt(2), deviation / math.sqrt(8)
    return math.sqrt(math.pi / 2) * (erfcx(sign * (far - half)) - sign * erfcx(far + half))


def time_value(distance: Array, deviation: Array) -> Array:
    """The time value, in NumPy. It rises with `deviation` from zero to its upper bound, `exp(-distance / 2)`."""
    sign = np.where(deviation**2 < 2 * distance + 1, 1.0, -1.0)
    part = np.exp(log_vega(distance, deviation)) * _over_vega(distance, deviation, sign)
    return np.where(sign > 0, part, np.exp(-distance / 2) - part)


def implied_deviation(moneyness: Array, value: Array) -> Array:
    """Invert `time_value`, for `moneyness = log(forward / strike)` and a `value` strictly inside its range."""
    return _traced_root(moneyness, value) if is_traced((moneyness, value)) else _root(np, moneyness, value)


def _root(xp: Any, moneyness: Array, value: Array) -> Array:
    """Vega is log-concave in the deviation, so its integrals from either end are too.

    Newton's method on the log of the smaller integral, from a bound on the root, therefore never overshoots.
    """
    distance = xp.abs(moneyness)
    lack = xp.exp(-distance / 2) - value
    sign, target = xp.where(value < lack, 1.0, -1.0), xp.log(xp.minimum(value, lack))
    below = xp.maximum(distance / xp.sqrt(-2 * target), math.sqrt(2 * math.pi) * value)

    def newton(state: tuple[Any, ...]) -> tuple[Any, ...]:
        deviation, _, count = state
        ratio = _over_vega(distance, deviation, sign)
        step = sign * ratio * (target - log_vega(distance, deviation) - xp.log(ratio))
        step = xp.where(ratio > 0, step, 0.0)  # For a deviation below float64's epsilon, the bound is already exact.
        return deviation + step, xp.any(xp.abs(step) > _LAST_STEP * deviation) & (count < _MAX_STEPS), count + 1

    state = xp.where(sign > 0, below, xp.sqrt(-8 * target)), True, 0
    if xp is jnp:
        return jax.lax.while_loop(lambda state: state[1], newton, state)[0]
    while state[1]:
        state = newton(state)
    return state[0]


@jax.custom_jvp
@jax.jit
def _traced_root(moneyness: Array, value: Array) -> Array:
    return _root(jnp, moneyness, value)


@_traced_root.defjvp
def _implicit_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (moneyness, value), (moneyness_dot, value_dot) = primals, tangents
    deviation, side = _traced_root(moneyness, value), jnp.where(moneyness < 0, -1.0, 1.0)
    far, half = side * moneyness / deviation / math.sqrt(2), deviation / math.sqrt(8)
    per_distance = math.sqrt(math.pi / 8) * (jax.scipy.special.erfcx(far - half) + jax.scipy.special.erfcx(far + half))
    per_value = jnp.exp(-log_vega(moneyness, deviation))
    return deviation, per_value * value_dot + side * per_distance * moneyness_dot
