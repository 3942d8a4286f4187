"""Functions of float64 arrays that are found in single precision, which is several times faster.

That is enough for a simulation, whose own error is far larger. Each result is `kept`.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.elementary import horner
from odhaq_jax.numerics.quantiles import polynomial_through
from odhaq_jax.numerics.xla import kept

ERROR = 1e-6
"""About the most relative error of each function, for arguments of ordinary size."""

_LEAST_TAIL = 2.0**-53
_LAST_SCORE, _LAST_LOG = 13.0, 80.0  # A tail or an exponential beyond these would leave single precision.
_LARGEST_ROOT = 1e18  # So would the square of a number beyond this.
_TAIL_TERMS, _QUANTILE_TERMS = 9, 15
_PIVOT, _OFFSET = 4.0, 5.0  # Of small whole numbers, these give the polynomials their least errors.
_ENDS = (_OFFSET - math.log(4 * _LEAST_TAIL)) ** -0.5, _OFFSET**-0.5


def _widened(values: Array) -> Array:
    """XLA gives a loop as many lanes as its widest numbers allow, so the conversion stays out of it."""
    return kept(values).astype(float)


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    return _widened(jnp.exp(jnp.clip(x, -_LAST_LOG, _LAST_LOG).astype(np.float32)))


exp.defjvps(lambda tangent, value, x: tangent * value)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    return _widened(jnp.log(jnp.clip(x, math.exp(-_LAST_LOG), math.exp(_LAST_LOG)).astype(np.float32)))


log.defjvps(lambda tangent, _, x: tangent / jnp.maximum(x, math.exp(-_LAST_LOG)))


@jax.custom_jvp
@jax.jit
def asinh(x: Array) -> Array:
    """Near zero its error is absolute, not relative."""
    size = jnp.minimum(jnp.abs(x), _LARGEST_ROOT).astype(np.float32)
    return jnp.where(x < 0, -1.0, 1.0) * _widened(jnp.log(size + jnp.sqrt(1 + size * size)))


asinh.defjvps(lambda tangent, _, x: tangent * jax.lax.rsqrt(1 + x * x))


@jax.custom_jvp
@jax.jit
def below(x: Array) -> Array:
    """The normal distribution function."""
    size = jnp.minimum(jnp.abs(x.astype(np.float32)), _LAST_SCORE)
    inverse = 1 / (size + _PIVOT)
    tail = _widened(horner(_tail_polynomial(), (size - _PIVOT) * inverse) * inverse * jnp.exp(-0.5 * size * size))
    return jnp.where(x < 0, tail, 1 - tail)


below.defjvps(lambda tangent, _, x: tangent * (exp(-0.5 * x * x) / math.sqrt(2 * math.pi)))


@jax.custom_jvp
@jax.jit
def quantile(chance: Array) -> Array:
    """The inverse of `below`. It is finite at zero and at one."""
    both = kept((chance * (1 - chance)).astype(np.float32))
    inverse = kept(jax.lax.rsqrt(_OFFSET - jnp.log(4 * jnp.maximum(both, _LEAST_TAIL))))
    position = (2 * inverse - sum(_ENDS)) * (1 / (_ENDS[1] - _ENDS[0]))
    return (2 * chance - 1) * _widened(horner(_quantile_polynomial(), position) / inverse)


quantile.defjvps(lambda tangent, x, _: tangent * (exp(0.5 * x * x) * math.sqrt(2 * math.pi)))


@functools.cache
def _tail_polynomial() -> list[float]:
    def scaled_tail(position: Array) -> Array:
        size = _PIVOT * (1 + position) / (1 - position)
        return 0.5 * (size + _PIVOT) * special.erfcx(size / math.sqrt(2))

    return polynomial_through(scaled_tail, _TAIL_TERMS).tolist()


@functools.cache
def _quantile_polynomial() -> list[float]:
    def scaled_quantile(position: Array) -> Array:
        inverse = 0.5 * (position * (_ENDS[1] - _ENDS[0]) + sum(_ENDS))
        both = np.exp(_OFFSET - inverse**-2)
        middle = np.sqrt(1 - both)
        return -special.ndtri(0.5 * both / (1 + middle)) / middle * inverse

    return polynomial_through(scaled_quantile, _QUANTILE_TERMS).tolist()
