"""Find the columns of a file of closes: which hold each asset's prices, and which hold their dates."""

import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Cell, Row, as_text, filled, is_missing, listed, name_key
from odhaq_jax.files.tables.dates import is_written_date
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.reader import Vocabulary, read_table
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.files.tables.table import Table

_SYNONYMS = {
    "date": listed("dates, day, time, datetime, timestamp, trade date, datum, fecha"),
    "row": listed("rownames, row number, obs, observation, unnamed 0"),
    "asset": listed("ticker, tickers, symbol, symbols, name"),
    "close": listed("closing price, close price, last, last price, close/last, px last, price"),
    "adjusted_close": listed("adj close, adjusted, close adj, close adjusted, adj close price, adjusted close price"),
}
_CLOSE_FIELDS = ("adjusted_close", "close")  # In order of preference.
# LOW and OPEN are tickers too, so these words count as fields only in a header that also names a close.
_OTHER_FIELDS = {"open", "high", "low", "volume"}
_NUMBERING = re.compile(r"^\d+[a-z]?[.)] *(?=[^\W\d]{3})")  # As in "4. close".
_WORD_BREAK = re.compile(r"[ _.:|/-]+|', '")
_BLANK = re.compile(r"Unnamed: \d+.*")  # What pandas calls an empty cell of a header.
_SAMPLE_ROWS = 100


class CloseColumn(NamedTuple):
    """The positions of a column of closes and of its dates. `asset` is a name, or the position of a column of names."""

    closes: int
    dates: int | None
    asset: str | int
    is_adjusted: bool


class _Heading(NamedTuple):
    asset: str
    field: str | None


def find_closes(
    source: Source, sheet: str | int | None, columns: Mapping[str, str] | None, as_traded: bool = False, **spelling: Any
) -> tuple[Table, list[CloseColumn]]:
    """The table without the rows of its header, and its columns of closes: adjusted ones first, unless `as_traded`."""
    vocabulary = Vocabulary(_SYNONYMS, columns)
    table = read_table(
        source, _SYNONYMS, sheet=sheet, columns=columns, header_score=lambda row: _score(row, vocabulary), **spelling
    )
    table, levels = _header_levels(table, vocabulary)
    headings = _headings(table, levels, vocabulary)
    dates = _date_columns(table, headings, vocabulary)
    others = [position for position in range(len(headings)) if position not in dates]
    names = [position for position in others if headings[position] == ("", "asset")]
    closes = _close_columns(
        table, headings, [position for position in others if position not in names], names, as_traded
    )

    found = []
    for position, own_dates in zip(closes, _dates_of(table, headings, closes, dates), strict=True):
        name = headings[position].asset or as_text(table.header[position])
        is_long = names and not headings[position].asset
        asset = _beside(position, closes, names) if is_long else name
        found.append(CloseColumn(position, own_dates, asset, headings[position].field == "adjusted_close"))
    assets = [column.asset for column in found]
    if repeated := [asset for asset in assets if assets.count(asset) > 1]:
        if isinstance(repeated[0], int):
            choices = " and ".join(repr(table.header[position]) for position in closes)
            problem = f"several columns could be the close: {choices}. {settle_with('columns', 'close=NAME')}"
        else:
            problem = f"several columns are named {repeated[0]!r}. Name each for its asset."
        raise table.error(table.header_line, problem)
    return table, found


def _field(name: Cell, vocabulary: Vocabulary) -> str | None:
    return vocabulary.field(name) or vocabulary.field(_NUMBERING.sub("", as_text(name)))


def _score(row: Row, vocabulary: Vocabulary) -> float:
    """Assets can have any name, so the header is the widest row without numbers, or one that names the date."""
    cells = [cell for cell in row if not is_missing(cell)]
    if len(cells) < 2 or any(map(is_written_date, cells)):
        return 0
    return len(cells) if "date" in vocabulary.fields(cells) or not any(map(is_number, cells)) else 0


