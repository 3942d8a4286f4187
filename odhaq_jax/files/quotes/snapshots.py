"""Choose one day, and one time of that day, from a file that holds several sets of quotes."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.context import OTHER_EVENT
from odhaq_jax.files.quotes.listing import side_columns
from odhaq_jax.files.quotes.moments import HOUR, MINUTE, Moments, holds_moments, read_moments
from odhaq_jax.files.quotes.settlement import days_to_expiry, expiry_time_columns, is_whole, session_columns
from odhaq_jax.files.quotes.symbols import symbol_columns
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import name_key
from odhaq_jax.files.tables.table import Table

_LONGEST_DOWNLOAD = HOUR / 4  # Stamps that lie farther apart than this are worth a note.
_LISTED = 4
_NAMES_A_SNAPSHOT = re.compile(".*(snap|batch|capture|download|ofday|asof).*|(quote)?(run|day|time|hour)(id|no|hours)?")


class Snapshot(NamedTuple):
    """The indices of the rows to read, and their latest time stamp if they have one with a time of day."""

    rows: NDArray[np.int64]
    stamp: Moments


def choose_snapshot(table: Table, given: Moments, notes: list[str]) -> Snapshot:
    """The rows of the `given` day and time, if the file has several.

    A column that is named as the date always tells days apart. Any other column of dates or times may say when each
    contract was last updated, so it tells snapshots apart only if some contract is quoted at two of its values.
    """
    rows, columns = np.arange(len(table)), _stamp_columns(table, given)
    for position, stamps in columns.items():
        rows = _of_one_day(table, position, stamps, rows, given)
    days = [stamps.day[rows] for stamps in columns.values() if not np.isnat(stamps.day[rows]).all()]
    latest = Moments()
    for position, stamps in columns.items():
        if np.isnat(stamps.day).all() and days:  # The day and the time of day are in two columns.
            stamps = stamps._replace(day=np.full(len(table), np.nanmax(days[0])))
        rows = _of_one_time(table, position, stamps, rows, given)
        timed = rows[np.isfinite(stamps.clock[rows])]
        if timed.size and np.isnan(latest.clock):
            latest = _latest(table, position, stamps.take(timed), notes)
    _check_no_numbered_snapshots(table, rows, columns)
    if len(rows) < len(table):
        notes.append(f"Only the rows of {given.text()} are read: {len(rows):,} of the {len(table):,} in {table.name}.")
    return Snapshot(rows, latest)


def _stamp_columns(table: Table, given: Moments) -> dict[int, Moments]:
    """The columns that may say when a row was quoted. Those that are named as the date come first."""
    has_expiries = "expiry" in table or "time" in table or bool(symbol_columns(table))
    columns = {position: read_moments(table, position) for position in table.positions("date")}
    for position, field in enumerate(table.fields):
        label = table.label(position).lower()
        if field is None and holds_moments(table, position) and ("update" in label or not OTHER_EVENT.search(label)):
            stamps = read_moments(table, position)
            may_be_expiries = not has_expiries and (stamps.day > given.day).all()
            if not may_be_expiries:
                columns[position] = stamps
    if "expiry" in table and not columns and np.isfinite(counts := days_to_expiry(table)).any() and is_whole(counts):
        days = table.dates(table.positions("expiry")[0]).values - np.rint(counts).astype("timedelta64[D]")
        columns[table.positions("time")[0]] = Moments(days, *np.full((2, len(table)), np.nan))
    for position, stamps in columns.items():
        # A column that is all midnights holds plain dates. Among other times, a plain date is a midnight.
        has_times = np.any(stamps.clock > 0)
        clock = np.where(np.isnat(stamps.day), stamps.clock, np.nan_to_num(stamps.clock))
        columns[position] = stamps._replace(clock=clock if has_times else np.full(len(table), np.nan))
    return columns


def _of_one_day(
    table: Table, position: int, stamps: Moments, rows: NDArray[np.int64], given: Moments
) -> NDArray[np.int64]:
    day = stamps.day[rows]
    days = np.unique(day[~np.isnat(day)])
    if len(days) < 2:
        return rows
    if table.positions("date")[:1] != [position]:
        dated = rows[~np.isnat(day)]
        times = stamps.day.astype(float)
        # Without expiries, a contract either keeps its tenor from day to day, or has a day less to run.
        ends = times + days_to_expiry(table)
        if not any(_intervals_between_repeats(table, dated, times[dated], each).size for each in (None, ends)):
            return rows
    if given.day not in days:
        raise ValueError(
            f"{table.name} has quotes of {len(days)} days, {days[0]} to {days[-1]}, in the column "
            f"{table.label(position)!r}. Choose one of them. {settle_with('date')}"
        )
    return rows[(day == given.day) | np.isnat(day)]


def _of_one_time(
    table: Table, position: int, stamps: Moments, rows: NDArray[np.int64], given: Moments
) -> NDArray[np.int64]:
    timed = rows[np.isfinite(stamps.clock[rows])]
    if len(np.unique(stamps.clock[timed])) < 2:
        return rows
    seconds = stamps.take(timed).seconds_since(stamps.take(timed[0]))
    intervals = _intervals_between_repeats(table, timed, seconds)
    if not intervals.size:
        return rows

    # A download takes a while, so a snapshot ends only at a pause that is long beside the time between snapshots.
    order = np.argsort(seconds, kind="stable")
    snapshots = np.split(timed[order], 1 + np.flatnonzero(np.diff(seconds[order]) >= intervals.min() / 2))
    starts = [stamps.take(snapshot[0]).text() for snapshot in snapshots]
    for snapshot in snapshots:
        after = stamps.take(snapshot).seconds_since(given)
        if after[0] < MINUTE and after[-1] >= 0:
            if _intervals_between_repeats(table, snapshot, after).size:
                break
            return np.sort(snapshot)
    else:
        if len(snapshots) > 1:
            listed = ", ".join(starts[:_LISTED]) + ", ..." * (len(starts) > _LISTED)
            raise ValueError(
                f"{table.name} has {len(snapshots)} snapshots in the column {table.label(position)!r}: {listed}. "
                "Choose one by its date and time of day. " + settle_with("date", "'YYYY-MM-DD HH:MM'")
            )
    raise ValueError(
        f"{table.name} quotes the same contracts at several times in the column {table.label(position)!r}, and no "
        "pause divides them into snapshots. Keep one quote for each contract."
    )


def _check_no_numbered_snapshots(table: Table, rows: NDArray[np.int64], stamps: Collection[int]) -> None:
    """Refuse snapshots that are told apart by a number or a label, since no date can choose among those."""
    for position, name in enumerate(map(name_key, table.header)):
        if position not in stamps and _NAMES_A_SNAPSHOT.fullmatch(name) and position not in session_columns(table):
            labels, numbers = np.unique(np.array(table.text(position))[rows], return_inverse=True)
            if len(labels) > 1 and _intervals_between_repeats(table, rows, numbers.astype(float)).size:
                raise ValueError(
                    f"{table.name} has {len(labels):,} snapshots in the column {table.label(position)!r}, which holds "
                    "no dates or times to choose one by. Keep the rows of one snapshot."
                )


def _latest(table: Table, position: int, stamps: Moments, notes: list[str]) -> Moments:
    seconds = stamps.seconds_since(stamps.take(0))
    first, last = stamps.take(seconds.argmin()), stamps.take(seconds.argmax())
    if np.ptp(seconds) > _LONGEST_DOWNLOAD:
        notes.append(
            f"The column {table.label(position)!r} runs from {first.text()} to {last.text()}. No contract is quoted "
            "at two of these times, so the rows are read as one snapshot."
        )
    return last


def _intervals_between_repeats(
    table: Table, rows: NDArray[np.int64], times: NDArray[np.float64], ends: NDArray[np.float64] | None = None
) -> NDArray[np.float64]:
    """The time from each of these rows to the next that quotes the same contract at a later time.

    `ends` has each row's day of expiry, to use in place of its time to expiry.
    """
    is_relative = "expiry" not in table and not symbol_columns(table)
    if ends is not None and not (is_relative and np.isfinite(ends).any()):
        return np.empty(0)
    terms = ["strike", "moneyness", "expiry"] + ["time"] * (is_relative and ends is None)
    positions = [position for field in terms for position in table.positions(field)] + symbol_columns(table)
    if not positions:
        return np.empty(0)
    names = [at for at in table.positions("spot") if not np.isfinite(table.numbers(at).values).any()]
    positions += table.positions("asset") + names + side_columns(table)
    positions += expiry_time_columns(table) + session_columns(table)
    numbers: dict[tuple[object, ...], int] = {}
    keys = (tuple(table.rows[row][position] for position in positions) for row in rows.tolist())
    if ends is not None:
        keys = ((*key, end) for key, end in zip(keys, np.rint(ends[rows]).tolist(), strict=True))
    contract = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    order = np.lexsort((times, contract))
    intervals = np.diff(times[order])[np.diff(contract[order]) == 0]
    return intervals[intervals > 0]
