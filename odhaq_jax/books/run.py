"""Price a whole book: read it, split it into tasks, run those here or on a cluster, and gather the results."""

import dataclasses
import functools
import numbers
import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any

import pandas

from odhaq_jax.books import cluster
from odhaq_jax.books.currencies import by_currency, without_unpriced_quantos
from odhaq_jax.books.diary import with_lives
from odhaq_jax.books.inputs import book_on, spelling
from odhaq_jax.books.parts import split
from odhaq_jax.books.results import Ledger
from odhaq_jax.books.revaluation import revalue, shocked
from odhaq_jax.books.risk import RiskColumns
from odhaq_jax.books.smile_shocks import with_turns
from odhaq_jax.books.tasks import Task
from odhaq_jax.books.valuation import OK, Job, compile_for_cash, value, value_risk
from odhaq_jax.contracts.options import Call
from odhaq_jax.engine.threads import side_by_side
from odhaq_jax.files.books.reader import Book
from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.files.scenarios.reader import Scenarios, ScenarioSource, read_scenarios
from odhaq_jax.files.scenarios.shocks import Scenario
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.market import Forwards
from odhaq_jax.methods.montecarlo.monte_carlo import MonteCarlo
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import require
from odhaq_jax.pricing.accuracy import accuracy_of
from odhaq_jax.pricing.inputs import concrete
from odhaq_jax.progress import task

CHECK_PATHS = 200_000
MAX_RESULTS = 50_000_000

# Trades in a task. Each is whole blocks of the engine, and work enough to outweigh Dask's few milliseconds.
_PART, _COSTLY_PART = 2048, 256
_SCENARIOS = 64  # in a task, which packs its trades once for all of them


def price_book(
    book: Source,
    market: MarketFile | str | os.PathLike[str],
    *,
    greeks: bool = False,
    check: bool | int = False,
    scenarios: "ScenarioSource | None" = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_evaluations: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    strict: bool = False,
    currency: str | None = None,
    history: "Source | None" = None,
    **reading: Any,
) -> pandas.DataFrame:
    """Price every trade of a book. A bad trade gets a reason, and does not stop the others.

    Args:
        book: A data frame, or the path of a CSV, xlsx or Parquet file, with the columns id, payoff, assets, weights,
            strike, maturity and quantity.
        market: A `MarketFile`, or the path of one.
        greeks: Add each position's theta and rho, and its delta, gamma and vega for each asset. Under a
            `Copula` or a `LocalVol`, add its risk to each correlation too.
        check: Compare each price with Monte Carlo. A number gives the paths.
        scenarios: Add each position's profit and loss under named shocks: a scenario file, a data frame, or a dict
            such as `{"crash": {"spot": -0.2, "volatility": 0.1, "correlation": 0.1, "rate": "-25bp", "days": 7}}`.
        rtol: As for `price`.
        atol: As for `price`, for one unit of each trade.
        max_evaluations: As for `price`, for each trade.
        workers: Start this many processes on this machine, through Dask.
        scheduler: Use the Dask cluster at this address instead.
        progress: False hides the line that a long wait shows at a terminal or in a notebook.
        strict: Raise `ValueError`, instead of warning, if a column is neither used nor in `ignore_columns`.
        currency: The one to report values and risks in. By default it is the market file's own.
        history: Past closes, as a file or a data frame. They give initial fixings, past averages, touched barriers,
            coupons and calls. The result then has each trade's `state`, and the cash that it has `paid` and has `owed`.
        **reading: For what a file does not tell: `sheet`, `columns`, `encoding`, `separator`, `decimal`,
            `date_order`, `short_rows` and `time_unit`. `ignore_columns` lists columns to price without, such as a
            barrier, which would otherwise fail their rows.

    Returns:
        A row for each trade, in the book's order and with a data frame's own index: id, line, quantity, price, error,
        value, method, status and reason. A warning says if any status is not "ok". If the market names
        currencies, there are also the trade's currency, its local_value in that, and the exchange_rate.

    >>> import pandas as pd
    >>> market = oj.MarketFile(["ABC"], oj.Market(100.0, rate=0.05), oj.GBM(0.2))
    >>> book = pd.DataFrame({"payoff": ["call", "put"], "strike": 100, "maturity": "1Y", "quantity": [10, -10]})
    >>> oj.price_book(book, market)["value"].round(2).tolist()
    [104.51, -55.74]
    """
    market = market if isinstance(market, MarketFile) else MarketFile.read(market)
    job = prepare(market, greeks, check, rtol, atol, max_evaluations, currency)
    listed = [] if scenarios is None else scenarios_for(market, scenarios, reading).listed
    read = book_on(market, book, history, strict=strict, **reading)
    trades = value_book(read, market, job, listed, workers, scheduler, progress)
    trades = trades if history is None else with_lives(trades, read)
    return finished(trades, book)


