"""Closed forms along one standard normal variable."""

import math

import jax.numpy as jnp
from jax import lax

from odhaq_jax.numerics.pytree import Array

REACH = 38.0
"""No probability that float64 can hold lies beyond this many deviations."""

LARGEST_LOG = 650.0


def below(x: Array) -> Array:
    return 0.5 * lax.erfc(x * -math.sqrt(0.5))


def between(low: Array, high: Array) -> Array:
    """Taken from the nearer tail, which keeps small probabilities accurate."""
    side = jnp.where(low + high > 0, -1.0, 1.0)
    return side * (below(side * high) - below(side * low))


def lognormal_mean(centre: Array, slope: Array) -> Array:
    """The mean of `exp(centre + slope Z)`, capped where the node's weight is zero anyway."""
    return jnp.exp(jnp.minimum(centre + 0.5 * slope * slope, LARGEST_LOG))
