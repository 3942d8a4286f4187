"""The market file: named assets, their market, their currencies and a model, in TOML."""

import dataclasses
import datetime
import functools
import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from odhaq_jax.files.atomic import replacing
from odhaq_jax.files.markets.currencies import Currencies, Currency
from odhaq_jax.files.markets.parsing import check_version, parse_toml, toml_text
from odhaq_jax.files.markets.schedules import Place, bring_closer, in_dates, in_years, schedules
from odhaq_jax.files.markets.tables import (
    check_keys,
    decode,
    decode_currencies,
    decode_model,
    encode,
    encode_currency,
    fields_of,
    has_surface,
    version_of,
)
from odhaq_jax.files.markets.writing import edit_toml, format_comment, format_toml
from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.sheets import read_bytes
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.models.parameters import MAX_ASSETS

VERSION = 4
MAX_MARKET_BYTES = 10_000_000
STAMP = " [odhaq]"
"""The mark on comments that describe the numbers as last written. The next update removes those comments."""

# Release 0.1.0 began a file with these two lines, and no stamp.
_UNSTAMPED_VERDICT = (
    r"^# Fitted to .*\.\n# \w+ on [\d,]+ quotes (?:converged|did not converge): RMSE [^ ]+(?: [^ ]+ in volatility)?\.\n"
)
_STALE_COMMENT = re.compile(rf"^# .*{re.escape(STAMP)}\n|{_UNSTAMPED_VERDICT}", re.MULTILINE)
_LONGEST_MESSAGE = 400


