"""How many units a row holds: its quantity, in the unit that the header states, times its multiplier."""

import re

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.headings import CURRENCY_WORDS, SCALE_WORDS, parse_heading, words
from odhaq_jax.files.books.unpriced import NOTIONAL, way_past
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Cell, Scaled, as_text, is_missing
from odhaq_jax.files.tables.numerals import decimal_votes, depends_on_mark, parse_number
from odhaq_jax.files.tables.table import Parsed, Table

_PLAIN_COUNTS = re.compile(
    r"(unit|share|contract|lot|option|piece|pc|note|sh)s?|no|nb|num|number|n|q|qty|quantity|count|net|total|signed"
    r"|long|short|buy|sell|neg|negative|positive|is|if|for|or|held|open|current|today|eod|per|stk"
)
_NOTIONAL_SLACK = 10  # A notional is the quantity times a spot or the strike, which differ by less than this factor.


def read_quantities(table: Table, layout: Layout) -> Parsed:
    """Without the side, which the payoff's name may give as well."""
    column, factor = layout.first("quantity"), layout.first("multiplier")
    values, problems = Parsed(np.ones(len(table)), {}) if column is None else _read_counts(table, column)
    if factor is not None:
        factors, unreadable = _read_counts(table, factor)
        in_shares = column is not None and "shares" in words(table.label(column))
        for rows, fault in (
            (factors <= 0, "is not positive"),
            (in_shares & (factors > 1), f"is for contracts, but the quantity is in shares. {way_past(table, factor)}"),
        ):
            unreadable |= {row: f"{table.label(factor)} {factors[row]:g} {fault}" for row in _rows(rows)}
        values, problems = values * np.nan_to_num(factors, nan=1.0), unreadable | problems
    return Parsed(values, problems)


def notional_faults(table: Table, layout: Layout, sizes: NDArray[np.float64]) -> dict[int, str]:
    """A notional may only restate the size of a trade. `sizes` are quantity times strike, and NaN with no quantity."""
    faults: dict[int, str] = {}
    for column in (column for column, term in layout.unpriced.items() if term is NOTIONAL):
        cells, label = table.cells(column), table.label(column)
        amounts = {cell: _least_amount(cell) for cell in set(cells) if not is_missing(cell)}
        stated = np.array([amounts.get(cell, 0.0) for cell in cells]) * (_stated_scale(label) or 1)
        for rows, fault in (
            (np.isnan(sizes) & (stated != 0), "is a notional, with no quantity to size the trade by. Give the units"),
            (stated > _NOTIONAL_SLACK * sizes, "is far above the quantity times the strike. Give the units"),
        ):
            advice = f"{fault} held as the quantity. {way_past(table, column)}"
            faults |= {row: f"{label} {as_text(cells[row])!r} {advice}" for row in _rows(rows)}
    return faults


def _least_amount(cell: Cell) -> float:
    return min((abs(number) for mark in ".," if (number := parse_number(cell, mark)) is not None), default=np.nan)


def _read_counts(table: Table, column: int) -> Parsed:
    (values, problems), cells, label = table.numbers(column), table.cells(column), table.label(column)
    distinct = dict.fromkeys(cells)
    # Counts are mostly whole, so other columns' decimal points are too little reason to read 1.500 as 1.5.
    if table.spelling.decimal is None and not decimal_votes(distinct):
        for cell in filter(depends_on_mark, distinct):
            row, (small, large) = cells.index(cell), sorted((parse_number(cell, mark) or 0.0 for mark in ".,"), key=abs)
            if values[row] == small:
                doubt = f"{label} {cell!r} could be {small:g} or {large:g}."
                raise table.error(table.lines[row], f"{doubt} " + settle_with("decimal", "'.'", "','"))

    scale = _stated_scale(label)
    unknown = [word for word in parse_heading(label).unit - SCALE_WORDS.keys() if not _PLAIN_COUNTS.fullmatch(word)]
    # A multiplier may be money a point, but a quantity in money is a notional.
    if table.fields[column] == "multiplier":
        unknown = [word for word in unknown if word not in CURRENCY_WORDS and word not in ("pt", "point")]
    if unknown or scale is None:
        fault = f"the unit of {label!r} is unclear. Give a number of options, under a name such as Qty or Qty (000s)"
        return Parsed(values, dict.fromkeys(range(len(table)), fault))
    if scale != 1:  # A cell that a format shows in thousands already holds the full number.
        values = values * [1 if isinstance(cell, Scaled) else scale for cell in cells]
    if percentages := {cell for cell in distinct if "%" in str(cell) and table.fields[column] != "multiplier"}:
        problems |= {row: f"{label} '{cell}' is a percentage" for row, cell in enumerate(cells) if cell in percentages}
    return Parsed(values, problems)


def _stated_scale(label: str) -> float | None:
    """1 if the label states none, and None if it states several."""
    scales = {SCALE_WORDS[word] for word in parse_heading(label).unit if word in SCALE_WORDS}
    return None if len(scales) > 1 else max(scales, default=1.0)


def _rows(mask: NDArray[np.bool_]) -> list[int]:
    return np.flatnonzero(mask).tolist()
