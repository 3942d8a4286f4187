"""The rule for moving a market and its trades to a later date. It is all NumPy, and compiles nothing.

Each spot stays where it is, but for its own dated events: it drops by a cash dividend, and becomes the price of a
forward that is delivered. Fixings, observations and expiries on the way read the spots of their own day, after those
events, and `Passage` says what they do. docs/book-pricing.md gives the rule in full.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.market import Dividends, Forwards, Market
from odhaq_jax.market.dates import SAME_TIME
from odhaq_jax.market.dividends import LastForward
from odhaq_jax.market.passage import Passage, level_of, payment_of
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
    """The legs of `claims`, in a table for each kind of payoff. The claims must hold only Europeans, and no array."""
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


@dataclasses.dataclass(frozen=True, eq=False)
class Ageing(Passage):
    """Moves this `market`, and trades on it, forward by some `years`.

    A trade is then worth what it has `paid`, plus the price of what is `remaining` in the `later_market`.
    """

    market: Market
    years: float

    @property
    def n_assets(self) -> int:
        return len(self.market.spot)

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

    def moments(self, option: Option) -> np.ndarray:
        """Now, and each time that a spot moves."""
        dated = [own.times for own in self.market.by_asset() if isinstance(own, Dividends | Forwards)]
        return np.unique(np.concatenate([[0.0], *dated]))

    def paid_by_trade(self, tables: Sequence[Europeans], n_trades: int) -> np.ndarray:
        """As `paid`, for many trades at once."""
        total = np.zeros(n_trades)
        for table in tables:
            rows = np.flatnonzero(self.has_passed(table.maturities))
            prices = np.take_along_axis(self.spots(table.maturities[rows]), table.assets[rows], axis=1)
            levels = level_of(table.payoff, table.payoff.weights[rows] * prices)
            payments = table.amounts[rows] * payment_of(table.payoff, levels, table.strikes[rows])
            np.add.at(total, table.owners[rows], payments)
        return total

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
