"""A synthetic book on 20 assets, from file to file: a cold run under Variance Gamma, and GBM beside QuantLib.

    python -m benchmarks.books

Half the trades are listed calls and puts. The others are baskets, spreads, worst-ofs, best-ofs and digitals on two to
five assets, about 25 trades to a structure, so that the number of distinct structures grows with the book.
The race with QuantLib is in processor time, summed over threads, so that our use of several cores gains nothing.
"""

import contextlib
import functools
import io
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import odhaq_jax as oj
from benchmarks.harness import memory_row, peak_gigabytes, print_rows, show_time, speed_row
from odhaq_jax.cli import main

NAMES = [f"S{number:02}" for number in range(20)]
DAYS = [91, 182, 273, 365, 547, 730]
RATE, RTOL, ATOL = 0.03, 1e-4, 1e-4
TRADES_A_STRUCTURE = 25
STRUCTURES = [
    *[(payoff, size) for payoff in ("basket call", "basket put") for size in (2, 3, 5)],
    *[(payoff, size) for payoff in ("put on min", "call on max") for size in (2, 3)],
    ("spread call", 2),
    ("digital call on min", 2),
]
IN_QUANTLIB = [*STRUCTURES[:6], ("put on min", 2), ("call on max", 2), ("spread call", 2)]


def synthetic_market(gbm=False):
    random = np.random.default_rng(0)
    sigma, theta, loading, spot = random.uniform([0.15, -0.25, 0.4, 90], [0.4, -0.05, 0.8, 110], (len(NAMES), 4)).T
    corr = np.outer(loading, loading) + np.diag(1 - loading**2)
    model = oj.GBM(sigma, corr) if gbm else oj.VarianceGamma(sigma, theta, 0.15, corr)
    return oj.MarketFile(NAMES, oj.Market(spot, RATE, random.uniform(0, 0.03, len(NAMES))), model)


