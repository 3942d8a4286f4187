"""A warm plain `price`, the search for its damping included, against our Monte Carlo.

Monte Carlo's time is scaled from a shorter run: plain paths by the square of the error, and Sobol paths by the
rate of convergence measured between two sizes.
"""

import warnings

import jax
import numpy as np

import odhaq_jax as oj
from benchmarks.harness import best_time, build, load_cases, one_time, print_rows, show_number, show_time


def simulate(inputs, paths, **options):
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        return oj.price(*inputs, method=oj.MonteCarlo(paths, 0, **options))


def price_time(inputs, **options):
    assert oj.price(*inputs, **options).converged
    return best_time(lambda: oj.price(*inputs, **options), seconds=0.05, least=2)


def plain_time(case, rtol, paths=2**20):
    inputs = build(case)
    error = simulate(inputs, paths, antithetic=False).error
    seconds = best_time(lambda: simulate(inputs, paths, antithetic=False), seconds=0, least=2)
    return seconds * (error / (rtol * case["value"])) ** 2


def sobol_time(case, few=2**14, many=2**18):
    inputs = build(case)
    coarse, fine = (simulate(inputs, paths, sobol=True).error for paths in (few, many))
    rate = np.clip(np.log(coarse / fine) / np.log(many / few), 0.5, 1.0)
    tolerance = case["atol"] + case["rtol"] * case["value"]
    return one_time(lambda: simulate(inputs, many, sobol=True)) * (fine / tolerance) ** (1 / rate)


def paper_rows():
    cases = load_cases("paper")
    errors = [case["printed"]["best_rel_error"] for case in cases]
    theirs = np.array(list(map(plain_time, cases, errors)))
    for name, method in ("default method", None), ("`Fourier()`", oj.Fourier()):
        ours = np.array([price_time(build(c), rtol=e, method=method) for c, e in zip(cases, errors, strict=True)])
        shares = 100 * ours / theirs
        yield (
            f"The paper's 36 examples at its own errors, {name}, against plain Monte Carlo (medians)",
            show_time(np.median(ours)),
            show_time(np.median(theirs)),
            f"median {show_number(np.median(shares))}%, worst {show_number(shares.max())}% of the time",
        )


def desk_row():
    cases = [case for case in load_cases("desk") if len(case["spot"]) <= 6]
    ours = np.array([price_time(build(case), rtol=case["rtol"], atol=case["atol"]) for case in cases])
    theirs = np.array(list(map(sobol_time, cases)))
    what = f"{len(cases)} desk contracts on up to 6 assets, against Sobol Monte Carlo (medians)"
    ratio = f"{show_number(np.median(theirs / ours))} times faster"
    return what, show_time(np.median(ours)), show_time(np.median(theirs)), ratio


def measure():
    return [*paper_rows(), desk_row()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_rows(measure())
