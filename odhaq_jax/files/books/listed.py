"""Listed options, whose symbol states the underlying, the expiry, the right and the strike.

The terms in a symbol fill in what the book's own columns leave out, and must agree with what those columns state.
"""

import datetime
import math
import re
from collections.abc import Sequence

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.descriptions import Description
from odhaq_jax.files.books.terms import asset_position, positions_by_name
from odhaq_jax.files.quotes.assets import WEEKLY_ROOTS
from odhaq_jax.files.quotes.symbols import ListedOption, decode_symbol
from odhaq_jax.files.tables.cells import Cell, is_missing
from odhaq_jax.files.tables.numerals import parse_number
from odhaq_jax.files.tables.table import Table

_STRIKE_STEP = 0.006  # A symbol has three decimals, and a column may round them to two.


def with_terms_of_symbols(
    table: Table, layout: Layout, names: Sequence[str], today: datetime.date | None
) -> tuple[Table, Layout]:
    """The book as it would be if the terms in its symbols were typed out in columns."""
    if (column := layout.first("symbol")) is None:
        return table, layout
    options, label, positions = _decoded(table, column), table.label(column), positions_by_name(names)

    # Without a valuation date an expiry is of no use, and the book's own maturities must do.
    if today or not layout.of("expiry", "maturity"):
        expiries = [option.expiry if option else "" for option in options]
        table, layout = layout.with_column(table, "maturity", f"the expiry in {label}", expiries)
    rights = ["" if not option else "call" if option.is_call else "put" for option in options]
    table, layout = layout.with_column(table, "right", f"the right in {label}", rights)

    # A broker's column of symbols may also hold plain tickers.
    tickers = [text if asset_position(text, positions) is not None else "" for text in table.text(column)]
    roots = [_root(option, positions) if option else ticker for option, ticker in zip(options, tickers, strict=True)]
    table, layout = _filled_in(table, layout, "assets", roots)
    return _filled_in(table, layout, "strike", [option.strike if option else "" for option in options])


def symbol_faults(
    table: Table, layout: Layout, names: Sequence[str], trades: Sequence[Description | str]
) -> dict[int, str]:
    """By row, why a symbol does not describe the trade. The readers of the right and the expiry compare those."""
    if (column := layout.first("symbol")) is None:
        return {}
    positions, strike_at, asset_at = positions_by_name(names), layout.of("strike")[0], layout.of("assets")[0]

    def fault(option: ListedOption | None, trade: Description | str, strike: Cell, asset: str) -> str | None:
        if option is None:
            is_bare = isinstance(trade, str) and is_missing(strike)
            return "is not the symbol of an option, and the row's other cells do not describe one" if is_bare else None
        readings = [number for mark in ".," if (number := parse_number(strike, mark)) is not None]
        if readings and not any(math.isclose(number, option.strike, abs_tol=_STRIKE_STEP) for number in readings):
            return f"has the strike {option.strike:g}, but {table.label(strike_at)} is {strike}"
        rooted = asset_position(_root(option, positions), positions)
        if rooted is None and option.root[-1].isdigit() and option.root[:-1].isalpha():
            return "is a contract that was adjusted after a split or a merger, and the book does not say how"
        if rooted is not None and asset_position(asset, positions) not in (rooted, None):
            return f"is an option on {names[rooted]}, but {table.label(asset_at)} is {asset}"
        return None

    faults = map(fault, _decoded(table, column), trades, table.cells(strike_at), table.text(asset_at))
    return {
        row: f"{table.label(column)} {text!r} {why}"
        for row, (text, why) in enumerate(zip(table.text(column), faults, strict=True))
        if why and not is_missing(text)
    }


def remarks_on_symbols(table: Table, layout: Layout) -> list[str]:
    """What a reader could expect of a listed option, but its symbol does not state."""
    if (column := layout.first("symbol")) is None or "strike" in layout.fields:
        return []
    remarks, label = [], table.label(column)
    if "multiplier" not in layout.fields:
        advice = "A listed contract is often on 100: state that in a column called Multiplier"
        remarks.append(f"each option in {label} is taken to be on one unit of its underlying. {advice}")
    if "style" not in layout.fields:
        advice = "Most listed options on stocks are American. State American or European in a column called Style"
        remarks.append(f"the options in {label} are priced as European. {advice}")
    return remarks


def _decoded(table: Table, column: int) -> list[ListedOption | None]:
    cells = table.cells(column)
    options = {cell: decode_symbol(cell) for cell in set(cells)}
    return [options[cell] for cell in cells]


def _root(option: ListedOption, positions: dict[str, int]) -> str:
    """The market's name for a root. It may know an index by its usual name only, and write BRKB as BRK.B."""
    if option.root.casefold() in positions:
        return option.root
    root = WEEKLY_ROOTS.get(option.root, option.root)
    return next((name for name in positions if re.sub(r"[./ -]", "", name) == root.casefold()), root)


def _filled_in(table: Table, layout: Layout, field: str, cells: Sequence[Cell]) -> tuple[Table, Layout]:
    if (column := layout.first(field)) is None:
        return layout.with_column(table, field, field, cells)
    pairs = zip(table.cells(column), cells, strict=True)
    return table.with_cells(column, [given if is_missing(own) else own for own, given in pairs]), layout
