"""Many strikes of one option. Each band of them is priced at sixteen anchors, and interpolated where that is enough."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from odhaq_jax.contracts.options import Option
from odhaq_jax.numerics import chebyshev
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.pricing.estimate import Estimate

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
    rows, count = strikes.shape
    if count < _LEAST_STRIKES:
        return pricer(strikes, xp.full(strikes.shape, budget / (strikes.size if shared else 1)), 1.0)

    bands = min(round(math.sqrt(count) / 10), _MOST_BANDS)
    fixed = strikes if xp is np else jax.lax.stop_gradient(strikes)
    low, high = xp.nanmin(fixed, axis=1, keepdims=True), xp.nanmax(fixed, axis=1, keepdims=True)
    width = xp.maximum(high - low, 1e-4 * xp.abs(high) + 1e-100) / bands  # equal strikes still have a slope
    anchors = low + width * (np.arange(bands)[:, None] + chebyshev.POINTS).ravel()
    known = pricer(anchors, xp.full(anchors.shape, budget / (2 * anchors.size if shared else 1)), _ANCHORS_SHARE)
    known = known._replace(slack=known.slack / _ANCHORS_SHARE)

    band = xp.clip(xp.nan_to_num((fixed - low) / width), 0, bands - 1).astype(int)
    position, row = (strikes - low) / width - band, np.arange(rows)[:, None]
    # An error counts for the strikes nearby, as the polynomial through one anchor falls off with the distance.
    nearest = band * chebyshev.SIZE + xp.searchsorted(_MIDPOINTS, position)

    def by_band(figures: Array) -> Array:
        return figures.reshape(rows, bands, chebyshev.SIZE, -1).swapaxes(2, 3)

    sound = xp.isfinite(by_band(known.value + known.error)).all(axis=-1)
    coefficients = xp.where(sound[..., None], by_band(known.value), 0.0) @ chebyshev.TO_COEFFICIENTS
    value = sum(coefficients[row, band, :, k] * each[..., None] for k, each in enumerate(chebyshev.basis(position)))
    inherited = (xp.where(sound[..., None], by_band(known.error), 0.0) @ _REACH).swapaxes(2, 3)
    inherited = inherited.reshape(known.error.shape)[row, nearest]
    own = xp.where(sound, chebyshev.error(coefficients), xp.inf)[row, band]
    found = Estimate(*(field[row, nearest] for field in known))
    spent = known.evaluations.sum(axis=1, keepdims=True) / count + 0 * fixed
    found = found._replace(value=xp.where(sound[row, band], value, xp.nan), error=inherited + own, evaluations=spent)

    # Where the anchors themselves were out of reach, pricing every strike would only spend its budget too.
    hopeless = (known.shortfall(rtol, xp) > 1)[row, nearest] & (own <= _LEBESGUE * inherited).all(axis=-1)
    redo = (found.shortfall(rtol, xp) > 1) & ~hopeless
    each = (budget - spent.sum()) / xp.maximum(redo.sum(), 1) if shared else budget
    return found.or_better(pricer(strikes, redo * each, 1.0), rtol, xp)


def _largest_weights() -> Array:
    """For each pair of anchors, the largest weight of the first at any position that is nearest to the second."""
    positions = np.linspace(0, 1, 2001)
    weights = np.abs(chebyshev.TO_COEFFICIENTS @ np.array(chebyshev.basis(positions)))
    nearest = np.searchsorted(_MIDPOINTS, positions)
    return np.column_stack([weights[:, nearest == k].max(axis=1) for k in range(chebyshev.SIZE)])


_MIDPOINTS = 0.5 * (chebyshev.POINTS[1:] + chebyshev.POINTS[:-1])
_REACH = _largest_weights()
