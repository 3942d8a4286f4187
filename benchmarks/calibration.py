"""Fitting a synthetic surface of noisy calls, beside SciPy over PyFENG and beside QuantLib's Levenberg-Marquardt.

    python -m benchmarks.calibration

Both sides start from the same law and minimise the same errors in price. Each peer runs on the fastest of its
engines and settings that reaches our RMSE to a thousandth, by our prices at its parameters. QuantLib's default engine
has a row too. Each side fits four surfaces with different noise, and its time leaves out building the quotes. Ours
covers the whole of `calibrate`: the fit, the errors of its prices, standard errors and implied volatilities.
"""

import functools
import itertools
import os
import pickle
import subprocess
import sys

import numpy as np
import pyfeng
import QuantLib as ql

import odhaq_jax as oj
from benchmarks.harness import ROOT, best_time, best_times, cost_row, print_rows, processor_time, show_time, speed_row

SPOT, RATE, DIVIDEND, NOISE = 100.0, 0.02, 0.01, 0.02
MARKET = oj.Market(SPOT, RATE, DIVIDEND)
TRUE, START = (0.18, -0.15, 0.3), (0.25, -0.05, 0.15)  # sigma, theta and nu, as PyFENG has them for both models.
HESTON, HESTON_START = (0.03, 2.0, 0.05, 0.7, -0.7), (0.04, 1.0, 0.04, 0.4, -0.3)
JUMPS, JUMPS_START = (0.4, -0.15, 0.1), (0.3, -0.1, 0.15)  # Bates's intensity, mean and deviation
SURFACES, SAME_RMSE = 4, 1e-3

_COLD = """
import pickle, sys, time, odhaq_jax as oj
start, quotes, market = pickle.load(sys.stdin.buffer)
began = time.perf_counter()
oj.calibrate(start, quotes, market)
print(time.perf_counter() - began)
"""


def nig(sigma, theta, nu):
    beta = theta / sigma**2
    return oj.NIG(np.sqrt(beta**2 + 1 / (nu * sigma**2)), beta, sigma / np.sqrt(nu))


def surfaces(model, n_maturities, n_strikes):
    """Maturities, strikes and prices, several times over with other noise."""
    maturities = np.linspace(91, 730, n_maturities).round()[:, None] / 365
    strikes = SPOT * np.exp(0.2 * np.sqrt(maturities) * np.linspace(-2, 1.0, n_strikes))
    prices = oj.price(model, oj.Call(strikes, maturities), MARKET).value
    noises = NOISE * np.random.default_rng(0).standard_normal((SURFACES, *prices.shape))
    return [(maturities[:, 0], strikes, np.abs(prices + noise)) for noise in noises]


def as_quotes(maturities, strikes, prices):
    rows = zip(maturities, strikes, prices, strict=True)
    return [oj.Quote(oj.Call(k, maturity), p) for maturity, ks, ps in rows for k, p in zip(ks, ps, strict=True)]


def in_turn(fits):
    """One function that runs every fit, so that both sides are timed on the same surfaces."""
    return lambda: [fit() for fit in fits]


def our_fits(start, tables, **options):
    return [functools.partial(oj.calibrate, start, as_quotes(*table), MARKET, **options) for table in tables]


def pyfeng_fit(kind, settings, maturities, strikes, prices):
    """One model serves all the expiries of a step, so PyFENG keeps whatever it caches."""
    from scipy.optimize import least_squares

    def residuals(point):
        model = kind(sigma=point[0], theta=point[1], nu=point[2], intr=RATE, divr=DIVIDEND)
        vars(model).update(settings)
        return np.ravel([model.price(ks, SPOT, time) for time, ks in zip(maturities, strikes, strict=True)] - prices)

    return lambda: least_squares(residuals, START, method="lm", ftol=1e-6, xtol=1e-6).x


def pyfeng_families(cos, fft):
    for formula, width in itertools.product(("fang-oosterlee", "lefloch"), (6.0, 8.0, 12.0)):
        settings = {"pricing_formula": formula, "L": width}
        yield [
            (f"SciPy over PyFENG COS, {n} terms", functools.partial(pyfeng_fit, cos, settings | {"n_cos": n}))
            for n in (24, 32, 48, 64, 96, 128, 192, 256, 512)
        ]
    yield [
        (f"SciPy over PyFENG FFT, {2**n} points", functools.partial(pyfeng_fit, fft, {"n_x": 2**n})) for n in (10, 12)
    ]


def quantlib_fit(engine, maturities, strikes, prices, jumps=False):
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2025)
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, each, ql.Actual365Fixed())) for each in (RATE, DIVIDEND)
    ]
    terms = *curves, ql.QuoteHandle(ql.SimpleQuote(SPOT)), *HESTON_START
    model = ql.BatesModel(ql.BatesProcess(*terms, *JUMPS_START)) if jumps else ql.HestonModel(ql.HestonProcess(*terms))
    volatilities = oj.implied_volatility(prices, oj.Call(strikes, maturities[:, None]), MARKET).value
    start, pricer, helpers = model.params(), engine(model), []
    for (row, column), volatility in np.ndenumerate(volatilities):
        terms = ql.Period(round(365 * maturities[row]), ql.Days), ql.NullCalendar(), SPOT, strikes[row, column]
        quote = ql.QuoteHandle(ql.SimpleQuote(volatility))
        helpers.append(ql.HestonModelHelper(*terms, quote, *curves, ql.BlackCalibrationHelper.PriceError))
        helpers[-1].setPricingEngine(pricer)

    def fit():
        model.setParams(start)
        model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-6, 1e-6), ql.EndCriteria(1000, 100, 1e-6, 1e-6, 1e-6))
        heston = model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()
        if not jumps:
            return heston
        mean, deviation, intensity = list(model.params())[5:]
        return *heston, intensity, mean, deviation

    return fit


