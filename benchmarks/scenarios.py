"""Synthetic worst-of notes under many scenarios, from file to file, beside as many prices in a plain batch.

    python -m benchmarks.scenarios

Each note is a barrier reverse convertible on three of twenty GBM assets. Each scenario shocks every spot, the
volatilities, the correlations, the rate and the date. Both sides are warm, and seconds are of processor time.
The plain batch is timed on every fifth scenario, and its time multiplied by five.
"""

import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import odhaq_jax as oj
from benchmarks.books import ATOL, NAMES, RATE, RTOL, in_a_fresh_process, price_files, synthetic_market
from benchmarks.harness import cost_row, memory_row, peak_gigabytes, print_rows

NOTES = SCENARIOS = 1000
STRIDE, CALLS = 5, 4  # of the plain batch


def synthetic_notes():
    random, spot = np.random.default_rng(2), synthetic_market().market.spot
    assets = np.array([random.choice(len(NAMES), 3, replace=False) for _ in range(NOTES)])
    fixings = (spot[assets] * random.uniform(0.85, 1.15, assets.shape)).round(2)
    return assets, fixings, random.uniform(0.55, 0.8, NOTES).round(2), random.integers(90, 730, NOTES)


def synthetic_scenarios():
    random = np.random.default_rng(3)
    spots = 0.08 * random.normal(size=(SCENARIOS, 1)) + 0.04 * random.normal(size=(SCENARIOS, len(NAMES)))
    others = random.uniform([-0.05, -0.03, -0.01, 0], [0.1, 0.1, 0.01, 30], (SCENARIOS, 4))
    return spots.round(4), *others.round(4).T


def write_files(folder):
    (assets, fixings, barriers, days), (spots, *others) = synthetic_notes(), synthetic_scenarios()
    lists = {"assets": np.array(NAMES)[assets], "fixings": fixings.astype(str)}
    book = pd.DataFrame({name: list(map(";".join, rows)) for name, rows in lists.items()})
    book = book.assign(payoff="put on min", strike=1.0, knock_in=barriers, observation="at maturity", days=days)
    book.assign(quantity=-1000).to_csv(folder / "book.csv", index=False)
    shocks = pd.DataFrame(spots, columns=[f"spot {name}" for name in NAMES]).rename_axis("name")
    shocks = shocks.assign(**dict(zip(("volatility", "correlation", "rate", "days"), others, strict=True)))
    shocks.to_csv(folder / "scenarios.csv")
    shocks.head(2).to_csv(folder / "few.csv")
    synthetic_market(gbm=True).write(folder / "market.toml")


def run_here(folder):
    price_files(folder, "--scenarios", folder / "few.csv")
    return price_files(folder, "--scenarios", folder / "scenarios.csv")[1], peak_gigabytes()


def plain_batch():
    """The same prices by `jit(vmap(price))`, with a row for each scenario that is timed, and the seconds for all."""
    file, (assets, fixings, barriers, days) = synthetic_market(gbm=True), synthetic_notes()
    corr = file.model.corr[assets[:, :, None], assets[:, None]]

    @jax.jit
    @jax.vmap
    def prices(spot, dividend, sigma, corr, rate, fixings, barrier, maturity):
        note = oj.KnockIn(oj.PutOnMin(1.0, maturity, weights=1 / fixings), barrier)
        return oj.price(oj.GBM(sigma, corr), note, oj.Market(spot, rate, dividend), rtol=RTOL, atol=ATOL).value

    def inputs(spots, volatility, correlation, rate, passed):
        market = (file.market.spot * (1 + spots))[assets], file.market.dividend[assets]
        model = file.model.sigma[assets] + volatility, corr + correlation * (1 - np.eye(3))
        return *market, *model, np.full(NOTES, RATE + rate), fixings, barriers, (days - passed) / 365

    columns = map(
        np.concatenate, zip(*map(inputs, *(shocks[::STRIDE] for shocks in synthetic_scenarios())), strict=True)
    )
    calls = list(zip(*(np.split(column, CALLS) for column in columns), strict=True))
    with jax.enable_x64(True):
        compiled = prices.lower(*calls[0]).compile()
        start = time.process_time()
        values = np.concatenate([np.asarray(compiled(*call)) for call in calls])
    return values.reshape(-1, NOTES), STRIDE * (time.process_time() - start)


def measure():
    with tempfile.TemporaryDirectory() as name:
        write_files(folder := Path(name))
        seconds, gigabytes = in_a_fresh_process(run_here, folder)
        local, trades = (folder / "prices.csv").read_bytes(), pd.read_csv(folder / "prices.csv")
        price_files(folder, "--scenarios", folder / "scenarios.csv", "--workers", 2)
        same = "the same" if (folder / "prices.csv").read_bytes() == local else "another"
    expected, plain = plain_batch()
    ours = trades["price"].to_numpy() + trades.filter(like="pnl_").to_numpy().T / trades["quantity"].to_numpy()
    assert np.nanmax(np.abs(ours[::STRIDE] - expected) / (ATOL + RTOL * expected)) <= 2, "the two sides disagree"
    what = f"{NOTES:,} worst-of notes under {SCENARIOS:,} scenarios"
    return [
        cost_row(f"{what}, against as many prices in a plain batch", seconds, plain),
        memory_row(what, gigabytes),
        (f"{what}: the file from two Dask workers", same, "", ""),
    ]


if __name__ == "__main__":
    print_rows(measure())
