"""The normal distribution function of three variables, by Plackett's (1954) identity.

The correlations grow from zero to their values. On the way, the slope by each is a density times a normal tail.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.numerics import elementary, normal
from odhaq_jax.numerics.xla import kept

_NODES, _WEIGHTS = np.array(np.polynomial.legendre.leggauss(8))[..., None] / 2
# The error is taken to be at most this, times the Gauss rule's theoretical rate of decay.
# Tuned: see `python -m benchmarks.constants marginals.trivariate`.
_BOUND = 0.15
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


class Path(NamedTuple):
    """The `shares` of the correlations at the nodes of a rule, its `weights`, and a bound on its absolute `error`."""

    shares: Array
    weights: Array
    error: Array


def path_of(corr: Array) -> Path:
    """`corr[k]` is that of the two variables other than `k`, for each of some matrices on a second axis.

    The least eigenvalue falls geometrically along the path, which keeps the rule away from where it would be zero.
    """
    square, product = (corr**2).sum(axis=0) + 1e-4, corr[0] * corr[1] * corr[2]
    fall = rise = jnp.sqrt(4 * square / 3)  # bounds on how far the eigenvalues are from one
    for _ in range(7):
        fall = (2 * fall**3 - 2 * product) / (3 * fall**2 - square)
    fall = jnp.minimum(fall, 1 - 1e-12)
    rate = -elementary.log(1 - fall)
    rest = jnp.exp(-rate * (_NODES + 0.5))
    across, before = math.pi / rate, 1 + 2 * elementary.log(1 + fall / rise) / rate
    ellipse = jnp.minimum(across + jnp.sqrt(across**2 + 1), before + jnp.sqrt(before**2 - 1))
    return Path((1 - rest) / fall, _WEIGHTS * rate * rest / fall, _BOUND * ellipse ** (-2 * len(_NODES)))


def all_below(bounds: Array, corr: Array, path: Path) -> Array:
    """For `bounds` of shape (variables, matrices, points)."""
    own, first, second = kept((bounds, bounds[_NEXT], bounds[_LAST]))
    pair, to_second, to_first = (path.shares[:, None] * each for each in (corr, corr[_NEXT], corr[_LAST]))
    inverse = 1 / (1 - pair**2)
    by_first, by_second = (to_first - pair * to_second) * inverse, (to_second - pair * to_first) * inverse
    sharpness = jax.lax.rsqrt(jnp.maximum(1 - by_first * to_first - by_second * to_second, 1e-24))
    weight = path.weights[:, None] * corr * jnp.sqrt(inverse) / (2 * math.pi)
    terms = kept([each[..., None] for each in (pair, inverse, by_first, by_second, sharpness, weight)])
    pair, inverse, by_first, by_second, sharpness, weight = terms
    density = jnp.exp((pair * first * second - 0.5 * (first**2 + second**2)) * inverse)
    slopes = kept(weight * density * normal.below((own - by_first * first - by_second * second) * sharpness))
    alone = kept(normal.below(own))
    return alone[0] * alone[1] * alone[2] + sum(slopes.reshape(-1, *bounds.shape[1:]))
