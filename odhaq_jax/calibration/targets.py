"""Quotes as flat arrays, each with its price, its volatility and its weight in the fit."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, cast

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.quote import MAX_QUOTES, Quote
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.market import Market, black
from odhaq_jax.market.carry import carry
from odhaq_jax.market.implied import WITH_VOLATILITY, has_volatility, invert
from odhaq_jax.numerics.pytree import require

WEIGHTS = ("vega", "bid-ask")
ROUNDING = 1e-6  # Of a contract's level: a difference in price that says nothing.
_LEAST_VEGA = 0.01  # Of its value at the money: three deviations out, a price is mostly rounding to the tick.


class Family(NamedTuple):
    """The quotes at `rows`, which differ from `option` only in strike and maturity."""

    assets: tuple[int, ...]
    payoff: Payoff
    rows: Any
    option: Option
    is_vanilla: bool = False


@dataclass(frozen=True, eq=False)
class Targets:
    """One entry for each quoted contract. What a quote lacks is NaN, as is `forward` if it has no Black volatility.

    `level` is the size of what the contract is on, discounted, to which the accuracy of its price is relative.
    """

    families: tuple[Family, ...]
    strike: Array
    maturity: Array
    side: Array
    forward: Array
    discount: Array
    level: Array
    price: Array
    volatility: Array
    vega: Array
    spread: Array
    bid: Array
    ask: Array

    def __len__(self) -> int:
        return len(self.price)

    def only(self, families: Sequence[Family]) -> "Targets":
        """The quotes of some of the families, in their order."""
        rows, ends = np.concatenate([each.rows for each in families]), np.cumsum([len(each.rows) for each in families])
        moved = (
            each._replace(rows=np.arange(end - len(each.rows), end)) for each, end in zip(families, ends, strict=True)
        )
        return Targets(tuple(moved), *(getattr(self, field.name)[rows] for field in fields(self)[1:]))

    def implied(self, prices: Array) -> Array:
        """The Black volatilities of other prices for these contracts."""
        return invert(prices / self.discount, self.forward, self.strike, self.maturity, self.side).value

    def bounds(self) -> Array:
        """The least and the most that any model gives for each contract, as far as they are known."""
        low, high = self.discount * black.price_bounds(self.forward, self.strike, self.side)
        low, high = np.where(np.isnan(self.forward), [[0.0], [np.inf]], [low, high])
        for family in self.families:
            if family.payoff.digital:
                high[family.rows] = self.discount[family.rows]
        return np.stack([low, high])

    def impossible(self) -> dict[int, str]:
        """By index, each quote whose price no model can give, and why."""
        low, high = self.bounds()
        faults = {}
        for at in np.flatnonzero(np.maximum(low - self.price, self.price - high) > ROUNDING * self.level).tolist():
            bound = (
                f"below intrinsic, {low[at]:g}" if self.price[at] < low[at] else f"above the upper bound, {high[at]:g}"
            )
            faults[at] = f"{self._name(at)}, is priced at {self.price[at]:g}, {bound}"
        return faults

    def linked(self, n_assets: int) -> Array:
        """For each pair of assets, whether some quote depends on both."""
        linked = np.zeros((n_assets, n_assets), dtype=bool)
        for family in self.families:
            linked[np.ix_(family.assets, family.assets)] = True
        return linked

    def weights(self, choice: Any) -> Array:
        """What each error in price is multiplied by."""
        if choice is None:
            return np.ones(len(self))
        if not isinstance(choice, str):
            weights = np.asarray(choice, dtype=float)
            require(weights.shape == (len(self),), f"weights must list {len(self)} numbers, one for each contract")
            require(np.isfinite(weights) & (weights >= 0), "weights must be finite and not negative")
            require(weights.any(), "weights must not all be zero")
            return weights
        require(choice in WEIGHTS, f'weights must be "vega", "bid-ask", or a number for each contract, got {choice!r}')
        if choice == "bid-ask":
            self.require(self.spread >= 0, "bid-ask weights need a bid and an ask")
            require(self.spread.any(), "bid-ask weights need spreads, and every bid equals its ask")
            return 2 / np.maximum(self.spread, self.spread[self.spread > 0].min())
        self.require(np.isfinite(self.forward), f"vega weights need {WITH_VOLATILITY}")
        return 1 / np.fmax(self.vega, _LEAST_VEGA * self.level * np.sqrt(self.maturity / (2 * np.pi)))

    def require(self, holds: Array, message: str) -> None:
        require(holds, f"{message}; see {self._name(int(np.argmin(holds)))}")

    def _name(self, at: int) -> str:
        return f"quote {at}, of strike {self.strike[at]:g} and maturity {self.maturity[at]:g}"


def gather(quotes: Iterable[Quote] | Quote, market: Market) -> Targets:
    """Flatten `quotes` in order, each ladder row by row."""
    families, (strike, maturity, price, volatility, bid, ask) = _flatten(quotes, len(market.spot))
    forwards, discount = carry(market, maturity)
    forward, level, side = np.full((3, len(strike)), np.nan)
    for assets, payoff, rows, option, _ in families:
        legs = forwards[rows][:, assets] * payoff.weights
        size = np.abs(legs).sum(axis=1) / (len(assets) if payoff.rainbow else 1)
        side[rows], level[rows] = payoff.side, discount[rows] * (1.0 if payoff.digital else size)
        if has_volatility(option, payoff):
            forward[rows] = np.where(strike[rows] > 0, size, np.nan)
    in_volatility = np.isnan(price)
    require(np.isfinite(forward[in_volatility]), f"a quote in volatility must be {WITH_VOLATILITY}, struck above zero")

    distance, unit, root = np.abs(np.log(forward / strike)), discount * np.sqrt(forward * strike), np.sqrt(maturity)
    mid, low, high = unit * black.time_value(distance, np.maximum(np.stack([volatility, bid, ask]) * root, 1e-100))
    implied = invert(price / discount, forward, strike, maturity, side).value
    volatility = np.where(in_volatility, volatility, implied)
    price = np.where(in_volatility, mid + discount * np.maximum(side * (forward - strike), 0.0), price)
    vega = unit * root * np.exp(black.log_vega(distance, volatility * root))
    spread = np.where(in_volatility, high - low, ask - bid)
    bid, ask = np.where(in_volatility, price - mid + np.stack([low, high]), [bid, ask])
    return Targets(
        families, strike, maturity, side, forward, discount, level, price, volatility, vega, spread, bid, ask
    )


def _flatten(quotes: Any, n_assets: int) -> tuple[tuple[Family, ...], Array]:
    require(isinstance(quotes, Quote | Iterable) and not isinstance(quotes, str), "quotes must be a list of Quote")
    families: dict[Any, Family] = {}
    entries: list[Any] = []
    for quote in [quotes] if isinstance(quotes, Quote) else quotes:
        if not isinstance(quote, Quote):
            raise ValueError(f"quotes must hold only Quote(option, price), got {type(quote).__name__}")
        quote.validate()
        option, first = quote.option, len(entries)
        given = option.strike, option.maturity, quote.price, quote.volatility, quote.bid, quote.ask
        terms = [np.nan if term is None else term for term in given]
        single = type(option.strike) is type(option.maturity) is np.float64
        size = 1 if single else math.prod(option.shape)
        if first + size > MAX_QUOTES:
            raise ValueError(f"there are more quotes than the limit of {MAX_QUOTES:,}")
        entries += [terms] if single else np.reshape(np.broadcast_arrays(*terms), (6, -1)).T.tolist()
        # An option's form and numbers start with those of its strike and its maturity.
        key = (
            type(option),
            cast(tuple, option._form)[3:],
            option._numbers[option.strike.nbytes + option.maturity.nbytes :],
        )
        if key not in families:
            families[key] = Family(*option.legs(n_assets), [], option)
        families[key].rows.extend(range(first, first + size))
    require(bool(entries), "quotes must not be empty")
    table = np.array(entries).T
    return tuple(_finished(family, table[0]) for family in families.values()), table


def _finished(family: Family, strike: Array) -> Family:
    plain = has_volatility(family.option, family.payoff) and family.payoff.weights.tolist() == [1.0]
    return family._replace(rows=np.array(family.rows), is_vanilla=bool(plain and strike[family.rows].min() > 0))
