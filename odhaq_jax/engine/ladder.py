"""Many strikes of one option. Each band of them is priced at sixteen anchors, and interpolated where that is enough."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.estimate import Estimate
from odhaq_jax.numerics import chebyshev

_LEAST_STRIKES = 48  # fewer cost less one by one
_MOST_BANDS = 32
_LEBESGUE = 2.7  # the most by which interpolation magnifies the anchors' errors
_ANCHORS_SHARE = 0.25  # of the tolerance

Pricer = Callable[[Array, Array, float], Estimate]
"""From strikes with a row for each maturity, a budget for each and a share of the tolerance, to estimates like them."""


def price_surface(pricer: Pricer, option: Option, rtol: Array, budget: Array, shared: bool, xp: Any) -> Estimate:
    """Estimates in the `option`'s shape. The `budget` is for each price, or is `shared` by all."""
    shape, by_maturity = option.shape, np.shape(option.maturity)
    order = np.argsort([size == 1 for size in (1,) * (len(shape) - len(by_maturity)) + by_maturity], kind="stable")
    strikes = xp.broadcast_to(option.strike, shape).transpose(order)
    found = _ladders(pricer, strikes.reshape(math.prod(by_maturity), -1), rtol, budget, shared, xp)

    def in_shape(field: Array) -> Array:
        field = field.reshape(strikes.shape + field.shape[2:])
        return field.transpose([*np.argsort(order), *range(len(shape), field.ndim)])

    return Estimate(*map(in_shape, found))


def _ladders(pricer: Pricer, strikes: Array, rtol: Array, budget: Array, shared: bool, xp: Any) -> Estimate:
    """A plain call tries one band before many. Under a trace each try is compiled, so it goes straight to many."""
    count, found, wanted = strikes.shape[1], None, xp.ones(strikes.shape, bool)
    if count < _LEAST_STRIKES:
        return pricer(strikes, xp.full(strikes.shape, budget / (strikes.size if shared else 1)), 1.0)
    many = min(round(math.sqrt(count) / 10), _MOST_BANDS)
    for bands in (1, 2 * many) if xp is np else (many,):
        each = budget / (4 * len(strikes) * bands * chebyshev.SIZE if shared else 1)
        latest, hopeless = _interpolated(pricer, strikes, wanted, bands, each, rtol, xp)
        found = latest if found is None else found.or_better(latest, rtol, xp)
        wanted &= (found.shortfall(rtol, xp) > 1) & ~hopeless
        if xp is np and not wanted.any():
            return found
    assert found is not None
    each = (budget - found.evaluations.sum()) / xp.maximum(wanted.sum(), 1) if shared else budget
    return found.or_better(pricer(strikes, wanted * each, 1.0), rtol, xp)


def _interpolated(
    pricer: Pricer, strikes: Array, wanted: Array, bands: int, budget: Array, rtol: Array, xp: Any
) -> tuple[Estimate, Array]:
    """The estimates, and where the anchors themselves were out of reach, so that the strikes near them would be too."""
    fixed, row = strikes if xp is np else jax.lax.stop_gradient(strikes), np.arange(len(strikes))[:, None]
    low, high = xp.nanmin(fixed, axis=1, keepdims=True), xp.nanmax(fixed, axis=1, keepdims=True)
    width = xp.maximum(high - low, 1e-4 * xp.abs(high) + 1e-100) / bands  # equal strikes still have a slope
    band = xp.fmin(xp.fmax((fixed - low) / width, 0), bands - 1).astype(int)
    position = (strikes - low) / width - band
    needed = (xp.where(wanted, band, -1)[:, None] == np.arange(bands)[:, None]).any(axis=2)
    anchors = low + width * (np.arange(bands)[:, None] + chebyshev.POINTS).ravel()
    known = pricer(anchors, budget * needed.repeat(chebyshev.SIZE, axis=1), _ANCHORS_SHARE)
    known = known._replace(slack=known.slack / _ANCHORS_SHARE)

    values, errors = (each.reshape(len(strikes), bands, chebyshev.SIZE, -1).swapaxes(2, 3) for each in known[:2])
    sound = xp.isfinite(values + errors).all(axis=-1, keepdims=True)
    coefficients = xp.where(sound, values, 0.0) @ chebyshev.TO_COEFFICIENTS
    value = chebyshev.value(xp.moveaxis(coefficients, -1, 0)[:, row, band], position[..., None])
    # An error counts for the strikes nearby, as the polynomial through one anchor falls off with the distance.
    nearest = row, band * chebyshev.SIZE + xp.searchsorted(_MIDPOINTS, position)
    inherited = (xp.where(sound, errors, 0.0) @ _REACH).swapaxes(2, 3).reshape(known.error.shape)[nearest]
    own = xp.where(sound[..., 0], chebyshev.error(coefficients), xp.inf)[row, band]
    spent = known.evaluations.sum(axis=1, keepdims=True) / strikes.shape[1] + xp.zeros(strikes.shape)
    value, hopeless = xp.where(own < xp.inf, value, xp.nan), (own <= _LEBESGUE * inherited).all(axis=-1)
    found = Estimate(value, inherited + own, known.slack[nearest], spent, known.stage[nearest], known.tier[nearest])
    return found, hopeless & (known.shortfall(rtol, xp) > 1)[nearest]


def _largest_weights() -> Array:
    """For each pair of anchors, the largest weight of the first at any position that is nearest to the second."""
    positions = np.linspace(0, 1, 2001)
    weights = np.abs(chebyshev.value(chebyshev.TO_COEFFICIENTS.T[..., None], positions))
    nearest = np.searchsorted(_MIDPOINTS, positions)
    return np.column_stack([weights[:, nearest == k].max(axis=1) for k in range(chebyshev.SIZE)])


_MIDPOINTS = 0.5 * (chebyshev.POINTS[1:] + chebyshev.POINTS[:-1])
_REACH = _largest_weights()
