"""Daily closes of several assets, and the correlation of their returns."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.assets import in_one_spelling
from odhaq_jax.files.quotes.close_columns import CloseColumn, find_closes
from odhaq_jax.files.quotes.market_days import market_days, pairing_notes
from odhaq_jax.files.quotes.moments import Moments, read_clocks
from odhaq_jax.files.quotes.odd_returns import days_out_of_step, likely_splits
from odhaq_jax.files.spelling import settle_with, suggest
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.files.tables.table import Dropped, Table

_FEWEST_DAYS = 3  # Two returns are the fewest that have a correlation.
_DISTORTS = "it distorts the correlation. Unless the move is real, use adjusted closes or correct the file"


@dataclass(frozen=True, eq=False)
class Closes:
    """Closes on the days when every asset has one, so that all returns span the same intervals.

    Attributes:
        names: The assets, in the order of the file.
        values: Shape (days, assets), oldest first.
        dates: The days, or None if the file has no dates.
        dropped: The rows left out.
        notes: How closes with different times of day were paired.
        doubts: The returns that are likely splits or changes of units.
    """

    names: tuple[str, ...]
    values: NDArray[np.float64]
    dates: NDArray[np.datetime64] | None
    dropped: tuple[Dropped, ...]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]


class _History(NamedTuple):
    """One asset's readable rows. In a file without dates, the days of the `stamps` count the rows."""

    name: str
    stamps: Moments
    closes: NDArray[np.float64]
    lines: NDArray[np.int64]
    unreadable: list[Dropped]


def read_closes(
    path: Source,
    assets: Sequence[str] | None = None,
    *,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    **spelling: str | None,
) -> Closes:
    """Read closes with a column for each asset, or with date, asset and close columns.

    A file without dates is taken to run from oldest to newest. The keywords are those of `read_table`.
    """
    table, found = find_closes(path, sheet, columns, False, **spelling)
    is_dated = found[0].dates is not None
    every = _all_histories(table, found, lambda name: True)
    histories = _chosen(table, every, assets) if assets else every
    names = [history.name for history in histories]
    own_days = market_days({history.name: history.stamps for history in every})
    notes = pairing_notes({history.name: history.stamps for history in histories}, own_days)

    days, day_of_row = np.unique(np.concatenate(list(own_days.values())), return_inverse=True)
    first_lines = np.full(len(days), table.lines.max(initial=0))
    np.minimum.at(first_lines, day_of_row, np.concatenate([history.lines for history in every]))
    values = np.column_stack([_by_day(table, history, own_days[history.name], days) for history in histories])

    complete = (values > 0).all(axis=1)
    dropped = {each.line: each for history in histories for each in history.unreadable}
    gaps = [
        Dropped(line, "gap", f"no positive close for {names[np.argmin(row > 0)]}")
        for line, row in zip(first_lines[~complete].tolist(), values[~complete], strict=True)
        if line not in dropped
    ]
    left_out = tuple(sorted([*dropped.values(), *gaps]))
    if complete.sum() < _FEWEST_DAYS:
        causes = [f"Line {each.line}: {each.detail}." for each in left_out[:1]] + notes
        if np.ptp(counts := np.sum(values > 0, axis=0)):
            causes.insert(0, f"{names[counts.argmin()]!r} has the fewest closes: {counts.min():,}.")
        raise ValueError(
            " ".join([f"{table.name} has under {_FEWEST_DAYS} days with a close for every asset.", *causes])
        )

    places = np.array([f"on {day}" for day in days] if is_dated else [f"on line {line}" for line in first_lines])
    doubts = [
        doubt
        for name, closes in zip(names, values.T, strict=True)
        for doubt in likely_splits(name, closes[closes > 0], places[closes > 0].tolist(), _DISTORTS)
    ]
    dates = days[complete] if is_dated else None
    return Closes(tuple(names), values[complete], dates, left_out, tuple(notes), tuple(doubts))


def read_series(
    path: Source, is_wanted: Callable[[str], bool], **spelling: str | None
) -> tuple[dict[str, tuple[NDArray[np.datetime64], NDArray[np.float64]]], list[str]]:
    """For each wanted asset, the days on which it has a positive close and those closes as traded. Then any remarks."""
    table, found = find_closes(path, None, None, as_traded=True, **spelling)
    if found[0].dates is None:
        raise table.error(table.header_line, "no column gives the dates of the closes.")
    histories, series = _all_histories(table, found, is_wanted), {}
    own_days = market_days({history.name: history.stamps for history in histories})
    for history in histories:
        days = np.unique(own_days[history.name])
        if (is_known := (closes := _by_day(table, history, own_days[history.name], days)) > 0).any():
            series[history.name] = days[is_known], closes[is_known]
    remarks = pairing_notes({history.name: history.stamps for history in histories}, own_days) if histories else []
    if dropped := sorted({each for history in histories for each in history.unreadable}):
        remarks.append(
            f"unreadable closes are left out ({len(dropped):,}). Line {dropped[0].line}: {dropped[0].detail}"
        )
    if any(column.is_adjusted for column in found):
        remarks.append("it has only adjusted closes, but barriers and fixings are set on closes as they were traded")
    return series, remarks


@dataclass(frozen=True, eq=False)
class Correlation:
    """The correlation of daily log returns.

    Attributes:
        assets: The names of the matrix's rows and columns.
        matrix: The correlations.
        days: The number of days on which every asset has a close.
        dropped: The rows left out.
        notes: How the closes were paired, and any reason to doubt the result. Each such reason is also a warning.
    """

    assets: tuple[str, ...]
    matrix: NDArray[np.float64]
    days: int
    dropped: tuple[Dropped, ...]
    notes: tuple[str, ...] = ()


