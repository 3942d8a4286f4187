"""Quotes as the ranges in which a surface should price them, and the refusal of those that cannot make a surface."""

from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.targets import Targets
from odhaq_jax.models.surface.model import MAX_EXPIRIES
from odhaq_jax.models.surface.vanillas import time_values
from odhaq_jax.numerics.pytree import require

LEAST_STRIKES = 3
LEAST_MISS = 1e-3
"""In volatility. A quote with no spread is never given up for less."""

_SAME_EXPIRY = 1e-9  # years
_LOWEST_FLOOR, _HIGHEST_FLOOR = 1e-5, 1e-2  # of vega at the money, which is vega about five and three deviations out
_TWIN_WEIGHT = 0.1
"""Of an option in the money whose twin is quoted too. It says the same, less well, and depends more on the forward."""


class Bands(NamedTuple):
    """Each quote's time value, from `low` to `high`, in units of its discounted forward. A `mid` alone has no width.

    `vega` is in the same units. `expiry` is each quote's place in `times`.
    """

    times: Array
    expiry: Array
    moneyness: Array
    low: Array
    mid: Array
    high: Array
    vega: Array
    volatility: Array
    weight: Array

    @property
    def has_spread(self) -> Array:
        return self.high > self.low

    def by_expiry(self) -> list[Array]:
        """The places of the quotes that count, for each of `times`."""
        return [np.flatnonzero((self.expiry == place) & (self.weight > 0)) for place in range(len(self.times))]

    def time_values(self, levels: Array) -> Array:
        """Those that a row of `levels` for each expiry gives to the quotes that count."""
        values = np.full(len(self.mid), np.nan)
        for own, rows in zip(levels, self.by_expiry(), strict=True):
            values[rows] = time_values(own, self.moneyness[rows])[0]
        return values


def bands_of(targets: Targets, weights: Array, must_suffice: bool) -> Bands:
    """A quote of zero weight does not count, and makes no expiry."""
    is_plain = np.zeros(len(targets), bool)
    for family in targets.families:
        is_plain[family.rows] = family.is_vanilla
    targets.require(is_plain, "a Surface is fitted to plain calls and puts, struck above zero")

    counts = weights > 0
    require(counts.any(), "every quote has a weight of zero, or a price that no model can match")
    maturities = np.unique(targets.maturity[counts])
    times = maturities[np.diff(maturities, append=np.inf) > _SAME_EXPIRY]
    limit = f"a Surface has a limit of {MAX_EXPIRIES} expiries, and the quotes have {len(times):,}"
    require(len(times) <= MAX_EXPIRIES, limit)
    expiry, moneyness = np.searchsorted(times, targets.maturity), targets.strike / targets.forward

    intrinsic = targets.bounds()[0]
    has_spread = targets.ask > targets.bid
    low, high = (np.where(has_spread, edge, targets.price) for edge in (targets.bid, targets.ask))
    low, high = (np.maximum(edge - intrinsic, 0.0) / targets.level for edge in (low, high))
    in_the_money = intrinsic > 0
    places = expiry + 1j * targets.strike
    has_twin = in_the_money & np.isin(places, places[counts & ~in_the_money])
    weight = weights / np.median(weights[counts]) * np.where(has_twin, _TWIN_WEIGHT, 1.0)
    vega = _vegas(targets, tick=high[counts & ~in_the_money].min(initial=1.0))

    bands = Bands(times, expiry, moneyness, low, (low + high) / 2, high, vega, targets.volatility, weight)
    if must_suffice:
        _check_enough(bands)
    return bands


def _vegas(targets: Targets, tick: float) -> Array:
    """They have a floor, since a small price is mostly rounding, to a `tick` that the cheapest quote shows."""
    at_the_money = np.sqrt(targets.maturity / (2 * np.pi))
    floor = np.clip(tick / LEAST_MISS, _LOWEST_FLOOR * at_the_money, _HIGHEST_FLOOR * at_the_money)
    return np.fmax(targets.vega / targets.level, floor)


def _check_enough(bands: Bands) -> None:
    strikes = []
    for time, rows in zip(bands.times, bands.by_expiry(), strict=True):
        two_sided = rows[(bands.low[rows] > 0) & np.isfinite(bands.volatility[rows])]
        require(
            len(two_sided) > 0,
            f"the expiry in {365 * time:.4g} days has no two-sided quote: none of its {len(rows)} has a bid above its "
            "intrinsic value, so nothing sets its volatility. Leave that expiry out",
        )
        strikes.append(len(np.unique(bands.moneyness[two_sided])))
    require(
        max(strikes) >= LEAST_STRIKES,
        f"there are too few quotes for a Surface: it needs an expiry with {LEAST_STRIKES} strikes, and the most here "
        f"is {max(strikes)}. Add quotes, or fit a model with fewer parameters, such as GBM",
    )
