"""Quote files laid out as a grid, with expiries along one edge and strikes or moneyness along the other."""

import re

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.columns import grid_axis, is_term
from odhaq_jax.files.quotes.deltas import check_not_bare_deltas
from odhaq_jax.files.quotes.entries import Entries, absolute_strikes, problem_array, read_volatilities, unstated_sides
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Row, as_text, filled, is_missing, name_key
from odhaq_jax.files.tables.maturities import Expiries, read_terms
from odhaq_jax.files.tables.table import Parsed, Table

GRID_CONTENTS = ("volatility", "price")


def read_grid(
    table: Table,
    terms: Expiries | None,
    *,
    grid: str | None,
    side: str | None,
    spot: float | None,
    strike_unit: str | None,
    time_unit: str | None,
    vol_unit: str | None,
) -> Entries:
    """A quote for each filled cell. `terms` are the rows' expiries, if a named column gives them."""
    axis = grid_axis(table.header)
    across, across_lines = [table.header[position] for position in axis], np.full(len(axis), table.header_line)
    edge = _edge_column(table, axis)
    down, corner = table.cells(edge), table.label(edge)
    places = [(r, c) for r, row in enumerate(table.rows) for c, p in enumerate(axis) if not is_missing(row[p])]
    row, column = np.array(places, dtype=int).reshape(-1, 2).T

    if terms is None and (is_term(across[0]) or table.fields[edge] in ("strike", "moneyness")):
        terms = read_terms(table, across, across_lines, "expiry", time_unit)
        strikes = _strikes(table, down, table.lines, corner, spot, strike_unit)
        term_index, strike_index = column, row
    else:
        if terms is None:
            terms = read_terms(table, down, table.lines, corner, time_unit)
        strikes = _strikes(table, across, across_lines, corner, spot, strike_unit)
        term_index, strike_index = row, column

    cells, lines = [table.rows[r][axis[c]] for r, c in places], table.lines[row]
    absent = np.full(len(cells), np.nan)
    if (grid or _evident_content(table, cells, lines)) == "price":
        volatility, (price, problems) = absent, table.parse_numbers(cells, lines, "price")
    else:
        price, (volatility, problems) = absent, read_volatilities(table, cells, lines, "volatility", vol_unit)

    problem = problem_array(len(cells), problems)
    for found, index in ((terms.problems, term_index), (strikes.problems, strike_index)):
        inherited = problem_array(max(len(table), len(axis)), found)[index]
        problem = np.where(inherited != "", inherited, problem)
    terms, strike = Expiries(terms.expiry[term_index], terms.years[term_index], {}), strikes.values[strike_index]
    return Entries(
        row=row,
        expiry=terms.expiry,
        years=terms.years,
        strike=strike,
        is_call=unstated_sides(table, terms, strike, price, side, spot),
        price=price,
        bid=absent,
        ask=absent,
        volatility=volatility,
        needs_spread=np.zeros(len(cells), dtype=bool),
        problem=problem,
    )


def _edge_column(table: Table, axis: list[int]) -> int:
    """The column that labels the rows."""
    edges = [
        position for position in range(len(table.header)) if position not in axis and filled(table.cells(position))
    ]
    if not edges:
        raise table.error(table.header_line, "this looks like a grid, but no column gives its rows' expiry or strike.")
    return next((position for position in edges if table.fields[position] in ("strike", "moneyness")), edges[0])


def _evident_content(table: Table, cells: Row, lines: NDArray[np.int64]) -> str:
    """Return "volatility", unless the cells span a range that only prices would."""
    values = table.parse_numbers(cells, lines, "volatility").values
    if np.any(values > 0):
        low, high = np.quantile(values[values > 0], [0.1, 0.9])
        if high > 5 and (high > 5 * low or high > 200):
            raise table.error(
                table.header_line,
                f"the grid runs from {low:g} to {high:g}, more like prices than volatilities. "
                + settle_with("grid", *GRID_CONTENTS),
            )
    return "volatility"


def _strikes(
    table: Table, cells: Row, lines: NDArray[np.int64], corner: str, spot: float | None, unit: str | None
) -> Parsed:
    at_the_money = np.array([name_key(cell) == "atm" for cell in cells])
    values, problems = table.parse_numbers(
        np.where(at_the_money, "", np.array(cells, object)).tolist(), lines, "strike"
    )
    if np.any(values < 0):
        raise table.error(lines[0], "a grid must be by strike or by strike over spot, not by delta or by offset.")
    if unit is None and not re.search("strike|money", corner, re.IGNORECASE):
        check_not_bare_deltas(table, lines[0], cells, spot)
    if any("%" in as_text(cell) for cell in cells):
        unit = "fraction"  # The percent signs have been divided out.
    units = [unit] if unit else _plausible_units(values[values > 0], corner, spot)
    if len(units) > 1:
        raise table.error(
            lines[0],
            f"{as_text(cells[0])!r} to {as_text(cells[-1])!r} could be strikes or moneyness. "
            + settle_with("strike_unit", *units),
        )
    values = absolute_strikes(table, lines[0], values, units[0], spot)
    if at_the_money.any():
        values[at_the_money] = absolute_strikes(table, lines[0], np.ones(1), "fraction", spot)
    return Parsed(values, problems)


def _plausible_units(values: NDArray[np.float64], corner: str, spot: float | None) -> list[str]:
    """The units in which the grid would lie around the money."""

    def surrounds(level: float) -> bool:
        return bool(values.size) and values.min() / 1.25 <= level <= values.max() * 1.25

    relative = [unit for unit, level in (("percent", 100), ("fraction", 1)) if surrounds(level)]
    if relative and ("money" in corner.lower() or (spot is not None and not surrounds(spot))):
        return relative
    return ["absolute", *(unit for unit in relative if (unit, spot) not in (("percent", 100), ("fraction", 1)))]
