"""One scenario, from the shocks as they are written."""

import datetime
import math
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.numerals import parse_number
from odhaq_jax.files.tables.tenors import parse_tenor
from odhaq_jax.market.dates import SAME_TIME

KEYS = ("spot", "volatility", "skew", "correlation", "rate", "fx", "days", "date")
SHORT_KEYS = {"spots": "spot", "vol": "volatility", "corr": "correlation", "rates": "rate"}
REMARKS = ("description", "comment", "comments", "note", "notes", "remark", "remarks")
OTHERS = "*"
EMPTY = object()
"""Stands for a table's empty cell in a column that may be one expiry of several."""

MAX_TENORS = 50
MAX_DAYS = 36_500

# A plain number of this size or more is likelier to be per cent or basis points than a fraction.
_DOUBTFUL = {"spot": 1.0, "volatility": 1.0, "skew": 0.5, "correlation": 2.0, "rate": 0.2, "fx": 1.0}
_BASIS_POINTS = re.compile(r"(.*?) ?bps?", re.IGNORECASE)


class ByExpiry(NamedTuple):
    """The `sizes` of a shock at increasing `times`. It is linear between them, and flat beyond."""

    times: tuple[float, ...]
    sizes: tuple[float, ...]


class Scenario(NamedTuple):
    """For each asset a relative change of its `spot` and a shift of its `volatility`; `years` that pass.

    `correlation` shifts every pair of assets but those in `pairs`, which have shifts of their own. An asset in
    `volatility_by_expiry` takes that in place of its `volatility`. `turns` are those of the model's dials that give
    the shifts of implied volatility, once a model has been asked. `fx` has the relative gain of some currencies.
    """

    name: str
    spot: NDArray[np.float64]
    volatility: NDArray[np.float64]
    correlation: float
    pairs: dict[tuple[int, int], float]
    rate: float
    years: float
    volatility_by_expiry: dict[int, ByExpiry]
    skew: dict[int, ByExpiry]
    fx: dict[str, float]
    turns: Any = None


