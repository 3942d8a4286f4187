"""Synthetic books of notes on one to five of 20 stocks under GBM, with Greeks, from file to file.

    python -m benchmarks.note_books [NOTES]

Every note is different, and each has run for up to five months along a history of closes. The baseline is the Greeks
of the same contracts as one batch of the engine, with no files, no history and no second pass for the prices. Times are
processor times in one process, after a first run has compiled everything.
"""

import contextlib
import dataclasses
import datetime
import io
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import odhaq_jax as oj
from benchmarks.books import NAMES, synthetic_market
from benchmarks.harness import cost_row, memory_row, peak_gigabytes, print_rows, show_time
from odhaq_jax.books.inputs import book_on
from odhaq_jax.books.run import prepare
from odhaq_jax.books.valuation import judged
from odhaq_jax.cli import main
from odhaq_jax.pricing.holdings import holdings_of_trades

TODAY = datetime.date(2026, 1, 15)
DAYS = pd.bdate_range(end=TODAY, periods=110)
MOST_ASSETS = 5


def synthetic_notes(size, series):
    """Each series has the same notes with other coupons, so that a larger book has the same mix as a smaller one."""
    random = np.random.default_rng(1)
    for number in range(size):
        yield {
            "id": f"N{series}-{number}",
            "payoff": "worst-of autocall",
            "underlyings": ";".join(random.choice(NAMES, 1 + number % MOST_ASSETS, replace=False)),
            "strike date": DAYS[random.integers(len(DAYS))].date(),
            "notional": 100_000 * random.integers(1, 20),
            "tenor": random.choice(["1Y", "18M", "2Y", "3Y"]),
            "frequency": "quarterly",
            "calendar": "weekdays",
            "payment lag": 5,
            "autocall trigger": "100%",
            "step-down": random.choice(["", "1%", "2%"]),
            "lock-out": "6M",
            "coupon": f"{random.uniform(6, 14) + series / 10:.2f}% p.a.",
            "coupon barrier": f"{random.integers(65, 85)}%",
            "memory": random.choice(["yes", "no"]),
            "knock-in": f"{random.integers(50, 65)}%",
            "knock-in observation": "at maturity",
        }


def write_inputs(folder):
    undated = synthetic_market(gbm=True)
    oj.MarketFile(NAMES, undated.market, undated.model, TODAY).write(folder / "market.toml")
    moves = np.random.default_rng(0).multivariate_normal(np.zeros(len(NAMES)), undated.model.corr, len(DAYS))
    walks = np.cumsum(moves * undated.model.sigma / np.sqrt(252), axis=0)
    closes = pd.DataFrame(undated.market.spot * np.exp(walks - walks[-1]), DAYS, NAMES)
    closes.to_csv(folder / "closes.csv", index_label="Date")


def processor_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def from_file_to_file(folder, size, n_series=1):
    """The processor's seconds, and how many of the notes are ok."""
    notes = [note for series in range(n_series) for note in synthetic_notes(size, series)]
    pd.DataFrame(notes).to_csv(folder / "book.csv", index=False)
    files = ["--market", folder / "market.toml", "--history", folder / "closes.csv", "--out", folder / "prices.csv"]
    with contextlib.redirect_stdout(io.StringIO()):
        seconds = processor_seconds(lambda: main(["price", str(folder / "book.csv"), *map(str, files), "--greeks"]))
    return seconds, (pd.read_csv(folder / "prices.csv")["status"] == "ok").sum()


def as_one_batch(folder):
    market = oj.MarketFile.read(folder / "market.toml")
    book = book_on(market, folder / "book.csv", folder / "closes.csv")
    trades = [(market.model, claim, market.market) for claim in book.structured.values()]
    job = dataclasses.replace(prepare(market, False, False, None, None, None), n_prices=len(trades))

    def first_figures(_, found):
        """Notes on different numbers of assets have only these in common. The engine has found them all."""
        return found._replace(value=found.value[:, :3], error=found.error[:, :3], slack=found.slack[:, :3])

    def run():
        holdings = holdings_of_trades(trades, job.accuracy, None, greeks=True)
        judged(job, dataclasses.replace(holdings, view=first_figures))

    with jax.enable_x64(True):
        run()  # A larger batch may take another build of a program.
        return processor_seconds(run)


def measure(size=50):
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        folder, tenth = Path(name), size // 10
        write_inputs(folder)
        cold, _ = from_file_to_file(folder, tenth)
        yield f"{tenth:,} notes, with compiling", show_time(cold), "", ""
        small, _ = from_file_to_file(folder, tenth)
        large, count = from_file_to_file(folder, tenth, n_series=10)
        gigabytes = peak_gigabytes()
        yield cost_row(f"{size:,} notes ({count:,} ok), against {tenth:,}", large, small)
        yield cost_row(f"{size:,} notes, against one batch", large, as_one_batch(folder))
        yield memory_row(f"{size:,} notes", gigabytes)


if __name__ == "__main__":
    print_rows(measure(*map(int, sys.argv[1:])))
