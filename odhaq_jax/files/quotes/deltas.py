"""Recognise volatilities that are quoted by delta, so that they are refused as that.

A delta gives a strike only under the vendor's conventions (spot or forward, with or without the premium), which a
file does not state.
"""

import re

import numpy as np

from odhaq_jax.files.quotes.columns import DELTA_LABEL, grid_axis, is_term
from odhaq_jax.files.quotes.moments import first_cells
from odhaq_jax.files.quotes.symbols import symbol_columns
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Row, as_text, name_key
from odhaq_jax.files.tables.numerals import parse_number
from odhaq_jax.files.tables.table import Table

# "Delta" may also begin a company's name.
_IN_TITLE = re.compile(r"\b(by|vs|versus|per|x|call|put|forward|spot)\W+delta|delta\W*(grid|surface|space|$)", re.I)
_LIKE_DAYS = re.compile(r"\d\d?d")
_ADVICE = "Export the quotes by strike, or by strike over spot."


def check_not_by_delta(table: Table) -> None:
    if symbol_columns(table):
        return
    axis = grid_axis(table.header)
    edges = [position for position in range(len(table.header)) if position not in axis]
    columns = [first_cells(table, position) for position in edges]
    has_strikes = "strike" in table or "moneyness" in table
    if has_strikes and not axis:
        return
    names = " ".join(as_text(table.header[position]) for position in edges).lower()
    is_named = not has_strikes and ("delta" in names or "δ" in names)
    is_titled = bool(axis) and any(_IN_TITLE.search(as_text(cell)) for row in table.titles.rows for cell in row)
    # 25D is a tenor too, unless it stands beside ATM or the other edge already gives the tenors.
    has_two_term_edges = sum(sum(map(is_term, cells)) > 1 for cells in (table.header, *columns[:1])) == 2
    is_labelled = any(_has_deltas(cells, has_two_term_edges) for cells in (table.header, *columns))
    if is_named or is_labelled or (is_titled and not has_strikes):
        raise table.error(table.header_line, f"these quotes are by delta, which is not supported. {_ADVICE}")


def check_not_bare_deltas(table: Table, line: int, cells: Row, spot: float | None) -> None:
    """Refuse an edge of a grid such as 10, 25, 50, 75, 90, which has the shape of deltas though nothing says so."""
    numbers = [parse_number(cell) or parse_number(cell, ",") for cell in cells]
    values = np.unique([number for number in numbers if number])
    if len(values) < 3:
        return
    whole = 1 if values[-1] < 1 else 100
    may_be_strikes = np.allclose(np.diff(values, 2), 0) and (spot is None or values[0] < spot < values[-1])
    if np.allclose(values + values[::-1], whole) and values[0] <= whole / 4 and not may_be_strikes:
        raise table.error(
            line,
            f"{as_text(cells[0])!r} to {as_text(cells[-1])!r} look like deltas, and a grid by delta is not supported. "
            f"{_ADVICE} If these are strikes: {settle_with('strike_unit', 'absolute')}",
        )


def _has_deltas(cells: Row, days_are_deltas: bool) -> bool:
    keys = [name_key(cell) for cell in cells]
    days_are_deltas = days_are_deltas or "atm" in keys
    return sum(bool(DELTA_LABEL.fullmatch(key) or (days_are_deltas and _LIKE_DAYS.fullmatch(key))) for key in keys) > 1