class ShockReader:
    """For a market of these `assets` on this `date`, and with these `currencies` beside its own."""

    def __init__(self, assets: Sequence[str], date: datetime.date | None, currencies: Sequence[str] = ()) -> None:
        self._assets, self._date, self._currencies = assets, date, currencies
        self._positions = {_asset_key(name): position for position, name in enumerate(assets)}

    def scenario(self, name: str, written: object) -> Scenario:
        try:
            shocks = _keyed(written)
            spot = self._by_asset("spot", shocks.get("spot", 0))
            levels, skew = (self._by_expiry(key, shocks.get(key, 0)) for key in ("volatility", "skew"))
            shaped = {asset: own for asset, own in levels.items() if len(own.times) > 1}
            volatility = np.zeros(len(self._assets))
            for asset in levels.keys() - shaped.keys():
                volatility[asset] = levels[asset].sizes[0]
            if spot.min() <= -1:
                raise ValueError("a spot cannot fall by 100% or more")
            correlation, pairs = self._by_pair(shocks.get("correlation", 0))
            rate, years = size_of("rate", shocks.get("rate", 0)), self._days(shocks) / 365
            fx = self._by_currency(shocks.get("fx", 0))
            return Scenario(name, spot, volatility, correlation, pairs, rate, years, shaped, skew, fx)
        except ValueError as error:
            raise ValueError(f"scenario {name!r}: {error}") from None

    def _by_asset(self, key: str, written: object) -> NDArray[np.float64]:
        others, named = _split(key, written)
        sizes, positions = np.full(len(self._assets), others), list(map(self._position, named))
        _once(key, positions)
        sizes[positions] = list(named.values())
        return sizes

    def _by_currency(self, written: object) -> dict[str, float]:
        others, named = _split("fx", written)
        codes = [code.strip().upper() for code in named]
        if (others or codes) and not self._currencies:
            raise ValueError("fx needs a market file with several currencies")
        for code in (code for code in codes if code not in self._currencies):
            advice = suggest(code, self._currencies)
            raise ValueError(f"fx moves another currency against the market file's own, and {code!r} is none. {advice}")
        _once("fx", codes)
        gains = dict.fromkeys(self._currencies, others) | dict(zip(codes, named.values(), strict=True))
        if min(gains.values(), default=0) <= -1:
            raise ValueError("a currency cannot fall by 100% or more")
        return {code: gain for code, gain in gains.items() if gain}

    def _by_expiry(self, key: str, written: object) -> dict[int, ByExpiry]:
        """For each asset that is shocked. An asset that is named takes none of what is written for the others."""
        entries = defaultdict(list)
        for asset, years, size in self._entries(key, written if isinstance(written, Mapping) else {OTHERS: written}):
            entries[asset].append((years, size))
        curves = {asset: curve for asset, own in entries.items() if (curve := _curve(key, own))}
        others = curves.pop(None, None)
        if others and any(others.sizes):
            curves = dict.fromkeys(range(len(self._assets)), others) | curves
        return {asset: curve for asset, curve in curves.items() if asset is not None and any(curve.sizes)}

    def _entries(self, key: str, written: Mapping[Any, Any]) -> Iterator[tuple[int | None, float | None, object]]:
        """The asset, or `None` for the others; the expiry, or `None` for all; and the size as it is written."""
        labels = {str(label).strip(): size for label, size in written.items()}
        has_expiries = any(_asset_key(label) not in self._positions and _years(label) for label in labels)
        for label, size in labels.items():
            is_name = label == OTHERS or _asset_key(label) in self._positions
            if isinstance(size, Mapping):
                yield from ((self._target(label), _expiry(tenor), each) for tenor, each in size.items())
            elif is_name:
                if has_expiries and _years(label):
                    raise ValueError(f'{label!r} could be the asset or an expiry. Write "* {label}" for the expiry')
                yield self._target(label), None, size
            elif years := _years(label):
                yield None, years, size
            elif (parts := re.fullmatch(r"(.+?)[ _]+([^ _]+)", label)) and (years := _years(parts[2])):
                yield self._target(parts[1]), years, size
            elif size is not EMPTY:
                self._position(label)  # It names the unknown asset.

    def _target(self, name: str) -> int | None:
        return None if name == OTHERS else self._position(name)

    def _by_pair(self, written: object) -> tuple[float, dict[tuple[int, int], float]]:
        others, named = _split("correlation", written)
        pairs = list(map(self._pair, named))
        _once("correlation", pairs)
        return others, dict(zip(pairs, named.values(), strict=True))

    def _pair(self, text: str) -> tuple[int, int]:
        """A name may itself hold a separator, so each place is tried."""
        cuts = [(text[: cut.start()], text[cut.end() :]) for cut in re.finditer(r"[;/,_ ]", text)]
        known = [cut for cut in cuts if all(_asset_key(name) in self._positions for name in cut)]
        pair = sorted({self._position(name) for cut in (known or cuts)[:1] for name in cut})
        if len(pair) != 2:
            raise ValueError(f'a correlation is of two assets, written as "A;B", got {text!r}')
        return pair[0], pair[1]

    def _position(self, name: str) -> int:
        if (position := self._positions.get(_asset_key(name))) is None:
            raise ValueError(f"unknown asset {name!r}. {suggest(name, self._assets)}")
        return position

    def _days(self, shocks: Mapping[str, object]) -> float:
        if "date" not in shocks:
            days = shocks.get("days", 0)
            if not (_is_number(days) and 0 <= days <= MAX_DAYS):  # type: ignore[operator]
                raise ValueError(f"days must be a number from 0 to {MAX_DAYS:,}, got {days!r:.60}")
            return float(days)  # type: ignore[arg-type]
        if "days" in shocks:
            raise ValueError("give days or date, not both")
        if self._date is None:
            raise ValueError("a date needs the market file's own date. Add that, or give days instead")
        try:
            date = datetime.date.fromisoformat(str(shocks["date"])[:10])
        except ValueError:
            raise ValueError(f"date must be written as 2025-01-31, got {shocks['date']!r:.60}") from None
        if date < self._date:
            raise ValueError(f"date is the day of the revaluation, but {date} is before the market's {self._date}")
        return (date - self._date).days


