"""The hours in a maturity: from the time of the quotes to the time of day at which each contract settles."""

import re

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.entries import Entries
from odhaq_jax.files.quotes.moments import DAY, HOUR, NO_DAY, Moments, holds_moments, read_clocks, read_moments
from odhaq_jax.files.quotes.symbols import EVENING_ROOTS, row_contracts
from odhaq_jax.files.tables.cells import is_missing, name_key
from odhaq_jax.files.tables.maturities import DAYS_A_YEAR
from odhaq_jax.files.tables.table import Table

_YEAR = DAYS_A_YEAR * DAY
_MORNING, _EVENING = 9.5 * HOUR, 16.0 * HOUR  # The open and the close in New York.
_SESSION_WORDS = {
    _MORNING: re.compile("(a|am|morning|open|opening)(settled|settlement)?"),
    _EVENING: re.compile("(p|pm|evening|afternoon|close|closing)(settled|settlement)?"),
}
_NAMES_A_SESSION = re.compile("settl|exp|ampm|series")
_ASKS_IF_MORNING = re.compile("(is)?(am|morning)(settled|settlement|settle|exp[a-z]*)?(flag)?")
_ANSWERS = dict.fromkeys(("1", "true", "yes", "y"), _MORNING) | dict.fromkeys(("0", "false", "no", "n"), _EVENING)
_NAMES_AN_EXPIRY = re.compile("exp(?!ort)|matur")
_NEAR_DAYS = 50  # Beyond this, a day more or less moves a volatility by under 1% of itself.


def with_times_of_day(
    table: Table, entries: Entries, maturity: NDArray[np.float64], quoted: Moments, expiry: Moments, notes: list[str]
) -> NDArray[np.float64]:
    """Correct maturities that were counted in whole days from the day of `quoted`.

    `expiry` has the time of day of a table whose only expiry comes from a title or from the caller.
    """
    dated = ~np.isnat(entries.expiry)
    if np.isnat(quoted.day) or not dated.any():
        return maturity
    ends = _expiry_moments(table, expiry).take(entries.row)
    ends = ends._replace(day=np.where(np.isnat(ends.day), entries.expiry, ends.day))
    exact = np.where(dated, ends.seconds_since(quoted), np.nan) / _YEAR
    is_exact = np.isfinite(exact)
    if is_exact.any():
        has_zones = np.isfinite(ends.zone[is_exact] + quoted.zone).all()
        notes.append(
            f"Maturities count the hours from {quoted.text()} to each expiry's time of day."
            + " The file does not give the time zones of both, so they are taken to be the same." * (not has_zones)
        )
    rest = dated & ~is_exact
    counted = _fractional_days(table)[entries.row]
    if rest.any() and np.all(np.abs(counted - DAYS_A_YEAR * maturity)[rest] < 1):
        notes.append(f"Maturities come from the column {table.label(table.positions('time')[0])!r}, which has hours.")
        return np.where(is_exact, exact, np.where(rest, counted / DAYS_A_YEAR, maturity))

    near = rest & (maturity >= 0) & (DAYS_A_YEAR * maturity < _NEAR_DAYS)
    if near.any() and (np.isfinite(quoted.clock) or np.isfinite(ends.clock[near]).any()):
        lacking = "the expiries" if np.isfinite(quoted.clock) else "the quotes"
        notes.append(f"The time of day of {lacking} is not given, so maturities are counted in whole days.")
    clock = np.where(np.isnan(ends.clock), _sessions(table)[entries.row], ends.clock)
    early = _time_before_last_settlement(np.where(rest, entries.expiry, NO_DAY), clock, notes)
    return np.where(is_exact, exact, maturity - early / _YEAR)


def expiry_time_columns(table: Table) -> list[int]:
    """The columns that may give the time of day of an expiry, with its date or alone."""
    return table.positions("expiry") + [
        position
        for position, name in enumerate(map(name_key, table.header))
        if table.fields[position] is None
        and (_NAMES_AN_EXPIRY.search(name) or re.fullmatch("settle(ment)?time", name))
        and holds_moments(table, position)
    ]


def session_columns(table: Table) -> list[int]:
    """The columns that say whether a contract settles in the morning or in the evening."""
    return [position for position in range(len(table.header)) if _session_meanings(table, position)]


def _expiry_moments(table: Table, only: Moments) -> Moments:
    for position in expiry_time_columns(table):
        # Vendors write a plain date as its midnight, and no contract settles then.
        if np.any(read_clocks(table, position).clock > 0):
            ends = read_moments(table, position)
            return ends._replace(clock=np.where(ends.clock > 0, ends.clock, np.nan))
    return Moments(*(np.full(len(table), part) for part in only))


def _fractional_days(table: Table) -> NDArray[np.float64]:
    """Each row's days to expiry, if a column counts them with fractions, and otherwise NaN."""
    for position in table.positions("time")[:1]:
        if re.search("day|dt[emx]", table.label(position), re.IGNORECASE):
            days = table.numbers(position).values
            if np.any(np.abs(days - np.rint(days)) > 1e-6):
                return days
    return np.full(len(table), np.nan)


def _session_meanings(table: Table, position: int) -> dict[str, float]:
    """The time of day that each cell of a column stands for. It is empty unless the column holds sessions."""
    name = name_key(table.header[position])
    is_question = _ASKS_IF_MORNING.fullmatch(name)
    if not (is_question or _NAMES_A_SESSION.search(name)):
        return {}
    meanings = {}
    for cell in set(table.text(position)):
        word = name_key(cell)
        clock = next((clock for clock, words in _SESSION_WORDS.items() if words.fullmatch(word)), None)
        if clock := clock or (_ANSWERS.get(word) if is_question else None):
            meanings[cell] = clock
        elif not is_missing(cell):
            return {}
    return meanings


def _sessions(table: Table) -> NDArray[np.float64]:
    """Each row's time of settlement, from a column of sessions or from its root, and NaN where neither tells."""
    clock = np.full(len(table), np.nan)
    roots = [[contract.root if contract else "" for contract in row_contracts(table)]]
    roots += [table.text(position) for position in table.positions("asset") + table.positions("spot")]
    columns = [np.char.upper(np.array(column)) for column in roots]
    # A ticker may be SPX in every row, so a row settles in the evening if any of its columns says so.
    for names, session in (set(EVENING_ROOTS.values()), _MORNING), (EVENING_ROOTS, _EVENING):
        for column in columns:
            clock[np.isin(column, list(names))] = session
    for position in session_columns(table):
        meanings = _session_meanings(table, position)
        stated = np.array([meanings.get(cell, np.nan) for cell in table.text(position)])
        clock = np.where(np.isnan(stated), clock, stated)
    return clock


def _time_before_last_settlement(
    expiry: NDArray[np.datetime64], clock: NDArray[np.float64], notes: list[str]
) -> NDArray[np.float64]:
    """The seconds by which each contract settles before the last one of its day, which keeps its whole days."""
    early = np.zeros(len(clock))
    for day in np.unique(expiry[np.isfinite(clock) & ~np.isnat(expiry)]):
        same = expiry == day
        early[same] = np.nan_to_num(np.nanmax(clock[same]) - clock[same])
    if early.any():
        days = np.unique(expiry[early > 0])
        others = f" and {len(days) - 1} other day{'s' * (len(days) > 2)}" if len(days) > 1 else ""
        notes.append(
            f"On {days[0]}{others}, some contracts settle in the morning and others later. The morning ones are a "
            f"separate expiry, {early.max() / HOUR:.3g} hours earlier."
        )
    return early
