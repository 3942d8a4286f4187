"""Against QuantLib and PyFENG. Each peer runs at its cheapest setting that is as accurate as we are asked to be."""

import itertools
import warnings

import jax
import numpy as np
import pyfeng
import QuantLib as ql

import odhaq_jax as oj
from benchmarks.harness import best_time, one_time, print_rows, show_time, speed_row

SIGMA, RATE = np.array([0.2, 0.3, 0.4, 0.25]), 0.03
CORR = np.array([[1, 0.5, 0.3, 0.4], [0.5, 1, 0.45, 0.35], [0.3, 0.45, 1, 0.55], [0.4, 0.35, 0.55, 1]])
MODEL, MARKET = oj.GBM(SIGMA, CORR), oj.Market([100.0] * 4, RATE)
STRIKES = np.linspace(80, 120, 1000)
TODAY = ql.Date(2, 1, 2025)


def processes():
    ql.Settings.instance().evaluationDate = TODAY
    days, spot = ql.Actual365Fixed(), ql.QuoteHandle(ql.SimpleQuote(100.0))
    rates = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, days))
    surfaces = [ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, days) for sigma in SIGMA]
    return [ql.BlackScholesProcess(spot, rates, ql.BlackVolTermStructureHandle(each)) for each in surfaces]


def value(payoff, engine):
    option = ql.BasketOption(payoff, ql.EuropeanExercise(TODAY + 365))
    option.setPricingEngine(engine)
    return option.NPV()


def quantlib_choi(strikes, fineness):
    engine = ql.ChoiBasketEngine(processes(), ql.Matrix(CORR.tolist()), fineness)
    payoffs = [ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, strike), [0.25] * 4) for strike in strikes]
    return lambda: np.array([value(payoff, engine) for payoff in payoffs])


def pyfeng_choi(strikes, fineness):
    model = pyfeng.BsmBasketChoi2018(SIGMA, cor_m=CORR, weight=np.full(4, 0.25), intr=RATE)
    model.configure(lam=fineness)
    return lambda: model.price(strikes, MARKET.spot, 1.0, cp=-1)


def fastest(families, exact, rtol):
    """The time and name of the fastest peer. A family yields pricers from the coarsest on."""
    timed = []
    for name, pricers in families.items():
        with warnings.catch_warnings(action="ignore"):
            accurate = next((each for each in pricers if np.all(np.abs(each() / exact - 1) <= rtol)), None)
            if accurate:
                timed.append((best_time(accurate), name))
    return min(timed)


def plan_row(what, inputs, peer, target, **options):
    """Our time from a plan, with what planning and compiling cost beside it."""
    cold = one_time(lambda: oj.plan(*inputs, **options).price(*inputs))
    plan, planning = oj.plan(*inputs, **options), best_time(lambda: oj.plan(*inputs, **options), least=2)
    assert np.all(plan.converged)
    ours = best_time(lambda: plan.price(*inputs))
    note = f"planning {show_time(planning)}, compiling {show_time(cold - planning)}"
    return speed_row(what, ours, peer[0], target, note, peer[1])


def basket_rows(strikes, label, targets):
    inputs = MODEL, oj.BasketPut(strikes, 1.0), MARKET
    exact = oj.price(*inputs, rtol=1e-8).value
    families = {
        f"{name} Choi": map(build, itertools.repeat(strikes), np.arange(1.0, 30.0))
        for name, build in (("QuantLib", quantlib_choi), ("PyFENG", pyfeng_choi))
    }
    peer = fastest(families, exact, 1e-4)
    for method, target in zip((oj.Fourier(), oj.Conditioning()), targets, strict=True):
        what = f"{label} of a 4-asset GBM basket at 1e-4, {type(method).__name__}"
        yield plan_row(what, inputs, peer, target, rtol=1e-4, method=method)


def worst_of_row():
    """QuantLib's Sobol runs are timed at the least size whose RMS error over several strikes is 1e-4 or less."""
    strikes = np.array([90.0, 95.0, 100.0, 105.0, 110.0])
    exact = oj.price(MODEL, oj.CallOnMin(strikes, 1.0), MARKET, rtol=1e-6, method=oj.Conditioning()).value
    process = ql.StochasticProcessArray(processes(), CORR.tolist())

    def simulate(kind, paths, strike=100.0):
        engine = ql.MCEuropeanBasketEngine(process, kind, timeSteps=1, requiredSamples=paths, seed=1)
        return value(ql.MinBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, strike)), engine)

    for paths in 2 ** np.arange(14, 25):
        errors = [simulate("lowdiscrepancy", int(paths) - 1, strike) for strike in strikes] / exact - 1
        if np.sqrt(np.mean(errors**2)) <= 1e-4:
            break
    theirs = best_time(lambda: simulate("lowdiscrepancy", int(paths) - 1), least=1)
    option, times = oj.CallOnMin(100.0, 1.0), {}
    for method in oj.Fourier(), oj.Conditioning():
        times[type(method).__name__] = best_time(lambda m=method: oj.price(MODEL, option, MARKET, rtol=1e-4, method=m))
    best = min(times, key=times.get)
    what = "A 4-asset GBM worst-of at 1e-4, planning included"
    return speed_row(what, times[best], theirs, 100, best, f"QuantLib Sobol, {paths:,} paths")


def vanilla_row():
    sigma, theta, nu = 0.2, -0.15, 0.2
    inputs = oj.VarianceGamma(sigma, theta, nu), oj.Call(STRIKES, 1.0), oj.Market(100.0, RATE)

    def settings(kind, name, values):
        for each in values:

            def price(each=each):
                model = kind(sigma, nu=nu, theta=theta, intr=RATE)  # a new one, since it caches its transform
                setattr(model, name, each)
                return model.price(STRIKES, 100.0, 1.0)

            yield price

    families = {
        "PyFENG COS": settings(pyfeng.VarGammaCos, "n_cos", [32, 48, 64, 96, 128, 192, 256, 384, 512, 1024]),
        "PyFENG FFT": settings(pyfeng.VarGammaFft, "n_x", 2 ** np.arange(10, 19)),
        "PyFENG quadrature": settings(pyfeng.VarGammaQuad, "n_quad", [7, 10, 14, 20, 28, 40, 56, 80, 112]),
    }
    peer = fastest(families, oj.price(*inputs, rtol=1e-11).value, 1e-8)
    return plan_row("1,000 strikes of a VG call at 1e-8", inputs, peer, "5", rtol=1e-8)


def measure():
    ladder, single = basket_rows(STRIKES, "1,000 strikes", ["2", "20"]), basket_rows([100.0], "One strike", ["", ""])
    return [*ladder, *single, worst_of_row(), vanilla_row()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_rows(measure())
