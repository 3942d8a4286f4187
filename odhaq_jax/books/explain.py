"""Split the change in each trade's value between two markets, by pricing the book again after each kind of input."""

import dataclasses
import datetime
import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple, Self

import numpy as np
import pandas

from odhaq_jax.books import cluster
from odhaq_jax.books.currencies import exchange_rates, failing
from odhaq_jax.books.inputs import history_for
from odhaq_jax.books.market_steps import fingerprint, markets_between
from odhaq_jax.books.parts import Floats
from odhaq_jax.books.run import check_cluster, finished, prepare, value_book
from odhaq_jax.books.valuation import FAILED, STATUSES
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.note import NoteTerms
from odhaq_jax.contracts.path import FAR
from odhaq_jax.files.books.book import Book
from odhaq_jax.files.books.history import History
from odhaq_jax.files.books.reader import parse_book, read_book_table
from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.files.tables.table import Table
from odhaq_jax.market.dates import SAME_TIME

PARTS = ("time", "cash_paid", "spots", "volatility", "correlation", "rates", "dividends", "exchange_rates")
"""They sum to a trade's `change`."""

_NEEDS_HISTORY = "it may have paid between the two dates. To find what, pass --history (history= in Python)"


class Stop(NamedTuple):
    """The `book` as it stands in one `market` on the way. `where` begins the reason of a trade that fails there."""

    book: Book
    market: MarketFile
    where: str


def explain_book(
    book: Source,
    old: MarketFile | str | os.PathLike[str],
    new: MarketFile | str | os.PathLike[str],
    *,
    history: "Source | None" = None,
    currency: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_evaluations: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    strict: bool = False,
    time_unit: str | None = None,
    ignore_columns: str | Iterable[str] | None = None,
    **reading: Any,
) -> pandas.DataFrame:
    """Say where the change in each trade's value came from, between an `old` market and a `new` one.

    The book is priced again after each of these moves to its new value, in this order: the date, the spots, the
    volatilities, the correlations, the rates, the dividends and the exchange rates. The other arguments are those of
    `price_book`. Without a `history`, a trade that may have paid something in between fails.

    Returns:
        A row for each trade: id, line, old_value, new_value and their difference, the change. Its parts are time,
        cash_paid, spots, volatility, correlation, rates, dividends and exchange_rates. Cash that a trade has paid has
        left its value, so it counts as a fall; pnl is the change without it. The error bounds that of each of these.
        Last come the status and the reason.

    >>> import pandas as pd
    >>> old = oj.MarketFile(["ABC"], oj.Market(100.0), oj.GBM(0.2), "2026-01-15")
    >>> new = oj.MarketFile(["ABC"], oj.Market(102.0), oj.GBM(0.2), "2026-01-16")
    >>> book = pd.DataFrame({"payoff": ["call"], "strike": 100, "expiry": "2027-01-15", "quantity": 100})
    >>> oj.explain_book(book, old, new).loc[0, ["change", "time", "spots", "volatility"]].astype(float).round().tolist()
    [111.0, -1.0, 112.0, 0.0]
    """
    old, new = (each if isinstance(each, MarketFile) else MarketFile.read(each) for each in (old, new))
    table, closes = read_book_table(book, **reading), history_for(new, history, reading)
    between = Between.of(table, old, new, closes, time_unit, ignore_columns, strict)
    return finished(between.explained(rtol, atol, max_evaluations, workers, scheduler, currency, progress), book)


