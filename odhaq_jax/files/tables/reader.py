"""Find the table in a file: its sheet, its header, and which rows under the header are data."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from odhaq_jax.files.spelling import Spelling, settle_with, suggest
from odhaq_jax.files.tables.cells import (
    HEADER_DEPTH,
    Cell,
    HeaderScore,
    Row,
    Sheet,
    as_text,
    filled,
    is_missing,
    name_key,
)
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.sheets import Source, read_sheets, source_name
from odhaq_jax.files.tables.table import Table

_TRAILING_UNIT = re.compile(r"[(\[][^(\[]*[)\]]$|\.\d$")  # pandas tells repeated names apart as Bid and Bid.1.
_UNIT = re.compile(r"[(\[].*[)\]]|[%$€£¥]|units?|usd|eur|gbp|chf|jpy|inr|p(oin)?ts|days|months|years|date|[ymd/.-]{8,}")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt|average|mean|count", re.IGNORECASE)
_NOTE = re.compile(r"#|```|\*|©|(source|notes?|disclaimer|copyright|generated|exported|end of)\b", re.IGNORECASE)


def bare_key(name: Cell) -> str:
    return name_key(_TRAILING_UNIT.sub("", as_text(name)))


class Vocabulary:
    """Tells which field a column name stands for, whatever its case, spacing, punctuation or bracketed unit."""

    def __init__(self, synonyms: Mapping[str, Iterable[str]], columns: Mapping[str, str] | None = None) -> None:
        columns = columns or {}
        for field in columns:
            if field not in synonyms:
                raise ValueError(f"columns: unknown field {field!r}. {suggest(field, list(synonyms))}")
        # A column that the user names is the only candidate for its field.
        self._fields = {
            name_key(name): field
            for field, names in synonyms.items()
            if field not in columns
            for name in (field, *names)
        } | {name_key(name): field for field, name in columns.items()}

    def field(self, name: Cell) -> str | None:
        return self._fields.get(name_key(name)) or self._fields.get(bare_key(name))

    def fields(self, row: Row) -> set[str]:
        return {field for cell in row if (field := self.field(cell))}

    def score(self, row: Row) -> float:
        return len(self.fields(row))


def read_table(
    source: Source,
    synonyms: Mapping[str, Iterable[str]],
    *,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    header_score: HeaderScore | None = None,
    **spelling: str | None,
) -> Table:
    """Read the table in a delimited text file, an xlsx workbook, a Parquet file or a data frame.

    Args:
        source: A path or a pandas DataFrame.
        synonyms: For each field that the caller knows, the other names that its column may have.
        sheet: A sheet's name, or its number from 1. By default, the visible sheet with the best header.
        columns: The user's own column name for any field.
        header_score: How much a row looks like the header, 0 for not at all. By default, the number of fields named.
        **spelling: `encoding`, `separator`, `decimal`, `date_order` and `short_rows`; see `Spelling`.

    Raises:
        ValueError: If the file holds no such table, is too large, or is ambiguous.
    """
    name, given, vocabulary = source_name(source), Spelling(**spelling), Vocabulary(synonyms, columns)
    # The separator, the sheet and the header are all chosen by scoring the same rows.
    scored = functools.cache(header_score or vocabulary.score)

    def score(row: Row) -> float:
        return scored(tuple(row))

    sheets = read_sheets(source, given, score)
    chosen = _best_sheet(name, sheets, score) if sheet is None else _named_sheet(name, sheets, sheet)
    merit, start = _find_header(chosen, score)
    if not merit:
        widest = max(chosen.rows[:HEADER_DEPTH], key=lambda row: len(filled(row)), default=())
        raise ValueError(
            f"{name}: found no header with the columns needed; the fullest row is {_preview(widest)}. "
            f"{settle_with('columns', 'FIELD=NAME')} The fields are {', '.join(synonyms)}."
        )

    for note in (
        *chosen.notes,
        *["it is hidden, but no visible sheet has such a table."] * (chosen.hidden and not sheet),
    ):
        warnings.warn(f"{name}, sheet {chosen.name!r}: {note}", stacklevel=2)

    header, rows, lines = chosen.rows[start], chosen.rows[start + 1 :], chosen.lines[start + 1 :]
    if chosen.separator is None:  # A workbook stores no empty cells at the end of a row.
        header = _fit(header, max(map(len, chosen.rows[start:])))
    fields = [vocabulary.field(cell) for cell in header]
    for field, wanted in (columns or {}).items():
        if field not in fields:
            raise ValueError(f"{name} has no column {wanted!r}. {suggest(wanted, list(map(as_text, filled(header))))}")

    # A name that is merged over two rows shows in both.
    under = ["" if cell in header[at : at + 1] else cell for at, cell in enumerate(rows[0])] if rows else []
    has_units = bool(rows) and _is_units(under)
    end = _end_of_data(header, rows, lines)
    kept = [index for index in range(has_units, end) if rows[index] != header]
    if not kept:
        raise ValueError(f"{name} has a header on line {chosen.lines[start]} but no rows of data.")
    data, data_lines = [rows[index] for index in kept], [lines[index] for index in kept]
    return Table(
        name=name,
        header=header,
        header_line=chosen.lines[start],
        units=_fit(under if has_units else (), len(header)),
        fields=fields,
        rows=[_fit(row, len(header)) for row in data],
        lines=np.array(data_lines),
        problems=_ragged_rows(name, header, data, data_lines, given.short_rows) if chosen.separator else {},
        titles=dataclasses.replace(chosen, rows=chosen.rows[:start], lines=chosen.lines[:start]),
        footers=rows[end:],
        other_sheets=[other for other in sheets if other is not chosen],
        separator=chosen.separator,
        spelling=given,
        breaks=[(lines[index], "") for index in range(end) if rows[index] == header],
        named_fields=tuple(columns or ()),
    )


def _best_sheet(name: str, sheets: list[Sheet], score: HeaderScore) -> Sheet:
    # One known name may be a label on a cover sheet; two make a table.
    if any(not sheet.hidden and _find_header(sheet, score)[0] > 1 for sheet in sheets):
        sheets = [sheet for sheet in sheets if not sheet.hidden]
    merits = [_find_header(sheet, score)[0] for sheet in sheets]
    best = [sheet for sheet, merit in zip(sheets, merits, strict=True) if merit == max(merits)]
    if len(best) > 1 and max(merits):
        choices = (repr(sheet.name) for sheet in best)
        raise ValueError(f"{name} has such a table on several sheets. {settle_with('sheet', *choices)}")
    return max(best, key=lambda sheet: len(sheet.rows))


def _named_sheet(name: str, sheets: list[Sheet], wanted: str | int) -> Sheet:
    by_name = {sheet.name.strip().casefold(): sheet for sheet in sheets}
    by_number = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    found = (by_number | by_name if isinstance(wanted, str) else by_number).get(str(wanted).strip().casefold())
    if found is None:
        names = ", ".join(f"{number} {sheet.name!r}" for number, sheet in by_number.items())
        raise ValueError(f"{name} has no sheet {wanted!r}; it has {names}.")
    return found


def _find_header(sheet: Sheet, score: HeaderScore) -> tuple[float, int]:
    """The best score and its row: the first such row, or the last of several in a run, as group names go on top."""
    merits = [score(row) for row in sheet.rows[:HEADER_DEPTH]] or [0]
    start = merits.index(best := max(merits))
    while merits[start + 1 : start + 2] == [best]:
        start += 1
    return best, start


def _is_units(row: Row) -> bool:
    cells = [as_text(cell).lower() for cell in row if not is_missing(cell)]
    return not any(map(is_number, cells)) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells)


def _end_of_data(header: Row, rows: Sequence[Row], lines: Sequence[int]) -> int:
    """The index where the footers start. A row in doubt counts as data, so that it is reported and not lost."""
    width = len(filled(header))
    for end in range(len(rows), 0, -1):
        first, *rest = map(as_text, filled(rows[end - 1]))
        follows_gap = end > 1 and lines[end - 1] > lines[end - 2] + 1
        is_total = _TOTAL.fullmatch(first) and all(is_number(cell) or is_missing(cell) for cell in rest)
        is_remark = not rest and (follows_gap or " " in first) and not is_number(first) and width > 1
        is_note = (_NOTE.match(first) or first.endswith(":")) and len(rest) < max(width // 2, min(width - 1, 2))
        if not (is_total or is_remark or is_note):
            return end
    return 0


def _ragged_rows(name: str, header: Row, rows: list[Row], lines: list[int], short_rows: str | None) -> dict[int, str]:
    """Why rows of text do not line up with the header. A missing or extra separator shifts every later cell."""
    width = max(position for position, cell in enumerate(header, 1) if cell != "")
    problems = {}
    for index, row in enumerate(rows):
        if len(row) < width and short_rows != "pad":
            problems[index] = f"{_preview(row)} has {len(row)} of the header's {width} cells"
            if len(row) > 1 and short_rows is None:  # A row of one cell is a caption, and not a row with gaps.
                raise ValueError(
                    f"{name}, line {lines[index]}: {problems[index]}, and which are missing is unclear. "
                    + settle_with("short_rows", "pad if they are the last", "drop to leave such rows out")
                )
        elif any(row[len(header) :]):
            problems[index] = f"{_preview(row)} has {len(row)} cells but the header has {width}"
    return problems


def _fit(row: Row, width: int) -> Row:
    return row if len(row) == width else (*row[:width], *[""] * (width - len(row)))


def _preview(row: Row) -> str:
    text = ", ".join(map(as_text, row))
    return repr(text if len(text) <= 100 else text[:97] + "...")
