"""What listings and grids have in common: quotes as read, before they are dated and screened."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.columns import sides_named
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Row, as_text
from odhaq_jax.files.tables.maturities import Expiries
from odhaq_jax.files.tables.table import Parsed, Table

Level = float | NDArray[np.float64] | None  # The spot, or each row's forward.

PRICE_UNITS = ("currency", "hundredths", "underlying")
STRIKE_SCALES = {"absolute": 1, "hundredths": 100, "thousandths": 1000}
STRIKE_UNITS = (*STRIKE_SCALES, "percent", "fraction")
VOL_UNITS = {"percent": 0.01, "fraction": 1.0}

# Between these limits the unit is unclear: a volatility of 3 could be 300% or 3%.
_LARGEST_FRACTION, _SMALLEST_PERCENT = 1.5, 5.0


@dataclass(frozen=True, eq=False)
class Entries:
    """One entry for each quote. `row` indexes the table, and `problem` is "" unless the quote is unreadable.

    `needs_spread` is true if the file has bids and asks, and the quote has no other price to use in their place.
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


def absolute_strikes(
    table: Table, line: int, values: NDArray[np.float64], unit: str, level: Level
) -> NDArray[np.float64]:
    """Strikes in currency. A percent or a fraction is relative to `level`."""
    if unit in STRIKE_SCALES:
        return values / STRIKE_SCALES[unit]
    if level is None:
        raise table.error(line, f"moneyness needs a spot to give strikes. {settle_with('spot')}")
    return values * (level / 100 if unit == "percent" else level)


def in_currency(table: Table, entries: Entries, unit: str | None, spot: float | None) -> Entries:
    """Convert the prices from `unit`. A row's own price of the underlying is preferred to `spot`."""
    if unit in (None, "currency"):
        return entries
    worth = np.full(len(table), 0.01 if unit == "hundredths" else spot or np.nan)
    if unit == "underlying" and "spot" in table:
        stated = table.numbers(table.positions("spot")[0]).values
        worth = np.where(stated > 0, stated, worth)
    if np.isnan(worth).all():
        raise table.error(table.header_line, f"prices in units of the underlying need its price. {settle_with('spot')}")
    worth = worth[entries.row]
    return replace(entries, price=entries.price * worth, bid=entries.bid * worth, ask=entries.ask * worth)


def unstated_sides(
    table: Table,
    terms: Expiries,
    strike: NDArray[np.float64],
    price: NDArray[np.float64],
    side: str | None,
    level: Level,
) -> NDArray[np.bool_]:
    """Which quotes are calls, where no column says. At one expiry, calls get cheaper as the strike rises."""
    priced = price > 0
    if not priced.any():  # A volatility fits either side, so take the better conditioned one, out of the money.
        return np.full(len(strike), side == "call") if side else strike >= (0 if level is None else level)
    term = np.where(np.isnat(terms.expiry), np.nan_to_num(terms.years), terms.expiry.astype(float))[priced]
    order = np.lexsort((strike[priced], term))
    steps = np.diff(price[priced][order])[np.diff(term[order]) == 0]
    falls, rises = np.sum(steps < 0), np.sum(steps > 0)
    if max(falls, rises) > 9 * min(falls, rises):
        return np.full(len(strike), falls > rises)
    titled = sides_named(" ".join(as_text(cell) for row in table.titles.rows for cell in row))
    if len(named := titled if len(titled) == 1 else [side == "call"] if side else sides_named(table.name)) == 1:
        return np.full(len(strike), named[0])
    raise table.error(
        table.header_line,
        f"nothing says if these are calls or puts. {settle_with('side', 'call', 'put')} "
        "If a column has it, pass --columns side=NAME.",
    )
