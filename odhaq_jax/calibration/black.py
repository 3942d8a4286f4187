"""Black's formula and its inverse, without cancellation in the wings.

Prices here are time values in units of `discount * sqrt(forward * strike)`, in which calls and puts are alike
(Jäckel 2015, "Let's be rational"). `distance` is `|log(forward / strike)|` and `deviation` is `sigma * sqrt(T)`.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfcx

from odhaq_jax.numerics.pytree import Array

_MAX_STEPS = 50
_LAST_STEP = 1e-9  # Newton's method squares this, which leaves only rounding.


def log_vega(distance: Array, deviation: Array) -> Array:
    """The log of the time value's slope in `deviation`."""
    return -0.5 * (distance / deviation) ** 2 - deviation**2 / 8 - 0.5 * math.log(2 * math.pi)


def _over_vega(distance: Array, deviation: Array, sign: Array) -> Array:
    """The time value for a `sign` of 1, and for -1 what it lacks of its ceiling; both divided by vega."""
    far, half = distance / deviation / math.sqrt(2), deviation / math.sqrt(8)
    return math.sqrt(math.pi / 2) * (erfcx(sign * (far - half)) - sign * erfcx(far + half))


@jax.jit
def time_value(distance: Array, deviation: Array) -> Array:
    """It rises with `deviation` from zero to the ceiling `exp(-distance / 2)`."""
    sign = jnp.where(deviation**2 < 2 * distance + 1, 1.0, -1.0)
    part = jnp.exp(log_vega(distance, deviation)) * _over_vega(distance, deviation, sign)
    return jnp.where(sign > 0, part, jnp.exp(-distance / 2) - part)


@jax.custom_jvp
def implied_deviation(moneyness: Array, value: Array) -> Array:
    """Invert `time_value`, for `moneyness = log(forward / strike)` and a `value` strictly inside its range.

    Vega is log-concave in the deviation, so its integrals from either end are too. Newton's method on the log of the
    smaller integral, from a bound on the root, therefore converges without ever overshooting.
    """
    distance = jnp.abs(moneyness)
    lack = jnp.exp(-distance / 2) - value
    sign, target = jnp.where(value < lack, 1.0, -1.0), jnp.log(jnp.minimum(value, lack))
    below = jnp.maximum(distance / jnp.sqrt(-2 * target), math.sqrt(2 * math.pi) * value)

    def newton(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        deviation, _, count = state
        ratio = _over_vega(distance, deviation, sign)
        step = sign * ratio * (target - log_vega(distance, deviation) - jnp.log(ratio))
        step = jnp.where(ratio > 0, step, 0.0)  # A deviation below the rounding of one is as good as its bound.
        return deviation + step, jnp.any(jnp.abs(step) > _LAST_STEP * deviation), count + 1

    start = jnp.where(sign > 0, below, jnp.sqrt(-8 * target))
    return jax.lax.while_loop(lambda state: state[1] & (state[2] < _MAX_STEPS), newton, (start, True, 0))[0]


@implied_deviation.defjvp
def _implicit_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (moneyness, value), (moneyness_dot, value_dot) = primals, tangents
    deviation = implied_deviation(moneyness, value)
    side = jnp.where(moneyness < 0, -1.0, 1.0)
    far, half = side * moneyness / deviation / math.sqrt(2), deviation / math.sqrt(8)
    per_distance = math.sqrt(math.pi / 8) * (erfcx(far - half) + erfcx(far + half))
    per_value = jnp.exp(-log_vega(moneyness, deviation))
    return deviation, per_value * value_dot + side * per_distance * moneyness_dot
