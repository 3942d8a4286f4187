"""Daily closes of several assets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import Row, as_text, filled, is_missing, name_key
from odhaq_jax.files.tables.dates import is_written_date
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.reader import Vocabulary, read_table
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.files.tables.table import Dropped, Table

_SYNONYMS = {
    "date": ("dates", "day", "time", "datetime", "timestamp", "trade date", "datum", "fecha"),
    "row": ("rownames", "row number", "obs", "observation", "unnamed 0"),
    "asset": ("ticker", "symbol", "name"),
    "close": ("closing price", "close price", "last", "px last", "price"),
    "adjusted_close": ("adj close", "adjusted"),
}
_FEWEST_DAYS = 3  # Two returns are the fewest that have a correlation.


@dataclass(frozen=True, eq=False)
class Closes:
    """Closes on the days when every asset has one, so that all returns span the same intervals.

    Attributes:
        names: The assets, in the order of the file.
        values: Shape (days, assets), oldest first.
        dates: The days, or None if the file has no dates.
        dropped: The rows left out.
    """

    names: tuple[str, ...]
    values: NDArray[np.float64]
    dates: NDArray[np.datetime64] | None
    dropped: tuple[Dropped, ...]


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
    vocabulary = Vocabulary(_SYNONYMS, columns)
    table = read_table(
        path, _SYNONYMS, sheet=sheet, columns=columns, header_score=lambda row: _score(row, vocabulary), **spelling
    )
    date_column = _date_column(table)
    close = next((field for field in ("adjusted_close", "close") if field in table), None)
    positions = [table.position(close)] if close else _asset_columns(table, date_column)
    parsed = [table.numbers(position) for position in positions]
    names = [as_text(table.header[position]) for position in positions]
    values = np.column_stack([column.values for column in parsed])

    unreadable = {row: problem for column in parsed for row, problem in column.problems.items()}
    dates = None
    if date_column is not None:
        dates, problems = table.dates(date_column)
        unreadable |= {int(row): problems.get(int(row), "no date") for row in np.flatnonzero(np.isnat(dates))}
    unreadable |= table.problems
    dropped = [Dropped(int(table.lines[row]), "unreadable", problem) for row, problem in unreadable.items()]
    readable = np.setdiff1d(np.arange(len(table)), list(unreadable))
    values, lines = values[readable], table.lines[readable]

    if dates is not None:
        if close and "asset" in table:
            labels = np.array(table.text("asset"))[readable]
            names = list(dict.fromkeys(labels.tolist()))
            values = np.where(labels[:, None] == names, values, np.nan)
        dates, values, lines = _by_day(table, dates[readable], values, lines)
    if assets:
        chosen = _chosen(table, names, assets)
        names, values = [names[index] for index in chosen], values[:, chosen]

    complete = (values > 0).all(axis=1)
    for line, row in zip(lines[~complete], values[~complete], strict=True):
        dropped.append(Dropped(int(line), "gap", f"no positive close for {names[np.argmin(row > 0)]}"))
    if complete.sum() < _FEWEST_DAYS:
        cause = f" Line {min(dropped).line}: {min(dropped).detail}." if dropped else ""
        raise ValueError(f"{table.name} has under {_FEWEST_DAYS} days with a close for every asset.{cause}")
    return Closes(tuple(names), values[complete], None if dates is None else dates[complete], tuple(sorted(dropped)))


@dataclass(frozen=True, eq=False)
class Correlation:
    """The correlation `matrix` of the daily log returns of `assets`, over so many `days`, and the rows `dropped`."""

    assets: tuple[str, ...]
    matrix: NDArray[np.float64]
    days: int
    dropped: tuple[Dropped, ...]


def correlation_from_closes(path: Source, assets: Sequence[str] | None = None, **reading: Any) -> Correlation:
    """Estimate correlation from a file or a data frame of daily closes, for all its assets or for `assets`, in order.

    Only days on which all those assets close are used, so the matrix is positive semidefinite. `reading` takes
    `sheet`, `columns` and the spelling keywords of `read_quotes`.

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
    return Correlation(closes.names, matrix, len(closes.values), closes.dropped)


def _chosen(table: Table, names: list[str], assets: Sequence[str]) -> list[int]:
    known = [name.casefold() for name in names]
    for asset in assets:
        if asset.casefold() not in known:
            raise ValueError(f"{table.name} has no asset {asset!r}. {suggest(asset, names)}")
    return [known.index(asset.casefold()) for asset in assets]


def _score(row: Row, vocabulary: Vocabulary) -> float:
    """Assets can have any name, so the header is the widest row without numbers, or one that names the date."""
    cells = [cell for cell in row if not is_missing(cell)]
    if len(cells) < 2 or any(map(is_written_date, cells)):
        return 0
    return len(cells) if "date" in vocabulary.fields(cells) or not any(map(is_number, cells)) else 0


def _date_column(table: Table) -> int | None:
    for position in range(len(table.header)):
        sample = filled(table.cells(position)[:20])
        if 2 * sum(map(is_written_date, sample)) > len(sample):
            return position
    # Serial days look like prices, so they count only under a date's name or under none.
    unnamed = [0] if table.header[0] == "" else []
    for position in table.positions("date") + unnamed:
        if 2 * np.isnat(table.dates(position).values).sum() < len(table):
            return position
    return None


def _asset_columns(table: Table, date_column: int | None) -> list[int]:
    positions = [
        position
        for position, (name, field) in enumerate(zip(table.header, table.fields, strict=True))
        if name != "" and field is None and position != date_column and _holds_prices(table, position)
    ]
    # A download of opens, highs, lows and closes says which is which in the row above the tickers.
    groups = [name_key(cell) for cell in table.titles.rows[-1]] if table.titles.rows else []
    for wanted in ("adjclose", "close"):
        if groups.count(wanted) > 1:
            positions = [position for position in positions if groups[position : position + 1] == [wanted]]
            break
    names = [table.header[position] for position in positions]
    if not names:
        raise table.error(table.header_line, "no column under this header holds prices.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise table.error(table.header_line, f"several columns are named {repeated[0]!r}. Name each for its asset.")
    return positions


def _holds_prices(table: Table, position: int) -> bool:
    cells = [cell for cell in table.cells(position) if not is_missing(cell)]
    if 2 * sum(map(is_number, cells[:100])) <= len(cells[:100]):
        return False
    steps = np.diff(table.numbers(position).values)
    return max(np.sum(steps == 1), np.sum(steps == -1)) <= 0.9 * len(steps)  # Otherwise it numbers the rows.


def _by_day(
    table: Table, dates: NDArray[np.datetime64], values: NDArray[np.float64], lines: NDArray[np.int64]
) -> tuple[NDArray[np.datetime64], NDArray[np.float64], NDArray[np.int64]]:
    """One row for each day, oldest first, merged from the rows that share the day."""
    days, first, day_of_row = np.unique(dates, return_index=True, return_inverse=True)
    merged = np.full((len(days), values.shape[1]), np.nan)
    np.fmax.at(merged, day_of_row, values)
    if (conflicts := np.flatnonzero((values < merged[day_of_row]).any(axis=1))).size:
        row = conflicts[0]
        raise table.error(lines[row], f"another line has different closes for {dates[row]}. Keep one of them.")
    return days, merged, lines[first]
