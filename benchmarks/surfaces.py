"""Fitting a `Surface` to a synthetic chain: Bates prices with noise, rounded outwards to a tick, some of them stale."""

import warnings

import numpy as np

import odhaq_jax as oj
from benchmarks.harness import best_time, print_rows, show_time

MODEL, MARKET = oj.Bates(0.02, 2.0, 0.04, 0.7, -0.75, 0.2, -0.15, 0.15), oj.Market(4000.0)
TIMES, DEPTHS = np.geomspace(3 / 365, 3.0, 50)[:, None], np.linspace(-5, 1.8, 200)
TICK, STALE_SHARE = 0.05, 0.02


def chain():
    """The quotes, and which of them are stale."""
    random, puts = np.random.default_rng(0), oj.Put(4000 * np.exp(0.17 * np.sqrt(TIMES) * DEPTHS), TIMES)
    calls = oj.price(MODEL, oj.Call(puts.strike, TIMES), MARKET).value
    intrinsic = np.maximum(puts.strike - 4000, 0.0)
    time_value = calls - np.maximum(4000 - puts.strike, 0.0)
    half, stale = TICK + 0.004 * time_value, random.random(calls.shape) < STALE_SHARE
    mid = time_value * np.where(stale, 1.3, 1.0) + half * random.uniform(-0.8, 0.8, calls.shape)
    bid, ask = np.maximum(np.floor((mid - half) / TICK), 0) * TICK, np.ceil((mid + half) / TICK) * TICK
    return oj.Quote(puts, bid=intrinsic + bid, ask=intrinsic + ask), stale.ravel()


def measure():
    (quotes, stale), seen = chain(), np.resize([1.0, 0.0], TIMES.size * DEPTHS.size)

    def inside(weights):
        prices = oj.calibrate(oj.Surface(), quotes, MARKET, weights=weights).prices
        return (quotes.bid.ravel() - 1e-9 <= prices) & (prices <= quotes.ask.ravel() + 1e-9)

    with warnings.catch_warnings(action="ignore", category=oj.FitWarning):
        seconds = best_time(lambda: inside(None), least=1)
        whole, unseen = inside(None)[~stale].mean(), inside(seen)[~stale & (seen == 0)].mean()
    return [
        (f"Fitting a surface to {len(stale):,} quotes", show_time(seconds), "", ""),
        ("Its fresh quotes between bid and ask", f"{whole:.1%}", "", ""),
        ("The same for strikes that it did not see", f"{unseen:.1%}", "", ""),
    ]


if __name__ == "__main__":
    print_rows(measure())
