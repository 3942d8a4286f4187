"""Captions between the rows of a quote file: they give the expiry or side of what follows, or start a new table."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.columns import QUOTE_NAMES, grid_axis, sides_named
from odhaq_jax.files.quotes.context import DATE_LABEL, EXPIRY_LABEL
from odhaq_jax.files.quotes.expiries import MONTH_OF_YEAR, is_abbreviated
from odhaq_jax.files.quotes.moments import TIME_OF_DAY
from odhaq_jax.files.quotes.symbols import decode_symbol, symbol_columns
from odhaq_jax.files.tables.cells import Cell, Row, as_text, is_missing
from odhaq_jax.files.tables.dates import MONTH, dates_in
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.reader import Vocabulary, bare_key
from odhaq_jax.files.tables.table import Table

_MOST_CAPTION_CELLS = 3
_STRIKE_GAP = 2.0  # Tables on one underlying have strikes that overlap, or nearly.
# As in Bloomberg's "17-Apr-26 (92d); CSize 100; R 4.26; IFwd 358.17". Each has its pattern and its unit.
_FIGURES = {
    "time": (re.compile(r"\((\d+) ?d(?:ays)?\)", re.I), "d"),
    "rate": (re.compile(r"; R (-?\d*[.,]?\d+)", re.I), "%"),
    "forward": (re.compile(r"\bI?Fwd:? (\d[\d.,]*\d)", re.I), ""),
}
# Words that say which part of one chain follows, and so name no other underlying.
_PLAIN_WORD = re.compile(
    rf"{MONTH}|(call|put|option|chain|quote|price|contract|strike|table|page|day|week|month|year|leap)s?|"
    r"expir\w*|maturit\w*|(dai|week|month|quarter)ly|weeklys|(mon|tue|wed|thu|fri|sat|sun)(\w*day)?|cont(inued)?|"
    r"series|standard|date[d]?|term|near|next|far|front|back|short|long|in|out|at|as|of|on|to|for|and|the|money|"
    r"[aio]tm|[ap]m|dte|csize|i?fwd|idiv|ibrw|ff|\w"
)


def with_sections_as_columns(table: Table, vocabulary: Vocabulary, notes: list[str]) -> Table:
    """Copy what each caption says into the rows under it, unless the table has its own column for that."""
    if any(_heads_quotes(row, vocabulary) for row in table.titles.rows[:-1]):
        notes.append(f"Only the table from line {table.header_line} is read, and not the one above it.")
    captions = _captions(table, vocabulary)
    last = next((row for row in reversed(range(len(table))) if row not in captions), 0)
    facts = {row: _facts(text) for row, text in captions.items() if row < last and not grid_axis(table.header)}
    opening = {field: cell for row in table.titles.rows for field, cell in _facts(_joined(row)).items()}
    used = {row for row, text in captions.items() if not text}
    # Where the rows give their own expiries, a date in a caption is more likely a time stamp.
    has_expiries = "time" in table or (symbol_columns(table) and not any("time" in found for found in facts.values()))
    for field in ("expiry", "date", "side", *_FIGURES):
        starts = [row for row, found in facts.items() if field in found]
        if starts and not (field == "expiry" and has_expiries):
            values = [opening.get(field, ""), *(facts[row][field] for row in starts)]
            cells = [values[section] for section in np.searchsorted(starts, np.arange(len(table)), "right")]
            if (changed := _with_column(table, field, cells)) is not table:
                table, used = changed, used | set(starts)
    spent = [(int(table.lines[row]), captions[row]) for row in used]
    table = dataclasses.replace(table, breaks=sorted([*table.breaks, *spent]))
    return table.subset(np.setdiff1d(np.arange(len(table)), list(used)))


def check_one_underlying(table: Table, lines: NDArray[np.int64], strike: NDArray[np.float64]) -> None:
    """Refuse a second table that may be on another asset. `lines` and `strike` are those of the usable quotes."""
    quoted = set(lines.tolist())
    captions = [
        (line, _joined(row))
        for line, row in zip(table.lines.tolist(), table.rows, strict=True)
        if line not in quoted and _is_caption(row)
    ]
    breaks = sorted(found for found in (*table.breaks, *captions) if lines.min() < found[0] < lines.max())
    known = set(_words(" ".join([table.name, *map(_joined, (*table.titles.rows, table.header))])))
    known.update(word for line, text in (*table.breaks, *captions) if line < lines.min() for word in _words(text))
    parts = np.searchsorted(lines, [line for line, _ in breaks])
    for start in np.unique(parts):
        found = [each for each, part in zip(breaks, parts, strict=True) if part == start]
        caption = " ".join(text for _, text in found if text)
        is_new = any(word not in known and not _PLAIN_WORD.fullmatch(word) for word in _words(caption))
        has_header = any(not text for _, text in found)
        above, below = strike[:start], strike[start : min(parts[parts > start], default=len(strike))]
        is_apart = below.min() > _STRIKE_GAP * above.max() or above.min() > _STRIKE_GAP * below.max()
        is_section = not has_header and any(_facts(text) for _, text in found)
        if (is_new and has_header) or (is_apart and not is_section):
            raise table.error(
                found[0][0],
                f"a second table starts here{caption and f', under {caption!r}'}, and may be on another underlying. "
                "Give each table its own file, or name the asset of every row in a column headed Asset.",
            )


def _captions(table: Table, vocabulary: Vocabulary) -> dict[int, str]:
    """The text of each row that holds words and no quote. A repeat of the header has the text ""."""
    rows: Sequence[int] = range(len(table))
    symbols = symbol_columns(table)
    for position, field in enumerate(table.fields):
        if position in symbols or str(field).rpartition("_")[2] in (*QUOTE_NAMES, "strike"):
            is_data = decode_symbol if position in symbols else is_number
            words = {cell for cell in {table.rows[row][position] for row in rows} if not is_data(cell)}
            rows = [row for row in rows if table.rows[row][position] in words]
    headers = [row for row in rows if _heads_quotes(table.rows[row], vocabulary)]
    for row in headers:
        if list(map(vocabulary.field, table.rows[row])) != table.fields:
            raise table.error(
                table.lines[row], "a second table starts here, with other columns. Give each table its own file."
            )
    return {row: _joined(table.rows[row]) for row in rows if _is_caption(table.rows[row])} | dict.fromkeys(headers, "")


def _heads_quotes(row: Row, vocabulary: Vocabulary) -> bool:
    fields = vocabulary.fields(row)
    return "strike" in fields and any(field.rpartition("_")[2] in QUOTE_NAMES for field in fields)


def _is_caption(row: Row) -> bool:
    cells = [cell for cell in dict.fromkeys(row) if not is_missing(cell)]
    return 0 < len(cells) <= _MOST_CAPTION_CELLS and not any(map(is_number, cells))


def _joined(row: Row) -> str:
    return ", ".join(as_text(cell) for cell in dict.fromkeys(row) if not is_missing(cell))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text.casefold())


def _facts(caption: str) -> dict[str, Cell]:
    facts: dict[str, Cell] = {}
    rest = caption
    for date in dates_in(caption) or MONTH_OF_YEAR.findall(caption):
        label, _, rest = rest.partition(date)
        is_day = DATE_LABEL.search(label.strip(" ,;")) and not EXPIRY_LABEL.search(label)
        time = TIME_OF_DAY.match(rest.lstrip(" ,T@").removeprefix("at "))
        facts.setdefault("date" if is_day else "expiry", f"{date} {time[0]}" if time else date)
    if "expiry" in facts:
        facts |= {
            field: hit[1] + unit for field, (pattern, unit) in _FIGURES.items() if (hit := pattern.search(caption))
        }
    if len(sides := sides_named(caption)) == 1:
        facts["side"] = "call" if sides[0] else "put"
    return facts


def _is_side_by_side(table: Table) -> bool:
    names = [bare_key(name) for name, field in zip(table.header, table.fields, strict=True) if field in QUOTE_NAMES]
    return len(set(names)) < len(names) or any(str(field).startswith(("call_", "put_")) for field in table.fields)


def _with_column(table: Table, field: str, cells: list[Cell]) -> Table:
    if field == "side" and _is_side_by_side(table):
        return table
    if field not in table:
        return dataclasses.replace(
            table,
            header=(*table.header, field),
            units=(*table.units, ""),
            fields=[*table.fields, field],
            rows=[(*row, cell) for row, cell in zip(table.rows, cells, strict=True)],
        )
    at = table.positions(field)[0]
    gaps = {cell for cell in set(table.cells(at)) if is_missing(cell) or is_abbreviated(cell)}
    if field != "expiry" or not gaps:
        return table
    rows = [
        (*row[:at], cell, *row[at + 1 :]) if cell and row[at] in gaps else row
        for row, cell in zip(table.rows, cells, strict=True)
    ]
    return dataclasses.replace(table, rows=rows)