@dataclasses.dataclass(frozen=True, eq=False)
class Between:
    """A book on its way to the `new` market. The `stops` go by the step that leads to each, after the "old" one."""

    stops: dict[str, Stop]
    new: MarketFile

    @classmethod
    def of(
        cls,
        table: Table,
        old: MarketFile,
        new: MarketFile,
        history: History | None,
        time_unit: str | None,
        ignore_columns: str | Iterable[str] | None,
        strict: bool,
    ) -> Self:
        """While only time has passed, each later close is the old spot. The real closes come with the spots."""
        markets = markets_between(old, new)
        ignored = list(ignore_columns) if isinstance(ignore_columns, Iterator) else ignore_columns

        def read(date: datetime.date | None, past: History | None) -> Book:
            return parse_book(table, old.assets, date, time_unit, ignored, strict, old.money, past)

        first = still = last = read(old.date, history)
        if old.date and new.date and old.date != new.date:
            still = last = read(new.date, history)
            if history is None:
                first = _without_those_that_pay(first, (new.date - old.date).days / 365)
            else:
                is_later = (history.days > np.datetime64(old.date))[:, None] & np.isfinite(history.closes)
                closes = np.where(is_later, old.market.spot, history.closes)
                still = read(new.date, dataclasses.replace(history, closes=closes))
        stops = {"old": Stop(first, old, "")}
        stops |= {name: Stop(last, market, f"with the new {name}, ") for name, market in markets.items()}
        return cls(stops | {"time": Stop(still, markets["time"], "on the new date, ")}, new)

    def explained(
        self,
        rtol: float | None,
        atol: float | None,
        max_evaluations: int | None,
        workers: int | None,
        scheduler: str | None,
        currency: str | None,
        progress: bool,
    ) -> pandas.DataFrame:
        stops, reporting, priced = list(self.stops.values()), self.new.money.known(currency), []
        check_cluster(workers, scheduler)
        with ExitStack() as stack:
            if workers:  # One cluster serves every step.
                scheduler = stack.enter_context(cluster.connect(workers, None)).scheduler.address
            # A step that changes nothing is not priced, and so its part is exactly zero.
            for _, alike in itertools.groupby(stops, lambda stop: (stop.book, fingerprint(stop.market))):
                (book, market, _), *others = alike
                job = prepare(market, False, False, rtol, atol, max_evaluations)
                priced += [value_book(book, market, job, [], None, scheduler, progress)] * (1 + len(others))
        rates = (exchange_rates(stops[0].book, each.money, reporting) for each in (stops[0].market, self.new))
        return _table(stops, priced, list(self.stops)[1:], *rates)


def totals_of(trades: pandas.DataFrame) -> pandas.DataFrame:
    """From the old value, through each part, to the new. Failed trades add nothing."""
    sums = trades[["old_value", *PARTS, "new_value", "change", "pnl", "error"]].sum()
    return sums.rename_axis("part").reset_index(name="amount")


def _without_those_that_pay(book: Book, years: float) -> Book:
    """What falls on the new date is still in that day's price."""
    rows = [row for row in np.flatnonzero(book.maturities < years - SAME_TIME).tolist() if book.terms[row]]
    rows += [row for row, claim in book.structured.items() if _may_pay(claim, years)]
    return failing(book, dict.fromkeys(rows, _NEEDS_HISTORY))


def _may_pay(claim: Claim, years: float) -> bool:
    for amount, option in claim.parts():
        times = np.atleast_1d(option.maturity)
        if isinstance(note := option.path, NoteTerms):
            times = np.append(times, note.times[(note.coupon != 0) | (note.trigger < FAR)])
            times = np.append(times, [0.0] * bool(note.rebate and not note.touched))
        if amount and times.min() < years - SAME_TIME:
            return True
    return False


def _table(
    stops: list[Stop], priced: list[pandas.DataFrame], steps: list[str], old_rates: Floats, new_rates: Floats
) -> pandas.DataFrame:
    first = stops[0].book
    values = np.array([each["price"] * each["quantity"] for each in priced])
    errors = np.array([each["error"] * each["quantity"].abs() for each in priced])
    paid = np.array([stop.book.paid() * stop.book.quantities for stop in stops])
    wealth = values + (paid - paid[0])

    amounts = {"old_value": values[0] * old_rates, "new_value": values[-1] * new_rates}
    amounts["change"] = amounts["new_value"] - amounts["old_value"]
    parts = dict(zip(steps, np.diff(wealth, axis=0) * old_rates, strict=True))
    parts |= {"cash_paid": (paid[0] - paid[-1]) * new_rates, "exchange_rates": wealth[-1] * (new_rates - old_rates)}
    amounts |= {name: parts[name] for name in PARTS} | {"pnl": amounts["change"] - parts["cash_paid"]}
    amounts["error"] = 2 * errors.max(axis=0) * np.maximum(old_rates, new_rates)

    # A trade shows its most serious fault, from the first step that has it.
    gravity = np.array([each["status"].map(STATUSES.index) for each in priced])
    statuses, worst = np.array(STATUSES, object)[gravity.max(axis=0)], gravity.argmax(axis=0).tolist()
    reasons = [each["reason"].tolist() for each in priced]
    said = [stops[at].where + reasons[at][row] for row, at in enumerate(worst)]

    table: dict[str, Any] = {"id": first.ids, "line": first.lines}
    table |= {"currency": first.currencies} if stops[0].market.currency else {}
    table |= {name: np.where(statuses == FAILED, np.nan, own + 0.0) for name, own in amounts.items()}
    return pandas.DataFrame(table | {"status": statuses, "reason": said})
