"""What listings and grids have in common: quotes as read, before they are dated and screened."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.columns import sides_named
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Row
from odhaq_jax.files.tables.maturities import Terms
from odhaq_jax.files.tables.table import Parsed, Table

VOL_UNITS = {"percent": 0.01, "fraction": 1.0}

# A typical volatility between these could be a wild 300% or a calm 3%.
_LARGEST_FRACTION, _SMALLEST_PERCENT = 1.5, 5.0


@dataclass(frozen=True, eq=False)
class Entries:
    """One entry for each quote. `row` indexes the table, and `problem` is "" unless the quote is unreadable.

    A quote `needs_spread` if the file quotes bids and asks and nothing else of its own can stand in for them.
    """

    row: NDArray[np.int64]
    expiry: NDArray[np.datetime64]
    years: NDArray[np.float64]
    strike: NDArray[np.float64]
    is_call: NDArray[np.bool_]
    price: NDArray[np.float64]
    bid: NDArray[np.float64]
    ask: NDArray[np.float64]
    volatility: NDArray[np.float64]
    needs_spread: NDArray[np.bool_]
    problem: NDArray[np.object_]


def problem_array(size: int, *problems: Mapping[int, str]) -> NDArray[np.object_]:
    """For each index its first problem, or ""."""
    array = np.full(size, "", dtype=object)
    for found in reversed(problems):
        array[list(found)] = list(found.values())
    return array


def read_volatilities(
    table: Table, cells: Row, lines: NDArray[np.int64], label: str, vol_unit: str | None, *, needed: bool = True
) -> Parsed:
    """Volatilities as fractions. If their unit is in doubt and they are not `needed`, they are all NaN."""
    values, problems = table.parse_numbers(cells, lines, label)
    values[values == 0] = np.nan  # Vendors write 0 where they have none.
    bare = np.isfinite(values) & np.array(["%" not in str(cell) for cell in cells])
    if not bare.any():
        return Parsed(values, problems)

    typical = np.median(values[bare])
    # A cell formatted as a percentage holds a fraction, so "%" in the label cannot overrule a small value.
    if vol_unit is None and typical <= _LARGEST_FRACTION:
        vol_unit = "fraction"
    elif vol_unit is None and (typical >= _SMALLEST_PERCENT or "%" in label):
        vol_unit = "percent"
    elif vol_unit is None and needed:
        row = int(np.nanargmin(np.where(bare, abs(values - typical), np.nan)))
        raise table.error(
            lines[row],
            f"{label} {cells[row]!r} could be {values[row]:g}% or {100 * values[row]:g}%. "
            + settle_with("vol_unit", *VOL_UNITS),
        )
    values[bare] *= VOL_UNITS[vol_unit] if vol_unit else np.nan
    return Parsed(values, problems)


def unstated_sides(
    table: Table,
    terms: Terms,
    strike: NDArray[np.float64],
    price: NDArray[np.float64],
    side: str | None,
    spot: float | None,
) -> NDArray[np.bool_]:
    """Which quotes are calls, where no column says. At one expiry, calls get cheaper as the strike rises."""
    priced = price > 0
    if not priced.any():  # A volatility serves either side, and the one out of the money is the better conditioned.
        return np.full(len(strike), side == "call") if side else strike >= (spot or 0)
    term = np.where(np.isnat(terms.expiry), np.nan_to_num(terms.years), terms.expiry.astype(float))[priced]
    order = np.lexsort((strike[priced], term))
    steps = np.diff(price[priced][order])[np.diff(term[order]) == 0]
    falls, rises = np.sum(steps < 0), np.sum(steps > 0)
    if max(falls, rises) > 9 * min(falls, rises):
        return np.full(len(strike), falls > rises)
    if len(named := [side == "call"] if side else sides_named(table.name)) == 1:
        return np.full(len(strike), named[0])
    raise table.error(
        table.header_line, f"nothing says if these are calls or puts. {settle_with('side', 'call', 'put')}"
    )
