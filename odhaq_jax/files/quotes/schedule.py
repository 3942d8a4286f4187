"""Settle a chain's valuation date and maturities, from its columns, titles and name and from the caller."""

import datetime
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.columns import grid_axis
from odhaq_jax.files.quotes.context import (
    date_in_name,
    expiry_in_name,
    implied_date,
    titled_date,
    titled_expiry,
    unknown_date_columns,
    unlabelled_dates,
)
from odhaq_jax.files.quotes.entries import Entries
from odhaq_jax.files.quotes.expiries import mostly_abbreviated, spelled_out
from odhaq_jax.files.quotes.moments import Moments, time_of_day
from odhaq_jax.files.quotes.snapshots import choose_snapshot
from odhaq_jax.files.quotes.symbols import row_contracts, symbol_columns
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import date_cell
from odhaq_jax.files.tables.dates import dates_in, likely_orders, parse_date
from odhaq_jax.files.tables.maturities import Expiries, read_terms, tenor_years, years_between
from odhaq_jax.files.tables.table import Table

When = datetime.date | str

_NO_EXPIRY = re.compile("settle|deliver|div|earn|time|update", re.IGNORECASE)


class ExpirySchedule(NamedTuple):
    """What a table says of time.

    Attributes:
        date: The valuation date, or None if it is not stated.
        terms: Each row's expiry, or None if no column gives it.
        rows: The indices of the rows that were quoted on that date, in one snapshot.
        stamp: The time of the quotes, if the file or the caller gives a time of day.
    """

    date: np.datetime64 | None
    terms: Expiries | None
    rows: NDArray[np.int64]
    stamp: Moments

    def quoted_on(self, date: np.datetime64 | None) -> Moments:
        """The valuation date with the time of the quotes, unless that time belongs to another day."""
        if date is None:
            return Moments()
        return self.stamp._replace(day=date) if np.isnat(self.stamp.day) or self.stamp.day == date else Moments(date)


def read_schedule(
    table: Table, date: When | None, default: datetime.date | None, time_unit: str | None, notes: list[str]
) -> ExpirySchedule:
    given = Moments() if date is None else _given_moment(table, "date", date)
    day = None if date is None else given.day
    terms, has_expiries = None, "expiry" in table or bool(symbol_columns(table))

    stamped = table
    for position in table.positions("date")[:1]:
        dates, problems = table.dates(position)
        days = np.unique(dates[~np.isnat(dates)])
        if len(days) > 1 and not has_expiries and _are_expiries(table, dates):
            terms = Expiries(dates, np.full(len(table), np.nan), problems)
            stamped = replace(table, fields=["expiry" if field == "date" else field for field in table.fields])
        elif len(days) == 1 and day is None:
            day = days[0]
    rows, stamp = choose_snapshot(stamped, given, notes)
    # A time that chose a snapshot gives way to the snapshot's own stamp. Any other overrules the file.
    if np.isfinite(given.clock) and (len(rows) == len(table) or np.isnan(stamp.clock)):
        stamp = given._replace(zone=stamp.zone) if np.isnan(given.zone) else given
    # If the day is known, a title is read only for its time of day, so an unclear date in it does no harm.
    try:
        titled = titled_date(table)
    except ValueError:
        if day is None:
            raise
        titled = None
    if titled:
        day = titled.day if day is None else day
        stamp = titled if np.isnan(stamp.clock) and titled.clock > 0 else stamp
    if has_expiries:
        today = day or date_in_name(table) or (np.datetime64(default) if default else None)
        terms = _expiry_column(table, today, time_unit, notes)

    # A time to expiry follows some vendor's day count, so it is used only if the dates do not give the maturity.
    if "time" in table and (terms is None or day is None):
        spans = _terms_in(table, table.positions("time")[0], time_unit)
        if terms is None:
            terms = spans
        elif (day := implied_date(terms.expiry[rows], spans.years[rows])) is None:
            terms = Expiries(terms.expiry, np.where(np.isnan(terms.years), spans.years, terms.years), terms.problems)
    return ExpirySchedule(day, terms, rows, stamp)


def single_expiry(table: Table, expiry: When | None, today: np.datetime64 | None) -> Expiries:
    """The expiry of every row in a table that has no column for it."""
    years = None if expiry is None else tenor_years(expiry)
    given = None if expiry is None or years is not None else _given_moment(table, "expiry", expiry).day
    day = titled.day if (titled := titled_expiry(table)) else None
    if given and day and given != day:
        raise ValueError(f"{table.name} has no quotes that expire on {given}: its title gives the expiry {day}.")
    day = given or day or expiry_in_name(table, today)
    _check_no_other_expiries(table, given or (None if years else day), today)
    if years is not None:
        return Expiries(np.full(len(table), "NaT", "datetime64[D]"), np.full(len(table), years), {})
    if day is None:
        raise table.error(
            table.header_line,
            f"no expiry in a column, a title or the file's name. {settle_with('expiry', 'YYYY-MM-DD')} "
            "If a column has it, pass --columns expiry=NAME.",
        )
    for row, problem in table.problems.items():
        if any(dates_in(str(cell)) for cell in table.rows[row]):
            raise table.error(table.lines[row], f"{problem}. If it starts another expiry, give expiries a column.")
    return Expiries(np.full(len(table), day), np.full(len(table), np.nan), {})