def correlation_from_closes(path: Source, assets: Sequence[str] | None = None, **reading: Any) -> Correlation:
    """Estimate correlation from a file or a data frame of daily closes, for all its assets or for `assets`, in order.

    Only days on which all those assets close are used, so the matrix is positive semidefinite. A return that is
    likely a split or a change of units is kept, and named in a warning. `reading` takes `sheet`, `columns` and the
    spelling keywords of `read_quotes`.

    >>> import pandas as pd
    >>> closes = pd.DataFrame({"A": [100, 101, 99, 102, 101.5], "B": [50, 50.4, 49.9, 50.5, 50.6]})
    >>> round(float(oj.correlation_from_closes(closes).matrix[0, 1]), 2)
    0.95
    """
    closes = read_closes(path, assets, **reading)
    returns = np.diff(np.log(closes.values), axis=0)
    if (flat := np.flatnonzero(returns.std(axis=0) < 1e-14)).size:
        raise ValueError(f"the returns of {closes.names[flat[0]]} never vary, so it has no correlation with anything")
    matrix = np.atleast_2d(np.corrcoef(returns, rowvar=False))
    matrix = np.where(np.eye(len(matrix)), 1.0, (matrix + matrix.T) / 2)
    doubts = (*closes.doubts, *days_out_of_step(closes.names, returns))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return Correlation(closes.names, matrix, len(closes.values), closes.dropped, closes.notes + doubts)


def _stamps(table: Table, position: int | None) -> tuple[Moments, dict[int, str]]:
    """The moments in a column of dates, and why any is unreadable. With no such column, the days count the rows."""
    if position is None:
        return Moments(np.arange(len(table)).astype("datetime64[D]"), *np.full((2, len(table)), np.nan)), {}
    days, problems = table.dates(position)
    return read_clocks(table, position)._replace(day=days), problems


def _all_histories(table: Table, found: list[CloseColumn], is_wanted: Callable[[str], bool]) -> list[_History]:
    stamps = {position: _stamps(table, position) for position in {column.dates for column in found}}
    found = [column for column in found if not isinstance(column.asset, str) or is_wanted(column.asset)]
    every = [history for column in found for history in _histories(table, column, is_wanted, *stamps[column.dates])]
    if repeated := [name for name, count in Counter(history.name for history in every).items() if count > 1]:
        raise table.error(table.header_line, f"several columns hold closes of {repeated[0]!r}. Keep one of them.")
    return every


def _histories(
    table: Table, column: CloseColumn, is_wanted: Callable[[str], bool], stamps: Moments, bad_dates: dict[int, str]
) -> Iterator[_History]:
    """The history of each wanted asset in one column of closes."""
    closes, problems = table.numbers(column.closes)
    # Where each asset has its own dates, the shorter histories end in empty cells.
    undated = np.flatnonzero(np.isnat(stamps.day) & np.isfinite(closes)).tolist()
    problems = problems | dict.fromkeys(undated, "no date") | bad_dates
    names = _asset_of_each_row(table, column)
    nameless = np.flatnonzero((names == "") & np.isfinite(closes)).tolist()
    problems = dict.fromkeys(nameless, "no asset") | problems | dict(table.problems)
    is_bad = np.isin(np.arange(len(table)), list(problems))

    readable = ~is_bad & ~np.isnat(stamps.day) & (names != "")
    # An asset with no readable row still has a history, which reports the reasons.
    known = list(dict.fromkeys(names[readable].tolist())) or [max(names.tolist(), default="")]
    for name in filter(is_wanted, known):
        rows = np.flatnonzero(readable & (names == name))
        # In a table joined on time stamps, an asset's cell is empty at the times of the others, and that is no gap.
        if len(np.unique(np.nan_to_num(stamps.clock[rows]))) > 1:
            rows = rows[np.isfinite(closes[rows])]
        bad = np.flatnonzero(is_bad & ((names == name) | ~np.isin(names, known))).tolist()
        unreadable = [Dropped(int(table.lines[row]), "unreadable", problems[row]) for row in bad]
        yield _History(name, stamps.take(rows), closes[rows], table.lines[rows], unreadable)


def _asset_of_each_row(table: Table, column: CloseColumn) -> NDArray[np.str_]:
    if isinstance(column.asset, str):
        return np.full(len(table), column.asset)
    names = in_one_spelling(table.text(column.asset))
    if column.dates is None and len(set(names)) > 1:
        raise table.error(table.header_line, "the rows name several assets, but no column gives their dates.")
    return np.array(names) if any(names) else np.full(len(table), table.label(column.closes))


def _chosen(table: Table, histories: list[_History], assets: Sequence[str]) -> list[_History]:
    known = {history.name.casefold(): history for history in reversed(histories)}
    for asset in assets:
        if asset.casefold() not in known:
            names = [history.name for history in histories]
            raise ValueError(f"{table.name} has no asset {asset!r}. {suggest(asset, names)}")
    return [known[asset.casefold()] for asset in assets]


def _by_day(
    table: Table, history: _History, own_days: NDArray[np.datetime64], days: NDArray[np.datetime64]
) -> NDArray[np.float64]:
    """An asset's close on each of `days`, or NaN. Rows that share one of their `own_days` must agree."""
    merged, day_of_row = np.full(len(days), np.nan), np.searchsorted(days, own_days)
    np.fmax.at(merged, day_of_row, history.closes)
    if (conflicts := np.flatnonzero(history.closes < merged[day_of_row])).size:
        row = conflicts[0]
        raise table.error(
            history.lines[row],
            f"two lines have different closes of {history.name} for {own_days[row]}. Keep one of them. If they "
            f"are of different assets: {settle_with('columns', 'asset=NAME')}",
        )
    return merged
