"""Quote files with a row for each contract, or for each strike with its call and put side by side."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.columns import QUOTE_NAMES, is_call_cell, sides_named
from odhaq_jax.files.quotes.entries import (
    Entries,
    Level,
    absolute_strikes,
    problem_array,
    read_volatilities,
    unstated_sides,
)
from odhaq_jax.files.quotes.symbols import ListedOption, decode_symbol, symbol_columns
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import as_text, is_missing, name_key
from odhaq_jax.files.tables.maturities import Expiries
from odhaq_jax.files.tables.numerals import parse_number
from odhaq_jax.files.tables.reader import bare_key
from odhaq_jax.files.tables.table import Parsed, Table

_MOSTLY = 0.75
_PRICE_FIELDS = ("price", "settlement", "last")  # The freshest first.


@dataclass(frozen=True)
class Block:
    """The positions of the columns that make one quote in each row, and its side if the header tells."""

    columns: dict[str, int]
    is_call: bool | None = None


def read_listing(
    table: Table,
    terms: Expiries,
    *,
    named: Collection[str],
    side: str | None,
    spot: float | None,
    strike_unit: str | None,
    vol_unit: str | None,
    notes: list[str],
) -> Entries:
    """All the quotes, block after block. `named` has the fields whose columns the user chose."""
    level = _money_level(table, spot, notes)
    blocks = [
        _read_block(table, block, terms, side, level, strike_unit, vol_unit) for block in _find_blocks(table, named)
    ]
    if len(blocks) == 2 and np.array_equal(blocks[0].is_call, blocks[1].is_call):
        raise table.error(
            table.header_line,
            "cannot tell the columns of calls from those of puts. Put Call and Put in their names, as in 'Call Bid'.",
        )
    return Entries(*(np.concatenate([getattr(block, field.name) for block in blocks]) for field in fields(Entries)))


def _money_level(table: Table, spot: float | None, notes: list[str]) -> Level:
    """What moneyness is relative to: the spot, unless its column's name says the forward or there is only a forward."""
    if "strike" in table or "moneyness" not in table:
        return spot
    says_forward = name_key(table.header[table.position("moneyness")]).startswith(("kf", "forward"))
    if says_forward or (spot is None and "forward" in table):
        notes.append("Moneyness is taken as the strike over the forward.")
        return table.numbers("forward").values
    return spot


def _find_blocks(table: Table, named: Collection[str]) -> list[Block]:
    symbols = symbol_columns(table)

    def positions(prefix: str) -> dict[str, list[int]]:
        found = {field: [p for p in table.positions(prefix + field) if p not in symbols] for field in QUOTE_NAMES}
        chosen = {field for field in QUOTE_NAMES if prefix + field in named}
        if chosen and not chosen & {"bid", "ask"}:  # A price column that the user names wins over a bid and an ask.
            found = {field: found[field] for field in chosen}
        return {field: places for field, places in found.items() if places}

    plain = positions("")
    sided = {is_call: found for is_call, prefix in ((True, "call_"), (False, "put_")) if (found := positions(prefix))}
    if sided and not QUOTE_NAMES.keys() & named:
        return [Block({field: p[0] for field, p in found.items()}, is_call) for is_call, found in sided.items()]
    if not plain:
        raise table.error(table.header_line, f"no column of prices. {settle_with('columns', 'price=NAME')}")

    plain |= {"symbol": symbols} if symbols else {}
    repeated = {field: places for field, places in plain.items() if len(places) == 2}
    # The same name twice means a call and a put. Two synonyms, such as Mid and Mark, do not.
    twins = any(bare_key(table.header[left]) == bare_key(table.header[right]) for left, right in repeated.values())
    if "side" in table or not twins:
        return [Block({field: places[0] for field, places in plain.items()})]
    captions = sides_named(" ".join(map(as_text, table.titles.rows[-1]))) if table.titles.rows else []
    sides = captions if len(captions) == 2 else [None, None]
    return [Block({field: places[half] for field, places in repeated.items()}, sides[half]) for half in (0, 1)]


