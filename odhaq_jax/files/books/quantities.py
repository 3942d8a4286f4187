"""How many units a row holds: its quantity, in the unit that the header states, times its multiplier."""

import re
from collections.abc import Container

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.headings import CURRENCY_WORDS, SCALE_WORDS, parse_heading, words
from odhaq_jax.files.books.unpriced import way_past
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Scaled
from odhaq_jax.files.tables.numerals import decimal_votes, depends_on_mark, parse_number
from odhaq_jax.files.tables.table import Parsed, Table

_PLAIN_COUNTS = re.compile(
    r"(unit|share|contract|lot|option|piece|pc|note|sh)s?|no|nb|num|number|n|q|qty|quantity|count|net|total|signed"
    r"|long|short|buy|sell|neg|negative|positive|is|if|for|or|held|open|current|today|eod|per|stk"
)


def read_quantities(table: Table, layout: Layout) -> Parsed:
    """The quantities before the side is applied, since that may also come from the payoff's name."""
    column, factor = layout.first("quantity"), layout.first("multiplier")
    values, problems = Parsed(np.ones(len(table)), {}) if column is None else read_counts(table, column)
    if factor is not None:
        # A multiplier's header may name a currency, as in USD per point. A quantity in a currency would be a notional.
        factors, unreadable = read_counts(table, factor, money=CURRENCY_WORDS | {"pt", "point"})
        in_shares = column is not None and "shares" in words(table.label(column))
        for rows, fault in (
            (factors <= 0, "is not positive"),
            (in_shares & (factors > 1), f"is for contracts, but the quantity is in shares. {way_past(table, factor)}"),
        ):
            unreadable |= {row: f"{table.label(factor)} {factors[row]:g} {fault}" for row in _rows(rows)}
        values, problems = values * np.nan_to_num(factors, nan=1.0), unreadable | problems
    return Parsed(values, problems)


def read_counts(table: Table, column: int, rows: Container[int] | None = None, money: Container[str] = ()) -> Parsed:
    """Read a column's counts, in all rows or in `rows`. The header may state a scale, or a unit among `money`."""
    cells, label = table.cells(column), table.label(column)
    cells = cells if rows is None else [cell if row in rows else "" for row, cell in enumerate(cells)]
    values, problems = table.parse_numbers(cells, table.lines, label)
    distinct = dict.fromkeys(cells)
    # Counts are mostly whole, so decimal points in other columns do not prove that 1.500 means 1.5.
    if table.spelling.decimal is None and not decimal_votes(distinct):
        for cell in filter(depends_on_mark, distinct):
            row, (small, large) = cells.index(cell), sorted((parse_number(cell, mark) or 0.0 for mark in ".,"), key=abs)
            if values[row] == small:
                doubt = f"{label} {cell!r} could be {small:g} or {large:g}."
                raise table.error(table.lines[row], f"{doubt} " + settle_with("decimal", "'.'", "','"))

    scale = stated_scale(label)
    unknown = [word for word in parse_heading(label).unit - SCALE_WORDS.keys() if not _PLAIN_COUNTS.fullmatch(word)]
    if any(word not in money for word in unknown) or scale is None:
        fault = f"the unit of {label!r} is unclear. Give a number of options, under a name such as Qty or Qty (000s)"
        return Parsed(values, dict.fromkeys(range(len(table)), fault))
    if scale != 1:  # A cell that a format shows in thousands already holds the full number.
        values = values * [1 if isinstance(cell, Scaled) else scale for cell in cells]
    if percentages := {cell for cell in distinct if "%" in str(cell) and table.fields[column] != "multiplier"}:
        problems |= {row: f"{label} '{cell}' is a percentage" for row, cell in enumerate(cells) if cell in percentages}
    return Parsed(values, problems)


def stated_scale(label: str) -> float | None:
    """The scale that a header states, such as 1000 for "(000s)". It is 1 if there is none, and None for several."""
    scales = {SCALE_WORDS[word] for word in parse_heading(label).unit if word in SCALE_WORDS}
    return None if len(scales) > 1 else max(scales, default=1.0)


def _rows(mask: NDArray[np.bool_]) -> list[int]:
    return np.flatnonzero(mask).tolist()