def finished(trades: pandas.DataFrame, book: Source) -> pandas.DataFrame:
    """The results as a public function returns them: with a data frame's own index, and a warning of any fault."""
    if isinstance(book, pandas.DataFrame):
        trades.index = book.index[trades["line"] - 1 - book.columns.nlevels]
    if len(faulty := trades[trades["status"] != OK]):
        first = faulty.iloc[0]
        message = f"{len(faulty)} of {len(trades)} trades are not ok; see the columns status and reason."
        warnings.warn(f"{message} The first is on line {first['line']}: {first['reason']}", stacklevel=3)
    return trades


@in_float64
def prepare(
    market: MarketFile,
    greeks: bool,
    check: bool | int,
    rtol: float | None,
    atol: float | None,
    budget: int | None,
    currency: str | None = None,
) -> Job:
    """Settings that no trade could be priced with are refused here, once, instead of failing every trade."""
    accuracy = accuracy_of(rtol, atol, budget)
    if (inputs := concrete(market.model, Call(1.0, 1.0), market.market, accuracy, None)) is None:
        raise ValueError("price_book cannot be traced or differentiated; use price or price_many")
    given = [
        name for name, own in zip(market.assets, market.market.by_asset(), strict=True) if isinstance(own, Forwards)
    ]
    if greeks and given:
        remark = "delta and gamma hold those forwards fixed, so they can be zero. Use a spot scenario for that risk"
        warnings.warn(f"the market gives the forwards of {', '.join(given)}: {remark}", stacklevel=4)
    simulation = None if check is False else MonteCarlo(CHECK_PATHS if check is True else check)
    risk, reporting = RiskColumns.of(inputs[0]) if greeks else None, market.money.known(currency)
    return Job(inputs[0], inputs[2], accuracy, risk, simulation, currencies=market.money, reporting=reporting)


def scenarios_for(market: MarketFile, source: ScenarioSource, reading: dict[str, Any]) -> Scenarios:
    return read_scenarios(source, market.assets, market.date, list(market.currencies), **spelling(reading))


def check_cluster(workers: int | None, scheduler: str | None) -> None:
    require(workers is None or scheduler is None, "give workers or scheduler, not both")
    require(
        workers is None or (isinstance(workers, numbers.Integral) and 1 <= workers <= cluster.MAX_WORKERS),
        f"workers must be a whole number from 1 to {cluster.MAX_WORKERS}, got {workers!r}",
    )
    require(scheduler is None or scheduler, "scheduler must be an address, such as tcp://127.0.0.1:8786")


def value_book(
    book: Book,
    market: MarketFile,
    job: Job,
    scenarios: Sequence[Scenario],
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> pandas.DataFrame:
    check_cluster(workers, scheduler)
    size = f"{len(book.ids):,} trades in {len(scenarios):,} scenarios"
    require(len(book.ids) * len(scenarios) <= MAX_RESULTS, f"{size} are over the limit of {MAX_RESULTS:,} results")
    scenarios = with_turns(job.model, scenarios, market.assets)
    for scenario in scenarios:
        shocked(job, scenario)  # An impossible one is refused once, before any work.
    job = dataclasses.replace(job, n_prices=len(book.ids) * (1 + len(scenarios)))
    book = without_unpriced_quantos(book, job)
    tasks = [each for own, trades in by_currency(book, job) for each in _tasks(trades, own, scenarios)]
    ledger = Ledger(book, market.assets, job, scenarios)
    with ExitStack() as stack:
        count = len(book.ids) - len(book.problems)
        pricing = stack.enter_context(task("Pricing the book", count, "trades", quiet=not progress))
        if workers or scheduler:
            results = cluster.run_on(stack.enter_context(cluster.connect(workers, scheduler)), tasks)
        else:
            done = stack.enter_context(closing(side_by_side([each.run for each in tasks])))
            results = ((order, outcome) for order, outcomes in done for outcome in outcomes)
        for order, outcome in results:
            ledger.enter(order, outcome)
            pricing.advance(len(outcome.rows) * tasks[order].share)
    return ledger.frame()


def _tasks(book: Book, job: Job, scenarios: Sequence[Scenario]) -> list[Task]:
    works = (value, value_risk) if job.risk else (value,)
    parts, share = split(book, _COSTLY_PART if job.risk or job.check else _PART), 1 / (len(works) + len(scenarios))
    tasks = [Task(work, job, part, share) for part in parts for work in works]
    for start in range(0, len(scenarios), _SCENARIOS):
        some = scenarios[start : start + _SCENARIOS]
        tasks += [Task(functools.partial(revalue, some), job, part, share * len(some)) for part in parts]
    if book.has_history and parts:
        tasks.append(Task(compile_for_cash, job, parts[0].take(slice(0)), share=0.0))
    return tasks
