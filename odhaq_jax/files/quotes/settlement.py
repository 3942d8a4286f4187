"""The hours in a maturity: from the time of the quotes to the time of day at which each contract settles."""

import re

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.columns import yes_or_no
from odhaq_jax.files.quotes.entries import Entries
from odhaq_jax.files.quotes.moments import (
    DAY,
    HOUR,
    NO_DAY,
    Moments,
    first_cells,
    holds_moments,
    read_clocks,
    read_moments,
)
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
_ASKS_FOR_SESSION = re.compile("(?:is)?([ap]m|morning|evening)(settled|settlement|settle|exp[a-z]*)?(flag)?")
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
    counted = days_to_expiry(table)[entries.row]
    if rest.any() and not is_whole(counted) and np.all(np.abs(counted - DAYS_A_YEAR * maturity)[rest] < 1):
        notes.append(f"Maturities come from the column {table.label(table.positions('time')[0])!r}, which has hours.")
        return np.where(is_exact, exact, np.where(rest, counted / DAYS_A_YEAR, maturity))

    near = rest & (maturity >= 0) & (DAYS_A_YEAR * maturity < _NEAR_DAYS)
    if near.any() and (np.isfinite(quoted.clock) or np.isfinite(ends.clock[near]).any()):
        lacking = "the expiries" if np.isfinite(quoted.clock) else "the quotes"
        notes.append(f"The time of day of {lacking} is not given, so maturities are counted in whole days.")
    clock = np.where(np.isnan(ends.clock), _sessions(table)[entries.row], ends.clock)
    early = _time_before_last_settlement(np.where(rest & (maturity > 0), entries.expiry, NO_DAY), clock, notes)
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
    """The columns that say whether a contract settles in the morning or in the evening, in words or by its root."""
    return [at for at in range(len(table.header)) if _session_meanings(table, at) or _holds_roots(table, at)]


def days_to_expiry(table: Table) -> NDArray[np.float64]:
    """Each row's days to expiry, or NaN if no column is named as counting them."""
    for position in table.positions("time")[:1]:
        if re.search("day|dt[emx]", table.label(position), re.IGNORECASE):
            return table.numbers(position).values
    return np.full(len(table), np.nan)


def is_whole(days: NDArray[np.float64]) -> bool:
    return not np.any(np.abs(days - np.rint(days)) > 1e-6)


def _expiry_moments(table: Table, only: Moments) -> Moments:
    for position in expiry_time_columns(table):
        # Vendors write a plain date as its midnight, and no contract settles then.
        if np.any(read_clocks(table, position).clock > 0):
            ends = read_moments(table, position)
            return ends._replace(clock=np.where(ends.clock > 0, ends.clock, np.nan))
    return Moments(*(np.full(len(table), part) for part in only))


def _session(word: str) -> float | None:
    return next((clock for clock, words in _SESSION_WORDS.items() if words.fullmatch(word)), None)


def _session_meanings(table: Table, position: int) -> dict[str, float]:
    """The time of day that each cell of a column stands for. It is empty unless the column holds sessions."""
    name = name_key(table.header[position])
    question = _ASKS_FOR_SESSION.fullmatch(name)
    is_plain = {name_key(cell) for cell in first_cells(table, position)} & {"am", "pm"} and "exer" not in name
    if not (question or is_plain or _NAMES_A_SESSION.search(name)):
        return {}
    meanings = {}
    for cell in set(table.text(position)):
        clock = _session(name_key(cell))
        if question and (answer := yes_or_no(cell)) is not None:
            clock = _MORNING if answer == (_session(question[1]) == _MORNING) else _EVENING
        if clock:
            meanings[cell] = clock
        elif not is_missing(cell):
            return {}
    return meanings


def _holds_roots(table: Table, position: int) -> bool:
    return any(cell.upper() in EVENING_ROOTS for cell in set(table.cells(position)) if isinstance(cell, str))


def _sessions(table: Table) -> NDArray[np.float64]:
    """Each row's time of settlement, from a column of sessions or from its root, and NaN where neither tells."""
    clock, positions = np.full(len(table), np.nan), session_columns(table)
    symbols = [contract.root if contract else "" for contract in row_contracts(table)]
    columns = [np.char.upper(np.array(column)) for column in (symbols, *map(table.text, positions))]
    for roots, session in (EVENING_ROOTS.values(), _MORNING), (EVENING_ROOTS, _EVENING):
        for column in columns:
            clock[np.isin(column, list(roots))] = session
    for position in positions:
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
