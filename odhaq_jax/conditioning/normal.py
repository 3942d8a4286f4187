"""Closed forms along one standard normal variable."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from odhaq_jax.numerics.elementary import horner, log
from odhaq_jax.numerics.pytree import Array

REACH = 38.0
"""No probability that float64 can hold lies beyond this many deviations."""

LARGEST_LOG = 650.0

_ESTIMATE = (2.515517, 0.802853, 0.010328), (1.0, 1.432788, 0.189269, 0.001308)


def below(x: Array) -> Array:
    return 0.5 * lax.erfc(x * -math.sqrt(0.5))


def between(low: Array, high: Array) -> Array:
    """Taken from the nearer tail, which keeps small probabilities accurate."""
    side = jnp.where(low + high > 0, -1.0, 1.0)
    return side * (below(side * high) - below(side * low))


def lognormal_mean(centre: Array, slope: Array) -> Array:
    """The mean of `exp(centre + slope Z)`, capped where the node's weight is zero anyway."""
    return jnp.exp(jnp.minimum(centre + 0.5 * slope * slope, LARGEST_LOG))


@jax.custom_jvp
def quantile(probability: Array) -> Array:
    """The inverse of `below`, in a form that vectorises: Hastings's (1955) estimate, and a Taylor series from it."""
    tail = jnp.minimum(probability, 1 - probability)
    root = jnp.sqrt(-2 * log(tail))
    x = horner(_ESTIMATE[0], root) / horner(_ESTIMATE[1], root) - root
    step = (tail - below(x)) * _inverse_density(x)
    x = x + step * horner([1, x / 2, (1 + 2 * x * x) / 6, x * (7 + 6 * x * x) / 24], step)
    return jnp.where(probability < 0.5, x, -x)


@quantile.defjvp
def _quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = quantile(*primals)
    return x, tangents[0] * _inverse_density(x)


def _inverse_density(x: Array) -> Array:
    return math.sqrt(2 * math.pi) * jnp.exp(0.5 * x * x)
