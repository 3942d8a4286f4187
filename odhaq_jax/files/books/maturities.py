"""When a book's trades expire. Each cell speaks for itself: it is a date, a tenor such as 3M, or a number of years."""

import datetime
import re

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Cell
from odhaq_jax.files.tables.dates import parse_date
from odhaq_jax.files.tables.maturities import TIME_UNITS, tenor_years, years_between
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.table import Parsed, Table

MAX_YEARS = 100
_PLAUSIBLE_YEARS = 30
_AGREEMENT = 4 * TIME_UNITS["days"]  # Day counts and weekends move a date this far from its tenor.
_STATED_UNIT = re.compile(r"day|week|month|year|(?<=[(\[])[dwmy](?=[)\]])")


def read_maturities(table: Table, columns: list[int], today: datetime.date | None, time_unit: str | None) -> Parsed:
    """Each row's maturity in years. Where several `columns` give one, they must agree, and the first counts."""
    years, problems = np.full(len(table), np.nan), dict[int, str]()
    for column in columns:
        found, unreadable = _read_column(table, column, today, time_unit)
        for row in np.flatnonzero(np.abs(found - years) > _AGREEMENT).tolist():
            problems[row] = f"the expiry is {years[row]:.3f} years away, but the maturity is {found[row]:.3f} years"
        years, problems = np.where(np.isnan(years), found, years), unreadable | problems
    missing = dict.fromkeys(np.flatnonzero(np.isnan(years)).tolist(), "the maturity is missing")
    return Parsed(years, missing | problems)


def _read_column(table: Table, column: int, today: datetime.date | None, time_unit: str | None) -> Parsed:
    cells, label = table.cells(column), table.label(column)
    tenors = {cell: span for cell in set(cells) if (span := tenor_years(cell)) is not None}
    numeric = {cell for cell in set(cells) if is_number(cell) and parse_date(cell) is None}
    counts, bad_counts = table.parse_numbers([cell if cell in numeric else "" for cell in cells], table.lines, label)
    others: list[Cell] = ["" if cell in numeric or cell in tenors else cell for cell in cells]
    expiry, bad_dates = table.parse_dates(others, table.lines, label)

    years = np.array([tenors.get(cell, np.nan) for cell in cells])
    years = np.fmax(years, counts * TIME_UNITS[time_unit or _unit(table, label, counts)])
    years = np.fmax(years, years_between(np.datetime64(today or "NaT", "D"), expiry))

    problems = bad_counts | {row: f"{why}, a tenor such as 3M, or a number of years" for row, why in bad_dates.items()}
    for rows, fault in (
        (years > MAX_YEARS, f"is over the limit of {MAX_YEARS} years"),
        (counts < 0, "is negative"),
        (~np.isnat(expiry) & (years < 0), f"is before the valuation date, {today}"),
        (~np.isnat(expiry) & (today is None), "is a date, so the market file needs a line such as date = 2025-01-31"),
    ):
        problems |= {row: f"{label} {str(cells[row])!r} {fault}" for row in np.flatnonzero(rows).tolist()}
    return Parsed(years, problems)


def _unit(table: Table, label: str, counts: NDArray[np.float64]) -> str:
    if stated := _STATED_UNIT.search(label.lower()):
        return next(unit for unit in TIME_UNITS if unit.startswith(stated[0]))
    given = counts[np.isfinite(counts)]
    if np.any(given > _PLAUSIBLE_YEARS) and not np.any(given % 1):
        row = int(np.nanargmax(counts))
        advice = settle_with("time_unit", "days", "months", "years")
        raise table.error(table.lines[row], f"{label} {counts[row]:g} could be days, months or years. {advice}")
    return "years"
