"""The currencies of a market file, and the market in which a trade that is paid in one of them is priced."""

import dataclasses
import functools
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from odhaq_jax.files.spelling import suggest
from odhaq_jax.market import Curve, Market
from odhaq_jax.market.curves import Rate, shifted
from odhaq_jax.market.quanto import QuantoMarket, seen_from
from odhaq_jax.models.base import Model
from odhaq_jax.models.margins import MarginModel
from odhaq_jax.models.parameters import ROUNDING
from odhaq_jax.models.quanto import brownian_volatility
from odhaq_jax.numerics.pytree import require

MAX_CURRENCIES = 50


@dataclasses.dataclass(frozen=True, eq=False)
class Currency:
    """A currency of a `MarketFile`, other than that file's own `currency`.

    Attributes:
        pair: The two currencies, in the order in which the exchange rate is quoted. "EURUSD" is dollars for one euro.
        exchange_rate: Today's quote of the `pair`.
        rate: This currency's interest rate, continuously compounded, or its `Curve`.
        assets: The names of the assets whose spots, dividends and strikes are in this currency.
        volatility: That of the exchange rate. Only quantos need it.
        corr: By an asset's name, its correlation with the `pair` as that is quoted. Only quantos need it.

    >>> euro = oj.Currency("EURUSD", 1.1, rate=0.02, assets=["SAP"], volatility=0.1, corr={"SAP": -0.3})
    >>> file = oj.MarketFile(["SAP"], oj.Market(100.0, 0.05), oj.GBM(0.2), currency="USD", currencies={"EUR": euro})
    >>> [round(float(file.market_in(code).forward(1.0)[0]), 2) for code in ("EUR", "USD")]
    [102.02, 102.63]
    """

    pair: str
    exchange_rate: float
    rate: Rate
    assets: Sequence[str] = ()
    volatility: float | None = None
    corr: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        pair = re.sub(r"[\s/]", "", str(self.pair)).upper()
        require(bool(re.fullmatch("[A-Z]{6}", pair)), f'pair must be two codes, such as "EURUSD", got {self.pair!r}')
        assets = (self.assets,) if isinstance(self.assets, str) else self.assets
        are_names = isinstance(assets, Sequence) and all(isinstance(name, str) for name in assets)
        require(are_names, f'assets must be a list of names, such as ["ABC"], got {self.assets!r}')
        require(isinstance(self.corr, Mapping), f"corr must name its assets, as in {{ ABC = 0.2 }}, got {self.corr!r}")
        fields = {
            "pair": pair,
            "exchange_rate": _number("exchange_rate", self.exchange_rate),
            "rate": self.rate if isinstance(self.rate, Curve) else _number("rate", self.rate),
            "assets": tuple(assets),
            "volatility": None if self.volatility is None else _number("volatility", self.volatility),
            "corr": {name: _number(f"corr of {name}", own) for name, own in self.corr.items()},
        }
        self.__dict__.update(fields)
        require(self.exchange_rate > 0, "exchange_rate must be positive", self.exchange_rate)
        require(0 <= (self.volatility or 0) < 1, "volatility must be a fraction, such as 0.08 for 8%", self.volatility)
        for name, own in self.corr.items():
            require(abs(own) <= 1, f"corr of {name} must lie between -1 and 1", own)


