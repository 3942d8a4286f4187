"""An American option under GBM, with its market."""

import jax.numpy as jnp

from odhaq_jax.arrays import PerDate, Scalar
from odhaq_jax.market import Curve, Dividends, Forwards, Market
from odhaq_jax.numerics.pytree import Pytree


class ExerciseTerms(Pytree):
    """A call (`side` 1) or a put (-1) on the one asset of `market`, whose volatility is `sigma`.

    A call is a put when prices are counted in shares, so each method is written for puts alone.
    """

    market: Market
    sigma: Scalar
    strike: Scalar
    maturity: Scalar
    side: Scalar

    @property
    def pays_cash(self) -> bool:
        return isinstance(self.market.by_asset()[0], Dividends)

    def dates(self) -> tuple[PerDate, PerDate]:
        """Today and the times at which a rate changes or cash is paid, in order, and today's value of that cash.

        Those past the maturity are moved back to it, and pay nothing.
        """
        times, cash = [jnp.zeros(1)], [jnp.zeros(1)]
        for schedule in schedules(self.market):
            times.append(jnp.where(schedule.times < self.maturity, schedule.times, self.maturity))
            if isinstance(schedule, Dividends):
                cash.append(schedule.paid_by(self.market.rate, jnp.asarray(self.maturity), jnp))
            else:
                cash.append(jnp.zeros(len(schedule.times)))
        order = jnp.argsort(jnp.concatenate(times), stable=True) if len(times) > 2 else slice(None)
        return jnp.concatenate(times)[order], jnp.concatenate(cash)[order]


def schedules(market: Market) -> list[Curve | Dividends | Forwards]:
    """The rate and the first asset's dividend, unless they are plain numbers."""
    return [each for each in (market.rate, market.by_asset()[0]) if isinstance(each, Curve | Dividends | Forwards)]
