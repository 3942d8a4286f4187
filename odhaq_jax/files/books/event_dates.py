"""Dates on which a term sheet fixes, observes or pays something, in columns that are otherwise not read.

A plain option has two such days: its start and its maturity. A date far from both belongs to a trade that is not plain.
"""

import datetime
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.descriptions import Description
from odhaq_jax.files.books.headings import words
from odhaq_jax.files.books.terms import CASH
from odhaq_jax.files.books.unpriced import SETTLEMENT_DAYS, is_report, way_past
from odhaq_jax.files.tables.cells import Cell, as_text, is_missing
from odhaq_jax.files.tables.dates import dates_in, parse_date
from odhaq_jax.files.tables.table import Table
from odhaq_jax.files.tables.tenors import DAYS_A_YEAR

_EVENT = re.compile(
    r"(?!next)(\w+ )*(fixing|valuation|observation|determination|exercise|payment|settlement|settle|delivery"
    r"|redemption) (dates?|days?|schedule)|final (fixing|valuation|observation|determination|payment)"
)
_LAST_EVENT = re.compile(r"final|(determination|redemption) date$")


def event_faults(
    table: Table,
    layout: Layout,
    trades: Sequence[Description | str],
    maturities: NDArray[np.float64],
    today: datetime.date | None,
) -> dict[int, str]:
    """By row, why a date does not fit. The legs of a note may each repeat the dates of the others."""
    names = {at: " ".join(words(table.label(at))) for at in reversed(layout.unused)}
    columns = [at for at, name in names.items() if _EVENT.fullmatch(name) and not is_report(name)]
    if today is None or not columns:
        return {}
    ends, faults = _ends_of_legs(table, layout, maturities), {}
    for column in columns:
        cells, may_be_start = table.cells(column), not _LAST_EVENT.match(names[column])
        days_ahead = {cell: _days_ahead(cell, today) for cell in set(cells)}
        fault = f"is over a week from the maturity, and no payoff on another day is priced. {way_past(table, column)}"
        for row, (cell, trade) in enumerate(zip(cells, trades, strict=True)):
            is_live_option = maturities[row] >= 0 and not isinstance(trade, str) and trade.payoff != CASH
            if is_live_option and not all(_fits(readings, ends[row], may_be_start) for readings in days_ahead[cell]):
                faults[row] = f"{table.label(column)} {as_text(cell)!r} {fault}"
    return faults


def _ends_of_legs(table: Table, layout: Layout, maturities: NDArray[np.float64]) -> list[set[float]]:
    """For each row, the days until its own maturity and those of the rows that share its id."""
    ids = [""] * len(table) if (column := layout.first("id")) is None else table.text(column)
    trades = [row if is_missing(name) else name for row, name in enumerate(ids)]
    ends = defaultdict(set)
    for trade, years in zip(trades, maturities.tolist(), strict=True):
        ends[trade].add(years * DAYS_A_YEAR)
    return [ends[trade] for trade in trades]


def _days_ahead(cell: Cell, today: datetime.date) -> list[list[int]]:
    """For each date in a cell, the days until it under each order of day and month."""
    readings = ([parse_date(text, order) for order in ("dmy", "mdy")] for text in dates_in(as_text(cell)))
    return [[(day - today).days for day in days if day] for days in readings if any(days)]


def _fits(readings: list[int], ends: set[float], may_be_start: bool) -> bool:
    is_start = may_be_start and min(readings) <= SETTLEMENT_DAYS
    return is_start or any(abs(days - end) < SETTLEMENT_DAYS + 0.5 for days in readings for end in ends)
