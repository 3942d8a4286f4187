"""The volatility at which an American option has a given price."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.methods.american import boundary
from odhaq_jax.methods.american.lattice import lattice_value
from odhaq_jax.methods.american.terms import ExerciseTerms

ROUGH_STEPS = 128
"""A lattice of so many steps gives a volatility to about a hundredth of a point, which is finer than any quote."""

_FINE_STEPS, _FINE_SIZE = 4096, 24
_ROUGH_MISS, _FINE_MISS = 1e-3, 1e-6  # Of the time value. One more step of the secant method follows, for free.
_LOWEST, _HIGHEST = math.log(1e-5), math.log(100.0)
_MOST_STEPS = 40


def rough_value(terms: ExerciseTerms) -> Scalar:
    return lattice_value(terms, ROUGH_STEPS)


def price_range(terms: ExerciseTerms) -> tuple[Scalar, Scalar]:
    """The value with no volatility, as far as the market's dates show it, and that with an infinite one."""
    unpaid = terms.cash.sum() - terms.cash.cumsum() + jnp.where(terms.side > 0, terms.cash, 0.0)
    strikes = terms.strike * terms.discounts - unpaid
    most = jnp.where(terms.side > 0, terms.shares + jnp.maximum(-strikes, 0.0), strikes)
    return jnp.maximum(terms.side * (terms.shares - strikes), 0.0).max(), most.max()


def rough_volatility(terms: ExerciseTerms, price: Scalar) -> Scalar:
    """The search starts from `terms.sigma`. The result is NaN if no volatility gives the price."""
    return _search(rough_value, terms, price, jnp.ones(()), _ROUGH_MISS)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def volatility(is_flat: bool, terms: ExerciseTerms, price: Scalar) -> Scalar:
    """As `rough_volatility`, but refined, and with derivatives. A market that `is_flat` has no dates."""
    rough, slope = _search(rough_value, terms, price, jnp.ones(()), _ROUGH_MISS)
    return _search(functools.partial(_fine_value, is_flat), terms._replace(sigma=rough), price, slope, _FINE_MISS)[0]


@volatility.defjvp
def _volatility_jvp(
    is_flat: bool, primals: tuple[ExerciseTerms, Scalar], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    sigma = volatility(is_flat, *primals)
    is_found = jnp.isfinite(sigma)
    terms = primals[0]._replace(sigma=jnp.where(is_found, sigma, 1.0))
    slopes = jax.grad(functools.partial(_fine_value, is_flat))(terms)
    pairs = zip(slopes._replace(sigma=0.0), tangents[0], strict=True)
    moved = sum((slope * tangent).sum() for slope, tangent in pairs)
    return sigma, (tangents[1] - moved) * jnp.where(is_found, 1 / slopes.sigma, 0.0)


def _fine_value(is_flat: bool, terms: ExerciseTerms) -> Scalar:
    def by_boundary() -> Scalar:
        found = boundary.with_derivatives(boundary.find_boundary(terms, _FINE_SIZE), terms)
        return boundary.boundary_values(found, terms)[0]

    by_lattice = functools.partial(lattice_value, terms, _FINE_STEPS)
    return (
        jax.lax.cond(boundary.has_one_boundary(terms, _FINE_SIZE), by_boundary, by_lattice) if is_flat else by_lattice()
    )


def _search(
    value_of: Callable[[ExerciseTerms], Scalar], terms: ExerciseTerms, price: Scalar, slope: Scalar, tolerance: float
) -> tuple[Scalar, Scalar]:
    """The secant method on the logs of the volatility and the time value, within a bracket, and its last slope."""
    least = price_range(terms)[0]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        at, earlier, earlier_miss, slope, low, high, count = state
        miss = jnp.log(jnp.maximum(value_of(terms._replace(sigma=jnp.exp(at))) - least, 0.0) / (price - least))
        secant = (miss - earlier_miss) / (at - earlier)
        slope = jnp.where(jnp.isfinite(secant) & (secant > 0), secant, slope)
        low, high = jnp.where(miss < 0, at, low), jnp.where(miss < 0, high, at)
        onward = at - jnp.clip(miss / slope, -1.0, 1.0)
        is_sound = ((low < onward) & (onward < high)) | (jnp.abs(miss) <= tolerance)
        return jnp.where(is_sound, onward, (low + high) / 2), at, miss, slope, low, high, count + 1

    def is_open(state: tuple[Array, ...]) -> Array:
        return (jnp.abs(state[2]) > tolerance) & (state[-1] < _MOST_STEPS) & jnp.isfinite(state[0] + price)

    start = jnp.clip(jnp.log(terms.sigma), _LOWEST, _HIGHEST)
    state = jnp.array([start, start, jnp.inf, slope, _LOWEST, _HIGHEST, 0.0])
    at, _, miss, slope, *_ = jax.lax.while_loop(is_open, step, tuple(state))
    return jnp.where(jnp.abs(miss) <= tolerance, jnp.exp(at), jnp.nan), slope
