"""When a book's trades expire. Each cell speaks for itself: it is a date, a tenor such as 3M, or a number of years."""

import datetime
import re

import numpy as np
from dateutil.relativedelta import relativedelta
from numpy.typing import NDArray

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.headings import TIME_WORDS, parse_heading, words
from odhaq_jax.files.books.unpriced import way_past
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Cell
from odhaq_jax.files.tables.dates import parse_date
from odhaq_jax.files.tables.maturities import DAYS_A_YEAR, TIME_UNITS, tenor_years, years_between
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.table import Parsed, Table

MAX_YEARS = 100
_PLAUSIBLE_YEARS = 30
_AGREEMENT = 4 * TIME_UNITS["days"]  # Day counts and weekends move a date this far from its tenor.
_SETTLEMENT = np.timedelta64(7, "D")  # A new trade may take this long to become effective.
_STATED_UNIT = re.compile(r"day|week|month|year")
_WORKING_DAYS = re.compile(r"\b(business|bus|trading|working|bd|bdays?)\b")
_NO_UNIT = re.compile(
    r"t|tau|a|ann\w*|act|\d+|date|[dmy]{2,}|frac\w*|decimal|remaining|residual|left|original|tenor|or|iso"
)
_REMAINING = re.compile(r"\b(to|remaining|residual|left|dte|ttm)\b|^(t|days|years)$")
NEEDS_DATE = "so the market file needs a line such as date = 2025-01-31"


class MaturityReader:
    """Reads each row's maturity in years from `today`, and gathers `remarks` on what it had to assume."""

    def __init__(self, table: Table, layout: Layout, today: datetime.date | None, time_unit: str | None) -> None:
        self._table, self._layout, self._today, self._time_unit = table, layout, today, time_unit
        self._now, self._start = np.datetime64(today or "NaT", "D"), layout.first("start")
        self.remarks: list[str] = []

    def read(self) -> Parsed:
        """Where several columns give a maturity, they must agree, and the first counts."""
        years, problems = np.full(len(self._table), np.nan), dict[int, str]()
        for column in self._layout.of("expiry", "maturity"):
            found, unreadable = self._read_column(column, years)
            for row in _rows(np.abs(found - years) > _AGREEMENT):
                problems[row] = f"the expiry is {years[row]:.3f} years away, but the maturity is {found[row]:.3f} years"
            years, problems = np.where(np.isnan(years), found, years), unreadable | problems
        missing = dict.fromkeys(_rows(np.isnan(years)), "the maturity is missing")
        return Parsed(years, missing | self._forward_starts() | problems)

    def _read_column(self, column: int, known: NDArray[np.float64]) -> Parsed:
        table, cells, label = self._table, self._table.cells(column), self._table.label(column)
        distinct = set(cells)
        tenors = {cell: span for cell in distinct if (span := tenor_years(cell)) is not None}
        numeric = {cell for cell in distinct if is_number(cell) and parse_date(cell) is None and "%" not in str(cell)}
        counts, problems = table.parse_numbers([cell if cell in numeric else "" for cell in cells], table.lines, label)
        others: list[Cell] = ["" if cell in numeric or cell in tenors else cell for cell in cells]
        expiry, bad_dates = table.parse_dates(others, table.lines, label)
        problems |= {row: f"{why}, a tenor such as 3M, or a number of years" for row, why in bad_dates.items()}

        unit = self._time_unit or self._unit(label, counts)
        spans = np.fmax([tenors.get(cell, np.nan) for cell in cells], counts * TIME_UNITS.get(unit, np.nan))
        years = np.fmax(spans, years_between(self._now, expiry))
        faults = [
            (np.isfinite(counts) & (not unit), f"is in an unclear unit. {settle_with('time_unit', *TIME_UNITS)}"),
            (years > MAX_YEARS, f"is over the limit of {MAX_YEARS} years"),
            (counts < 0, "is negative"),
            (~np.isnat(expiry) & (years < 0), f"is before the valuation date, {self._today}"),
            (~np.isnat(expiry) & (self._today is None), f"is a date, {NEEDS_DATE}"),
        ]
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
            years, unreadable = self._from_start(self._start, np.where(running, spans, np.nan), years)
            problems |= unreadable
            faults.append((doubtful & (years != spans), f"could count {since} or from the valuation date. {advice}"))
            faults.append((running & (years < 0), f"{since} ends before the valuation date, {self._today}"))
            faults.append((running & np.isnan(years), f"runs {since}, {NEEDS_DATE}"))
        for rows, fault in faults:
            problems |= {row: f"{label} {str(cells[row])!r} {fault}" for row in _rows(rows)}
        return Parsed(years, problems)

    def _from_start(self, column: int, spans: NDArray[np.float64], years: NDArray[np.float64]) -> Parsed:
        """`years`, but for the trades that have a span and began on another day than today."""
        table = self._table
        cells = [cell if wanted else "" for cell, wanted in zip(table.cells(column), spans >= 0, strict=True)]
        starts, problems = table.parse_dates(cells, table.lines, table.label(column))
        seasoned = ~np.isnat(starts) & (starts != self._now)
        pairs = list(zip(starts[seasoned].tolist(), spans[seasoned].tolist(), strict=True))
        ends = {pair: _end_of(*pair) for pair in set(pairs)}
        years = years.copy()
        years[seasoned] = years_between(self._now, np.array([ends[pair] for pair in pairs], "datetime64[D]"))
        return Parsed(years, problems)

    def _is_contractual(self, column: int) -> bool:
        """Whether a start date is a term of the contract, and not just the day on which it was dealt."""
        return bool({"start", "strike", "fixing", "effective"} & set(words(self._table.label(column))))

    def _forward_starts(self) -> dict[int, str]:
        table, column = self._table, self._start
        if column is None or not self._is_contractual(column):
            return {}
        starts = table.dates(column).values
        fault = f"states a forward start, which is not priced. {way_past(table, column)}"
        return {row: f"{table.label(column)} {starts[row]} {fault}" for row in _rows(starts > self._now + _SETTLEMENT)}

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


def _end_of(start: datetime.date, years: float) -> datetime.date | None:
    """Whole months follow the calendar, and any other span counts days."""
    months = round(12 * years)
    try:
        if abs(12 * years - months) < 1e-9:
            return start + relativedelta(months=months)
        return start + datetime.timedelta(days=round(years * DAYS_A_YEAR))
    except (OverflowError, ValueError):
        return datetime.date.max


def _rows(mask: NDArray[np.bool_]) -> list[int]:
    return np.flatnonzero(mask).tolist()
