"""Assets as they are seen from another currency than their own. Only their forwards change."""

from typing import Any, Self

import numpy as np

from odhaq_jax.arrays import PerAsset, Scalar
from odhaq_jax.market.curves import Curve, Rate, accrued, shifted
from odhaq_jax.market.dividends import Abroad, Dated
from odhaq_jax.market.market import Market


class QuantoMarket(Market):
    """The growth of each forward has been lowered by the asset's volatility, times its entry in `loadings`.

    A loading is the volatility of the exchange rate, times its correlation with the asset. It is kept for vega.
    """

    loadings: PerAsset = None

    def after(self, volatility_changes: PerAsset) -> Self:
        """The same market, once the assets' volatilities have changed by so much."""
        changes = self.loadings * volatility_changes
        return self.replace(dividend=tuple(_slowed(own, changes[at]) for at, own in enumerate(self.by_asset())))


def seen_from(own: Any, own_rate: Rate, paying_rate: Rate, covariance: float) -> Any:
    """The `dividend` that gives an asset its quanto forward, in a market whose rate is the `paying_rate`.

    That is its forward in its own currency, times `exp(-covariance * maturity)`.
    """
    if isinstance(own, Dated):
        return Abroad(own, own_rate, covariance)
    curves = [each.times for each in (own, own_rate, paying_rate) if isinstance(each, Curve)]
    times = np.unique(np.hstack([*curves, []]))
    # Interest accrues linearly between the times of a curve, so a sum of curves is exactly a curve on all their times.
    times = times[times > 0] if times.any() else np.ones(1)
    yields = covariance + (accrued(own, times) + accrued(paying_rate, times) - accrued(own_rate, times)) / times
    return Curve(times, yields) if curves else yields[0]


def _slowed(own: Any, amount: Scalar) -> Any:
    if isinstance(own, Abroad):
        return own.replace(covariance=own.covariance + amount)
    return own if isinstance(own, Dated) else shifted(own, amount)
