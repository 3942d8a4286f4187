"""Random Americans against QuantLib, which the `bench` extra installs."""

import numpy as np
import pytest

import odhaq_jax as oj

ql = pytest.importorskip("QuantLib")
from benchmarks.americans import SPOT, TODAY, contracts, quantlib  # noqa: E402

pytestmark = pytest.mark.slow


def american(strike, days, side):
    return oj.American((oj.Call if side > 0 else oj.Put)(strike, days / 365))


def test_a_thousand_contracts_match_its_scheme_of_high_precision():
    table = contracts(1000)
    trades = [(oj.GBM(v), american(k, days, side), oj.Market(SPOT, r, q)) for k, days, v, r, q, side in table.tolist()]
    found = oj.price_many(trades, rtol=1e-6, atol=1e-6)
    misses = np.abs(found.value - quantlib(ql.QdFpAmericanEngine.highPrecisionScheme())(table))
    print(f"converged {found.converged.mean():.1%}, largest miss {misses.max():.1e}")
    assert found.converged.all() and np.all(misses <= 1e-6 * (1 + found.value))


def finite_differences(strike, days, sigma, rate, side, dates, amounts, size):
    ql.Settings.instance().evaluationDate, count = TODAY, ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, count)),
    )
    dividends = ql.DividendVector([TODAY + int(day) for day in dates], amounts.tolist())
    settings = size, size, 0, ql.FdmSchemeDesc.Douglas(), False, -ql.nullDouble()
    engine = ql.FdBlackScholesVanillaEngine
    option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), ql.AmericanExercise(TODAY, TODAY + days))
    option.setPricingEngine(engine(process, dividends, *settings, engine.Escrowed))
    return option.NPV()


@pytest.mark.parametrize("seed", range(12))
def test_cash_dividends_match_its_finite_differences(seed):
    """Its error falls as one over the steps in time, so two grids are extrapolated."""
    random, side = np.random.default_rng(seed), (-1) ** seed
    strike, sigma, rate = random.uniform([85, 0.15, -0.02], [115, 0.5, 0.08]).tolist()
    days, dates, amounts = (
        int(random.integers(120, 500)),
        random.integers(5, 91) + 91 * np.arange(5),
        random.uniform(0.5, 2.5, 5),
    )
    coarse, fine = (finite_differences(strike, days, sigma, rate, side, dates, amounts, size) for size in (800, 1600))
    market = oj.Market(SPOT, rate, oj.Dividends(dates / 365, amounts))
    found = oj.price(oj.GBM(sigma), american(strike, days, side), market)
    print(f"miss {found.value - (2 * fine - coarse):.1e}, its own gap {fine - coarse:.1e}")
    assert found.converged and abs(found.value - (2 * fine - coarse)) <= 2e-4 + abs(fine - coarse)