def _read_block(
    table: Table,
    block: Block,
    terms: Expiries,
    side: str | None,
    level: Level,
    strike_unit: str | None,
    vol_unit: str | None,
) -> Entries:
    size, columns = len(table), block.columns
    absent = Parsed(np.full(size, np.nan), {})
    contracts = [decode_symbol(cell) for cell in table.cells(columns["symbol"])] if "symbol" in columns else None
    strike = _strikes(table, contracts, level, strike_unit)

    numbers = functools.cache(lambda field: table.numbers(columns[field]))

    def holds_numbers(field: str) -> bool:
        return field in columns and bool(np.isfinite(numbers(field).values).any())

    has_spread = holds_numbers("bid") and holds_numbers("ask")
    bid, ask = (numbers(field) if has_spread else absent for field in ("bid", "ask"))
    price_field = next(filter(holds_numbers, _PRICE_FIELDS), None)
    price = numbers(price_field) if price_field else absent
    # A last trade may be weeks old, so it does not stand in for a missing market.
    stands_in = np.isnan(bid.values) & np.isnan(ask.values) & (price.values > 0) & (price_field != "last")
    needs_spread = has_spread & ~stands_in
    mid = np.where(needs_spread, (bid.values + ask.values) / 2, price.values)

    volatility = absent
    position = columns.get("volatility", None if has_spread or price_field else columns.get("vol"))
    if position is not None:
        needed = bool(np.any(~needs_spread & ~(mid > 0)))
        volatility = read_volatilities(
            table, table.cells(position), table.lines, table.label(position), vol_unit, needed=needed
        )

    is_call, side_problems = _sides(table, block, contracts)
    if is_call is None:
        is_call = unstated_sides(table, terms, strike.values, mid, side, level)
    # An unreadable price or volatility matters only if the quote has no other price.
    unpriced = {row: why for row, why in (volatility.problems | price.problems).items() if not mid[row] > 0}
    problem = problem_array(size, strike.problems, terms.problems, side_problems, bid.problems, ask.problems, unpriced)
    return Entries(
        row=np.arange(size),
        expiry=terms.expiry,
        years=terms.years,
        strike=strike.values,
        is_call=is_call,
        price=mid,
        bid=bid.values,
        ask=ask.values,
        volatility=volatility.values,
        needs_spread=needs_spread,
        problem=problem,
    )


def _strikes(table: Table, contracts: list[ListedOption | None] | None, level: Level, unit: str | None) -> Parsed:
    if contracts:  # A symbol's strike is never scaled or oddly spelled, unlike some vendors' strike columns.
        strikes = np.array([contract.strike if contract else np.nan for contract in contracts])
        if "strike" in table and np.isnan(strikes).any():
            strikes = np.where(np.isnan(strikes), table.numbers(table.positions("strike")[0]).values, strikes)
        return Parsed(strikes, {})
    if "strike" not in table and "moneyness" in table:
        ratios, problems = table.numbers("moneyness")
        if np.any(ratios < 0):
            raise table.error(table.lines[np.nanargmin(ratios)], "moneyness must be strike over spot, not its log.")
        return Parsed(
            absolute_strikes(
                table, table.header_line, ratios, "percent" if np.nanmedian(ratios) > 10 else "fraction", level
            ),
            problems,
        )
    first, *others = [table.numbers(position) for position in table.positions("strike") or [table.position("strike")]]
    if not all(np.array_equal(first.values, other.values, equal_nan=True) for other in others):
        table.position("strike")  # Raises, naming the candidates.
    return Parsed(absolute_strikes(table, table.header_line, first.values, unit or "absolute", level), first.problems)


def _sides(
    table: Table, block: Block, contracts: list[ListedOption | None] | None
) -> tuple[NDArray[np.bool_] | None, dict[int, str]]:
    """Whether each quote is a call, or None if neither the header nor a column says."""
    stated = {position: _side_cells(table, position) for position in table.positions("side")}
    if contracts:
        stated[block.columns["symbol"]] = [contract.is_call if contract else None for contract in contracts]
    # "Type" may mean something else, such as the exercise style, and the sides may stand under any name.
    stated = {position: sides for position, sides in stated.items() if sides.count(None) < len(sides)}
    if not stated and block.is_call is None:
        found = (position for position in range(len(table.header)) if _holds_sides(table, position))
        stated = {position: _side_cells(table, position) for position in found}
    if not stated:
        return None if block.is_call is None else np.full(len(table), block.is_call), {}
    position = min(stated, key=lambda position: stated[position].count(None))
    sides, cells, label = stated[position], table.text(position), table.label(position)
    unknown = (row for row, side in enumerate(sides) if side is None)
    return np.array(sides, dtype=bool), {row: f"{label} {cells[row]!r} is no call or put" for row in unknown}


def side_columns(table: Table) -> list[int]:
    """The columns that may say whether a row is a call or a put."""
    return [at for at, field in enumerate(table.fields) if field == "side" or _holds_sides(table, at)]


def _side_cells(table: Table, position: int) -> list[bool | None]:
    cells = table.cells(position)
    meanings = {cell: is_call_cell(cell) for cell in set(cells)}
    # 1 and -1 are a call and a put. 1 and 0 could mean either, unless the column is named "is call".
    put = 0 if name_key(table.header[position]) == "iscall" else -1
    if {parse_number(cell) for cell in meanings if not is_missing(cell)} == {1, put}:
        meanings = {cell: None if is_missing(cell) else parse_number(cell) == 1 for cell in meanings}
    return [meanings[cell] for cell in cells]


def _holds_sides(table: Table, position: int) -> bool:
    """Whether a column of any name holds sides. True and false do not count, nor does a C without any P."""
    words = [cell for cell in table.cells(position) if isinstance(cell, str) and cell[:1].isalpha()]
    known = {cell for cell in set(words) if is_call_cell(cell) is not None and name_key(cell) not in ("true", "false")}
    is_clear = len(set(map(is_call_cell, known))) == 2 or any(map(sides_named, known))
    return is_clear and sum(cell in known for cell in words) > _MOSTLY * len(table)