def single_expiry_time(table: Table, expiry: When | None) -> Moments:
    """The time of day of the only expiry, from the caller or from a title."""
    given = None if expiry is None or tenor_years(expiry) is not None else _given_moment(table, "expiry", expiry)
    return next((moment for moment in (given, titled_expiry(table)) if moment and moment.clock > 0), Moments())


def _check_no_other_expiries(table: Table, expiry: np.datetime64 | None, today: np.datetime64 | None) -> None:
    """A trade date cannot be in the future, so a column of later dates may hold expiries under an unknown name."""
    for label, dates in unknown_date_columns(table):
        days = np.array(sorted(dates), "datetime64[D]")
        if (
            today is not None
            and days[0] > today
            and (len(days) > 1 or days[0] != expiry)
            and not _NO_EXPIRY.search(label)
        ):
            raise table.error(
                table.header_line,
                f"{label} runs from {days[0]} to {days[-1]}, after the day of the quotes, and may hold the expiries. "
                + settle_with("columns", f"'expiry={label}'"),
            )


def maturities(
    table: Table, entries: Entries, schedule: ExpirySchedule, default: datetime.date | None, notes: list[str]
) -> tuple[NDArray[np.float64], np.datetime64 | None]:
    """Each quote's years to expiry, and the valuation date."""
    date, dated = schedule.date, ~np.isnat(entries.expiry)
    if date is None and dated.any() and np.isnan(entries.years[dated]).all():
        # A date in the file's name is the day of the download only if it precedes every expiry.
        first, date = entries.expiry[dated].min(), date_in_name(table)
        if date is None or date >= first:
            date = _unlabelled_day(table, first, schedule.stamp, notes)
        if date is None and default is not None:
            date = np.datetime64(default)
        if date is None:
            raise ValueError(
                f"{table.name} gives expiry dates but not the day of its quotes. {settle_with('date', 'YYYY-MM-DD')}"
            )
    return entries.years if date is None else np.where(dated, years_between(date, entries.expiry), entries.years), date


def _unlabelled_day(
    table: Table, first_expiry: np.datetime64, stamp: Moments, notes: list[str]
) -> np.datetime64 | None:
    """A date that equals the first expiry may be that expiry again, so it counts only if it is a time stamp."""
    found = unlabelled_dates(table)
    places = {day: place for place, day in found if day < first_expiry or day == first_expiry == stamp.day}
    if len(places) != 1:
        return None
    ((day, place),) = places.items()
    notes.append(f"The valuation date is taken as {day}, from {place}.")
    return day


def expiring(table: Table, entries: Entries, maturity: NDArray[np.float64], expiry: When) -> NDArray[np.bool_]:
    """The quotes with the given expiry, and those whose expiry is unreadable, which remain to be reported."""
    years = tenor_years(expiry)
    if years is None:
        return (entries.expiry == _given_moment(table, "expiry", expiry).day) | np.isnan(maturity)
    return np.isclose(maturity, years) | np.isnan(maturity)


def _expiry_column(
    table: Table, today: np.datetime64 | None, time_unit: str | None, notes: list[str]
) -> Expiries | None:
    terms, symbols = None, symbol_columns(table)
    for position in table.positions("expiry")[:1]:
        # "Apr 2026" does not give the day, so a symbol or a time to expiry is preferred to it.
        if not ((symbols or "time" in table) and mostly_abbreviated(table.cells(position))):
            cells = spelled_out(table, position, today, notes)
            terms = read_terms(table, cells, table.lines, table.label(position), time_unit)
    if not symbols:
        return terms
    contracts = row_contracts(table)
    dates = table.parse_dates([contract.expiry if contract else "" for contract in contracts], table.lines, "expiry")
    if terms is None:
        return Expiries(dates.values, np.full(len(table), np.nan), dates.problems)
    expiry = np.where(np.isnat(terms.expiry), dates.values, terms.expiry)
    return Expiries(expiry, terms.years, {row: why for row, why in terms.problems.items() if np.isnat(expiry[row])})


def _terms_in(table: Table, position: int, time_unit: str | None) -> Expiries:
    return read_terms(table, table.cells(position), table.lines, table.label(position), time_unit)


def _are_expiries(table: Table, dates: NDArray[np.datetime64]) -> bool:
    """Whether a column called "date" holds expiries. If it does, the times to expiry rise in step with it."""
    if "time" not in table:
        return bool(grid_axis(table.header))
    spans = _terms_in(table, table.positions("time")[0], "days").years
    known = ~np.isnat(dates) & np.isfinite(spans)
    return len(set(spans[known])) > 1 and np.corrcoef(dates[known].astype(float), spans[known])[0, 1] > 0.999


def _given_moment(table: Table, keyword: str, given: When) -> Moments:
    orders = [table.spelling.date_order] if table.spelling.date_order else likely_orders([given])
    readings = {parse_date(given, order) for order in orders}
    if len(readings) > 1 or None in readings:
        raise ValueError(f"{keyword} {given!r} is not a clear date. Write it as YYYY-MM-DD.")
    cell = date_cell(given) if isinstance(given, datetime.datetime) else given
    return Moments(np.datetime64(readings.pop(), "D"), *time_of_day(cell))
