"""Read an option chain: a listing of contracts, or a grid of volatilities."""

import dataclasses
import datetime
import functools
import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.assets import chosen_asset, rows_by_asset
from odhaq_jax.files.quotes.columns import SYNONYMS, grid_axis, header_score
from odhaq_jax.files.quotes.context import spot_candidates, stated_carry, stated_spot, titled_spot
from odhaq_jax.files.quotes.deltas import check_not_by_delta
from odhaq_jax.files.quotes.entries import PRICE_UNITS, STRIKE_UNITS, VOL_UNITS, in_currency
from odhaq_jax.files.quotes.exercise import early_exercise_notes, stated_styles
from odhaq_jax.files.quotes.grid import GRID_CONTENTS, read_grid
from odhaq_jax.files.quotes.listing import read_listing
from odhaq_jax.files.quotes.moments import Moments
from odhaq_jax.files.quotes.phrases import with_phrases_as_fields
from odhaq_jax.files.quotes.schedule import (
    ExpirySchedule,
    When,
    expiring,
    maturities,
    read_schedule,
    single_expiry,
    single_expiry_time,
)
from odhaq_jax.files.quotes.screen import screen
from odhaq_jax.files.quotes.sections import check_one_underlying, with_sections_as_columns
from odhaq_jax.files.quotes.settlement import with_times_of_day
from odhaq_jax.files.spelling import check_choice, settle_with
from odhaq_jax.files.tables.maturities import TIME_UNITS, Expiries
from odhaq_jax.files.tables.reader import Vocabulary, read_table
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.files.tables.table import Dropped, Table, renumbered


@dataclass(frozen=True, eq=False)
class Chain:
    """Quotes on one asset. Each array has an entry for each quote, in the order of the file.

    Attributes:
        asset: Its name, or None if neither the caller nor the file says.
        line: The quote's line in the file.
        maturity: Years to expiry, Act/365.
        strike: The strike.
        is_call: True for a call, False for a put.
        price: The mid if there is a bid and an ask, else the price given; NaN if there is only a volatility.
        bid: The bid, or NaN.
        ask: The ask, or NaN.
        volatility: The file's implied volatility as a fraction, or NaN.
        style: "american", "european" or "bermudan" if the caller or the file says so, and otherwise "".
        carry: The "forward", "rate" and "dividend" yield that the file states beside each quote, if it does.
        spot: The spot, or None if neither the caller nor the file says.
        spot_candidates: If there is no spot, each unknown column that holds one number throughout, by its name.
        date: The valuation date, or None if neither says.
        dropped: Each quote left out, with its line and the reason.
        notes: What was assumed in reading the file.
    """

    asset: str | None
    line: NDArray[np.int64]
    maturity: NDArray[np.float64]
    strike: NDArray[np.float64]
    is_call: NDArray[np.bool_]
    price: NDArray[np.float64]
    bid: NDArray[np.float64]
    ask: NDArray[np.float64]
    volatility: NDArray[np.float64]
    style: NDArray[np.str_]
    carry: Mapping[str, NDArray[np.float64]]
    spot: float | None
    spot_candidates: Mapping[str, float]
    date: datetime.date | None
    dropped: tuple[Dropped, ...]
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.line)


