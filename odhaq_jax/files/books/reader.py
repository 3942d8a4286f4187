"""Read a book of trades. A row that cannot be read keeps its place, with the reason."""

import dataclasses
import datetime
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.book import Book
from odhaq_jax.files.books.columns import (
    SYMBOL_HEADING,
    SYNONYMS,
    Layout,
    check_all_used,
    find_layout,
    remarks_on_unused,
)
from odhaq_jax.files.books.currencies import read_currencies
from odhaq_jax.files.books.descriptions import Description, read_descriptions
from odhaq_jax.files.books.event_dates import event_faults
from odhaq_jax.files.books.fixings import InitialFixings
from odhaq_jax.files.books.history import History
from odhaq_jax.files.books.holdings import read_holdings
from odhaq_jax.files.books.labels import unordered_faults, without_labels
from odhaq_jax.files.books.levels import read_strikes
from odhaq_jax.files.books.listed import remarks_on_symbols, symbol_faults, with_terms_of_symbols
from odhaq_jax.files.books.maturities import NEEDS_DATE, MaturityReader
from odhaq_jax.files.books.notionals import sized_by_notional
from odhaq_jax.files.books.quantities import read_quantities
from odhaq_jax.files.books.term_sheets import take_term_sheets
from odhaq_jax.files.books.totals import without_totals
from odhaq_jax.files.books.unpriced import unpriced_faults
from odhaq_jax.files.spelling import check_choice, settle_with
from odhaq_jax.files.tables.cells import HEADER_DEPTH, NO_RESULT, Row, filled, name_key
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.reader import Vocabulary, read_table
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.files.tables.table import Table
from odhaq_jax.files.tables.tenors import TIME_UNITS
from odhaq_jax.files.tables.workbook import RECALCULATE

if TYPE_CHECKING:
    from odhaq_jax.files.markets.currencies import Currencies


def read_book(
    source: Source,
    assets: Sequence[str],
    date: datetime.date | None,
    *,
    time_unit: str | None = None,
    ignore_columns: str | Iterable[str] | None = None,
    strict: bool = False,
    currencies: "Currencies | None" = None,
    history: History | None = None,
    **reading: Any,
) -> Book:
    """Read trades on a market's `assets`, counting expiries from `date`. `reading` is passed to `read_table`."""
    table = read_book_table(source, **reading)
    return parse_book(table, assets, date, time_unit, ignore_columns, strict, currencies, history)


def read_book_table(source: Source, **reading: Any) -> Table:
    reading.setdefault("short_rows", "drop")
    chosen = Vocabulary(SYNONYMS, reading.get("columns"))

    def header_score(row: Row) -> float:
        """A book of listed options may have no other column than their symbols."""
        return chosen.score(row) + 0.5 * any(SYMBOL_HEADING.search(name_key(cell)) for cell in row)

    table = read_table(source, SYNONYMS, header_score=header_score, **reading)
    vocabulary = Vocabulary(SYNONYMS)
    for sheet in table.other_sheets if reading.get("sheet") is None else ():
        if not sheet.hidden and any(
            {"payoff", "strike"} <= vocabulary.fields(row) for row in sheet.rows[:HEADER_DEPTH]
        ):
            remark = f"only the sheet {table.titles.name!r} is read, but {sheet.name!r} holds trades too"
            warnings.warn(f"{table.name}: {remark}. {settle_with('sheet', 'NAME')}", stacklevel=4)
    return table


