"""When a book's trades expire. Each cell may be a date, a tenor such as 3M, or a number of years."""

import datetime
import re
from collections.abc import Container
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.headings import TIME_WORDS, parse_heading, words
from odhaq_jax.files.books.unpriced import SETTLEMENT_DAYS, way_past
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Cell
from odhaq_jax.files.tables.dates import parse_date
from odhaq_jax.files.tables.maturities import years_between
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.table import Parsed, Table
from odhaq_jax.files.tables.tenors import TIME_UNITS, Tenor, parse_tenor

MAX_YEARS = 100
_PLAUSIBLE_YEARS = 30
_AGREEMENT = 4 * TIME_UNITS["days"]  # Day counts and weekends move a date this far from its tenor.
_STATED_UNIT = re.compile(r"day|week|month|year")
_WORKING_DAYS = re.compile(r"\b(business|bus|trading|working|bd|bdays?)\b")
_NO_UNIT = re.compile(
    r"t|tau|a|ann\w*|act|\d+|date|[dmy]{2,}|frac\w*|decimal|remaining|residual|left|original|tenor|or|iso"
)
_REMAINING = re.compile(r"\b(to|remaining|residual|left|dte|ttm)\b|^(t|days|years)$")
NO_MATURITY = "the maturity is missing"
NEEDS_DATE = "so the market file needs a line such as date = 2025-01-31"


class Maturities(NamedTuple):
    """Each row's maturity in `years`, and by row the reason why it cannot be read or has `expired`.

    A row is `dated` if it ends on a day of the calendar, and not just after a number of years.
    """

    years: NDArray[np.float64]
    problems: dict[int, str]
    expired: dict[int, str]
    dated: NDArray[np.bool_]


