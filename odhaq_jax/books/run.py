"""Price a whole book: read it, split it into tasks, run those here or on a cluster, and gather the results."""

import numbers
import os
import warnings
from contextlib import ExitStack
from typing import Any

import pandas

from odhaq_jax.books import cluster
from odhaq_jax.books.parts import split
from odhaq_jax.books.results import Ledger
from odhaq_jax.books.risk import RiskColumns
from odhaq_jax.books.tasks import Task
from odhaq_jax.books.valuation import OK, Job, value
from odhaq_jax.contracts.options import Call
from odhaq_jax.files.books.reader import Book, read_book
from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import require
from odhaq_jax.pricing.request import accuracy_of, concrete
from odhaq_jax.progress import progress_bar
from odhaq_jax.simulation.monte_carlo import MonteCarlo

CHECK_PATHS = 200_000

# Trades in a task. Each is whole blocks of the engine, and work enough to outweigh Dask's few milliseconds.
_PART, _COSTLY_PART = 2048, 256


def price_book(
    book: Source,
    market: MarketFile | str | os.PathLike[str],
    *,
    greeks: bool = False,
    check: bool | int = False,
    rtol: float | None = None,
    atol: float | None = None,
    max_evaluations: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **reading: Any,
) -> pandas.DataFrame:
    """Price every trade of a book. A bad trade gets a reason, and does not stop the others.

    Args:
        book: A data frame, or the path of a CSV, xlsx or Parquet file, with the columns id, payoff, assets, weights,
            strike, maturity and quantity.
        market: A `MarketFile`, or the path of one.
        greeks: Add each position's theta and rho, and its delta, gamma and vega for each asset.
        check: Compare each price with Monte Carlo. A number gives the paths.
        rtol, atol, max_evaluations: As for `price`, and for one unit of each trade.
        workers: Start this many processes on this machine, through Dask.
        scheduler: Use the Dask cluster at this address instead.
        progress: Show a progress bar, if standard error is a terminal.
        **reading: For what a file does not tell: `sheet`, `columns`, `encoding`, `separator`, `decimal`,
            `date_order`, `short_rows` and `time_unit`. `ignore_columns` lists columns to price without, such as a
            barrier, which would otherwise fail their rows.

    Returns:
        A row for each trade, in the book's order and with a data frame's own index: id, line, quantity, price, error,
        value, method, status and reason. A warning says if any status is not "ok".
    """
    market = market if isinstance(market, MarketFile) else MarketFile.read(market)
    job = prepare(market, greeks, check, rtol, atol, max_evaluations)
    trades = value_book(
        read_book(book, market.assets, market.date, **reading), market, job, workers, scheduler, progress
    )
    if isinstance(book, pandas.DataFrame):
        trades.index = book.index[trades["line"] - 1 - book.columns.nlevels]
    if len(faulty := trades[trades["status"] != OK]):
        first = faulty.iloc[0]
        message = f"{len(faulty)} of {len(trades)} trades are not ok; see the columns status and reason."
        warnings.warn(f"{message} The first is on line {first['line']}: {first['reason']}", stacklevel=2)
    return trades


@in_float64
def prepare(
    market: MarketFile, greeks: bool, check: bool | int, rtol: float | None, atol: float | None, budget: int | None
) -> Job:
    """Settings that no trade could be priced with are refused here, once, instead of failing every trade."""
    accuracy = accuracy_of(rtol, atol, budget)
    if (inputs := concrete(market.model, Call(1.0, 1.0), market.market, accuracy, None)) is None:
        raise ValueError("price_book cannot be traced or differentiated; use price or price_many")
    simulation = None if check is False else MonteCarlo(CHECK_PATHS if check is True else check)
    return Job(inputs[0], inputs[2], accuracy, RiskColumns.of(inputs[0]) if greeks else None, simulation)


def value_book(
    book: Book, market: MarketFile, job: Job, workers: int | None, scheduler: str | None, progress: bool
) -> pandas.DataFrame:
    require(workers is None or scheduler is None, "give workers or scheduler, not both")
    require(
        workers is None or (isinstance(workers, numbers.Integral) and 1 <= workers <= cluster.MAX_WORKERS),
        f"workers must be a whole number from 1 to {cluster.MAX_WORKERS}, got {workers!r}",
    )
    require(scheduler is None or scheduler, "scheduler must be an address, such as tcp://127.0.0.1:8786")
    tasks = [Task(value, job, part) for part in split(book, _COSTLY_PART if job.risk or job.check else _PART)]
    ledger = Ledger(book, market.assets, job)
    with ExitStack() as stack:
        advance = stack.enter_context(progress_bar(len(book.ids) - len(book.problems), progress))
        if workers or scheduler:
            results = cluster.run_on(stack.enter_context(cluster.connect(workers, scheduler)), tasks)
        else:
            results = ((order, outcome) for order, task in enumerate(tasks) for outcome in task.run())
        for order, outcome in results:
            ledger.enter(order, outcome)
            advance(len(outcome.rows) * tasks[order].share)
    return ledger.frame()