def size_of(key: str, written: object) -> float:
    """A fraction, or text such as "-20%" or "25bp"."""
    if isinstance(written, str):
        points = _BASIS_POINTS.fullmatch(text := written.strip())
        has_unit = (points is not None) != text.endswith("%")
        if has_unit and "," not in text and (size := parse_number(points[1] if points else text)) is not None:
            return size / 10_000 if points else size
    elif _is_number(written):
        if abs(size := float(written)) < _DOUBTFUL[key]:  # type: ignore[arg-type]
            return size
        advice = f'Write its unit, as in "{size:g}%" or "{100 * size:g}%"' + f' or "{size:g}bp"' * (key == "rate")
        raise ValueError(f"{key} {size:g} could be a fraction or not. {advice}")
    raise ValueError(f'{key} must be a fraction such as -0.05, or text such as "-5.5%" or "25bp", got {written!r:.60}')


def key_of(word: object) -> str:
    key = str(word).strip().casefold()
    if (key := SHORT_KEYS.get(key, key)) not in KEYS:
        raise ValueError(f"unknown shock {word!r}. {suggest(str(word), KEYS)}")
    return key


def _asset_key(name: str) -> str:
    """Equal for names that differ only in case or in how Unicode encodes their letters."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _keyed(written: object) -> dict[str, object]:
    if not isinstance(written, Mapping):
        raise ValueError(f"its shocks must be named, as in spot = -0.1, got {written!r:.60}")
    listed = [(key_of(key), value) for key, value in written.items() if str(key).casefold() not in REMARKS]
    if len(shocks := dict(listed)) < len(listed):
        raise ValueError("a shock is given twice, under two spellings")
    return shocks


def _split(key: str, written: object) -> tuple[float, dict[str, float]]:
    """The size for whatever is not named, and the sizes by name."""
    listed = written if isinstance(written, Mapping) else {OTHERS: written}
    named = {str(name): size_of(key, size) for name, size in listed.items()}
    return named.pop(OTHERS, 0.0), named


def _years(label: object) -> float | None:
    tenor = parse_tenor(str(label))
    return tenor and tenor.years


def _expiry(label: object) -> float:
    if not (years := _years(label)):
        raise ValueError(f'an expiry must be a tenor such as "3M" or "2Y", got {label!r:.60}')
    return years


def _curve(key: str, entries: Sequence[tuple[float | None, object]]) -> ByExpiry | None:
    """An empty cell is no shock at its expiry. Equal sizes come back as one, which any model can follow."""
    given = [years for years, size in entries if size is not EMPTY]
    if not given:
        return None
    if None in given and any(given):
        raise ValueError(f"{key} is given both for all expiries and by expiry. Keep one of the two")
    points = sorted(
        (years or 0.0, 0.0 if size is EMPTY else size_of(key, size))
        for years, size in entries
        if (size is not EMPTY if None in given else years)
    )
    times, sizes = zip(*points, strict=True)
    if len(times) > MAX_TENORS:
        raise ValueError(f"{key} has {len(times):,} expiries, over the limit of {MAX_TENORS}")
    if np.any(np.diff(times) <= SAME_TIME):
        raise ValueError(f"{key} names the same {'asset' if None in given else 'expiry'} twice")
    return ByExpiry(times, sizes) if len(set(sizes)) > 1 else ByExpiry(times[:1], sizes[:1])


def _once(key: str, targets: Sequence[object]) -> None:
    if len(set(targets)) < len(targets):
        target = {"correlation": "pair", "fx": "currency"}.get(key, "asset")
        raise ValueError(f"{key} names the same {target} twice")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
