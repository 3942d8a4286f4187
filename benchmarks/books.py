"""A synthetic book on 20 assets: how time, memory and compilations grow with it, and trades a second beside QuantLib.

    python -m benchmarks.books

Half the trades are listed calls and puts. The others are baskets, spreads, worst-ofs, best-ofs and digitals on two to
five assets, about 25 trades to a structure, so that the number of distinct structures grows with the book.
Seconds are of processor time, summed over threads.
"""

import contextlib
import io
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import odhaq_jax as oj
from benchmarks.harness import cost_row, peak_gigabytes, print_rows, show_number, speed_row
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


def synthetic_book(size, structures=STRUCTURES):
    random = np.random.default_rng(1)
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


def run_command(folder):
    """Run `odhaq price` with an empty cache, so that compiling counts."""
    events = []
    jax.config.update("jax_compilation_cache_dir", str(folder / "cache"))
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    files = [folder / "book.csv", "--market", folder / "market.toml", "--out", folder / "prices.csv"]
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        main(["price", *map(str, files), f"--rtol={RTOL}", f"--atol={ATOL}"])
    seconds = time.process_time() - start
    assert (pd.read_csv(folder / "prices.csv")["status"] == "ok").all()
    return seconds, peak_gigabytes(), sum("backend_compile" in event for event in events)


def in_a_fresh_process(size):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        synthetic_market().write(folder / "market.toml")
        synthetic_book(size).to_csv(folder / "book.csv", index=False)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(run_command, folder).result()


def quantlib_prices(book, file, fineness):
    """One instrument a trade, as a desk's script has it. The processes and the listed options' engines are shared."""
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
    analytic = list(map(ql.AnalyticEuropeanEngine, processes))
    for trade in book.itertuples():
        assets = [NAMES.index(name) for name in trade.assets.split(";")]
        own, corr = [processes[asset] for asset in assets], file.model.corr[np.ix_(assets, assets)]
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if "call" in trade.payoff else ql.Option.Put, trade.strike)
        exercise = ql.EuropeanExercise(today + int(trade.days))
        if len(assets) == 1:
            option, engine = ql.VanillaOption(payoff, exercise), analytic[assets[0]]
        elif " on " in trade.payoff:
            extreme = ql.MinBasketPayoff if "min" in trade.payoff else ql.MaxBasketPayoff
            option, engine = ql.BasketOption(extreme(payoff), exercise), ql.StulzEngine(*own, corr[0, 1])
        else:
            weights = list(map(float, trade.weights.split(";"))) if trade.weights else [1.0, -1.0]
            option = ql.BasketOption(ql.AverageBasketPayoff(payoff, weights), exercise)
            engine = ql.ChoiBasketEngine(own, ql.Matrix(corr.tolist()), fineness)
        option.setPricingEngine(engine)
        yield option.NPV()


def growth_rows(small=10_000, large=100_000):
    seconds, (less, more), (few, many) = zip(in_a_fresh_process(small), in_a_fresh_process(large), strict=True)
    what = f"A VG book of {large:,} trades against {small:,}"
    memory = f"{show_number(more)} GB", f"{show_number(less)} GB", f"{show_number(more / less)} times as much"
    return [
        cost_row(f"{what}, cold", seconds[1], seconds[0], 10),
        (f"{what}: peak memory", *memory, "at most 10, from under 2 GB"),
        (f"{what}: compilations", many, few, f"{many - few} more", "no more"),
    ]


def quantlib_rows(size=10_000):
    book, file = synthetic_book(size, IN_QUANTLIB), synthetic_market(gbm=True)
    oj.price_book(book, file, rtol=RTOL, atol=ATOL)
    start = time.process_time()
    ours = oj.price_book(book, file, rtol=RTOL, atol=ATOL)["price"]
    our_time = time.process_time() - start
    for fineness in (2.0, 3.0, 5.0, 7.0, 10.0):  # QuantLib runs at the coarsest setting that meets the tolerance.
        start = time.process_time()
        theirs = np.array(list(quantlib_prices(book, file, fineness)))
        their_time = time.process_time() - start
        if np.all(np.abs(ours - theirs) <= ATOL + RTOL * theirs):
            break
    else:
        raise AssertionError("QuantLib's prices do not agree with ours")
    notes = f"{show_number(size / our_time)} a second", f"a QuantLib loop, {show_number(size / their_time)} a second"
    return [speed_row(f"A GBM book of {size:,} trades", our_time, their_time, "", *notes)]


def measure():
    return growth_rows() + quantlib_rows()


if __name__ == "__main__":
    print_rows(measure())