def _header_levels(table: Table, vocabulary: Vocabulary) -> tuple[Table, list[Row]]:
    """The rows that may be levels of the header, from the top, and the table without any that it took for data."""
    has_dates = any(map(is_written_date, itertools.chain(*table.rows[:_SAMPLE_ROWS])))
    has_fields = any(_field(cell, vocabulary) in _CLOSE_FIELDS for cell in table.header[1:])

    def is_level(row: Row) -> bool:
        if any(map(is_written_date, row)):
            return False
        if any(map(is_number, row)):  # Under a row of fields, a row with no date holds tickers such as 7203.
            is_text = table.separator is None and all(isinstance(cell, str) for cell in row)
            return has_dates and has_fields and (_field(row[0], vocabulary) == "asset" or (row[0] == "" and is_text))
        return len(filled(row)) > 1 or _field(filled(row)[0], vocabulary) == "date"

    below = list(itertools.takewhile(is_level, table.rows[:2]))
    width = len(table.header)
    above = [(*row, *[""] * width)[:width] for row in table.titles.rows[-1:]]
    return table.subset(np.arange(len(below), len(table))), [*above, table.header, *below]


def _headings(table: Table, levels: list[Row], vocabulary: Vocabulary) -> list[_Heading]:
    """The asset and the field that the header gives each column. Either may be missing."""
    texts = [[_BLANK.sub("", as_text(cell)) for cell in level] for level in levels]
    # The first cell of a level may be the level's own name, which is "Price" in downloads from Yahoo.
    for fields in texts:
        if any(_field(text, vocabulary) in _CLOSE_FIELDS for text in fields[1:]):
            others = [level for level in texts if level is not fields and filled(level[1:])]
            for assets in reversed(others):
                if headings := _two_level_headings(fields, assets, fields is texts[0], vocabulary):
                    return headings

    names = [as_text(cell) for cell in table.header]
    split = [_split_name(name, vocabulary) for name in names]
    counts = [heading.asset for heading in split if heading.asset and heading.field]
    # "ELM Close" is an asset's whole name, unless ELM has another column too.
    if len(set(counts)) < len(counts) and any(heading.asset and heading.field in _CLOSE_FIELDS for heading in split):
        return split
    return [_Heading("", field) if (field := _field(name, vocabulary)) else _Heading(name, None) for name in names]


def _two_level_headings(
    fields: list[str], assets: list[str], fields_on_top: bool, vocabulary: Vocabulary
) -> list[_Heading] | None:
    """The headings if one level has the fields and the other names several assets, and otherwise None."""
    fields, assets = (_spread(fields), assets) if fields_on_top else (fields, _spread(assets))
    headings = [
        _Heading(asset, _field(field, vocabulary) or "other") for asset, field in zip(assets, fields, strict=True)
    ]
    if _field(assets[0], vocabulary) == "asset":  # The names of the levels stand over the column of dates.
        headings[0] = _Heading("", "date")
    with_closes = {heading.asset for heading in headings[1:] if heading.field in _CLOSE_FIELDS and heading.asset}
    is_long = any(heading.field == "asset" for heading in headings[1:])
    return headings if len(with_closes) > 1 and not is_long else None


def _spread(level: list[str]) -> list[str]:
    """A name that is merged over several columns is stored only in the first. Copy it to the others."""
    spread = level[:1]
    for text in level[1:]:
        spread.append(text or spread[-1])
    return spread


def _split_name(name: str, vocabulary: Vocabulary) -> _Heading:
    """The two parts of a name such as "ELM Adj Close", "Close_ELM" or "('Close', 'ELM')"."""
    if field := _field(name, vocabulary):
        return _Heading("", field)
    name = name.strip("()'")
    parts = [(name[: gap.start()], name[gap.end() :]) for gap in _WORD_BREAK.finditer(name)]
    parts = sorted(parts + [(right, left) for left, right in parts], key=lambda pair: -len(pair[1]))
    for asset, word in parts:
        if field := _field(word, vocabulary):
            return _Heading(asset, field)
    return next(
        (_Heading(asset, "other") for asset, word in parts if name_key(word) in _OTHER_FIELDS), _Heading(name, None)
    )


