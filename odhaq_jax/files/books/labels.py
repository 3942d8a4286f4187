"""Numbers that are labelled with their asset, as in `ALDER=0.9;BIRCH=0.1`. The label decides, and not the position."""

from collections.abc import Mapping, Sequence

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.descriptions import Description
from odhaq_jax.files.books.levels import split_numbers
from odhaq_jax.files.books.terms import asset_position, parse_assets, positions_by_name
from odhaq_jax.files.tables.cells import Cell, as_text, is_missing
from odhaq_jax.files.tables.containers import Unordered, labelled_numbers
from odhaq_jax.files.tables.numerals import parse_number
from odhaq_jax.files.tables.table import Table

Labelled = list[tuple[str, str]]

_LARGEST_SHARE = 4  # A larger number beside an asset's name is as likely its initial level as its weight.


def without_labels(table: Table, layout: Layout, names: Sequence[str]) -> tuple[Table, Layout, dict[int, str]]:
    """The book with plain lists in the order of each row's assets, and the rows whose labels do not fit."""
    positions = positions_by_name(names)
    if "assets" not in layout.fields and any(_labelled_rows(table, at) for at in layout.of("weights")):
        table, layout = layout.with_column(table, "assets", "assets", [""] * len(table))
    table, layout, faults = _with_weights_apart(table, layout, positions)
    for field in ("weights", "fixings"):
        for column in layout.of(field):
            if not (labelled := _labelled_rows(table, column)):
                continue
            table, cells = _with_assets_from_labels(table, layout, labelled, field), table.cells(column)
            for row, pairs in labelled.items():
                listed = [as_text(table.rows[row][at]) for at in layout.of("assets")]
                try:
                    assets = parse_assets(listed, names, positions)
                    cells[row] = _in_order(pairs, assets, names, positions, may_have_more=field == "fixings")
                except ValueError as error:
                    faults[row] = f"{table.label(column)} {as_text(cells[row])!r} does not fit the assets: {error}"
            table = table.with_cells(column, cells)
    return table, layout, faults


def unordered_faults(table: Table, layout: Layout, trades: Sequence[Description | str]) -> dict[int, str]:
    """A set has no order, so it cannot be matched with another list, or say which asset of a spread is long."""
    faults, numbers = {}, layout.of("weights", "fixings")
    for column in layout.of("assets", "weights", "fixings"):
        for row in [row for row, cell in enumerate(table.cells(column)) if type(cell) is Unordered]:
            if isinstance(trade := trades[row], str):
                continue
            lists = [own for at in numbers if not is_missing(own := table.rows[row][at])]
            if not all(map(labelled_numbers, lists)) or trade.payoff.startswith(("spread", "exchange")):
                faults[row] = f"{table.label(column)} is a set, which has no order. Give a list"
    return faults


def _labelled_rows(table: Table, column: int) -> dict[int, Labelled]:
    cells = table.cells(column)
    labelled = {cell: pairs for cell in set(cells) if (pairs := labelled_numbers(cell))}
    return {row: labelled[cell] for row, cell in enumerate(cells) if cell in labelled}


def _with_weights_apart(
    table: Table, layout: Layout, positions: Mapping[str, int]
) -> tuple[Table, Layout, dict[int, str]]:
    """Numbers among the assets are their weights. They move to a column of their own."""
    if len(layout.of("assets")) != 1:
        return table, layout, {}
    column, faults = layout.of("assets")[0], {}
    assets, weights = table.cells(column), [""] * len(table)
    for row, pairs in _labelled_rows(table, column).items():
        if any(asset_position(f"{label}:{numeral}", positions) is not None for label, numeral in pairs):
            continue  # Some tickers look like a label and a number, as TYO:7203 does.
        stated = [(at, cell) for at in layout.of("weights") if not is_missing(cell := table.rows[row][at])]
        if not stated and any(abs(parse_number(numeral) or 0) > _LARGEST_SHARE for _, numeral in pairs):
            advice = "Put them under Weights, Weights (%) or Fixings"
            faults[row] = f"{table.label(column)} {assets[row]!r} could hold units, percentages or levels. {advice}"
        elif not stated:
            weights[row] = ";".join(numeral for _, numeral in pairs)
        elif len(stated) > 1 or not _restates(stated[0][1], pairs):
            faults[row] = f"{table.label(column)} {assets[row]!r} disagrees with {table.label(stated[0][0])}"
        assets[row] = ";".join(label for label, _ in pairs)
    if any(weights):
        table, layout = layout.with_column(table, "weights", table.label(column), weights)
    return (table if assets == table.cells(column) else table.with_cells(column, assets)), layout, faults


def _restates(cell: Cell, pairs: Labelled) -> bool:
    if own := labelled_numbers(cell):
        return sorted(own) == sorted(pairs)
    listed, labelled = split_numbers(cell), [numeral for _, numeral in pairs]
    values = list(map(parse_number, labelled))
    return listed == labelled or (None not in values and list(map(parse_number, listed)) == values)


def _with_assets_from_labels(table: Table, layout: Layout, labelled: Mapping[int, Labelled], field: str) -> Table:
    """Where a row lists no assets, the labels of its weights are that list."""
    columns = layout.of("assets")
    if field != "weights" or not columns:
        return table
    cells = table.cells(columns[0])
    for row, pairs in labelled.items():
        if all(is_missing(table.rows[row][at]) for at in columns):
            cells[row] = ";".join(label for label, _ in pairs)
    return table.with_cells(columns[0], cells)


def _in_order(
    pairs: Labelled, assets: Sequence[int], names: Sequence[str], positions: Mapping[str, int], may_have_more: bool
) -> str:
    """Fixings may list more assets than the trade has. A weight for another asset would be a different trade."""
    numerals: dict[int, str] = {}
    for label, numeral in pairs:
        asset = asset_position(label, positions)
        if asset in numerals:
            raise ValueError(f"it has two numbers for {label}")
        if asset is not None and asset in assets:
            numerals[asset] = numeral
        elif not may_have_more:
            raise ValueError(f"{label!r} is not one of them")
    if lacking := [names[asset] for asset in assets if asset not in numerals]:
        raise ValueError(f"it has no number for {lacking[0]}")
    return ";".join(numerals[asset] for asset in assets)
