"""A notional sizes a trade that has initial fixings. On any other, it may only restate the quantity."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.headings import CURRENCY_WORDS, SCALE_WORDS, parse_heading, words
from odhaq_jax.files.books.holdings import HeldAssets
from odhaq_jax.files.books.levels import Basis
from odhaq_jax.files.books.quantities import read_counts, stated_scale
from odhaq_jax.files.books.terms import Terms
from odhaq_jax.files.books.unpriced import way_past
from odhaq_jax.files.tables.cells import Cell, as_text, is_missing
from odhaq_jax.files.tables.numerals import parse_number
from odhaq_jax.files.tables.table import Parsed, Table

_SIZES = re.compile(
    r"(trade |total )?(noti?on+al|notl|ntl|nominal|principal|face|denomination)( amount| amt| value)?( per \w+)?"
)
_PER_UNIT = re.compile(r"denomination|\bper\b")
_SLACK = 10  # A notional is the quantity times a spot or the strike, which differ by less than this factor.
_ROUNDED = 0.01  # The share by which a notional may differ from the quantity that it restates.


def sized_by_notional(table: Table, layout: Layout, holdings: HeldAssets, quantities: NDArray[np.float64]) -> Parsed:
    """The units of each row, from its notional and the `quantities` that `read_quantities` found."""
    if "notional" not in layout.fields:
        return Parsed(quantities, {})
    has_quantity, problems = "quantity" in layout.fields, dict[int, str]()
    units = quantities.copy() if has_quantity else np.full(len(table), np.nan)
    columns = sorted(layout.of("notional"), key=lambda at: not _is_per_unit(table, at))
    for column in columns:
        cells, label = table.cells(column), table.label(column)
        least = {cell: _least_amount(cell) * (stated_scale(label) or 1) for cell in set(cells) if not is_missing(cell)}
        rows = [
            row
            for row, cell in enumerate(cells)
            if least.get(cell, 0) != 0 and not isinstance(holdings.terms[row], str)
        ]
        per_unit, heading = _is_per_unit(table, column), parse_heading(label)
        can_size = (
            _SIZES.fullmatch(heading.name)
            and heading.number is None
            and heading.unit <= {*SCALE_WORDS, *CURRENCY_WORDS}
        )
        sized = {row for row in rows if can_size and holdings.basis(row).level}
        amounts, unreadable = read_counts(table, column, sized, CURRENCY_WORDS)
        for row in rows:
            basis, terms, quantity = holdings.basis(row), holdings.terms[row], float(units[row])
            assert isinstance(terms, Terms)
            try:
                if per_unit and math.isnan(quantity) and column != columns[-1]:
                    continue
                if row in sized:
                    units[row] = _units(float(amounts[row]), quantity, per_unit, basis, terms.digital)
                else:
                    _check_restated(least[cells[row]], quantity, basis)
            except ValueError as error:
                problems[row] = f"{label} {as_text(cells[row])!r} {error}. {way_past(table, column)}"
        problems |= {row: reason for row, reason in unreadable.items() if row in sized}
    if (factor := layout.first("multiplier")) is not None:
        bare = np.isnan(quantities) | (not has_quantity)
        fault = f"{table.label(factor)} has no quantity to multiply. {way_past(table, factor)}"
        unused = bare & np.isfinite(units) & (np.nan_to_num(table.numbers(factor).values, nan=1) != 1)
        problems |= dict.fromkeys(np.flatnonzero(unused).tolist(), fault)
    if not has_quantity and np.isfinite(units).any():  # Among notionals, the usual quantity of 1 would be a guess.
        fault = f"{table.label(columns[-1])} is missing"
        problems = dict.fromkeys(np.flatnonzero(np.isnan(units)).tolist(), fault) | problems
    return Parsed(np.where(np.isnan(units), quantities, units), problems)


def _units(notional: float, quantity: float, per_unit: bool, basis: Basis, is_digital: bool) -> float:
    """A digital pays its notional. One unit of any other option is on its underlying's initial level."""
    units = notional / (1.0 if is_digital else basis.level)
    if math.isnan(quantity):
        return units
    sign = -1 if min(quantity, notional) < 0 else 1
    if per_unit or (abs(quantity) == 1 and (basis.on_performance or abs(units) > _SLACK)):
        return sign * abs(quantity * units)
    if not basis.on_performance:
        _check_restated(abs(notional), quantity, basis)
        return quantity
    if not any(math.isclose(abs(quantity) * each, abs(notional), rel_tol=_ROUNDED) for each in (1, basis.fixing)):
        raise ValueError("and the quantity give two sizes. Leave one out, or name the column Denomination")
    return sign * abs(units)


def _check_restated(notional: float, quantity: float, basis: Basis) -> None:
    if math.isnan(quantity):
        raise ValueError("is a notional, with nothing to size the trade by. Give a quantity, or an initial fixing")
    # A spread's strike says nothing of its notional, unless the quantity is 1.
    is_unknown = quantity == 0 or (basis.is_spread and abs(quantity) != 1)
    if not is_unknown and notional > _SLACK * abs(quantity) * max(abs(basis.strike), 1):
        raise ValueError("is far above the quantity times the strike. Give the units held as the quantity")


def _is_per_unit(table: Table, column: int) -> bool:
    return bool(_PER_UNIT.search(" ".join(words(table.label(column)))))


def _least_amount(cell: Cell) -> float:
    return min((abs(number) for mark in ".," if (number := parse_number(cell, mark)) is not None), default=np.nan)
