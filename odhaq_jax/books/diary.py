"""What has happened to the trades of a book, and the observations that are still to come. Dates are ISO text."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas

from odhaq_jax.arrays import Array
from odhaq_jax.books.inputs import book_on
from odhaq_jax.contracts.autocall import Autocall
from odhaq_jax.contracts.barrier import Barrier
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.knock_in import KnockIn
from odhaq_jax.contracts.options import Option
from odhaq_jax.files.books.book import Book
from odhaq_jax.files.books.lives import Life
from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.files.tables.tenors import DAYS_A_YEAR
from odhaq_jax.market.passage import legs_of, level_of, underlying_of

_EVENTS = {"id": str, "line": int, "date": str, "event": str, "level": float, "cash": float, "due": str}
_COMING = {"id": str, "line": int, "date": str, "barrier": str, "watched": str, "level": float, "underlying": float}


def book_events(
    book: Source, market: MarketFile | str | os.PathLike[str], history: Source, **reading: Any
) -> pandas.DataFrame:
    """What a `history` of closes shows to have happened to a book's trades, up to the market's date. Nothing is priced.

    There is a row for each event: an initial fixing, a fixing of a mean, a touched barrier, a coupon that was earned or
    missed, a call or a maturity. `level` is that of the underlying. `cash` is for the position, in its own currency,
    and is paid when `due`. A warning says if any trade fails. `reading` is as for `price_book`.

    >>> import datetime, pandas as pd
    >>> market = oj.MarketFile(["ABC"], oj.Market(100.0), oj.GBM(0.2), datetime.date(2026, 3, 2))
    >>> book = pd.DataFrame({"payoff": ["put"], "strike": 100, "expiry": "2026-02-27", "quantity": 10})
    >>> closes = pd.DataFrame({"date": ["2026-02-26", "2026-02-27"], "ABC": [99.5, 97.0]})
    >>> oj.book_events(book, market, closes)[["date", "event", "cash"]].to_numpy().tolist()
    [['2026-02-27', 'matured', 30.0]]
    """
    read = book_on(market if isinstance(market, MarketFile) else MarketFile.read(market), book, history, **reading)
    if read.problems:
        row, count = min(read.problems), f"{len(read.problems)} of {len(read.ids)} trades fail, and have no events"
        warnings.warn(f"{count}. The first is on line {read.lines[row]}: {read.problems[row]}", stacklevel=2)
    return events_table(read)


def events_table(book: Book) -> pandas.DataFrame:
    rows = [
        (book.ids[row], book.lines[row], date, kind, level, amount * book.quantities[row] + 0.0, due or "")
        for row, life in sorted(book.lives.items())
        for date, kind, level, amount, due in life.events
    ]
    return pandas.DataFrame(rows, columns=list(_EVENTS)).astype(_EVENTS)


def with_lives(trades: pandas.DataFrame, book: Book) -> pandas.DataFrame:
    """The results with each trade's state, and with what its position has paid and is owed, in its own currency."""
    lives, is_read = [Life()] * len(book.ids), ~np.isin(np.arange(len(book.ids)), list(book.problems))
    for row, life in book.lives.items():
        lives[row] = life
    sizes = np.where(is_read, book.quantities, np.nan)
    columns = {"state": np.where(is_read, [life.state for life in lives], "").astype(object)}
    columns |= {name: sizes * [getattr(life, name) for life in lives] + 0.0 for name in ("paid", "owed")}
    trades, place = trades.copy(), trades.columns.get_loc("reason") + 1
    for name, values in reversed(columns.items()):
        trades.insert(place, name, values)
    return trades


def coming_table(book: Book, market: MarketFile) -> pandas.DataFrame:
    """Each barrier on each date to come. One that is watched on many dates, or always, has a row for the next only.

    `distance` is the share by which the `underlying` must move from today to reach the `level`.
    """
    rows = []
    for row, claim in sorted(book.structured.items()):
        for option, time, *barrier in _coming(claim):
            assets, payoff = option.legs(len(market.assets))
            today = level_of(payoff, payoff.weights * market.market.spot[list(assets)])
            rows.append((book.ids[row], book.lines[row], date_after(market, time), *barrier, today))
    table = pandas.DataFrame(rows, columns=list(_COMING)).astype(_COMING)
    return table.assign(distance=table["level"] / table["underlying"] - 1)


def date_after(market: MarketFile, years: Array) -> str:
    """The day that is so many `years` after the market's date. Without one, the time itself."""
    if market.date is None:
        return f"year {years:.6g}"
    return str(np.datetime64(market.date) + round(float(years) * DAYS_A_YEAR))


def _coming(claim: Claim) -> Iterator[tuple[Option, Array, str, str, Array]]:
    """The option that names the underlying, the time, the kind of barrier, how it is watched, and its level."""
    for leg in legs_of(claim):
        if isinstance(leg, Autocall):
            option, terms = underlying_of(leg), (leg.times, leg.trigger, leg.coupon_barrier)
            for time, trigger, barrier in zip(*np.broadcast_arrays(*terms), strict=True):
                levels = (("coupon", barrier), ("autocall", trigger))
                yield from ((option, time, kind, "on the date", level) for kind, level in levels if 0 < level < np.inf)
            yield from _coming(leg.at_maturity)
        elif isinstance(leg, KnockIn):
            # A knock-out at maturity is an option less its knock-in.
            kind = "knock-out" if any(leg.option is other for other in legs_of(claim)) else "knock-in"
            yield (option := underlying_of(leg)), option.maturity, kind, "at maturity", leg.barrier
        elif isinstance(leg, Barrier) and not leg.touched and (leg.times is None or len(leg.times)):
            time = 0.0 if leg.times is None else leg.times[0]
            watched = "always" if leg.times is None else f"on {len(leg.times):,} date{'s' * (len(leg.times) > 1)}"
            for level in (level for level in (leg.down, leg.up) if level is not None):
                yield underlying_of(leg), time, f"knock-{leg.knock}", watched, level
