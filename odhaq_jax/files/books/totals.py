"""Rows of totals and subtotals, which are not trades. A row in doubt stays, so that it is reported and not lost."""

import dataclasses
import math
import re

import numpy as np

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.wording import parse_wording
from odhaq_jax.files.tables.cells import NO_RESULT, Cell, is_missing
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.table import Table

_TOTAL = re.compile(r"\b((sub|sous)?totals?|sum|(zwischen)?summe|gesamt\w*|ergebnis)\b|^net\b", re.IGNORECASE)


def without_totals(table: Table, layout: Layout) -> Table:
    totals = _find_totals(table, layout)
    if not totals:
        return table
    kept = [row for row in range(len(table)) if row not in totals]
    if not kept:
        raise table.error(table.header_line, "there are only totals under the header")
    problems = {new: table.problems[old] for new, old in enumerate(kept) if old in table.problems}
    return dataclasses.replace(
        table, rows=[table.rows[row] for row in kept], lines=table.lines[kept], problems=problems
    )


def _find_totals(table: Table, layout: Layout) -> set[int]:
    suspects, naming = set(range(len(table))), layout.of("id", "assets")
    for column in layout.of("payoff", "right", "maturity", "expiry", "strike"):
        cells = table.cells(column)
        vacant = {cell for cell in {cells[row] for row in suspects} if is_missing(cell) or _is_label(cell)}
        suspects = {row for row in suspects if cells[row] in vacant}

    totals, unlabelled = set(), []
    for row in sorted(suspects):
        held = {at: cell for at, cell in enumerate(table.rows[row]) if not is_missing(cell)}
        if any(map(_is_label, held.values())):
            totals.add(row)
        elif all(at not in naming and (is_number(cell) or cell == NO_RESULT) for at, cell in held.items()):
            unlabelled.append(row)
    quantity = layout.first("quantity")
    if not unlabelled or quantity is None:
        return totals.union(unlabelled)
    return totals | _sums_of(table, quantity, layout.first("side"), unlabelled, suspects)


def _sums_of(table: Table, column: int, side: int | None, candidates: list[int], others: set[int]) -> set[int]:
    """The candidates whose quantity is the sum of all the trades above, or of those since the last subtotal."""
    quantities, cells = table.numbers(column).values.tolist(), table.cells(column)
    sides = [""] * len(table) if side is None else table.text(side)
    found, wanted = set(), set(candidates)
    whole, part = np.zeros(3), np.zeros(3)  # As written, gross, and net of the side.
    for row, quantity in enumerate(quantities):
        if row in others:
            is_sum = np.isclose(quantity, [whole, part], rtol=1e-9).any()
            if row in wanted and (is_sum or is_missing(cells[row]) or cells[row] == NO_RESULT):
                found.add(row)
            part = np.zeros(3)
        elif not math.isnan(quantity):
            is_short = (parse_wording(sides[row]) or {}).get("side") == "short"
            amounts = (quantity, abs(quantity), -abs(quantity) if is_short else quantity)
            whole, part = whole + amounts, part + amounts
    return found


def _is_label(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.search(cell))
