"""A table found in a file, and its columns as text, numbers or dates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.spelling import Spelling, settle_with
from odhaq_jax.files.tables.cells import Cell, Row, Sheet, as_text, is_missing
from odhaq_jax.files.tables.dates import likely_orders, parse_date, serial_from_1904
from odhaq_jax.files.tables.numerals import decimal_votes, depends_on_mark, parse_number

T = TypeVar("T")


class Parsed(NamedTuple):
    """A column's values, NaN or NaT where there is none, and by row index the reason for each unreadable cell."""

    values: NDArray[Any]
    problems: dict[int, str]


class Dropped(NamedTuple):
    """Something that a reader left out. `reason` is one of a few fixed phrases, fit for counting."""

    line: int
    reason: str
    detail: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    """The rows under a header. Methods take a column by its field or by its position.

    Attributes:
        name: The file's name, for messages.
        header: The column names as written.
        header_line: The header's line in the file, counted from 1.
        units: For each column, what a row of units under the header says.
        fields: For each column, the caller's name for it, or None.
        rows: The data, each row as wide as the header.
        lines: Each row's line in the file.
        problems: By row index, the reason why a whole row cannot be trusted.
        titles: The rows above the header.
        footers: The totals and notes under the data.
        other_sheets: The rest of the workbook.
        breaks: The line and the text of each caption taken out of the rows. A repeat of the header has no text.
        named_fields: The fields whose column the user has named.
    """

    name: str
    header: Row
    header_line: int
    units: Row
    fields: Sequence[str | None]
    rows: Sequence[Row]
    lines: NDArray[np.int64]
    problems: Mapping[int, str]
    titles: Sheet
    footers: Sequence[Row]
    other_sheets: Sequence[Sheet]
    separator: str | None
    spelling: Spelling
    breaks: Sequence[tuple[int, str]] = ()
    named_fields: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, field: str) -> bool:
        return field in self.fields

    def subset(self, rows: NDArray[np.int64]) -> "Table":
        """The table of these rows, which are distinct and in order."""
        if len(rows) == len(self):
            return self
        cells, problems = [self.rows[row] for row in rows.tolist()], renumbered(self.problems, rows)
        return replace(self, rows=cells, lines=self.lines[rows], problems=problems)

    def with_cells(self, position: int, cells: Row) -> "Table":
        """This table with other cells in one column."""
        rows = [(*row[:position], cell, *row[position + 1 :]) for row, cell in zip(self.rows, cells, strict=True)]
        return replace(self, rows=rows)

    def with_column(self, name: str, cells: Row) -> "Table":
        """This table with one more column, at its right."""
        wider = replace(self, header=(*self.header, name), units=(*self.units, ""), fields=(*self.fields, None))
        return wider.with_cells(len(self.header), cells)

    def positions(self, field: str) -> list[int]:
        return [position for position, found in enumerate(self.fields) if found == field]

    def position(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        positions = self.positions(column)
        if len(positions) == 1:
            return positions[0]
        names = ", ".join(repr(self.header[position]) for position in positions or range(len(self.header)))
        problem = f"several columns could be the {column}:" if positions else f"no {column} column among"
        raise self.error(self.header_line, f"{problem} {names}. {settle_with('columns', f'{column}=NAME')}")

    def label(self, column: str | int) -> str:
        """The column's name as written, with its unit."""
        position = self.position(column)
        return f"{as_text(self.header[position])} {self.units[position]}".strip() or f"column {position + 1}"

    def cells(self, column: str | int) -> list[Cell]:
        position = self.position(column)
        return [row[position] for row in self.rows]

    def text(self, column: str | int) -> list[str]:
        return [as_text(cell) for cell in self.cells(column)]

    def numbers(self, column: str | int) -> Parsed:
        return self.parse_numbers(self.cells(column), self.lines, self.label(column))

    def dates(self, column: str | int) -> Parsed:
        return self.parse_dates(self.cells(column), self.lines, self.label(column))

    def parse_numbers(self, cells: Row, lines: Sequence[int] | NDArray[np.int64], label: str) -> Parsed:
        """Any cells of this file as floats. The decimal mark is inferred from them, or else from the whole file."""
        distinct = dict.fromkeys(cells)
        mark = self.spelling.decimal
        if mark is None:
            votes = decimal_votes(distinct)
            mark = max(".,", key=votes.__getitem__)
            if votes["."] == votes[","] and (votes or any(map(depends_on_mark, distinct))):
                doubtful = next(filter(depends_on_mark, distinct), None)
                if doubtful and not self.decimal_mark:
                    readings = " or ".join(f"{parse_number(doubtful, mark):g}" for mark in ".,")
                    raise self.error(
                        lines[cells.index(doubtful)],
                        f"{label} {doubtful!r} could be {readings}. " + settle_with("decimal", "'.'", "','"),
                    )
                mark = self.decimal_mark or "."
        return _parse(cells, lambda cell: parse_number(cell, mark), "float64", label, "a number")

    def parse_dates(self, cells: Row, lines: Sequence[int] | NDArray[np.int64], label: str) -> Parsed:
        """Any cells of this file as days. The order of day and month is inferred from them, or else from the file."""
        if self.titles.from_1904:
            cells = [serial_from_1904(cell) for cell in cells]
        distinct = dict.fromkeys(cells)
        orders = [self.spelling.date_order] if self.spelling.date_order else likely_orders(distinct)
        if len(orders) > 1 and any(len(_readings(cell, orders)) > 1 for cell in distinct):
            orders = [order for order in orders if order in self._date_orders] or orders
            for cell in distinct:
                if len(readings := _readings(cell, orders)) > 1:
                    raise self.error(
                        lines[cells.index(cell)],
                        f"{label} {cell!r} could be {' or '.join(readings)}. {settle_with('date_order', *orders)}",
                    )
        return _parse(cells, lambda cell: parse_date(cell, orders[0]), "datetime64[D]", label, "a date")

    def error(self, line: int | np.integer, message: str) -> ValueError:
        return ValueError(f"{self.name}, line {line}: {message}")

    @cached_property
    def decimal_mark(self) -> str | None:
        """The decimal mark of the file as a whole, or None if nothing in it tells."""
        if self.spelling.decimal:
            return self.spelling.decimal
        votes = decimal_votes(self._distinct_cells)
        for mark, other in (".,", ",."):
            if votes[mark] > 4 * votes[other]:  # A few stray cells do not change the answer.
                return mark
        # Locales with a decimal comma do not separate cells with commas.
        return "." if self.separator == "," and not votes else None

    @cached_property
    def _date_orders(self) -> list[str]:
        return likely_orders(self._distinct_cells)

    @property
    def _distinct_cells(self) -> set[Cell]:
        return set(self.header).union(*self.rows)


def renumbered(by_row: Mapping[int, T], rows: NDArray[np.int64]) -> dict[int, T]:
    """The entries of some rows, by their index among those rows."""
    return {new: by_row[old] for new, old in enumerate(rows.tolist()) if old in by_row}


def _readings(cell: Cell, orders: Sequence[str]) -> list[str]:
    return sorted({str(date) for order in orders if (date := parse_date(cell, order))})


def _parse(cells: Row, parse: Callable[[Cell], Any], dtype: str, label: str, kind: str) -> Parsed:
    values = {cell: parse(cell) for cell in set(cells)}
    bad = {cell for cell, value in values.items() if value is None and not is_missing(cell)}
    problems = {row: f"{label} {as_text(cell)!r} is not {kind}" for row, cell in enumerate(cells) if cell in bad}
    # NumPy converts a date slowly, so each distinct one is converted once.
    index = {cell: at for at, cell in enumerate(values)}
    return Parsed(np.array(list(values.values()), dtype=dtype)[[index[cell] for cell in cells]], problems)
