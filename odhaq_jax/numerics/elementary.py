"""Float64 `log`, `cos`, `sin` and `atan2` as polynomials.

XLA calls the C library for these one element at a time, which stops a whole fused loop from vectorising.
The versions here are accurate to a few units in the last place of their argument.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from odhaq_jax.arrays import Array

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


@jax.custom_jvp
def cos(angle: Array) -> Array:
    return _sine_of_turns(0.25 - lax.abs(_turns(angle)))


@jax.custom_jvp
def sin(angle: Array) -> Array:
    turns = _turns(angle)
    return _sine_of_turns(lax.max(lax.min(turns, 0.5 - turns), -0.5 - turns))


cos.defjvps(lambda tangent, _, angle: -sin(angle) * tangent)
sin.defjvps(lambda tangent, _, angle: cos(angle) * tangent)


@jax.custom_jvp
def log_near_one(x: Array, excess: Array) -> Array:
    """`log(x)` for a positive finite `x`, given `excess = x - 1` computed without cancellation."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    ratio = jnp.where(exponent == 0, excess, mantissa - 1) / (mantissa + 1)
    # Adding 0 * x keeps a NaN, which the bit arithmetic would turn into a number.
    return exponent.astype(jnp.int32) * math.log(2) + ratio * horner(_ATANH, ratio * ratio) + 0 * x


log_near_one.defjvps(lambda tangent, _, x, excess: tangent / x, None)


def log(x: Array) -> Array:
    """`log(x)` for a positive finite `x`."""
    return log_near_one(x, x - 1)


@jax.custom_jvp
def atan2(y: Array, x: Array) -> Array:
    """The angle of `(x, y)`, which must not be the origin."""
    small, large = lax.min(lax.abs(x), lax.abs(y)), lax.max(lax.abs(x), lax.abs(y))
    shifted = small > math.tan(math.pi / 8) * large
    ratio = jnp.where(shifted, small - large, small) / jnp.where(shifted, small + large, large)
    angle = ratio * horner(_ATAN, ratio * ratio) + jnp.where(shifted, math.pi / 4, 0.0)
    angle = jnp.where(lax.abs(y) > lax.abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


atan2.defjvps(
    lambda tangent, _, y, x: tangent * x / (x * x + y * y),
    lambda tangent, _, y, x: -tangent * y / (x * x + y * y),
)
