"""A batch of monthly Asians under GBM, against QuantLib's `ChoiAsianEngine` at its cheapest sufficient setting.

QuantLib may take a different setting for each contract, and the search for it is not timed. Its own time is that of
`NPV` alone, on an instrument and an engine that are already built. It is so slow that it prices a sample of the batch.
"""

import jax
import numpy as np
import QuantLib as ql

import odhaq_jax as oj
from benchmarks.harness import one_time, print_rows, speed_row

RTOL, RATE, DAYS, TODAY = 1e-5, 0.03, 30 * np.arange(1, 13), ql.Date(2, 1, 2025)
BATCH, SAMPLE, FINENESS = 1024, 12, (4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 18)
MARKET = oj.Market(100.0, RATE)


def trade(sigma, strike):
    return oj.GBM(sigma), oj.Asian(oj.Call(strike, DAYS[-1] / 365), DAYS / 365), MARKET


def contracts(seed):
    random = np.random.default_rng(seed)
    return random.uniform(0.15, 0.35, BATCH), random.uniform(90, 110, BATCH)


def quantlib(sigma, strike, fineness):
    days, spot = ql.Actual365Fixed(), ql.QuoteHandle(ql.SimpleQuote(100.0))
    rates = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, days))
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, days))
    dates, payoff = [TODAY + int(day) for day in DAYS], ql.PlainVanillaPayoff(ql.Option.Call, strike)
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, payoff, ql.EuropeanExercise(dates[-1])
    )
    option.setPricingEngine(ql.ChoiAsianEngine(ql.BlackScholesProcess(spot, rates, surface), fineness))
    return option


def quantlib_time(sigma, strike):
    """At the first setting that is within the tolerance. That it gets there also checks our price."""
    exact = oj.price(*trade(sigma, strike), rtol=1e-9).value
    fineness = next(each for each in FINENESS if abs(quantlib(sigma, strike, each).NPV() / exact - 1) <= RTOL)
    return min(one_time(quantlib(sigma, strike, fineness).NPV) for _ in range(2))


def our_time(pricer):
    """For each contract, on numbers that the pricer has not met."""

    def run(seed):
        assert np.all(pricer(*contracts(seed)).converged)

    run(0)
    return min(one_time(lambda seed=seed: run(seed)) for seed in (1, 2, 3)) / BATCH


def measure():
    ql.Settings.instance().evaluationDate = TODAY
    theirs = np.mean([quantlib_time(*each) for each in np.transpose(contracts(1))[:SAMPLE]])
    pricers = {
        "`jit(vmap(price))`": jax.jit(jax.vmap(lambda *terms: oj.price(*trade(*terms), rtol=RTOL))),
        "`price_many`, with building the trades": lambda *terms: oj.price_many(map(trade, *terms), rtol=RTOL),
    }
    what = f"Each of {BATCH:,} Asians with 12 fixings under GBM at 1e-5"
    return [
        speed_row(f"{what}, by {name}", our_time(pricer), theirs, their_note="QuantLib's Choi engine")
        for name, pricer in pricers.items()
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_rows(measure())
