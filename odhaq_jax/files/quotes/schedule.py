"""Settle a chain's valuation date and maturities, from its columns, titles and name and from the caller."""

import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.columns import decode_symbol, grid_axis
from odhaq_jax.files.quotes.context import date_in_name, implied_date, titled_date, titled_expiry
from odhaq_jax.files.quotes.entries import Entries
from odhaq_jax.files.quotes.listing import symbol_columns
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.dates import dates_in, likely_orders, parse_date
from odhaq_jax.files.tables.maturities import Terms, read_terms, tenor_years, years_between
from odhaq_jax.files.tables.table import Table

When = datetime.date | str


class Schedule(NamedTuple):
    """The valuation date and each row's expiry, None where not stated, and the rows quoted on that date."""

    date: np.datetime64 | None
    terms: Terms | None
    rows: NDArray[np.bool_]


def read_schedule(table: Table, date: When | None, time_unit: str | None) -> Schedule:
    day = None if date is None else _given_date(table, "date", date)
    terms = _expiry_column(table, time_unit)
    rows = np.ones(len(table), dtype=bool)

    if "date" in table:
        dates, problems = table.dates(table.positions("date")[0])
        days = np.unique(dates[~np.isnat(dates)])
        if len(days) > 1 and terms is None and _are_expiries(table, dates):
            terms = Terms(dates, np.full(len(table), np.nan), problems)
        elif len(days) > 1:
            if day is None or day not in days:
                raise ValueError(
                    f"{table.name} has quotes of {len(days)} days, {days[0]} to {days[-1]}; choose one of them. "
                    + settle_with("date")
                )
            rows = (dates == day) | np.isnat(dates)
        elif len(days) == 1 and day is None:
            day = days[0]
    if day is None:
        day = titled_date(table)

    # Dates are exact, where a time to expiry has some vendor's day count; it serves only if they cannot.
    if "time" in table and (terms is None or day is None):
        spans = _terms_in(table, table.positions("time")[0], time_unit)
        if terms is None:
            terms = spans
        elif (day := implied_date(terms.expiry, spans.years)) is None:
            terms = Terms(terms.expiry, np.where(np.isnan(terms.years), spans.years, terms.years), terms.problems)
    return Schedule(day, terms, rows)


def single_expiry(table: Table, expiry: When | None) -> Terms:
    """The expiry of every row in a table that has no column for it."""
    if expiry is not None and (years := tenor_years(expiry)) is not None:
        return Terms(np.full(len(table), "NaT", "datetime64[D]"), np.full(len(table), years), {})
    day = titled_expiry(table) or date_in_name(table) if expiry is None else _given_date(table, "expiry", expiry)
    if day is None:
        raise table.error(
            table.header_line,
            f"no expiry in a column, a title or the file's name. {settle_with('expiry', 'YYYY-MM-DD')} "
            "If a column has it, pass --columns expiry=NAME.",
        )
    for row, problem in table.problems.items():
        if any(dates_in(str(cell)) for cell in table.rows[row]):
            raise table.error(table.lines[row], f"{problem}. If it starts another expiry, give expiries a column.")
    return Terms(np.full(len(table), day), np.full(len(table), np.nan), {})


def maturities(
    table: Table, entries: Entries, date: np.datetime64 | None, default: datetime.date | None
) -> tuple[NDArray[np.float64], np.datetime64 | None]:
    """Each quote's years to expiry, and the valuation date."""
    dated = ~np.isnat(entries.expiry)
    if date is None and dated.any() and np.isnan(entries.years[dated]).all():
        # A date in the file's name is the day of the download only if it precedes every expiry.
        date = date_in_name(table)
        if date is None or date >= entries.expiry[dated].min():
            date = None if default is None else np.datetime64(default)
        if date is None:
            raise ValueError(
                f"{table.name} gives expiry dates but not the day of its quotes. {settle_with('date', 'YYYY-MM-DD')}"
            )
    return entries.years if date is None else np.where(dated, years_between(date, entries.expiry), entries.years), date


def expiring(table: Table, entries: Entries, maturity: NDArray[np.float64], expiry: When) -> NDArray[np.bool_]:
    """The quotes with the given expiry, and those whose expiry is unreadable, which remain to be reported."""
    years = tenor_years(expiry)
    matches = entries.expiry == _given_date(table, "expiry", expiry) if years is None else np.isclose(maturity, years)
    return matches | np.isnan(maturity)


def _expiry_column(table: Table, time_unit: str | None) -> Terms | None:
    terms = _terms_in(table, table.positions("expiry")[0], time_unit) if "expiry" in table else None
    if not (symbols := symbol_columns(table)):
        return terms
    contracts = [next(filter(None, (decode_symbol(row[p]) for p in symbols)), None) for row in table.rows]
    dates = table.parse_dates([contract.expiry if contract else "" for contract in contracts], table.lines, "expiry")
    if terms is None:
        return Terms(dates.values, np.full(len(table), np.nan), dates.problems)
    expiry = np.where(np.isnat(terms.expiry), dates.values, terms.expiry)
    return Terms(expiry, terms.years, {row: why for row, why in terms.problems.items() if np.isnat(expiry[row])})


def _terms_in(table: Table, position: int, time_unit: str | None) -> Terms:
    return read_terms(table, table.cells(position), table.lines, table.label(position), time_unit)


def _are_expiries(table: Table, dates: NDArray[np.datetime64]) -> bool:
    """Whether a column called "date" has expiries and not a history: then times to expiry rise in step with it."""
    if "time" not in table:
        return bool(grid_axis(table.header))
    spans = _terms_in(table, table.positions("time")[0], "days").years
    known = ~np.isnat(dates) & np.isfinite(spans)
    return len(set(spans[known])) > 1 and np.corrcoef(dates[known].astype(float), spans[known])[0, 1] > 0.999


def _given_date(table: Table, keyword: str, given: When) -> np.datetime64:
    orders = [table.spelling.date_order] if table.spelling.date_order else likely_orders([given])
    readings = {parse_date(given, order) for order in orders}
    if len(readings) > 1 or None in readings:
        raise ValueError(f"{keyword} {given!r} is not a clear date. Write it as YYYY-MM-DD.")
    return np.datetime64(readings.pop(), "D")
