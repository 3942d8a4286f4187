"""Read an option chain: a listing of contracts, or a grid of volatilities."""

import datetime
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.chain_columns import SYNONYMS, grid_axis, header_score
from odhaq_jax.files.chain_context import stated_spot
from odhaq_jax.files.chain_entries import VOL_UNITS, Entries, problem_array
from odhaq_jax.files.chain_grid import GRID_CONTENTS, STRIKE_UNITS, read_grid
from odhaq_jax.files.chain_listing import read_listing
from odhaq_jax.files.chain_schedule import expiring, maturities, read_schedule, single_expiry
from odhaq_jax.files.maturities import TIME_UNITS
from odhaq_jax.files.reader import Vocabulary, read_table
from odhaq_jax.files.sheets import Source
from odhaq_jax.files.spelling import check_choice, settle_with
from odhaq_jax.files.table import Dropped, Table


@dataclass(frozen=True, eq=False)
class Chain:
    """Quotes on one asset. Each array has an entry for each quote, in the order of the file.

    Attributes:
        line: The quote's line in the file.
        maturity: Years to expiry, Act/365.
        strike: The strike.
        is_call: True for a call, False for a put.
        price: The mid if there is a bid and an ask, else the price given; NaN if there is only a volatility.
        bid: The bid, or NaN.
        ask: The ask, or NaN.
        volatility: The file's implied volatility as a fraction, or NaN.
        spot: The spot, or None if neither the caller nor the file says.
        date: The valuation date, or None likewise.
        dropped: Each quote left out, with its line and the reason.
    """

    line: NDArray[np.int64]
    maturity: NDArray[np.float64]
    strike: NDArray[np.float64]
    is_call: NDArray[np.bool_]
    price: NDArray[np.float64]
    bid: NDArray[np.float64]
    ask: NDArray[np.float64]
    volatility: NDArray[np.float64]
    spot: float | None
    date: datetime.date | None
    dropped: tuple[Dropped, ...]

    def __len__(self) -> int:
        return len(self.line)


def read_chain(
    path: Source,
    *,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    spot: float | None = None,
    date: datetime.date | str | None = None,
    expiry: datetime.date | str | None = None,
    side: str | None = None,
    time_unit: str | None = None,
    vol_unit: str | None = None,
    strike_unit: str | None = None,
    grid: str | None = None,
    **spelling: str | None,
) -> Chain:
    """Read the option quotes in a file or a data frame. Keywords are needed only for what it does not say.

    Args:
        path: A CSV, TSV, xlsx or Parquet file, or a pandas DataFrame.
        sheet: A sheet's name, or its number from 1.
        columns: The column name for any field, such as {"strike": "X", "price": "Theo"}.
        spot: The price of the underlying. It overrules the file.
        date: The valuation date. It overrules the file, or selects from a file of several days.
        expiry: A date, or a tenor such as "30d", for a file that has none. A date selects from a file that has.
        side: "call" or "put", for a file that does not tell. It selects from a file that does.
        time_unit: "days", "weeks", "months" or "years", for times to expiry.
        vol_unit: "percent" or "fraction", for volatilities without a percent sign.
        strike_unit: "absolute", or "percent" or "fraction" of the spot, for the strikes of a grid.
        grid: "volatility" or "price", for the cells of a grid.
        **spelling: `encoding`, `separator`, `decimal`, `date_order` and `short_rows`; see `Spelling`.

    Raises:
        ValueError: If the file is ambiguous, lacks something, or has no usable quote. It names the keyword to pass.
    """
    check_choice("side", side, ("call", "put"))
    check_choice("time_unit", time_unit, TIME_UNITS)
    check_choice("vol_unit", vol_unit, VOL_UNITS)
    check_choice("strike_unit", strike_unit, STRIKE_UNITS)
    check_choice("grid", grid, GRID_CONTENTS)
    if spot is not None and not 0 < spot < math.inf:
        raise ValueError(f"spot must be a positive number, not {spot!r}")

    vocabulary = Vocabulary(SYNONYMS, columns)
    table = read_table(
        path, SYNONYMS, sheet=sheet, columns=columns, header_score=lambda row: header_score(row, vocabulary), **spelling
    )
    schedule = read_schedule(table, date, time_unit)
    spot = spot or stated_spot(table, schedule.rows)
    if grid_axis(table.header):
        units = {"strike_unit": strike_unit, "time_unit": time_unit, "vol_unit": vol_unit}
        entries = read_grid(table, schedule.terms, grid=grid, side=side, spot=spot, **units)
    else:
        terms = schedule.terms or single_expiry(table, expiry)
        entries = read_listing(table, terms, named=columns or (), side=side, spot=spot, vol_unit=vol_unit)

    maturity, valuation_date = maturities(table, entries, schedule.date)
    wanted = schedule.rows[entries.row]
    if side:
        wanted &= (entries.is_call == (side == "call")) | (entries.problem != "")
    if expiry is not None:
        wanted &= expiring(table, entries, maturity, expiry)
    if not wanted.any():
        raise ValueError(f"{table.name} has no quotes{' of the side and expiry asked for' if side or expiry else ''}.")

    kept, dropped = _screen(table, entries, maturity, wanted)
    return Chain(
        line=table.lines[entries.row[kept]],
        maturity=maturity[kept],
        strike=entries.strike[kept],
        is_call=entries.is_call[kept],
        price=np.where(entries.price > 0, entries.price, np.nan)[kept],
        bid=entries.bid[kept],
        ask=entries.ask[kept],
        volatility=entries.volatility[kept],
        spot=spot,
        date=None if valuation_date is None else valuation_date.astype(datetime.date),
        dropped=dropped,
    )


