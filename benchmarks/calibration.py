"""Fitting a synthetic surface of noisy calls, beside SciPy's `least_squares` over PyFENG's FFT.

    python -m benchmarks.calibration

Both sides start from the same law, and each RMSE is that of the side's own prices. Our times cover the whole of
`calibrate`: reading a list of quotes, the fit, checking its prices, standard errors and implied volatilities.
"""

import os
import pickle
import subprocess
import sys

import numpy as np

import odhaq_jax as oj
from benchmarks.harness import ROOT, best_times, cost_row, print_rows, show_time, speed_row

SPOT, RATE, DIVIDEND, NOISE = 100.0, 0.02, 0.01, 0.02
MARKET = oj.Market(SPOT, RATE, DIVIDEND)
TRUE, START = (0.18, -0.15, 0.3), (0.25, -0.05, 0.15)  # sigma, theta and nu, as PyFENG has them for both models.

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


def surface(model, n_maturities, n_strikes):
    maturities = np.linspace(0.25, 2.0, n_maturities)[:, None]
    strikes = SPOT * np.exp(0.2 * np.sqrt(maturities) * np.linspace(-2, 1.2, n_strikes))
    prices = oj.price(model, oj.Call(strikes, maturities), MARKET).value
    return maturities[:, 0], strikes, prices + NOISE * np.random.default_rng(0).standard_normal(prices.shape)


def as_quotes(maturities, strikes, prices):
    rows = zip(maturities, strikes, prices, strict=True)
    return [oj.Quote(oj.Call(k, maturity), p) for maturity, ks, ps in rows for k, p in zip(ks, ps, strict=True)]


def fit_with_pyfeng(kind, maturities, strikes, prices):
    from scipy.optimize import least_squares

    def residuals(point):
        model = kind(sigma=point[0], theta=point[1], nu=point[2], intr=RATE, divr=DIVIDEND)
        return np.ravel(
            [model.price(ks, SPOT, maturity) for maturity, ks in zip(maturities, strikes, strict=True)] - prices
        )

    return np.sqrt(np.mean(least_squares(residuals, START).fun ** 2))


def cold_time(start, quotes):
    """The first fit of a new process, with no compilation cache."""
    problem = pickle.dumps((start, quotes, MARKET))
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return float(subprocess.check_output([sys.executable, "-c", _COLD], input=problem, cwd=ROOT, env=environment))


def compare(name, build, kind):
    start, table = build(*START), surface(build(*TRUE), 10, 10)
    quotes, many = as_quotes(*table), as_quotes(*surface(build(*TRUE), 20, 50))
    ours, larger, theirs = best_times(
        lambda: oj.calibrate(start, quotes, MARKET),
        lambda: oj.calibrate(start, many, MARKET),
        lambda: fit_with_pyfeng(kind, *table),
        seconds=0.4,
    )
    rmse, their_rmse = oj.calibrate(start, quotes, MARKET).rmse, fit_with_pyfeng(kind, *table)
    notes = f"RMSE {rmse:.4f}; cold {show_time(cold_time(start, quotes))}", f"SciPy over PyFENG, RMSE {their_rmse:.4f}"
    return [
        speed_row(f"Fitting {name} to 100 quotes", ours, theirs, 10, *notes),
        cost_row(f"Fitting {name} to 1,000 quotes against 100", larger, ours, 10),
    ]


def compare_optimisers():
    import optax

    start, quotes, lbfgs = nig(*START), as_quotes(*surface(nig(*TRUE), 10, 10)), optax.lbfgs()
    ours, theirs = best_times(
        *(lambda o=each: oj.calibrate(start, quotes, MARKET, optimizer=o) for each in (None, lbfgs))
    )
    return speed_row("Fitting NIG by Levenberg-Marquardt, against optax's L-BFGS", ours, theirs)


def measure():
    import pyfeng

    rows = compare("VG", oj.VarianceGamma, pyfeng.VarGammaFft) + compare("NIG", nig, pyfeng.ExpNigFft)
    return [*rows, compare_optimisers()]


if __name__ == "__main__":
    print_rows(measure())