def parse_book(
    table: Table,
    assets: Sequence[str],
    date: datetime.date | None,
    time_unit: str | None,
    ignore_columns: str | Iterable[str] | None = None,
    strict: bool = False,
    currencies: "Currencies | None" = None,
    history: History | None = None,
) -> Book:
    check_choice("time_unit", time_unit, TIME_UNITS)
    if history and date is None:
        raise ValueError(f"a history is read up to the valuation date, {NEEDS_DATE}")
    today = np.datetime64(date or "NaT", "D")
    layout = find_layout(table, ignore_columns, assets)
    remarks = remarks_on_symbols(table, layout)
    table, layout = with_terms_of_symbols(table, layout, assets, date)
    table, layout, sheets = take_term_sheets(without_totals(table, layout), layout, today)
    if strict:
        check_all_used(table, layout)
    descriptions = read_descriptions(table, layout)
    bad_sets = unordered_faults(table, layout, descriptions)
    table, layout, bad_labels = without_labels(table, layout, assets)

    # JAX takes seconds to load, and a file that is refused should not wait.
    from odhaq_jax.files.books.structures import read_structures

    calendar = MaturityReader(table, layout, date, time_unit)
    maturities = calendar.read(optional=sheets.notes)
    (strikes, bad_strikes), percentages = read_strikes(table, layout.of("strike")[0])
    fixings = InitialFixings(table, layout, sheets.notes, history, today)
    holdings = read_holdings(table, layout, assets, descriptions, strikes, percentages, fixings)
    quantities, bad_quantities = read_quantities(table, layout)
    quantities, bad_notionals = sized_by_notional(table, layout, holdings, quantities)
    quantities, bad_sides = _signed(quantities, descriptions)
    structures = read_structures(table, layout, descriptions, holdings, maturities, sheets, history, today)
    paid_in = read_currencies(table, layout, currencies, descriptions, holdings.terms)

    # Where a row has several faults, the reason that is added last is the most helpful one.
    problems = paid_in.problems | event_faults(table, layout, descriptions, maturities.years, date)
    problems |= dict.fromkeys(np.flatnonzero(np.isnan(quantities)).tolist(), "the quantity is missing") | bad_sides
    problems |= bad_notionals | {row: reason for row, reason in enumerate(holdings.terms) if isinstance(reason, str)}
    problems |= structures.problems | bad_sets | bad_labels | bad_quantities | maturities.problems | bad_strikes
    # The terms of a note are not read if its name is not understood, and then the name is at fault.
    unpriced = unpriced_faults(table, layout.unpriced)
    unpriced |= {row: trade for row in unpriced if isinstance(trade := descriptions[row], str)}
    problems |= unpriced | symbol_faults(table, layout, assets, descriptions)
    problems |= _uncalculated(table, layout) | _misaligned(table) | _under_another_header(table, bad_strikes)

    ids, legs = (None if (at := layout.first(field)) is None else table.text(at) for field in ("id", "leg"))
    claims = {row: claim for row, claim in structures.claims.items() if row not in problems}
    others = problems.keys() | claims.keys()
    terms = [None if row in others or isinstance(own, str) else own for row, own in enumerate(holdings.terms)]
    columns = holdings.strikes, maturities.years, quantities
    book = Book(table.name, ids or [""] * len(table), table.lines, terms, *columns, problems, claims, paid_in.codes)
    book = dataclasses.replace(book.with_lives(structures.lives, fixings.events), has_history=history is not None)
    # A history has settled the trades that have expired.
    if expired := {row: why for row, why in maturities.expired.items() if not (history or row in maturities.problems)}:
        book = book.with_paid_legs(expired)
    if paid := sorted(expired.keys() - book.problems.keys()):
        where = f"{len(paid):,} in all, from line {table.lines[paid[0]]}"
        remarks.append(f"legs that matured before the valuation date count as paid, and are worth nothing ({where})")

    for remark in remarks_on_unused(table, layout) + remarks + calendar.remarks + structures.remarks + paid_in.remarks:
        warnings.warn(f"{table.name}: {remark}", stacklevel=4)
    return book.with_legs_joined(legs)


def _signed(
    quantities: NDArray[np.float64], descriptions: list[Description | str]
) -> tuple[NDArray[np.float64], dict[int, str]]:
    """A sale is short whether or not its quantity has a minus sign as well."""
    sides = np.array([None if isinstance(trade, str) else trade.side for trade in descriptions], dtype=object)
    contrary = np.flatnonzero((sides == "long") & (quantities < 0)).tolist()
    signed = np.where(sides == "short", 0.0 - np.abs(quantities), quantities)
    return signed, dict.fromkeys(contrary, "the side is long, but the quantity is negative")


def _uncalculated(table: Table, layout: Layout) -> dict[int, str]:
    if not table.titles.notes:
        return {}
    columns = [at for field, own in layout.fields.items() if field != "id" for at in own]
    return {
        row: f"{table.label(at)} is a formula with no stored result. {RECALCULATE}"
        for at in sorted([*columns, *layout.unpriced], reverse=True)
        for row, cell in enumerate(table.cells(at))
        if cell == NO_RESULT
    }


def _under_another_header(table: Table, suspects: Iterable[int]) -> dict[int, str]:
    """A second table may hold its columns in another order, or in other units."""
    vocabulary, names = Vocabulary(SYNONYMS), list(map(name_key, filled(table.header)))
    for row in sorted(row for row in suspects if not any(map(is_number, table.rows[row]))):
        cells = table.rows[row]
        if {"payoff", "strike"} <= vocabulary.fields(cells) and list(map(name_key, filled(cells))) != names:
            fault = f"a table with other columns starts on line {table.lines[row]}. Give it a file of its own"
            return dict.fromkeys(range(row, len(table)), fault)
    return {}


def _misaligned(table: Table) -> dict[int, str]:
    advice = f"Keep the separator {table.separator!r} for each empty cell, and quote any cell that holds it"
    return {row: f"the row {problem}. {advice}" for row, problem in table.problems.items()}
