"""Which quotes of a file are usable as written, and why the others are not."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.entries import Entries, problem_array
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.table import Dropped, Table

_LONGEST_YEARS = 100


def screen(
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
        "impossible expiry": maturity > _LONGEST_YEARS,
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
        elif "impossible expiry" in counts:
            advice = f" Its expiry is over {_LONGEST_YEARS} years away. {settle_with('time_unit', 'UNIT')}"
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