def synthetic_book(size, structures=STRUCTURES, seed=1):
    random = np.random.default_rng(seed)
    exotic = []
    for number in range(size // 2 // TRADES_A_STRUCTURE):
        payoff, count = structures[number % len(structures)]
        weights = random.dirichlet(np.full(count, 8.0)).round(2) if payoff.startswith("basket") else []
        assets = random.choice(NAMES, count, replace=False)
        exotic.append((payoff, ";".join(assets), ";".join(map(str, weights)), random.choice(DAYS)))
    listed = [(payoff, name, "", days) for payoff in ("call", "put") for name in NAMES for days in DAYS]
    rows = [kind[index] for kind in (listed, exotic) for index in random.integers(len(kind), size=size // 2)]

    book = pd.DataFrame(rows, columns=["payoff", "assets", "weights", "days"]).sample(frac=1, random_state=0)
    book["strike"] = random.uniform(-20, 20, len(book)).round(1) + 100 * (book["payoff"] != "spread call")
    book["quantity"] = 100 * random.choice([-5, -2, -1, 1, 2, 5], len(book))
    return book.assign(id=[f"T{number}" for number in range(len(book))])


def price_files(folder, *options):
    """Run `odhaq price` on the folder's book and market, and return the seconds of the clock and of the processor."""
    files = [folder / "book.csv", "--market", folder / "market.toml", "--out", folder / "prices.csv"]
    start = np.array([time.perf_counter(), time.process_time()])
    with contextlib.redirect_stdout(io.StringIO()):
        status = main(["price", *map(str, [*files, *options]), f"--rtol={RTOL}", f"--atol={ATOL}"])
    assert status == 0, "a trade is not ok"
    return [time.perf_counter(), time.process_time()] - start


def in_a_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def cold_run(folder):
    """With an empty store, so that compiling counts."""
    events = []
    os.environ["ODHAQ_CACHE_DIR"] = str(folder / "programs")
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    return *price_files(folder), peak_gigabytes(), sum("backend_compile" in event for event in events)


def quantlib_prices(book, file, fineness):
    """One instrument a trade, as a desk's script has it. Trades on the same assets share an engine."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2026)

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, float(rate), ql.Actual365Fixed()))

    def process(spot, dividend, sigma):
        surface = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), sigma, ql.Actual365Fixed())
        )
        return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), curve(dividend), curve(RATE), surface)

    processes = list(map(process, file.market.spot, file.market.dividend, file.model.sigma))

    @functools.cache
    def engine(names, rainbow):
        assets = [NAMES.index(name) for name in names.split(";")]
        own, corr = [processes[asset] for asset in assets], file.model.corr[np.ix_(assets, assets)]
        if len(assets) == 1:
            return ql.AnalyticEuropeanEngine(*own)
        return (
            ql.StulzEngine(*own, corr[0, 1])
            if rainbow
            else ql.ChoiBasketEngine(own, ql.Matrix(corr.tolist()), fineness)
        )

    for trade in book.itertuples():
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if "call" in trade.payoff else ql.Option.Put, trade.strike)
        exercise, rainbow = ql.EuropeanExercise(today + int(trade.days)), " on " in trade.payoff
        if ";" not in trade.assets:
            option = ql.VanillaOption(payoff, exercise)
        elif rainbow:
            extreme = ql.MinBasketPayoff if "min" in trade.payoff else ql.MaxBasketPayoff
            option = ql.BasketOption(extreme(payoff), exercise)
        else:
            weights = list(map(float, trade.weights.split(";"))) if trade.weights else [1.0, -1.0]
            option = ql.BasketOption(ql.AverageBasketPayoff(payoff, weights), exercise)
        option.setPricingEngine(engine(trade.assets, rainbow))
        yield option.NPV()


def quantlib_files(folder, fineness):
    """The prices of the folder's book, and the processor's seconds from file to file."""
    start = time.process_time()
    book = pd.read_csv(folder / "book.csv", keep_default_na=False)
    prices = np.fromiter(quantlib_prices(book, oj.MarketFile.read(folder / "market.toml"), fineness), float)
    book[["id"]].assign(price=prices, value=prices * book["quantity"]).to_csv(folder / "quantlib.csv", index=False)
    return prices, time.process_time() - start


def agree(folder, prices):
    return np.all(np.abs(pd.read_csv(folder / "prices.csv")["price"] - prices) <= ATOL + RTOL * prices)


def cold_rows(folder, size=10_000):
    synthetic_market().write(folder / "market.toml")
    synthetic_book(size).to_csv(folder / "book.csv", index=False)
    seconds, work, gigabytes, compilations = in_a_fresh_process(cold_run, folder)
    what = f"A VG book of {size:,} trades, cold"
    return [
        (what, f"{show_time(seconds)} ({show_time(work)} of processor time)", "", ""),
        (f"{what}: compilations", compilations, "", ""),
        memory_row(what, gigabytes),
    ]


def quantlib_rows(folder, size=100_000):
    """Another book warms both sides, and finds the coarsest setting at which QuantLib meets the tolerance."""
    synthetic_market(gbm=True).write(folder / "market.toml")
    synthetic_book(size // 20, IN_QUANTLIB, seed=2).to_csv(folder / "book.csv", index=False)
    _, warming = price_files(folder)
    fineness = next(each for each in (2.0, 3.0, 5.0, 7.0, 10.0) if agree(folder, quantlib_files(folder, each)[0]))

    synthetic_book(size, IN_QUANTLIB).to_csv(folder / "book.csv", index=False)
    (_, ours), (prices, theirs) = price_files(folder), quantlib_files(folder, fineness)
    misses = np.abs(pd.read_csv(folder / "prices.csv")["price"] - prices) / (ATOL + RTOL * prices)
    assert misses.max() < 10, "QuantLib's prices do not agree with ours"
    notes = f"after {show_time(warming)} of compiling", f"a QuantLib loop, {np.sum(misses > 1)} beyond the tolerance"
    return [speed_row(f"A GBM book of {size:,} trades, from file to file", ours, theirs, *notes)]


def measure():
    with tempfile.TemporaryDirectory() as name:
        return cold_rows(Path(name)) + quantlib_rows(Path(name))


if __name__ == "__main__":
    print_rows(measure())
