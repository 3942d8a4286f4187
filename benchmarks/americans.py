"""A batch of American calls and puts, beside QuantLib's `QdFpAmericanEngine`, by processor time.

    python -m benchmarks americans

Each contract has its own strike, maturity, volatility, rate and yield. Both sides start from those numbers. QuantLib
keeps one process and one engine, whose quotes it moves. For each of its schemes, ours runs at the loosest tolerance
whose worst error is no larger. Errors are against QuantLib's scheme of high precision.
"""

import jax
import numpy as np
import QuantLib as ql

import odhaq_jax as oj
from benchmarks.harness import print_rows, processor_time, speed_row

SPOT, COUNT = 100.0, 1024
TODAY = ql.Date(2, 1, 2025)


def contracts(count):
    """A week to five years, up to 2.5 deviations in or out of the money. A quarter have no dividend."""
    random = np.random.default_rng(0)
    days, sigma = np.exp(random.uniform(np.log([7, 0.08]), np.log([1825, 0.8]), (count, 2))).T
    strike = SPOT * np.exp(sigma * np.sqrt(days / 365) * random.uniform(-2.5, 2.5, count))
    rate, dividend = random.uniform(0, 0.1, count), random.uniform(0, 0.1, count) * (random.random(count) < 0.75)
    return np.column_stack([strike, days.round(), sigma, rate, dividend, np.arange(count) % 2 * 2 - 1])


def quantlib(scheme):
    ql.Settings.instance().evaluationDate = TODAY
    quotes, count = [ql.SimpleQuote(0.0) for _ in range(3)], ql.Actual365Fixed()
    sigma, *rates = map(ql.QuoteHandle, quotes)
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, count)) for each in rates)
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, count))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(SPOT)), dividend, rate, volatility)
    engine = ql.QdFpAmericanEngine(process, scheme)

    def one(strike, days, *numbers):
        for quote, number in zip(quotes, numbers, strict=False):
            quote.setValue(number)
        payoff = ql.PlainVanillaPayoff(int(numbers[-1]), strike)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + int(days)))
        option.setPricingEngine(engine)
        return option.NPV()

    return lambda table: np.array([one(*row) for row in table.tolist()])


@jax.jit
def ours(table, atol):
    def one(strike, days, sigma, rate, dividend, side):
        """A call is the put with its spot and strike swapped, and its two rates, so one program prices both."""
        spot, strike, rate, dividend = jax.numpy.where(
            side > 0, jax.numpy.array([strike, SPOT, dividend, rate]), jax.numpy.array([SPOT, strike, rate, dividend])
        )
        put = oj.American(oj.Put(strike, days / 365))
        result = oj.price(oj.GBM(sigma), put, oj.Market(spot, rate, dividend), rtol=0.0, atol=atol)
        return result.value, result.converged

    return jax.vmap(one)(*table.T)


def measure(count=COUNT):
    table, engine = contracts(count), ql.QdFpAmericanEngine
    exact = quantlib(engine.highPrecisionScheme())(table)
    for name, scheme in (("fast", engine.fastScheme()), ("accurate", engine.accurateScheme())):
        theirs = quantlib(scheme)
        their_error = np.abs(theirs(table) - exact).max()
        for atol in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
            values, converged = ours(table, atol)
            if (error := np.abs(values - exact).max()) <= their_error and converged.all():
                break
        times = processor_time(lambda: ours(table, atol)) / count, processor_time(lambda: theirs(table)) / count  # noqa: B023
        notes = f"errors up to {error:.0e}", f"QuantLib's {name} scheme, errors up to {their_error:.0e}"
        yield speed_row("An American, in a batch", *times, *notes)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_rows(list(measure()))