def _screen(
    table: Table, entries: Entries, maturity: NDArray[np.float64], wanted: NDArray[np.bool_]
) -> tuple[NDArray[np.int64], tuple[Dropped, ...]]:
    """The indices of the usable quotes in the order of the file, and the first fault of each of the others."""
    ragged = problem_array(len(table), table.problems)[entries.row]
    problem = np.where(ragged != "", ragged, entries.problem)
    faults = {
        "unreadable": problem != "",
        "no strike": ~(entries.strike > 0),
        "no expiry": np.isnan(maturity),
        "expired": maturity <= 0,
        "negative": (entries.bid < 0) | (entries.price < 0) | (np.isnan(entries.price) & (entries.volatility < 0)),
        "zero bid": entries.needs_spread & (entries.bid == 0),
        "no bid": entries.needs_spread & np.isnan(entries.bid),
        "no ask": entries.needs_spread & ~(entries.ask > 0),
        "crossed": entries.bid > entries.ask,
        "no price": ~(entries.price > 0) & ~(entries.volatility > 0),
    }
    reason = np.select(list(faults.values()), list(faults), "")
    order = np.argsort(entries.row, kind="stable")
    kept, lost = order[(wanted & (reason == ""))[order]], order[(wanted & (reason != ""))[order]]
    dropped = tuple(
        Dropped(int(table.lines[entries.row[index]]), str(reason[index]), problem[index] or _describe(entries, index))
        for index in lost
    )
    if not kept.size:
        counts = Counter(quote.reason for quote in dropped)
        advice = ""
        if "expired" in counts:
            advice = f" Is the valuation date right? {settle_with('date')}"
        elif counts.keys() & {"zero bid", "no bid"}:
            advice = f" Should another column be the price? {settle_with('columns', 'price=NAME')}"
        raise ValueError(
            f"{table.name} has no usable quote: {', '.join(f'{count} {why}' for why, count in counts.items())}. "
            f"The first is on line {dropped[0].line}: {dropped[0].detail}.{advice}"
        )
    return kept, dropped


def _describe(entries: Entries, index: int) -> str:
    figures = {"strike": entries.strike[index], "bid": entries.bid[index], "ask": entries.ask[index]}
    known = (f"{name} {value:g}" for name, value in figures.items() if not np.isnan(value))
    return ", ".join(("call" if entries.is_call[index] else "put", *known))
