"""When options expire, given as dates, as tenors such as 3M, or as a count of days, months or years."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Cell, Row, is_missing
from odhaq_jax.files.tables.dates import parse_date
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.table import Table
from odhaq_jax.files.tables.tenors import DAYS_A_YEAR, TIME_UNITS, parse_tenor

_UNIT_BY_INITIAL = {unit[0]: years for unit, years in TIME_UNITS.items()}
_UNIT_IN_LABEL = re.compile(r"day|\bdt[em]\b|week|month|year|yrs|(?<=[(\[])[dwmy](?=[)\]])")
_LONGEST_YEARS = 30
_LATEST_FIRST_DAY = 2000  # If every count is higher, they are more likely years or codes, such as 2027 or 2604.


class Expiries(NamedTuple):
    """For each cell an expiry date or a span in years, NaT and NaN otherwise, and why a cell is unreadable."""

    expiry: NDArray[np.datetime64]
    years: NDArray[np.float64]
    problems: dict[int, str]


def tenor_years(cell: Cell) -> float | None:
    tenor = parse_tenor(cell)
    return tenor.years if tenor else None


def years_between(date: np.datetime64, expiry: NDArray[np.datetime64]) -> NDArray[np.float64]:
    return (expiry - date) / np.timedelta64(DAYS_A_YEAR, "D")


def read_terms(table: Table, cells: Row, lines: NDArray[np.int64], label: str, time_unit: str | None) -> Expiries:
    """A tenor carries its own unit. The other cells are all read as dates or all as counts, whichever most are."""
    tenors = {cell: tenor_years(cell) for cell in set(cells)}
    years = np.array([tenors[cell] for cell in cells], dtype=float)
    others = [cell if tenors[cell] is None else "" for cell in cells]
    distinct = [cell for cell in set(others) if not is_missing(cell)]
    if 2 * sum(is_number(cell) and parse_date(cell) is None for cell in distinct) <= len(distinct):
        expiry, problems = table.parse_dates(others, lines, label)
        return Expiries(expiry, years, problems)

    counts, problems = table.parse_numbers(others, lines, label)
    if time_unit:
        unit = TIME_UNITS[time_unit]
    elif stated := _UNIT_IN_LABEL.search(label.lower()):
        unit = _UNIT_BY_INITIAL[stated[0][0]]
    elif not (unit := _evident_unit(counts[np.isfinite(counts)])):
        row = int(np.nanargmax(counts))
        raise table.error(
            lines[row],
            f"{label} {cells[row]!r} could be days, months or years, or a date in an unknown form. "
            + settle_with("time_unit", "days", "months", "years"),
        )
    return Expiries(
        np.full(len(cells), "NaT", "datetime64[D]"), np.where(np.isnan(years), counts * unit, years), problems
    )


def _evident_unit(counts: NDArray[np.float64]) -> float:
    """Years for small fractions, days for large counts unless they look like quarters in months, and otherwise 0."""
    if counts.max() <= _LONGEST_YEARS:
        return TIME_UNITS["years"] if np.any(counts % 1) else 0
    like_months = 12 in counts and np.all((counts < 12) | (counts % 3 == 0))
    like_dates = counts.min() >= _LATEST_FIRST_DAY or np.median(counts) > _LONGEST_YEARS * DAYS_A_YEAR
    return 0 if like_months or like_dates else TIME_UNITS["days"]