@dataclass(frozen=True)
class ChainOptions:
    """The keywords of `read_quotes` that say what a table's cells mean, and which of them are wanted.

    `default_date` and `default_spots` are used where neither the caller nor the file says. The keys of
    `default_spots` are the assets' case-folded names.
    """

    columns: Mapping[str, str] | None = None
    asset: str | None = None
    spot: float | None = None
    date: When | None = None
    expiry: When | None = None
    side: str | None = None
    time_unit: str | None = None
    vol_unit: str | None = None
    strike_unit: str | None = None
    grid: str | None = None
    price_unit: str | None = None
    style: str | None = None
    carry: Collection[str] = ("forward", "rate", "dividend")
    default_date: datetime.date | None = None
    default_spots: Mapping[str | None, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("side", self.side, ("call", "put"))
        check_choice("time_unit", self.time_unit, TIME_UNITS)
        check_choice("vol_unit", self.vol_unit, VOL_UNITS)
        check_choice("strike_unit", self.strike_unit, STRIKE_UNITS)
        check_choice("price_unit", self.price_unit, PRICE_UNITS)
        check_choice("style", self.style, ("european", "american"))
        check_choice("grid", self.grid, GRID_CONTENTS)
        if self.spot is not None and not (isinstance(self.spot, numbers.Real) and 0 < self.spot < math.inf):
            raise ValueError(f"spot must be a positive number, not {self.spot!r}")


def read_chains(
    path: Source, options: ChainOptions, *, sheet: str | int | None = None, **spelling: str | None
) -> list[Chain]:
    """A chain for each asset in a file or a data frame, in order of first mention."""
    vocabulary, notes = Vocabulary(SYNONYMS, options.columns), list[str]()
    score = functools.partial(header_score, vocabulary=vocabulary)
    table = read_table(path, SYNONYMS, sheet=sheet, columns=options.columns, header_score=score, **spelling)
    table = with_phrases_as_fields(with_sections_as_columns(table, vocabulary, notes), options.columns or ())
    check_not_by_delta(table)
    schedule = read_schedule(table, options.date, options.default_date, options.time_unit, notes)
    groups, left_out, nameless_lines = rows_by_asset(table, schedule.rows, options.columns or (), options.asset, notes)
    alone = len(groups) == 1
    if options.asset is not None:
        groups = chosen_asset(table, groups, options.asset)
    if options.spot is not None and len(groups) > 1:
        raise ValueError(
            f"one spot cannot serve the {len(groups)} assets of {table.name}. Give the file a spot column, or choose "
            f"one asset. {settle_with('asset', 'NAME')}"
        )

    chains = []
    for asset, rows in groups.items():
        part = table.subset(rows)
        spot = options.spot or stated_spot(part) or (titled_spot(table) if alone else None)
        spot = spot or options.default_spots.get(asset and asset.casefold())
        if terms := schedule.terms:
            terms = Expiries(terms.expiry[rows], terms.years[rows], renumbered(terms.problems, rows))
        chains.append(chain := _read_chain(part, terms, schedule, asset, spot, options, notes))
        notes += early_exercise_notes(chain.style, asset)
        if np.isin(chain.line, nameless_lines).any():
            check_one_underlying(part, chain.line, chain.strike)
    first = dataclasses.replace(chains[0], dropped=chains[0].dropped + left_out, notes=tuple(dict.fromkeys(notes)))
    return [first, *chains[1:]]


def _read_chain(
    table: Table,
    terms: Expiries | None,
    schedule: ExpirySchedule,
    asset: str | None,
    spot: float | None,
    options: ChainOptions,
    notes: list[str],
) -> Chain:
    side, expiry, expiry_time = options.side, options.expiry, Moments()
    units = {"strike_unit": options.strike_unit, "vol_unit": options.vol_unit}
    if grid_axis(table.header):
        entries = read_grid(table, terms, grid=options.grid, side=side, spot=spot, time_unit=options.time_unit, **units)
    else:
        if terms is None:
            terms, expiry_time = single_expiry(table, expiry, schedule.date), single_expiry_time(table, expiry)
        entries = read_listing(table, terms, named=options.columns or (), side=side, spot=spot, notes=notes, **units)
    entries = in_currency(table, entries, options.price_unit, spot)

    maturity, date = maturities(table, entries, schedule, options.default_date, notes)
    wanted = np.ones(len(maturity), dtype=bool)
    if side:
        wanted &= (entries.is_call == (side == "call")) | (entries.problem != "")
    if expiry is not None:
        wanted &= expiring(table, entries, maturity, expiry)
    if not wanted.any():
        raise ValueError(f"{table.name} has no quotes{' of the side and expiry asked for' if side or expiry else ''}.")

    maturity = with_times_of_day(table, entries, maturity, schedule.quoted_on(date), expiry_time, notes)
    kept, dropped = screen(table, entries, maturity, wanted)
    return Chain(
        asset=asset,
        line=table.lines[entries.row[kept]],
        maturity=maturity[kept],
        strike=entries.strike[kept],
        is_call=entries.is_call[kept],
        price=np.where(entries.price > 0, entries.price, np.nan)[kept],
        bid=entries.bid[kept],
        ask=entries.ask[kept],
        volatility=entries.volatility[kept],
        style=np.full(len(kept), options.style) if options.style else stated_styles(table)[entries.row[kept]],
        carry={field: values[entries.row[kept]] for field, values in stated_carry(table, options.carry).items()},
        spot=spot,
        spot_candidates={} if spot else spot_candidates(table),
        date=None if date is None else date.astype(datetime.date),
        dropped=dropped,
    )