def _sample(table: Table, position: int) -> list[Cell]:
    return list(itertools.islice((row[position] for row in table.rows if not is_missing(row[position])), _SAMPLE_ROWS))


def _date_columns(table: Table, headings: list[_Heading], vocabulary: Vocabulary) -> list[int]:
    written, named, nameless = [], [], []
    for position, heading in enumerate(headings):
        sample, name = _sample(table, position), _BLANK.sub("", as_text(table.header[position]))
        is_named = heading.field == "date" or _split_name(name, vocabulary).field == "date"
        if 2 * sum(map(is_written_date, sample)) > len(sample):
            written.append(position)
        # Serial days look like prices, so they count only under a date's name or under no name.
        elif is_named or not name:
            days = table.dates(position).values
            days = days[~np.isnat(days)]
            if 2 * len(days) <= sum(not is_missing(cell) for cell in table.cells(position)):
                continue
            if is_named:
                named.append(position)
            elif position == 0 or np.all(days[1:] > days[:-1]) or np.all(days[1:] < days[:-1]):
                nameless.append(position)
    return sorted(written + named + ([] if written else nameless))


def _close_columns(
    table: Table, headings: list[_Heading], candidates: list[int], names: list[int], as_traded: bool
) -> list[int]:
    """The best close of each asset if the header names fields, and otherwise every column of prices."""
    best: dict[str, list[int]] = {}
    for field in _CLOSE_FIELDS if as_traded else reversed(_CLOSE_FIELDS):
        found = [at for at in candidates if headings[at].field == field and any(map(is_number, _sample(table, at)))]
        for asset in {headings[position].asset for position in found}:
            best[asset] = [position for position in found if headings[position].asset == asset]
    if best:
        return sorted(itertools.chain(*best.values()))
    if any(len(set(table.cells(position))) > 1 for position in names):
        raise table.error(
            table.header_line,
            f"{table.label(names[0])!r} names each row's asset, but no column is named as the close. "
            + settle_with("columns", "close=NAME"),
        )
    prices = [at for at in candidates if headings[at].asset and not headings[at].field and _holds_prices(table, at)]
    if not prices:
        raise table.error(table.header_line, "no column under this header holds prices.")
    return prices


def _holds_prices(table: Table, position: int) -> bool:
    sample = _sample(table, position)
    if 2 * sum(map(is_number, sample)) <= len(sample):
        return False
    steps = np.diff(table.numbers(position).values)
    return max(np.sum(steps == 1), np.sum(steps == -1)) <= 0.9 * len(steps)  # Otherwise it numbers the rows.


def _dates_of(table: Table, headings: list[_Heading], closes: list[int], dates: list[int]) -> list[int | None]:
    """For each column of closes, the column of dates that is named for its asset or stands beside it."""
    if not dates:
        return [None] * len(closes)
    named = {_split_name(as_text(table.header[at]), Vocabulary(_SYNONYMS)).asset: at for at in dates}
    named |= {headings[at].asset: at for at in dates}
    if len(dates) > 1 and all(headings[at].asset and headings[at].asset in named for at in closes):
        return [named[headings[position].asset] for position in closes]
    found = [_beside(position, closes, dates) for position in closes]
    first = table.cells(dates[0])
    is_apart = dates[-1] < closes[0] or closes[-1] < dates[0]
    if is_apart and len(closes) == len(dates) and any(table.cells(at) != first for at in dates):
        raise table.error(
            table.header_line,
            "there is a column of dates for each asset, but nothing says which is whose. Put each beside its "
            "closes, or name it for its asset, as in 'ELM Date'.",
        )
    return list(found)


def _beside(position: int, closes: list[int], others: list[int]) -> int:
    """The one of `others` that belongs to a column of closes. It is on the left, unless the closes come first."""
    if others[0] > closes[0]:
        return next((other for other in others if other > position), others[-1])
    nearest = max(other for other in others if other < position)
    start = max((close for close in closes if close < nearest), default=-1)
    return min(other for other in others if other > start)  # Of several in a row, the first counts.
