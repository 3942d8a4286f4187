"""Put each row's payoff, assets, weights and fixings together as its `Terms`."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.descriptions import Description
from odhaq_jax.files.books.levels import Numbers, per_fixing, read_lists
from odhaq_jax.files.books.terms import Terms, make_terms, parse_assets, settle_weights
from odhaq_jax.files.books.unpriced import way_past
from odhaq_jax.files.tables.cells import is_missing
from odhaq_jax.files.tables.table import Table


def read_holdings(
    table: Table,
    layout: Layout,
    names: Sequence[str],
    descriptions: list[Description | str],
    strikes: NDArray[np.float64],
    percentages: NDArray[np.bool_],
) -> list[Terms | str]:
    """For each row its terms, or the reason why it has none."""
    positions = {name.casefold(): position for position, name in enumerate(names)}
    weights, bad_weights = read_lists(table, layout.of("weights"))
    fixings, bad_fixings = read_lists(table, layout.of("fixings"))
    listed = list(zip(*map(table.text, layout.of("assets")), strict=True)) or [()] * len(table)
    strays = _stray_assets(table, layout, positions)
    strike_label = table.label(layout.of("strike")[0])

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
        if isinstance(held := holdings(trade, listed[row], weights[row]), str):
            return held
        assets, settled, terms = held
        if trade.payoff == "exchange" and abs(strike) > 0:
            return "an exchange option has no strike. Did you mean 'spread call'?"
        if trade.payoff != "exchange" and math.isnan(strike):
            return "the strike is missing"
        if trade.payoff not in ("call", "put") and (stray := strays.get(row)) and stray[0] not in assets:
            return stray[1]
        if not fixings[row]:
            if is_percentage:  # Read as a fraction, "95%" would give a plausible price for the wrong strike.
                return f"{strike_label} '{100 * strike:g}%' is a percentage. Write it in the units of the spots"
            return terms
        try:
            scaled = per_fixing(trade.payoff, settled, fixings[row], 0 if math.isnan(strike) else strike, is_percentage)
        except ValueError as error:
            return f"{table.label(layout.of('fixings')[0])} {error}. {way_past(table, layout.of('fixings')[0])}"
        return make_terms(trade.payoff, trade.digital, assets, scaled) if scaled else terms

    unreadable = _gaps(table, layout) | bad_fixings | bad_weights
    rows = enumerate(zip(descriptions, strikes.tolist(), percentages.tolist(), strict=True))
    return [unreadable.get(row) or terms_of(row, *cells) for row, cells in rows]


def _stray_assets(table: Table, layout: Layout, positions: Mapping[str, int]) -> dict[int, tuple[int, str]]:
    """By row, an asset that an unused column names, and the reason to give if a basket or a rainbow lacks it."""
    strays = {}
    for at in layout.unused:
        advice = f"may be one of the trade's assets. If so, name the column Underlying 2. {way_past(table, at)}"
        for row, text in enumerate(table.text(at)):
            if (asset := positions.get(text.casefold())) is not None:
                strays[row] = asset, f"{table.label(at)} {text!r} {advice}"
    return strays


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
