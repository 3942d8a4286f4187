"""Float64 `log`, `cos`, `sin` and `atan2` as polynomials, which vectorise. See `xla.vectorised`.

They are accurate to a few units in the last place of their argument.
"""

import math
import sys
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.xla import vectorised

_SINE = [(-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
_ATANH = [2 / (2 * k + 1) for k in range(10)]
_ATAN = [(-1) ** k / (2 * k + 1) for k in range(19)]
_EXCESS = [1 / math.factorial(k) for k in range(2, 8)]
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52


def horner(coefficients: Sequence[Array], x: Array) -> Array:
    """Evaluate a polynomial whose coefficients start at the constant term."""
    if len(coefficients) > 8:  # two independent chains keep the processor's pipeline fuller than one long one
        square = x * x
        return horner(coefficients[::2], square) + x * horner(coefficients[1::2], square)
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def exp_excess(x: Array) -> Array:
    """`exp(x) - 1 - x`, to full relative accuracy near zero, and finite however large `x` is."""
    return jnp.where(jnp.abs(x) < 0.02, x * x * horner(_EXCESS, x), jnp.exp(jnp.minimum(x, 600.0)) - 1 - x)


def _turns(angle: Array) -> Array:
    turns = angle * (0.5 / math.pi)
    return turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)


def _sine_of_turns(turns: Array) -> Array:
    return turns * horner(_SINE, turns * turns)


def _cos(angle: Array) -> Array:
    return _sine_of_turns(0.25 - lax.abs(_turns(angle)))


def _sin(angle: Array) -> Array:
    turns = _turns(angle)
    return _sine_of_turns(lax.max(lax.min(turns, 0.5 - turns), -0.5 - turns))


def _log_near_one(x: Array, excess: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    ratio = jnp.where(exponent == 0, excess, mantissa - 1) / (mantissa + 1)
    # Adding 0 * x keeps a NaN, which the bit arithmetic would turn into a number.
    return exponent.astype(jnp.int32) * math.log(2) + ratio * horner(_ATANH, ratio * ratio) + 0 * x


def _log(x: Array) -> Array:
    return _log_near_one(x, x - 1)


def _native_log(x: Array) -> Array:
    """Like the polynomial, it is finite at zero and beyond, where a caller's mask may still multiply it."""
    return lax.log(lax.clamp(sys.float_info.min, x, sys.float_info.max))


def _native_log_near_one(x: Array, excess: Array) -> Array:
    return lax.select(lax.abs(excess) < 0.25, lax.log1p(excess), _native_log(x))


def _atan2(y: Array, x: Array) -> Array:
    small, large = lax.min(lax.abs(x), lax.abs(y)), lax.max(lax.abs(x), lax.abs(y))
    shifted = small > math.tan(math.pi / 8) * large
    ratio = jnp.where(shifted, small - large, small) / jnp.where(shifted, small + large, large)
    angle = ratio * horner(_ATAN, ratio * ratio) + jnp.where(shifted, math.pi / 4, 0.0)
    angle = jnp.where(lax.abs(y) > lax.abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


cos: Callable[[Array], Array] = vectorised(_cos, lax.cos, lambda tangent, angle: -sin(angle) * tangent)
sin: Callable[[Array], Array] = vectorised(_sin, lax.sin, lambda tangent, angle: cos(angle) * tangent)

log = vectorised(_log, _native_log, lambda tangent, x: tangent / x)
"""`log(x)` for a positive finite `x`."""

log_near_one = vectorised(_log_near_one, _native_log_near_one, lambda tangent, x, excess: tangent / x, None)
"""The same, given `excess = x - 1` computed without cancellation."""

atan2 = vectorised(
    _atan2,
    lambda y, x: lax.atan2(jnp.where(y == 0, 0.0, y), x),  # The polynomial does not tell -0.0 from 0.0.
    lambda tangent, y, x: tangent * x / (x * x + y * y),
    lambda tangent, y, x: -tangent * y / (x * x + y * y),
)
"""The angle of `(x, y)` as `atan2(y, x)`. The point must not be the origin."""