class MaturityReader:
    """Reads each row's maturity in years from `today`, and gathers `remarks` on what it had to assume."""

    def __init__(self, table: Table, layout: Layout, today: datetime.date | None, time_unit: str | None) -> None:
        self._table, self._layout, self._today, self._time_unit = table, layout, today, time_unit
        self._now, self._start = np.datetime64(today or "NaT", "D"), layout.first("start")
        self._expired: dict[int, str] = {}
        self._dated = np.zeros(len(table), bool)
        self.remarks: list[str] = []

    def read(self, optional: Container[int] = ()) -> Maturities:
        """Where several columns give a maturity, they must agree, and the first counts. Some rows may have none."""
        years, problems = np.full(len(self._table), np.nan), dict[int, str]()
        for column in self._layout.of("expiry", "maturity"):
            found, unreadable = self._read_column(column, years)
            for row in _rows(np.abs(found - years) > _AGREEMENT):
                problems[row] = f"the expiry is {years[row]:.3f} years away, but the maturity is {found[row]:.3f} years"
            years, problems = np.where(np.isnan(years), found, years), unreadable | problems
        missing = {row: NO_MATURITY for row in _rows(np.isnan(years)) if row not in optional}
        problems = missing | self._forward_starts() | problems
        return Maturities(years, problems, self._expired, self._dated)

    def _read_column(self, column: int, known: NDArray[np.float64]) -> Parsed:
        table, cells, label = self._table, self._table.cells(column), self._table.label(column)
        distinct = set(cells)
        tenors = {cell: tenor for cell in distinct if (tenor := parse_tenor(cell))}
        numeric = {cell for cell in distinct if is_number(cell) and parse_date(cell) is None and "%" not in str(cell)}
        counts, problems = table.parse_numbers([cell if cell in numeric else "" for cell in cells], table.lines, label)
        others: list[Cell] = ["" if cell in numeric or cell in tenors else cell for cell in cells]
        expiry, bad_dates = table.parse_dates(others, table.lines, label)
        problems |= {row: f"{why}, a tenor such as 3M, or a number of years" for row, why in bad_dates.items()}

        unit = self._time_unit or self._unit(label, counts)
        spans = np.array([tenors[cell].years if cell in tenors else np.nan for cell in cells])
        spans = np.fmax(spans, counts * TIME_UNITS.get(unit, np.nan))
        years = np.fmax(spans, years_between(self._now, expiry))
        faults = [
            (np.isfinite(counts) & (not unit), f"is in an unclear unit. {settle_with('time_unit', *TIME_UNITS)}"),
            (years > MAX_YEARS, f"is over the limit of {MAX_YEARS} years"),
            (counts < 0, "is negative"),
            (~np.isnat(expiry) & (self._today is None), f"is a date, {NEEDS_DATE}"),
        ]
        ended = [(~np.isnat(expiry) & (years < 0), "is")]
        dated = ~np.isnat(expiry)
        if self._start is not None and not _REMAINING.search(" ".join(words(label))):
            # A span that already agrees with the expiry date is the time that remains.
            running = (spans >= 0) & (spans <= MAX_YEARS) & ~(np.abs(spans - known) <= _AGREEMENT)
            since = f"from its {table.label(self._start)}"
            # Under any other name than a tenor's, a count of days or years is as likely the time that remains.
            is_tenor = unit == "months" or bool({"tenor", "term"} & set(words(label)))
            doubtful = running & np.isfinite(counts) & np.isnan(known) & (not is_tenor)
            advice = "Name the column Tenor or Time to maturity"
            if doubtful.any() and not self._is_contractual(self._start):
                self.remarks.append(f"a number in {label} counts from the valuation date, not {since}. {advice}")
                running &= ~doubtful
            starts, unreadable = self._starts(self._start, running)
            problems |= unreadable
            # From a start that is today, a doubtful count has only one reading, which is that many days or years.
            by_calendar = ~np.isnat(starts) & ~(doubtful & (starts == self._now))
            stated = [tenors.get(cells[row]) or Tenor.of(counts[row], unit) for row in _rows(by_calendar)]
            years[by_calendar] = self._years_left(starts[by_calendar].tolist(), stated)
            dated |= by_calendar
            faults.append((doubtful & by_calendar, f"could count {since} or from the valuation date. {advice}"))
            ended.append((running & (years < 0), f"{since} ends"))
            faults.append((running & np.isnan(years), f"runs {since}, {NEEDS_DATE}"))
        for rows, fault in faults:
            problems |= {row: f"{label} {str(cells[row])!r} {fault}" for row in _rows(rows)}
        for rows, verb in ended:
            fault = f"{verb} before the valuation date, {self._today}"
            self._expired |= {row: f"{label} {str(cells[row])!r} {fault}" for row in _rows(rows)}
        self._dated |= dated & np.isnan(known)
        return Parsed(years, problems)

    def _starts(self, column: int, wanted: NDArray[np.bool_]) -> Parsed:
        """The start dates of the `wanted` rows. An unreadable start does not matter to the others."""
        table = self._table
        cells = [cell if is_wanted else "" for cell, is_wanted in zip(table.cells(column), wanted, strict=True)]
        return table.parse_dates(cells, table.lines, table.label(column))

    def _years_left(self, starts: list[datetime.date], tenors: list[Tenor]) -> list[float]:
        pairs = list(zip(starts, tenors, strict=True))
        left = {(start, tenor): tenor.years_left(start, self._today) for start, tenor in set(pairs) if self._today}
        return [left.get(pair, np.nan) for pair in pairs]

    def _is_contractual(self, column: int) -> bool:
        """Whether a start date is a term of the contract, and not just the day on which it was dealt."""
        return bool({"start", "strike", "initial", "effective"} & set(words(self._table.label(column))))

    def _forward_starts(self) -> dict[int, str]:
        table, column = self._table, self._start
        if column is None or not self._is_contractual(column):
            return {}
        starts = table.dates(column).values
        fault = f"states a forward start, which is not priced. {way_past(table, column)}"
        ahead = starts > self._now + np.timedelta64(SETTLEMENT_DAYS, "D")
        return {row: f"{table.label(column)} {starts[row]} {fault}" for row in _rows(ahead)}

    def _unit(self, label: str, counts: NDArray[np.float64]) -> str:
        """The unit of a column's plain numbers, or "" if its name states one that is not known."""
        unit_words = parse_heading(label).unit
        if _WORKING_DAYS.search(" ".join(words(label))):
            return ""
        if stated := _STATED_UNIT.search(label.lower()):
            return f"{stated[0]}s"
        if units := {TIME_WORDS[word] for word in words(label) if word in TIME_WORDS}:
            return units.pop() if len(units) == 1 else ""
        if not all(map(_NO_UNIT.fullmatch, unit_words)):
            return ""

        given, advice = counts[np.isfinite(counts)], settle_with("time_unit", "days", "months", "years")
        if np.any(given > _PLAUSIBLE_YEARS) and not np.any(given % 1):
            row = int(np.nanargmax(counts))
            doubt = f"{label} {counts[row]:g} could be days, months or years."
            raise self._table.error(self._table.lines[row], f"{doubt} {advice}")
        like_months = np.unique(
            given[(given % 1 == 0) & ((given > 10) | np.isin(given, (6, 9))) & (given <= MAX_YEARS)]
        )
        if like_months.size:
            listed = ", ".join(f"{count:g}" for count in like_months[:4])
            self.remarks.append(f"{label} {listed} is read as years, but could be months. {advice}")
        return "years"


def _rows(mask: NDArray[np.bool_]) -> list[int]:
    return np.flatnonzero(mask).tolist()