@dataclasses.dataclass(frozen=True, eq=False)
class Currencies:
    """Those of a market with these `assets`. Its own is `home`, which is empty if the file names none."""

    assets: Sequence[str] = ()
    home: str = ""
    others: Mapping[str, Currency] = dataclasses.field(default_factory=dict)

    @classmethod
    def checked(cls, assets: Sequence[str], home: Any, others: Any) -> Self:
        """With codes in capitals, and each asset's name as the market spells it."""
        require(isinstance(others, Mapping), "currencies must have a table for each code, such as [currencies.EUR]")
        require(len(others) <= MAX_CURRENCIES, f"{len(others):,} currencies are over the limit of {MAX_CURRENCIES}")
        require(home is not None or not others, 'with [currencies], name the file\'s own too, as in currency = "USD"')
        home, found = "" if home is None else _code(home), dict[str, Currency]()
        for code, own in zip(map(_code, others), others.values(), strict=True):
            try:
                require(code != home, "the file's own currency takes no table: its rate is the file's rate")
                require(code not in found, "the currency is listed twice")
                found[code] = _placed(own, code, home, assets)
                for name in found[code].assets:
                    listed = sum(each.assets.count(name) for each in found.values())
                    require(listed == 1, f"the asset {name!r} is listed twice, but an asset has one currency")
            except ValueError as error:
                raise ValueError(f"in [currencies.{code}], {error}") from None
        return cls(assets, home, found)

    @property
    def codes(self) -> list[str]:
        return [self.home, *self.others]

    @functools.cached_property
    def of_assets(self) -> list[str]:
        abroad = {name: code for code, own in self.others.items() for name in own.assets}
        return [abroad.get(name, self.home) for name in self.assets]

    def known(self, code: str | None) -> str:
        """A code as the market spells it. `None` stands for the market's own."""
        if code is None:
            return self.home
        require(bool(self.home), f'the market file names no currency. Give it a line such as currency = "{code}"')
        found = str(code).strip().upper()
        require(found in self.codes, f"the market file has no currency {code!r}. {suggest(found, self.codes)}")
        return found

    def worth(self, code: str, reporting: str) -> float:
        """What one unit of `code` is worth in the `reporting` currency."""
        return 1.0 if code == reporting else self._in_home(code) / self._in_home(reporting)

    def rate(self, code: str, market: Market) -> Rate:
        return market.rate if code == self.home else self.others[code].rate

    def with_each(self, field: str, values: Mapping[str, Any]) -> Self:
        """With another value of one field of `Currency`, for the codes in `values`."""
        changed = {code: dataclasses.replace(self.others[code], **{field: own}) for code, own in values.items()}
        return dataclasses.replace(self, others={**self.others, **changed})

    def shocked(self, rate: float, gains: Mapping[str, float]) -> Self:
        """With `rate` added to each curve. Each currency in `gains` is worth that fraction more in the home one."""
        quotes = {code: self.others[code].exchange_rate * (1 + own) ** self._sign(code) for code, own in gains.items()}
        rates = {code: shifted(own.rate, rate) for code, own in self.others.items() if rate}
        return self.with_each("exchange_rate", quotes).with_each("rate", rates)

    def market_in(self, code: str, model: Model, market: Market) -> Market:
        """The market for trades that are paid in `code`. It means nothing for an asset that has a `quanto_fault`."""
        if not self.others:
            return market
        rate, dividends, loadings = self.rate(code, market), market.by_asset(), np.zeros(len(self.assets))
        quantos = [asset for asset, own in enumerate(self.of_assets) if own != code and not self._lack(asset, code)]
        quantos = [asset for asset in quantos if brownian_volatility(model, asset) is not None]
        for asset in quantos:
            own = self.of_assets[asset]
            loadings[asset] = self._loading(asset, own) - self._loading(asset, code)
            covariance = loadings[asset] * brownian_volatility(model, asset)
            dividends[asset] = seen_from(dividends[asset], self.rate(own, market), rate, covariance)
        return QuantoMarket(market.spot, rate, dividends, loadings) if quantos else market.replace(rate=rate)

    def quanto_fault(self, asset: int, code: str, model: Any) -> str | None:
        """Why an option on this `asset` cannot be priced if it is paid in `code`."""
        own = self.of_assets[asset]
        if own == code:
            return None
        start = f"{self.assets[asset]} is in {own} and the trade is paid in {code}, so it is a quanto"
        if brownian_volatility(model, asset) is None:
            kind = type(model).__name__
            kind += f" with a {type(model.margins[asset]).__name__} margin" if isinstance(model, MarginModel) else ""
            return f"{start}, for which {kind} defines no adjustment. GBM, Merton, Kou and GBM margins define one"
        if fault := self._lack(asset, code) or self._conflict(own, model) or self._conflict(code, model):
            return f"{start}. {fault}"
        return None

    def _lack(self, asset: int, code: str) -> str | None:
        name = self.assets[asset]
        for each in (each for each in (self.of_assets[asset], code) if each != self.home):
            if self.others[each].volatility is None:
                return f"It needs the volatility in [currencies.{each}]"
            if name not in self.others[each].corr:
                return f"It needs the correlation of {name} in [currencies.{each}], under corr"
        return None

    def _conflict(self, code: str, model: Any) -> str | None:
        """The correlations of an exchange rate must be possible beside those of the assets."""
        if code == self.home or not hasattr(model, "corr"):
            return None
        given = self.others[code].corr
        held, edge = list(map(self.assets.index, given)), np.array([list(given.values())])
        whole = np.block([[model.corr[np.ix_(held, held)], edge.T], [edge, np.ones((1, 1))]])
        if np.linalg.eigvalsh(whole)[0] >= -ROUNDING:
            return None
        return f"The corr in [currencies.{code}] and the model's are not positive semidefinite together"

    def _sign(self, code: str) -> int:
        """1 if the quote rises when `code` gains on the home currency, and -1 if it falls."""
        return 1 if self.others[code].pair.startswith(code) else -1

    def _in_home(self, code: str) -> float:
        return 1.0 if code == self.home else self.others[code].exchange_rate ** self._sign(code)

    def _loading(self, asset: int, code: str) -> float:
        """The covariance of the asset with the worth of `code` at home, for each unit of the asset's volatility."""
        if code == self.home:
            return 0.0
        own = self.others[code]
        return self._sign(code) * (own.volatility or 0.0) * own.corr[self.assets[asset]]


def _number(name: str, value: Any) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    require(is_number, f"{name} must be a number, such as 0.25 without quotation marks, got {value!r}")
    require(math.isfinite(value), f"{name} must be finite", value)
    return float(value)


def _code(text: Any) -> str:
    is_code = isinstance(text, str) and bool(re.fullmatch("[A-Za-z]{3}", text.strip()))
    require(is_code, f'a currency is a code of three letters, such as "USD", got {text!r}')
    require(text.strip() != "GBp", 'GBp could be pounds or pence. Write "GBP" or "GBX"')
    return str(text).strip().upper()


def _placed(own: Any, code: str, home: str, assets: Sequence[str]) -> Currency:
    require(isinstance(own, Currency), f"there must be a Currency, got {own!r}")
    require(own.pair in (code + home, home + code), f'pair must be "{code}{home}" or "{home}{code}", got {own.pair!r}')
    spellings = {name.casefold(): name for name in assets}

    def spelled(name: object) -> str:
        if (found := spellings.get(str(name).strip().casefold())) is None:
            raise ValueError(f"the asset {name!r} is unknown. {suggest(str(name), assets)}")
        return found

    corr = {spelled(name): value for name, value in own.corr.items()}
    require(len(corr) == len(own.corr), "corr names an asset twice")
    return dataclasses.replace(own, assets=list(map(spelled, own.assets)), corr=corr)
