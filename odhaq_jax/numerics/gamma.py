"""The gamma function, by Stirling's series."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.numerics import planar
from odhaq_jax.numerics.elementary import cos, horner, log, log_near_one, sin
from odhaq_jax.numerics.xla import kept

# Bernoulli numbers over 2k (2k - 1). Seven terms leave 1e-15 once the argument is shifted past eight.
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_DERIVED = [[c * math.prod(range(-2 * k - n, -2 * k)) for k, c in enumerate(_STIRLING)] for n in (1, 2)]
_SHIFT = 8
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@jax.jit
def _shifted(z: Array) -> tuple[Any, Any, Any]:
    """Return `w = z + 8`, Stirling's series at `w`, and `z (z + 1) ... (z + 7) / w^8`."""
    w = z + _SHIFT
    inverse = 1 / w
    square = inverse * inverse
    first = z * (z + 7) * square  # pairing z + k with z + 7 - k halves the products
    rising = first * (first + 6 * square) * (first + 10 * square) * (first + 12 * square)
    return w, inverse * horner(_STIRLING, square), rising


def split_gamma(z: Array) -> tuple[Array, Array]:
    """Return `(a, b)` with `gamma(z) = exp(a) / b`, for a `Complex` or real `z` within 140 degrees of the right.

    `b` is at most about one in size, so callers can multiply many together and save a logarithm for each.
    """
    w, series, rising = _shifted(z)
    log_w = kept(planar.log(w)) if isinstance(z, planar.Complex) else log(w)
    return (z - 0.5) * log_w - w + series + HALF_LOG_TWO_PI, rising


def split_sine(z: planar.Complex) -> tuple[Array, planar.Complex]:
    """Return `(a, b)` with `sin(pi z) / pi = exp(a) b`, which is `1 / (gamma(z) gamma(1 - z))`."""
    height, angle = math.pi * jnp.abs(z.imag), math.pi * z.real
    small = jnp.exp(-2 * height)
    sine = planar.Complex((1 + small) * sin(angle), jnp.sign(z.imag) * (1 - small) * cos(angle))
    return height - 2 * HALF_LOG_TWO_PI, sine


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def log_gamma(x: Array, derivative: int = 0) -> Array:
    """The log of the gamma function at a positive `x`, or its first or second `derivative`.

    Written out, the derivatives compile several times faster than autodiff's or `jax.scipy`'s.
    """
    if derivative == 0:
        exponent, divisor = split_gamma(x)
        return exponent - log(divisor)
    inverse, steps = 1 / (x + _SHIFT), sum((1 / (x + k)) ** derivative for k in range(_SHIFT))
    series = horner(_DERIVED[derivative - 1], inverse * inverse) * inverse ** (derivative + 1)
    if derivative == 1:
        return series - log(inverse) - 0.5 * inverse - steps
    return series + inverse * (1 + 0.5 * inverse) + steps


log_gamma.defjvp(lambda order, primal, tangent: (log_gamma(*primal, order), log_gamma(*primal, order + 1) * tangent[0]))


def stirling_remainder(x: Array) -> Array:
    """`log gamma(x) - (x - 1/2) log x + x - log sqrt(2 pi)`, without the cancellation at large `x`."""
    _, series, rising = _shifted(x)
    return (x - 0.5) * log_near_one(1 + _SHIFT / x, _SHIFT / x) - _SHIFT + series - log(rising)
