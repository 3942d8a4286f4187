"""Quantiles of the gamma and inverse Gaussian laws, which vectorise and have derivatives by their shapes."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from odhaq_jax.arrays import Array
from odhaq_jax.numerics import normal
from odhaq_jax.numerics.elementary import horner, log
from odhaq_jax.numerics.xla import kept

LAST_SCORE = 7.0
"""Normal scores are cut off here. The chance beyond is 1e-12."""

_SCORE_TERMS, _SHAPE_TERMS = 36, 16  # These leave an error under 1e-5 deviations in the gamma quantile.
_NEWTON_STEPS = 5  # These leave 1e-9 in the inverse Gaussian's chance, at any shape.


def polynomial_through(function: Callable[..., Array], *terms: int) -> Array:
    """The polynomial that meets `function` at Chebyshev's points in (-1, 1) on each axis, as terms for `horner`."""
    nodes = [chebyshev.chebpts1(count) for count in terms]
    found = function(*np.meshgrid(*nodes, indexing="ij"))
    for axis, count in enumerate(terms):
        to_powers = np.column_stack([np.pad(chebyshev.cheb2poly(row), (0, count))[:count] for row in np.eye(count)])
        to_series = np.linalg.inv(chebyshev.chebvander(nodes[axis], count - 1))
        for matrix in (to_series, to_powers):  # Their product would lose the digits that the small terms need.
            found = np.moveaxis(np.tensordot(matrix, found, (1, axis)), 0, axis)
    return found


def log_gamma_quantile(shape: Array, score: Array) -> Array:
    """The log of a gamma variable of unit scale, at a normal `score`. `shape` is at least one, and may be an array."""
    spread = jax.lax.rsqrt(shape)
    powers = jnp.stack([(2 * spread - 1) ** k for k in range(_SHAPE_TERMS)])
    coefficients = kept(jnp.tensordot(_gamma_polynomial(), powers, 1))
    return log(shape) + spread * horner(list(coefficients), jnp.clip(score / LAST_SCORE, -1.0, 1.0))


@functools.cache
def _gamma_polynomial() -> Array:
    """The standardised log quantile is smooth in the score and in `shape^(-1/2)`, right up to an infinite shape."""

    def standardised(first: Array, second: Array) -> Array:
        score, shape = LAST_SCORE * first, 4 / (1 + second) ** 2
        tail = special.ndtr(-np.abs(score))
        found = np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        return np.sqrt(shape) * np.log(found / shape)

    return polynomial_through(standardised, _SCORE_TERMS, _SHAPE_TERMS)


@jax.custom_jvp
def log_inverse_gaussian_quantile(shape: Array, chance: Array) -> Array:
    """The log of an inverse Gaussian variable of mean one and variance `1 / shape`, with this `chance` below it.

    Its density is log-concave, so Newton's method converges on the log of either tail. It starts from the lesser of two
    upper bounds: the time at which the Brownian motion itself has that score, and its passage time without the drift.
    """
    chance = jnp.clip(chance, special.ndtr(-LAST_SCORE), special.ndtr(LAST_SCORE))
    side = jnp.where(chance < 0.5, -1.0, 1.0)
    log_tail = log(jnp.minimum(chance, 1 - chance)) + 0.5 * math.log(2 * math.pi)
    score, undrifted = normal.quantile(jnp.stack([chance, 0.5 * chance]))
    half = 0.5 * score * jax.lax.rsqrt(shape)
    by_score = 2 * side * log(jnp.abs(half) + jnp.sqrt(1 + half**2))

    def newton(_: Array, logs: Array) -> Array:
        near, far = _passage_scores(shape, logs)
        tail = normal.mills_ratio(side * near) - side * normal.mills_ratio(far)
        return logs + side * (log(tail) - 0.5 * near**2 - log_tail) * tail * jnp.exp(0.5 * logs) * jax.lax.rsqrt(shape)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.minimum(by_score, log(shape / undrifted**2)))


@log_inverse_gaussian_quantile.defjvp
def _inverse_gaussian_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The chance is a random number, which has no derivative."""
    shape, logs = primals[0], log_inverse_gaussian_quantile(*primals)
    far = _passage_scores(shape, logs)[1]
    slope = 1 / shape - 2 * normal.mills_ratio(far) * jnp.exp(0.5 * logs) * jax.lax.rsqrt(shape)
    return logs, slope * tangents[0]


def _passage_scores(shape: Array, logs: Array) -> tuple[Array, Array]:
    """The distribution function is `Phi(near) + exp(2 shape) Phi(-far)`."""
    root = jnp.exp(0.5 * logs)
    return jnp.sqrt(shape) * (root - 1 / root), jnp.sqrt(shape) * (root + 1 / root)
