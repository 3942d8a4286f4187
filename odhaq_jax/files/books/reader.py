"""Read a book of trades. A row that cannot be read keeps its place, with the reason."""

import datetime
import difflib
import functools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.maturities import read_maturities
from odhaq_jax.files.books.terms import Terms, parse_assets, parse_payoff, settle_terms, split_weights
from odhaq_jax.files.spelling import check_choice, settle_with
from odhaq_jax.files.tables.cells import Cell, as_text
from odhaq_jax.files.tables.maturities import TIME_UNITS
from odhaq_jax.files.tables.numerals import decimal_votes, depends_on_mark, parse_number
from odhaq_jax.files.tables.reader import bare_key, read_table
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.files.tables.table import Parsed, Table

SYNONYMS = {
    "id": ["trade id", "trade", "deal id", "deal", "reference", "ref", "trade ref"],
    "payoff": ["payoff type", "type", "option type", "option", "product"],
    "assets": ["asset", "underlyings", "underlying", "underliers", "underlier", "tickers", "ticker"],
    "weights": ["weight", "weightings", "basket weights"],
    "strike": ["strike price", "exercise price", "k"],
    "maturity": ["tenor", "term", "t", "time to maturity", "time to expiry", "days to expiry", "days", "years"],
    "expiry": ["expiry date", "expiration", "expiration date", "maturity date"],
    "quantity": ["qty", "position", "units", "contracts"],
}
_MISSPELLING = 0.8  # The likeness, from 0 to 1, above which an unknown column is taken for a slip of the hand.


@dataclass(frozen=True, eq=False)
class Book:
    """One entry for each row, in the file's order. A row with a reason in `problems` has no `terms`."""

    name: str
    ids: list[str]
    lines: NDArray[np.int64]
    terms: list[Terms | None]
    strikes: NDArray[np.float64]
    maturities: NDArray[np.float64]
    quantities: NDArray[np.float64]
    problems: dict[int, str]


def read_book(
    source: Source, assets: Sequence[str], date: datetime.date | None, *, time_unit: str | None = None, **reading: Any
) -> Book:
    """Read trades on a market's `assets`, counting expiries from `date`. `reading` is passed to `read_table`."""
    return parse_book(read_book_table(source, **reading), assets, date, time_unit)


def read_book_table(source: Source, **reading: Any) -> Table:
    reading.setdefault("short_rows", "drop")
    return read_table(source, SYNONYMS, **reading)


def parse_book(table: Table, assets: Sequence[str], date: datetime.date | None, time_unit: str | None) -> Book:
    check_choice("time_unit", time_unit, TIME_UNITS)
    column = _find_columns(table, needs_assets=len(assets) > 1)
    blank = [""] * len(table)
    text = {field: table.text(column[field]) if field in column else blank for field in ("id", "payoff", "assets")}

    when = [column[field] for field in ("expiry", "maturity") if field in column]
    maturities = read_maturities(table, when, date, time_unit)
    strikes = _read_strikes(table, column["strike"])
    quantities = (
        _read_quantities(table, column["quantity"]) if "quantity" in column else Parsed(np.ones(len(table)), {})
    )
    weights, bad_weights = _read_weights(table, column["weights"]) if "weights" in column else ([()] * len(table), {})
    problems = {**quantities.problems, **maturities.problems, **strikes.problems, **bad_weights, **_misaligned(table)}

    positions = {name.casefold(): position for position, name in enumerate(assets)}

    @functools.cache
    def describe(payoff: str, names: str, weights: tuple[float, ...]) -> tuple[str, Terms] | str:
        try:
            payoff, digital = parse_payoff(payoff)
            return payoff, settle_terms(payoff, digital, parse_assets(names, assets, positions), weights)
        except ValueError as error:
            return str(error)

    terms: list[Terms | None] = [None] * len(table)
    for row, cells in enumerate(zip(text["payoff"], text["assets"], weights, strict=True)):
        if row in problems:
            continue
        described = describe(*cells)
        if isinstance(described, str):
            problems[row] = described
        elif fault := _fault(described[0], strikes.values[row], quantities.values[row]):
            problems[row] = fault
        else:
            terms[row] = described[1]
    strike_values = np.nan_to_num(strikes.values)  # Only an exchange option gets this far without a strike.
    return Book(
        table.name, text["id"], table.lines, terms, strike_values, maturities.values, quantities.values, problems
    )


