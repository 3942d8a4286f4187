"""The normal distribution, in forms that vectorise."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.elementary import horner, log
from odhaq_jax.numerics.xla import kept

REACH = 38.0
"""No probability that float64 can hold lies beyond this many deviations."""

LARGEST_LOG = 650.0

# `(x + 5) exp(x^2 / 2) below(-x)` in powers of `(x - 5) / (x + 5)`, interpolated at Chebyshev's points to 2e-15.
_TAIL = (
    0.7691930497500633, -0.665382502890051, 0.49530561596988265, -0.31353315667186776,
    0.16502036617409105, -0.06911863868987718, 0.020795066745481636, -0.0029933769900937937,
    -0.0007978690251832338, 0.0005449006565543404, -5.937694704824562e-05, -4.976956498793654e-05,
    1.6682346868327044e-05, 3.998011209426297e-06, -2.7650052750077355e-06, -3.617233546363933e-07,
    4.1864825573240814e-07, 6.100501202727516e-08, -4.868643968711721e-08, -1.317184693038586e-08,
)  # fmt: skip
_ESTIMATE = (2.515517, 0.802853, 0.010328), (1.0, 1.432788, 0.189269, 0.001308)
# Owen's integrand is even, so half of a Gauss-Legendre rule on (-1, 1) serves.
_OWEN_NODES, _OWEN_WEIGHTS = np.array(np.polynomial.legendre.leggauss(22))[:, 11:] / [[1], [2 * math.pi]]


@jax.custom_jvp
@jax.jit
def below(x: Array) -> Array:
    """The distribution function, with one division where `erfc` takes three."""
    size = jnp.minimum(jnp.abs(x), REACH + 1)
    inverse = 1 / (size + 5)
    tail = horner(_TAIL, (size - 5) * inverse) * inverse * jnp.exp(-0.5 * size * size)
    return jnp.where(x < 0, tail, 1 - tail)


below.defjvps(lambda tangent, _, x: _density(x) * tangent)


@jax.custom_jvp
@jax.jit
def mills_ratio(x: Array) -> Array:
    """The chance above `x` over the density there. It keeps its accuracy where both are tiny."""
    inverse = 1 / (jnp.abs(x) + 5)
    upper = horner(_TAIL, (jnp.abs(x) - 5) * inverse) * inverse * math.sqrt(2 * math.pi)
    return jnp.where(x < 0, _inverse_density(x) - upper, upper)


mills_ratio.defjvps(lambda tangent, ratio, x: (x * ratio - 1) * tangent)


def between(low: Array, high: Array) -> Array:
    """Taken from the nearer tail, which keeps small probabilities accurate."""
    side = jnp.where(low + high > 0, -1.0, 1.0)
    return side * (below(side * high) - below(side * low))


def lognormal_mean(centre: Array, slope: Array) -> Array:
    """The mean of `exp(centre + slope Z)`, capped where the node's weight is zero anyway."""
    return jnp.exp(jnp.minimum(centre + 0.5 * slope * slope, LARGEST_LOG))


@jax.custom_jvp
@jax.jit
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


@jax.custom_jvp
@jax.jit
def both_below(x: Array, y: Array, corr: Array) -> Array:
    """The bivariate distribution function, to 1e-15, from two of Owen's (1956) T functions. `|corr| < 1`."""
    x, y = (jnp.where(jnp.abs(each) < 1e-100, 1e-100, jnp.clip(each, -REACH, REACH)) for each in (x, y))
    own, other = kept((jnp.stack([x, y]), jnp.stack([y, x])))
    across = _given(other, own, corr)
    # T(h, a) is an easy integral for |a| <= 1, and otherwise follows from T(a h, 1 / a).
    steep, tail, cross_tail = jnp.abs(across) > jnp.abs(own), below(-jnp.abs(own)), below(-jnp.abs(across))
    large = jnp.maximum(jnp.abs(own), jnp.abs(across))
    slope = jnp.minimum(jnp.abs(own), jnp.abs(across)) / large
    stretches = [1 + (slope * node) ** 2 for node in _OWEN_NODES]
    easy = slope * sum(w * jnp.exp(-0.5 * large**2 * s) / s for w, s in zip(_OWEN_WEIGHTS, stretches, strict=True))
    owen = jnp.sign(across * own) * jnp.where(steep, 0.5 * (tail + cross_tail) - tail * cross_tail - easy, easy)
    halves = kept(-0.5 * jnp.sign(own) * tail - owen)
    return halves[0] + halves[1] + ((x > 0) & (y > 0))


@both_below.defjvp
def _both_below_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    x, y, corr = jnp.clip(primals[0], -REACH, REACH), jnp.clip(primals[1], -REACH, REACH), primals[2]
    by_x, by_y = (below(_given(b, a, corr)) * _density(a) for a, b in ((x, y), (y, x)))
    by_corr = _density(x) * _density(_given(y, x, corr)) * lax.rsqrt((1 - corr) * (1 + corr))
    by_x, by_y, by_corr = kept((by_x, by_y, by_corr))
    return both_below(*primals), by_x * tangents[0] + by_y * tangents[1] + by_corr * tangents[2]


def _given(x: Array, other: Array, corr: Array) -> Array:
    """The score of `x`, given the `other` variable."""
    return (x - corr * other) * lax.rsqrt((1 - corr) * (1 + corr))


def _density(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