def quantlib_families():
    def family(name, engine, sizes):
        return [
            (f"QuantLib {name}, {n} nodes", functools.partial(quantlib_fit, lambda m, n=n: engine(m, n))) for n in sizes
        ]

    yield family("analytic", ql.AnalyticHestonEngine, (8, 12, 16, 24, 32, 48, 64, 96, 144))
    for width in 6, 8, 12:
        yield family(
            "COS", lambda model, n, width=width: ql.COSHestonEngine(model, width, n), (24, 32, 48, 64, 96, 200)
        )


def quantlib_bates_families():
    def prepare(nodes):
        return functools.partial(quantlib_fit, lambda model: ql.BatesEngine(model, nodes), jumps=True)

    yield [(f"QuantLib analytic, {n} nodes", prepare(n)) for n in (8, 12, 16, 24, 32, 48, 64, 96, 144)]


def fastest_peer(families, build, tables, rmses):
    """The name and the fits of the fastest setting that is good enough. A family lists them from the coarsest on."""

    def is_good(fit, table, rmse):
        maturities, strikes, prices = table
        try:
            found = oj.price(build(*fit()), oj.Call(strikes, maturities[:, None]), MARKET).value
        except (ValueError, RuntimeError):  # It has left the valid models.
            return False
        return np.sqrt(np.mean((found - prices) ** 2)) <= (1 + SAME_RMSE) * rmse

    timed = []
    for family in families:
        for name, prepare in family:
            fits = [prepare(*table) for table in tables]
            with np.errstate(all="ignore"):
                if all(map(is_good, fits, tables, rmses)):
                    timed.append((best_time(fits[0], seconds=0.1, least=2), name, fits))
                    break
    return min(timed, key=lambda each: each[0])[1:]


def cold_time(start, quotes):
    """The first fit of a new process, with no compilation cache."""
    problem = pickle.dumps((start, quotes, MARKET))
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return float(subprocess.check_output([sys.executable, "-c", _COLD], input=problem, cwd=ROOT, env=environment))


def compare(name, build, true, start, peers):
    """`peers` holds the families of each peer."""
    tables, start = surfaces(build(*true), 10, 10), build(*start)
    fits, larger_fits = our_fits(start, tables), our_fits(start, surfaces(build(*true), 20, 50))
    rmses = [fit().rmse for fit in fits]
    names, their_fits = zip(*(fastest_peer(families, build, tables, rmses) for families in peers), strict=True)
    ours, larger, *theirs = best_times(*map(in_turn, (fits, larger_fits, *their_fits)), rounds=3) / SURFACES
    note = f"RMSE {rmses[0]:.4f}; compiling {show_time(cold_time(start, as_quotes(*tables[0])) - ours)}"
    for peer, time in zip(names, theirs, strict=True):
        yield speed_row(f"Fitting {name} to 100 quotes", ours, time, note, peer)
    yield cost_row(f"Fitting {name} to 1,000 quotes against 100", larger, ours)


def compare_large(name, build, true, start, families):
    """On one surface, by processor time, as the peer takes seconds for each of its settings."""
    tables = surfaces(build(*true), 20, 50)[:1]
    (fit,) = our_fits(build(*start), tables)
    rmse = fit().rmse
    peer, (their_fit,) = fastest_peer(families, build, tables, [rmse])
    ours, theirs = processor_time(fit), processor_time(their_fit)
    return speed_row(f"Fitting {name} to 1,000 quotes", ours, theirs, f"RMSE {rmse:.4f}", peer)


def compare_optimisers():
    import optax

    tables = surfaces(nig(*TRUE), 10, 10)
    fits = (our_fits(nig(*START), tables, optimizer=each) for each in (None, optax.lbfgs()))
    ours, theirs = best_times(*map(in_turn, fits), rounds=3) / SURFACES
    return speed_row("Fitting NIG by Levenberg-Marquardt, against optax's L-BFGS", ours, theirs)


def measure():
    as_it_comes = [[("QuantLib's default engine", functools.partial(quantlib_fit, ql.AnalyticHestonEngine))]]
    quantlib = [as_it_comes, quantlib_families()]
    return [
        *compare("Heston", oj.Heston, HESTON, HESTON_START, quantlib),
        compare_large("Heston", oj.Heston, HESTON, HESTON_START, quantlib_families()),
        compare_large("Bates", oj.Bates, HESTON + JUMPS, HESTON_START + JUMPS_START, quantlib_bates_families()),
        *compare("VG", oj.VarianceGamma, TRUE, START, [pyfeng_families(pyfeng.VarGammaCos, pyfeng.VarGammaFft)]),
        *compare("NIG", nig, TRUE, START, [pyfeng_families(pyfeng.NigCos, pyfeng.ExpNigFft)]),
        compare_optimisers(),
    ]


if __name__ == "__main__":
    print_rows(measure())
