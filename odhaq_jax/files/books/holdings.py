"""Put each row's payoff, assets, weights and fixings together as its `Terms`."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.descriptions import Description
from odhaq_jax.files.books.fixings import InitialFixings
from odhaq_jax.files.books.headings import words
from odhaq_jax.files.books.levels import (
    MOVE_OR_LEVEL,
    Basis,
    Numbers,
    initial_level,
    looks_like_a_move,
    looks_like_percent,
    per_fixing,
    read_lists,
)
from odhaq_jax.files.books.terms import CASH, Terms, make_terms, parse_assets, positions_by_name, settle_weights
from odhaq_jax.files.books.unpriced import way_past
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import as_text, is_missing
from odhaq_jax.files.tables.table import Table

_COUNTS_OPTIONS = {"options", "contracts", "lots", "shares"}
_SURE = Terms("Cash", False, (), ())


class HeldAssets(NamedTuple):
    """For each row its `terms`, or the reason why it has none, and its strike. Rows with fixings have `bases`."""

    terms: list[Terms | str]
    strikes: NDArray[np.float64]
    bases: dict[int, Basis]

    def basis(self, row: int) -> Basis:
        terms = self.terms[row]
        is_spread = not isinstance(terms, str) and min(terms.weights, default=0) < 0
        return self.bases.get(row) or Basis(float(self.strikes[row]), is_spread)


def read_holdings(
    table: Table,
    layout: Layout,
    names: Sequence[str],
    descriptions: list[Description | str],
    strikes: NDArray[np.float64],
    percentages: NDArray[np.bool_],
    initial: InitialFixings,
) -> HeldAssets:
    positions = positions_by_name(names)
    weights, bad_weights = read_lists(table, layout.of("weights"))
    fixings, bad_fixings = read_lists(table, layout.of("fixings"))
    listed = list(zip(*map(table.text, layout.of("assets")), strict=True)) or [()] * len(table)
    strays = _stray_assets(table, layout, positions)
    strike_label, strike_texts = table.label(layout.of("strike")[0]), table.text(layout.of("strike")[0])
    found = HeldAssets([], np.nan_to_num(strikes), {})  # An exchange option and cash have no strike.
    notionals = [table.cells(at) for at in layout.of("notional")]
    counted = {word for at in layout.of("quantity") for word in words(table.label(at))}
    counts_options = "multiplier" in layout.fields or not _COUNTS_OPTIONS.isdisjoint(counted)

    @functools.cache
    def holdings(trade: Description, cells: tuple[str, ...], given: Numbers) -> tuple[list[int], Numbers, Terms] | str:
        try:
            assets = parse_assets(cells, names, positions)
            settled = settle_weights(trade.payoff, len(assets), given)
            return assets, settled, make_terms(trade.payoff, trade.digital, assets, settled)
        except ValueError as error:
            return str(error)

    def terms_of(row: int, trade: Description | str, strike: float, is_percentage: bool) -> Terms | str:
        if isinstance(trade, str):
            return trade
        if trade.payoff == CASH:
            found.bases[row] = Basis(0.0, False, 1.0, True)
            return "cash has no strike: give its amount as the quantity or the notional" if abs(strike) > 0 else _SURE
        if isinstance(held := holdings(trade, listed[row], weights[row]), str):
            is_unknown = held.startswith("unknown asset")
            return held + (_may_be_the_asset(table, strays[row][1]) if is_unknown and row in strays else "")
        assets, settled, terms = held
        if trade.payoff == "exchange" and abs(strike) > 0:
            return "an exchange option has no strike. Did you mean 'spread call'?"
        if trade.payoff != "exchange" and math.isnan(strike):
            return "the strike is missing"
        if trade.payoff not in ("call", "put") and (stray := strays.get(row)) and stray[0] not in assets:
            advice = (
                f"may be one of the trade's assets. If so, name the column Underlying 2. {way_past(table, stray[1])}"
            )
            return f"{table.label(stray[1])} {as_text(table.rows[row][stray[1]])!r} {advice}"
        try:
            fixings[row] = initial.of(row, assets, fixings[row])
        except ValueError as error:
            return str(error)
        is_move = strike < 0 or (is_percentage and looks_like_a_move(strike, strike_texts[row]))
        if is_move and fixings[row] and min(settled) >= 0:  # Only a spread's level may be negative.
            return f"{strike_label} {strike_texts[row]!r} {MOVE_OR_LEVEL}"
        if not fixings[row]:
            if is_percentage:  # Read as a fraction, "95%" would give a plausible price for the wrong strike.
                return f"{strike_label} '{100 * strike:g}%' is a percentage, but there is no initial fixing"
            return terms
        strike, is_spread, is_lone = float(found.strikes[row]), min(settled) < 0, len(assets) == 1
        try:
            scaled = per_fixing(trade.payoff, settled, fixings[row], strike, is_percentage)
            has_notional = not all(is_missing(cells[row]) for cells in notionals)
            if not scaled and has_notional and settled == (1,) and looks_like_percent(strike, fixings[row][0]):
                raise ValueError(f"leaves open whether the strike {strike:g} is a price or a percentage")
            if scaled and is_lone and is_percentage and not has_notional:
                if not counts_options:
                    advice = "Name the quantity's column Options or Notional"
                    raise ValueError(
                        f"leaves open whether a percentage strike is on one share or on a notional. {advice}"
                    )
                scaled = None
                strike = found.strikes[row] = strike * fixings[row][0]
        except ValueError as error:
            if (column := layout.first("fixings")) is None:
                return f"the history's initial fixing {error}"
            return f"{table.label(column)} {error}. {way_past(table, column)}"
        if not scaled:
            found.bases[row] = Basis(strike, is_spread, initial_level(trade.payoff, settled, fixings[row]))
            return terms
        found.bases[row] = Basis(strike, is_spread, 1.0, True, fixings[row][0] if is_lone else 0.0)
        return make_terms(trade.payoff, trade.digital, assets, scaled)

    unreadable = _gaps(table, layout) | _percent_fixings(table, layout) | bad_fixings | bad_weights
    rows = enumerate(zip(descriptions, strikes.tolist(), percentages.tolist(), strict=True))
    return found._replace(terms=[unreadable.get(row) or terms_of(row, *cells) for row, cells in rows])


def _stray_assets(table: Table, layout: Layout, positions: Mapping[str, int]) -> dict[int, tuple[int, int]]:
    """By row, an asset that an unused column names, and that column."""
    return {
        row: (asset, at)
        for at in layout.unused
        for row, text in enumerate(table.text(at))
        if (asset := positions.get(text.casefold())) is not None
    }


def _may_be_the_asset(table: Table, column: int) -> str:
    return f" Is the underlying in {table.label(column)}? {settle_with('columns', f'assets={table.label(column)!r}')}"


def _percent_fixings(table: Table, layout: Layout) -> dict[int, str]:
    """A term sheet's "Initial level: 100%" says that the asset starts at its fixing, but not what that is."""
    return {
        row: f"{table.label(at)} {text!r} is a percentage. Write the asset's price at the start"
        for at in layout.of("fixings")
        for row, text in enumerate(table.text(at))
        if "%" in text
    }


def _gaps(table: Table, layout: Layout) -> dict[int, str]:
    """Numbered weights and fixings go with the asset of the same number, so the same ones must be filled in."""
    faults = {}
    assets = layout.of("assets")
    for columns in (layout.of("weights"), layout.of("fixings")):
        if len(columns) == len(assets) > 1:
            empty = np.array([[list(map(is_missing, table.cells(at))) for at in own] for own in (assets, columns)])
            for slot, row in zip(*np.nonzero(empty[0] & ~empty[1]), strict=True):
                faults[int(row)] = f"{table.label(columns[slot])} is given, but {table.label(assets[slot])} is empty"
    return faults