@dataclasses.dataclass(frozen=True, eq=False)
class MarketFile:
    """What a market file holds.

    Attributes:
        assets: A name for each asset, in the order of the market and the model. Case does not tell names apart.
        market: Spots, rate and dividends. With several currencies, price in `market_in` one of them.
        model: Any model. Only the built-in ones can be written.
        date: The valuation date, from which expiry dates are counted.
        currency: The code of the currency that the market's `rate` is for, such as "USD".
        currencies: Each other `Currency`, by its code. An asset that none of them lists is in `currency`.
        dated: Whether to write the times of curves, dividends and surfaces as dates. A file that has been read lists
            here those that it gave as dates.

    >>> import pathlib, tempfile
    >>> file = oj.MarketFile(["ALDER"], oj.Market(100, 0.03, oj.Dividends([0.5], [2.0])), oj.GBM(0.2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file.write(path := pathlib.Path(folder, "market.toml"))
    ...     oj.MarketFile.read(path).market.dividend.amounts.tolist()
    [2.0]
    """

    assets: Sequence[str]
    market: Market
    model: Model
    date: datetime.date | None = None
    currency: str | None = None
    currencies: Mapping[str, Currency] = dataclasses.field(default_factory=dict)
    dated: bool | frozenset[Place] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "assets", _names(self.assets))
        object.__setattr__(self, "date", _day(self.date))
        for part, count in (("spot", len(self.market.spot)), ("the model", self.model.n_assets)):
            if count != len(self.assets):
                raise ValueError(f"assets has {len(self.assets)} names, but {part} covers {count} assets")
        object.__setattr__(self, "currency", self.money.home or None)
        object.__setattr__(self, "currencies", self.money.others)
        if self.dated and self.date is None:
            raise ValueError("dated needs a date, from which to count")

    @functools.cached_property
    def money(self) -> Currencies:
        return Currencies.checked(self.assets, self.currency, self.currencies)

    def market_in(self, currency: str, assets: Sequence[str] | None = None) -> Market:
        """The market in which to price an option that is paid in `currency`. On assets in another, it is a quanto.

        A `ValueError` says if that cannot be priced for one of the option's `assets`, which by default are all.
        """
        code, positions = self.money.known(currency), {name.casefold(): at for at, name in enumerate(self.assets)}
        for name in self.assets if assets is None else _names(assets):
            if name.casefold() not in positions:
                raise ValueError(f"unknown asset {name!r}. {suggest(name, self.assets)}")
            if fault := self.money.quanto_fault(positions[name.casefold()], code, self.model):
                raise ValueError(fault)
        return self.money.market_in(code, self.model, self.market)

    def on(self, date: datetime.date | None) -> "MarketFile":
        """What the file would hold if only its `date` were changed: dates come closer, and times in years stay."""
        if not (self.dated and self.date and (date := _day(date)) and date != self.date):
            return dataclasses.replace(self, date=date, dated=self.dated if date else False)
        tables, places = self._tables(has_surface(self.model)), self._dated_places()
        try:
            bring_closer(tables, (date - self.date).days, places)
            return self._of(tables | {"date": date}, places, None if "model" in tables else self.model)
        except ValueError as error:
            raise ValueError(f"the market of {self.date} cannot be moved to {date}: {error}") from None

    def dated_since(self, earlier: "MarketFile | None") -> "MarketFile":
        """With dates for every schedule, but for those that it has unchanged from `earlier`, where they were years."""
        if self.date is None:
            return self
        olds, dated = (schedules(earlier._tables()), earlier._dated_places()) if earlier else ((), frozenset())
        in_tenors = [table for place, table in olds if place not in dated]
        places = frozenset(place for place, table in schedules(self._tables()) if table not in in_tenors)
        return dataclasses.replace(self, dated=places)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "MarketFile":
        """Read a market file. A `ValueError` names the file and the key at fault."""
        name = Path(path).name
        return cls._parse(name, toml_text(name, read_bytes(path, MAX_MARKET_BYTES)))

    def write(self, path: str | os.PathLike[str], comment: str = "") -> None:
        """Write a whole new file that reads back bit for bit, with `comment` at its top.

        Any old file stays as it was if this is interrupted, or raises `ValueError` for what would not read back.
        """
        self._save(path, format_comment(comment) + format_toml(self._document()))

    def update(self, path: str | os.PathLike[str], comment: str = "") -> None:
        """Make an existing market file hold this market, as safely as `write`, and keep its comments and layout.

        `comment` goes at the top, in place of that of the last update.
        """
        name, data = Path(path).name, read_bytes(path, MAX_MARKET_BYTES)
        text = toml_text(name, data)
        old = self._parse(name, text)
        same_order = list(map(str.casefold, old.assets)) == list(map(str.casefold, self.assets))
        before = old._document() | {"version": None}  # The file may state another version than it needs.
        edited = edit_toml(_STALE_COMMENT.sub("", text), before, self._document(), same_order)
        self._save(path, (format_comment(comment, STAMP) + edited).replace("\n", "\r\n" if b"\r" in data else "\n"))

    @classmethod
    def _parse(cls, name: str, text: str) -> "MarketFile":
        document = parse_toml(name, text)
        try:
            check_version(document.get("version"), VERSION, "market")
            optional = ("date", "currency", "currencies", "rate", "dividend")
            check_keys(document, ("version", "assets", "spot", "model"), optional, "")
            return cls._of(document, in_years(document, _day(document.get("date"))))
        except ValueError as error:
            message = f"{name}: {error}"  # It may quote a value of any length.
            raise ValueError(message[:_LONGEST_MESSAGE] + "..." * (len(message) > _LONGEST_MESSAGE)) from None

    @classmethod
    def _of(cls, tables: dict[str, Any], dated: frozenset[Place], model: Model | None = None) -> "MarketFile":
        assets = _names(tables["assets"])
        market = Market(**{key: decode(tables[key], key) for key in fields_of(Market) if key in tables})
        model = decode_model(tables["model"], "model") if model is None else model
        currencies = decode_currencies(tables.get("currencies", {}))
        return cls(assets, market, model, tables.get("date"), tables.get("currency"), currencies, dated or False)

    def _tables(self, with_model: bool = True) -> dict[str, Any]:
        """With all times in years. A model may be the user's own, which has no table."""
        tables = {"date": self.date, "currency": self.currency, "assets": list(self.assets), **encode(self.market)}
        tables["currencies"] = {code: encode_currency(own) for code, own in self.currencies.items()} or None
        tables["model"] = encode(self.model) if with_model else None
        return {key: value for key, value in tables.items() if value is not None}

    def _dated_places(self) -> frozenset[Place]:
        if self.dated is True:
            return frozenset(place for place, _ in schedules(self._tables(has_surface(self.model))))
        return self.dated or frozenset()

    def _document(self) -> dict[str, Any]:
        tables = self._tables()
        if self.date:
            in_dates(tables, self.date, self._dated_places())
        is_latest = self.currency or any("dates" in table for _, table in schedules(tables))
        return {"version": 4 if is_latest else version_of((self.market, self.model))} | tables

    def _save(self, path: str | os.PathLike[str], text: str) -> None:
        """Reading the text back also checks a market or model that JAX rebuilt, which no constructor has seen."""
        name, data = Path(path).name, text.encode()
        try:
            if len(data) > MAX_MARKET_BYTES:
                raise ValueError(f"It is over the limit of {MAX_MARKET_BYTES // 10**6} MB.")
            if self._parse(name, toml_text(name, data))._document() != self._document():
                raise ValueError("Its values would differ.")
        except ValueError as error:
            raise ValueError(f"{path} was not written, as it would not read back. {error}") from None
        with replacing(path) as file:
            file.write(data)


def _names(assets: Any) -> tuple[str, ...]:
    assets = [assets] if isinstance(assets, str) else assets
    if not isinstance(assets, Collection) or isinstance(assets, dict) or not all(isinstance(a, str) for a in assets):
        raise ValueError(f'assets must be a list of names, such as ["ABC", "XYZ"], got {assets!r}')
    names = tuple(name.strip() for name in assets)
    if len(names) > MAX_ASSETS:
        raise ValueError(f"assets has {len(names):,} names, over the limit of {MAX_ASSETS}")
    counts = Counter(name.casefold() for name in names)
    for name in names:
        if not name or not name.isprintable():
            raise ValueError(f"assets: {name!r} is not a usable name")
        if counts[name.casefold()] > 1:
            raise ValueError(f"assets lists {name!r} twice")
    return names


def _day(date: Any) -> datetime.date | None:
    try:
        return None if date is None else datetime.date.fromisoformat(str(date)[:10])
    except ValueError:
        raise ValueError(f"date must be written as 2025-01-31, got {date!r}") from None
