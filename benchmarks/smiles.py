"""Copulas of Heston margins: against our Sobol Monte Carlo, in a batch, and beside QuantLib's copula spread engine.

Every timed call gets new parameters, so the margins are tabulated in each.
"""

import itertools
import warnings

import jax
import numpy as np
import QuantLib as ql

import odhaq_jax as oj
from benchmarks.harness import best_times, cost_row, print_rows, speed_row

MARGINS = [
    (0.04, 1.5, 0.05, 0.6, -0.7),
    (0.09, 2.0, 0.07, 0.5, -0.5),
    (0.06, 3.0, 0.06, 0.7, -0.6),
    (0.12, 1.2, 0.10, 0.4, -0.4),
]
CORR = np.array([[1, 0.6, 0.4, 0.5], [0.6, 1, 0.55, 0.45], [0.4, 0.55, 1, 0.65], [0.5, 0.45, 0.65, 1]])
RATE, RTOL = 0.03, 1e-4
MARKET, WORST_OF = oj.Market([100.0] * 4, RATE), oj.PutOnMin(90.0, 1.0)
_calls = itertools.count()


def margins(count=4):
    nudge = 1 + 1e-12 * next(_calls)
    return [oj.Heston(v0 * nudge, *others) for v0, *others in MARGINS[:count]]


def converged(result):
    assert np.all(result.converged)
    return result.value


def one():
    return converged(oj.price(oj.Copula(margins(), CORR), WORST_OF, MARKET, rtol=RTOL))


def simulated(paths):
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        return oj.price(oj.Copula(margins(), CORR), WORST_OF, MARKET, method=oj.MonteCarlo(paths, sobol=True))


def sobol_row():
    """The fewest paths whose 95% error is within the tolerance."""
    paths = next(2**bits for bits in itertools.count(14) if simulated(2**bits).error <= RTOL * one())
    ours, theirs = best_times(one, lambda: simulated(paths).value, rounds=3)
    what = "A worst-of put on four Heston margins at 1e-4, margins included, against Sobol Monte Carlo"
    return speed_row(what, ours, theirs, their_note=f"{paths:,} paths")


def batch_row(maturities):
    """Each trade has its own strike and its own initial fixings."""
    rng = np.random.default_rng(0)
    terms = zip(rng.uniform(0.7, 1.1, 1000), rng.choice(maturities, 1000), rng.uniform(90, 110, (1000, 4)), strict=True)
    options = [oj.PutOnMin(strike, maturity, weights=1 / fixings) for strike, maturity, fixings in terms]

    def many():
        model = oj.Copula(margins(), CORR)
        return converged(oj.price_many([(model, option, MARKET) for option in options], rtol=RTOL))

    what = f"1,000 such worst-ofs on one market, at {len(maturities)} of its dates, against one"
    return cost_row(what, *best_times(many, one, rounds=3))


def quantlib_spread(strike):
    """A pricer on so many points. Its engine reads Black surfaces, which are made beforehand from the Heston smiles."""
    today, days = ql.Date(2, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    spot, strikes, processes = ql.QuoteHandle(ql.SimpleQuote(100.0)), np.geomspace(20, 250, 40).tolist(), []
    rates, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (RATE, 0.0))
    for margin in MARGINS[:2]:
        heston = ql.HestonModelHandle(ql.HestonModel(ql.HestonProcess(rates, none, spot, *margin)))
        smile = ql.Matrix([[ql.HestonBlackVolSurface(heston).blackVol(1.0, each)] * 2 for each in strikes])
        flat = [ql.BlackVarianceSurface.ConstantExtrapolation] * 2
        surface = ql.BlackVarianceSurface(
            today, ql.NullCalendar(), [today + 365, today + 730], strikes, smile, days, *flat
        )
        surface.setInterpolation("bicubic")
        surface.enableExtrapolation()
        processes.append(ql.BlackScholesMertonProcess(spot, none, rates, ql.BlackVolTermStructureHandle(surface)))

    def price(points):
        payoff = ql.SpreadBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, strike))
        option = ql.BasketOption(payoff, ql.EuropeanExercise(today + 365))
        option.setPricingEngine(ql.GaussianCopulaSpreadEngine(*processes, CORR[0, 1], points))
        return option.NPV()

    return price


def spread_rows(strike=5.0):
    """QuantLib runs on the fewest points that meet our tolerance, or else on those that come closest."""
    if not hasattr(ql, "GaussianCopulaSpreadEngine"):
        return []

    def ours(rtol=RTOL):
        model, market = oj.Copula(margins(2), CORR[0, 1]), oj.Market([100.0] * 2, RATE)
        return converged(oj.price(model, oj.Spread(strike, 1.0), market, rtol=rtol))

    theirs = quantlib_spread(strike)
    errors = {points: abs(theirs(points) / ours(1e-7) - 1) for points in (16, 32, 64, 128)}
    points = min(errors, key=lambda each: max(errors[each], RTOL))
    times = best_times(ours, lambda: theirs(points), rounds=3)
    notes = (f"error {error:.0e}" for error in (abs(ours() / ours(1e-7) - 1), errors[points]))
    what = "A spread on two Heston margins at 1e-4, against QuantLib's `GaussianCopulaSpreadEngine`"
    return [speed_row(what, *times, *notes)]


def measure():
    return [sobol_row(), batch_row([1.0]), batch_row([0.5, 1.0, 1.5, 2.0]), *spread_rows()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_rows(measure())
