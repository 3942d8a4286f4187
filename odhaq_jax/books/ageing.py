"""The rule for moving a market and its trades to a later date. It is all NumPy, and compiles nothing.

Each spot stays where it is, but for its own dated events: it drops by a cash dividend, and becomes the price of a
forward that is delivered. Fixings and expiries on the way read the spots of their own day, after those events.
docs/book-pricing.md gives the rule in full.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.asian import Averaged
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim, Parts, Portfolio
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.contracts.profile import Conditional
from odhaq_jax.market import Dividends, Forwards, Market
from odhaq_jax.market.dates import SAME_TIME, has_passed
from odhaq_jax.market.dividends import LastForward
from odhaq_jax.numerics.pytree import require


class Europeans(NamedTuple):
    """European options as columns, with a row for each. The trades `owners` hold these `amounts` of them.

    `assets` and the payoff's weights have a row for each option. Its `side` and `flip` are the same for all.
    """

    payoff: Payoff
    owners: np.ndarray
    amounts: np.ndarray
    assets: np.ndarray
    strikes: np.ndarray
    maturities: np.ndarray


def europeans_of(claims: Sequence[Claim], n_assets: int) -> list[Europeans]:
    """The legs of `claims`, in a table for each kind of payoff. The claims must hold no Asian and no array."""
    kinds = defaultdict(list)
    for owner, claim in enumerate(claims):
        for amount, option in claim.parts():
            assets, payoff = option.legs(n_assets)
            kind = len(assets), payoff.side, payoff.flip, payoff.rainbow, payoff.digital
            kinds[kind].append((payoff.weights, owner, amount, assets, option.strike, option.maturity))
    tables = []
    for (_, side, flip, rainbow, digital), rows in kinds.items():
        weights, *columns = map(np.array, zip(*rows, strict=True))
        tables.append(Europeans(Payoff(weights, side, flip, rainbow, digital), *columns))
    return tables


class Unexpired(Claim):
    """A `claim` with an array of maturities, less the entries that have expired. `alive` is 0 for those, else 1."""

    claim: Claim
    alive: Array

    def parts(self) -> Parts:
        return tuple((self.alive * amount, option) for amount, option in self.claim.parts())


@dataclasses.dataclass(frozen=True, eq=False)
class Ageing:
    """Moves this `market`, and trades on it, forward by some `years`.

    A trade is then worth what it has `paid`, plus the price of what is `remaining` in the `later_market`.
    """

    market: Market
    years: float

    def later_market(self) -> Market:
        """A `ValueError` says if an asset's forwards have run out, or its dividends now exceed its spot."""
        if not self.years:
            return self.market
        market, given = self.market, self.market.by_asset()
        kept = [self._with_its_slope(asset, own) for asset, own in enumerate(given)]
        if any(new is not old for new, old in zip(kept, given, strict=True)):
            market = market.replace(dividend=kept)
        return market.moved(self.spots(self.years), 0.0, self.years)

    def spots(self, times: Array) -> np.ndarray:
        """The spots at the end of each of `times`, with the assets on a last axis."""
        spots = np.tile(self.market.spot, (*np.shape(times), 1))
        for asset, own in enumerate(self.market.by_asset()):
            if isinstance(own, Dividends):
                levels = self.market.spot[asset] - np.append(0.0, np.cumsum(own.amounts))
            elif isinstance(own, Forwards):
                levels = np.append(self.market.spot[asset], own.prices)
            else:
                continue
            spots[..., asset] = levels[np.searchsorted(own.times, times + SAME_TIME, side="right")]
        return spots

    def has_passed(self, times: Array) -> Array:
        return has_passed(times, self.years)

    def time_left(self, times: Array) -> np.ndarray:
        """The years from the later date to each of `times`, and 0 for those that have passed."""
        return np.where(self.has_passed(times), 0.0, times - self.years)

    def remaining(self, claim: Claim) -> Claim | None:
        """What `claim` has yet to pay on the later date, or `None` if that is nothing."""
        if not self.years:
            return claim
        if isinstance(claim, Unexpired):  # Its expired entries have a maturity of 0, and so are found again.
            return self.remaining(claim.claim)
        if isinstance(claim, Portfolio):
            legs = [self.remaining(leg) for leg in claim.legs]
            alive = [leg is not None for leg in legs]
            return Portfolio(tuple(filter(None, legs)), claim.amounts[alive]) if any(alive) else None
        expired = self.has_passed(_maturity(claim))
        if expired.all():
            return None
        return Unexpired(self._closer(claim), ~expired) if expired.any() else self._closer(claim)

    def paid(self, claim: Claim) -> np.ndarray:
        """What `claim` pays on the way, with no interest, in the shape of its prices."""
        total = np.zeros(claim.shape)
        for amount, option in claim.parts():
            if (expired := self.has_passed(option.maturity)).any():
                payoff = option.legs(len(self.market.spot))[1]
                if isinstance(option, Averaged):
                    level = np.append(option.past, self._levels(option, option.times)).mean()
                else:
                    level = self._levels(option, option.maturity)
                total += np.where(expired, amount * _payment(payoff, level, option.strike), 0.0)
        return total

    def paid_by_trade(self, tables: Sequence[Europeans], n_trades: int) -> np.ndarray:
        """As `paid`, for many trades at once."""
        total = np.zeros(n_trades)
        for table in tables:
            rows = np.flatnonzero(self.has_passed(table.maturities))
            prices = np.take_along_axis(self.spots(table.maturities[rows]), table.assets[rows], axis=1)
            levels = _level(table.payoff, table.payoff.weights[rows] * prices)
            payments = table.amounts[rows] * _payment(table.payoff, levels, table.strikes[rows])
            np.add.at(total, table.owners[rows], payments)
        return total

    def _closer(self, claim: Claim) -> Claim:
        """One option or payment under any further terms, with its dates counted from the later one."""
        if isinstance(claim, Conditional):
            return claim.replace(option=self._closer(claim.option))
        if isinstance(claim, Portfolio):
            return claim.replace(legs=tuple(map(self._closer, claim.legs)))
        maturity = self.time_left(_maturity(claim))
        if not isinstance(claim, Averaged):
            return claim.replace(maturity=maturity)
        # Rounding may have put the last fixing just after the maturity.
        fixed = self.has_passed(np.minimum(claim.times, claim.maturity.min()))
        past = np.append(claim.past, self._levels(claim, claim.times[fixed]))
        return claim.replace(maturity=maturity, times=self.time_left(claim.times[~fixed]), past=past)

    def _levels(self, option: Option, times: Array) -> Array:
        """The option's underlying at each of `times`."""
        assets, payoff = option.legs(len(self.market.spot))
        return _level(payoff, payoff.weights * self.spots(times)[..., list(assets)])

    def _with_its_slope(self, asset: int, own: Any) -> Any:
        """Forwards beyond the last given one follow from the last two points. If only one stays, the slope is kept."""
        if not isinstance(own, Forwards):
            return own
        left = np.count_nonzero(~self.has_passed(own.times))
        require(left > 0, f"the forwards end within {self.years:g} years for asset {asset}", own.times)
        if left > 1 or isinstance(own, LastForward):
            return own
        times, logs = np.append(0.0, own.times), np.log(np.append(self.market.spot[asset], own.prices))
        return LastForward(own.times, own.prices, (logs[-1] - logs[-2]) / (times[-1] - times[-2]))


def _maturity(claim: Claim) -> Array:
    if isinstance(claim, Conditional):
        return claim.inner().option.maturity
    if not isinstance(claim, Option | Cash):
        raise ValueError(f"{type(claim).__name__} cannot be moved to a later date")
    return claim.maturity


def _level(payoff: Payoff, legs: Array) -> Array:
    """The underlying, from weighted prices on the last axis."""
    return payoff.flip * (payoff.flip * legs).min(axis=-1) if payoff.rainbow else legs.sum(axis=-1)


def _payment(payoff: Payoff, level: Array, strike: Array) -> Array:
    gain = payoff.side * (level - strike)
    return np.where(gain > 0, 1.0 if payoff.digital else gain, 0.0)
