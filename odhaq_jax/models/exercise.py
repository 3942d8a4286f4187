"""The law of a GBM asset at every time up to a maturity, as early exercise needs it."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerAsset, Scalar
from odhaq_jax.market import Curve, Dividends, Forwards, Market
from odhaq_jax.models.averages import is_levy
from odhaq_jax.models.base import Law, Model, law_at
from odhaq_jax.models.mixtures import GBM
from odhaq_jax.numerics.pytree import require


class Timeline(NamedTuple):
    """A market up to a maturity, with a row for each of the `times` and a column for each asset.

    The times run from today to the maturity, through every date on which a rate changes or cash is paid. Dates past
    the maturity are moved back to it. `cash` is today's value of each dividend. `forward` leaves out all the cash that
    is due by the maturity, since the rest of the share is what has the volatility.
    """

    times: Array
    forward: Array
    discounts: Array
    cash: Array


class ExerciseLaw(Law):
    """`location` and `forward` have a row for each time of the `Timeline`, whose other fields are here too."""

    times: Array
    discounts: Array
    cash: Array
    sigma: PerAsset

    @property
    def mean(self) -> Array:
        return self.forward[-1]

    def take(self, assets: Array) -> Self:
        if assets is None:
            return self
        by_asset = "location", "forward", "variance", "times", "discounts", "cash", "sigma"
        taken = {name: getattr(self, name)[..., assets] for name in by_asset}
        return self.replace(returns=self.returns.take(assets), **taken)


def check_exercise(model: Model) -> None:
    scope = f"early exercise is priced only under a Levy model, not {type(model).__name__}"
    require(is_levy(model), f"{scope}. Use a GBM with the option's implied volatility, or a model of jumps")


def has_exercise_law(model: Model) -> bool:
    """An American under any other model is priced along a path. A subclass of GBM may have another law."""
    return type(model) is GBM


@jax.jit
def exercise_law(model: GBM, market: Market, maturity: Scalar) -> ExerciseLaw:
    law, (times, forward, discounts, cash) = law_at(model, market, maturity), timeline(market, maturity, jnp)
    location = jnp.log(forward) - model.sigma**2 * times / 2
    return ExerciseLaw(law.returns, location, forward, law.variance, law.discount, times, discounts, cash, model.sigma)


def has_dates(market: Market) -> bool:
    """Whether the rate or any asset's dividend is more than a plain number."""
    return bool(_schedules(market.rate, *market.by_asset()))


def timeline(market: Market, maturity: Scalar, xp: Any) -> Timeline:
    """With `xp=numpy` it compiles nothing."""
    markets = [market]
    if isinstance(market.dividend, tuple):
        markets = [Market(spot, market.rate, own) for spot, own in zip(market.spot, market.dividend, strict=True)]
    length = max(sum(len(each.times) for each in _schedules(own.rate, own.dividend)) for own in markets)
    columns = (_with_one_schedule(own, xp.asarray(maturity), length, xp) for own in markets)
    return Timeline(*map(xp.hstack, zip(*columns, strict=True)))


def _with_one_schedule(market: Market, maturity: Scalar, length: int, xp: Any) -> Timeline:
    """For assets whose dividends have the same dates, which are padded to this `length`."""
    times, cash, schedules = xp.zeros(1), xp.zeros(1), _schedules(market.rate, market.dividend)
    for each in schedules:
        times = xp.append(times, xp.where(each.times < maturity, each.times, maturity))
        paid = each.paid_by(market.rate, maturity, xp) if isinstance(each, Dividends) else xp.zeros(len(each.times))
        cash = xp.append(cash, paid)
    if len(schedules) > 1:
        order = xp.argsort(times, stable=True)
        times, cash = times[order], cash[order]
    padding = xp.zeros(length + 2 - len(times))
    times, cash = xp.append(times, maturity + padding), xp.append(cash, padding)

    discounts = market.discount(times, xp)[:, None]
    if isinstance(market.dividend, Dividends):
        forward = (market.spot - cash.sum()) / discounts
    else:
        forward = market.forward(times, xp)
    return Timeline(*xp.broadcast_arrays(times[:, None], forward, discounts, cash[:, None]))


def _schedules(*rates: Any) -> list[Curve | Dividends | Forwards]:
    return [each for each in rates if isinstance(each, Curve | Dividends | Forwards)]
