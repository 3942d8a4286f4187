"""Past closes of a market's assets, from which a book's trades learn what has happened to them."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.calendars import Days
from odhaq_jax.files.books.terms import asset_position, positions_by_name
from odhaq_jax.files.quotes.closes import read_series
from odhaq_jax.files.quotes.odd_returns import likely_splits
from odhaq_jax.files.tables.sheets import Source, source_name

MAX_DAYS = 40_000

_CLOSE = re.compile(r"^(close|last|price)[ _.:-]+|[ _.:-]+\(?(close|last|price|px[ _]last)\)?$", re.IGNORECASE)
_SINGLE_PRECISION = 1e-6  # Some vendors store closes as 32-bit floats.


@dataclass(frozen=True, eq=False)
class History:
    """`closes` has a row for each of the `days`, which are in order, and a column for each of a market's `assets`.

    A close that the file lacks is NaN.
    """

    name: str
    assets: tuple[str, ...]
    days: Days
    closes: NDArray[np.float64]

    def on(self, days: Days | np.datetime64) -> NDArray[np.float64]:
        """The closes of any days, with the assets on a last axis."""
        rows = np.minimum(np.searchsorted(self.days, days), len(self.days) - 1)
        return np.where((self.days[rows] == days)[..., None], self.closes[rows], np.nan)

    def require(self, assets: Sequence[int], days: Days) -> None:
        """A `ValueError` names the first close that is missing."""
        if (gaps := np.argwhere(np.isnan(self.on(days)[:, list(assets)]))).size:
            day, asset = days[gaps[0, 0]], self.assets[assets[gaps[0, 1]]]
            is_holiday = self.days[0] < day < self.days[-1] and np.isnan(self.on(day)).all()
            advice = ". If the exchange was closed, name it under Calendar or correct the date" * bool(is_holiday)
            raise ValueError(f"{self.name} has no close of {asset} for {day}{advice}")


def read_history(source: Source, assets: Sequence[str], **spelling: Any) -> History:
    """The closes of a market's `assets`, in any layout that `read_closes` knows. Those of others are passed over."""
    positions, name = positions_by_name(assets), source_name(source)

    def position(label: str) -> int | None:
        found = asset_position(label, positions)
        return asset_position(_CLOSE.sub("", label), positions) if found is None else found

    series, remarks = read_series(source, lambda label: position(label) is not None, **spelling)
    if not series:
        listed = ", ".join(assets[:5]) + "..." * (len(assets) > 5)
        raise ValueError(f"{name} has no closes of the market's assets, {listed}. Name each column for its asset.")
    days = np.unique(np.concatenate([own for own, _ in series.values()]))
    if len(days) > MAX_DAYS:
        raise ValueError(f"{name} has {len(days):,} days, and the limit is {MAX_DAYS:,}. Leave out the oldest.")

    closes, labels = np.full((len(days), len(assets)), np.nan), dict[int | None, str]()
    for label, (own, values) in series.items():
        if (other := labels.setdefault(column := position(label), label)) != label:
            raise ValueError(f"{name} has closes of one asset as {other!r} and as {label!r}. Keep one of them.")
        closes[np.searchsorted(days, own), column] = values
        consequence = "a trade would take it for a real move. Unless it is one, correct the file and the fixings"
        remarks += likely_splits(label, values, np.char.add("on ", own.astype(str)).tolist(), consequence)
    for remark in remarks:
        warnings.warn(f"{name}: {remark}", stacklevel=3)
    return History("the history" if name == "the data frame" else name, tuple(assets), days, closes)


def agrees(stated: float, found: float, fewest_decimals: int = 2) -> bool:
    """Whether a number in a book is another one, once that is rounded to the same number of decimals."""
    decimals = max(len(f"{stated:.10f}".rstrip("0").partition(".")[2]), fewest_decimals)
    return abs(stated - found) <= 0.5 * 10.0**-decimals + _SINGLE_PRECISION * abs(found)