def _find_columns(table: Table, needs_assets: bool) -> dict[str, int]:
    """Each field's position. A column that is left out could change a trade's meaning, so none goes unmentioned."""
    found = {}
    for field in filter(table.__contains__, SYNONYMS):
        by_own_name = [position for position in table.positions(field) if bare_key(table.header[position]) == field]
        found[field] = by_own_name[0] if len(by_own_name) == 1 else table.position(field)

    unused = [as_text(name) for position, name in enumerate(table.header) if position not in found.values()]
    absent = [field for field in SYNONYMS if field not in found]
    if {"bid", "ask"} <= set(map(bare_key, unused)) and "quantity" in absent and "id" in absent:
        raise table.error(table.header_line, "it has a bid and an ask but no id or quantity: quotes are not a book")
    for name in unused:
        if meant := difflib.get_close_matches(bare_key(name), absent, n=1, cutoff=_MISSPELLING):
            advice = f"Did you mean {meant[0]!r}? {settle_with('columns', f'{meant[0]}={name}')} If not, rename it."
            raise table.error(table.header_line, f"unknown column {name!r}. {advice}")
    for field in ("payoff", "strike", *["assets"] * needs_assets, *["maturity"] * ("expiry" in absent)):
        if field in absent:
            table.position(field)  # Raises, and lists the columns that there are.

    if ignored := [name for name in unused if name and not name.startswith("Unnamed: ")]:
        warnings.warn(f"{table.name}: these columns are not used: {', '.join(map(repr, ignored))}", stacklevel=5)
    return found


def _read_strikes(table: Table, column: int) -> Parsed:
    values, problems = table.numbers(column)
    label = table.label(column)
    for row, cell in enumerate(table.cells(column)):
        if "%" in f"{label}{cell}":  # Read as a fraction, "95%" would give a plausible price for the wrong strike.
            problems[row] = f"{label} {as_text(cell)!r} is a percentage. Write it in the units of the spots"
    return Parsed(values, problems)


def _read_quantities(table: Table, column: int) -> Parsed:
    """Quantities are mostly whole, so other columns' decimal points are too little reason to read 1.500 as 1.5."""
    parsed, cells = table.numbers(column), table.cells(column)
    distinct = dict.fromkeys(cells)
    if table.spelling.decimal is None and not decimal_votes(distinct):
        for cell in filter(depends_on_mark, distinct):
            row, (small, large) = cells.index(cell), sorted((parse_number(cell, mark) or 0.0 for mark in ".,"), key=abs)
            if parsed.values[row] == small:
                doubt = f"{table.label(column)} {cell!r} could be {small:g} or {large:g}."
                raise table.error(table.lines[row], f"{doubt} " + settle_with("decimal", "'.'", "','"))
    return parsed


def _read_weights(table: Table, column: int) -> tuple[list[tuple[float, ...]], dict[int, str]]:
    cells, label = table.cells(column), table.label(column)
    line_of = dict(zip(cells[::-1], table.lines[::-1].tolist(), strict=True))
    parts = {cell: split_weights(cell) for cell in dict.fromkeys(cells)}
    numerals: dict[Cell, int] = {}
    for cell, own in parts.items():
        numerals |= {numeral: line_of[cell] for numeral in own if numeral not in numerals}
    values = table.parse_numbers(list(numerals), list(numerals.values()), label).values.tolist()
    number = {
        numeral: value / 100 if "%" in label and "%" not in str(numeral) else value
        for numeral, value in zip(numerals, values, strict=True)
    }
    weights = {cell: tuple(number[numeral] for numeral in own) for cell, own in parts.items()}
    bad = {cell for cell, own in weights.items() if np.isnan(own).any()}
    fault = "is not a list of numbers, such as 0.6;0.4"
    problems = {row: f"{label} {as_text(cell)!r} {fault}" for row, cell in enumerate(cells) if cell in bad}
    return [weights[cell] for cell in cells], problems


def _misaligned(table: Table) -> Mapping[int, str]:
    advice = f"Keep the separator {table.separator!r} for each empty cell, and quote any cell that holds it"
    return {row: f"the row {problem}. {advice}" for row, problem in table.problems.items()}


def _fault(payoff: str, strike: float, quantity: float) -> str | None:
    if payoff == "exchange" and abs(strike) > 0:
        return "an exchange option has no strike. Did you mean 'spread call'?"
    if payoff != "exchange" and np.isnan(strike):
        return "the strike is missing"
    return "the quantity is missing" if np.isnan(quantity) else None
