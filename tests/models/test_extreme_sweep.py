"""Vanillas under every model, on extreme but valid parameters, against answers that share no code with the package."""

import warnings

import numpy as np
import pytest

import odhaq_jax as oj
from tests.models.one_asset_answers import put


def spread(rng, low, high, zero=0.0):
    """Evenly in the logarithm, or zero with the given chance."""
    return 0.0 if rng.random() < zero else float(np.exp(rng.uniform(np.log(low), np.log(high))))


def heston(rng):
    variances = spread(rng, 1e-4, 2), spread(rng, 1e-2, 20, 0.05), spread(rng, 1e-3, 2)
    return *variances, spread(rng, 1e-2, 5), rng.uniform(-0.999, 0.999)


def jumps(rng, most):
    return spread(rng, 1e-2, most), rng.choice([-3, -1, -1, 0.5]) * spread(rng, 1e-2, 1), spread(rng, 1e-3, 0.8, 0.1)


def variance_gamma(rng):
    sigma, nu = spread(rng, 0.01, 1.5), spread(rng, 1e-3, 5)
    return oj.VarianceGamma(sigma, min(rng.uniform(-1, 0.5), 0.95 / nu - sigma**2 / 2), nu)


def nig(rng):
    alpha = spread(rng, 1, 300)
    return oj.NIG(alpha, (alpha - 0.5) * rng.uniform(-0.99, 0.99) - 0.5, spread(rng, 5e-3, 10))


def kou(rng):
    decays = 1 + spread(rng, 0.1, 200), spread(rng, 0.3, 200)
    return oj.Kou(spread(rng, 5e-3, 1, 0.1), spread(rng, 1e-2, 50), rng.random(), *decays)


DRAWS = {
    "gbm": lambda rng: oj.GBM(spread(rng, 1e-4, 5)),
    "vg": variance_gamma,
    "nig": nig,
    "merton": lambda rng: oj.Merton(spread(rng, 1e-3, 1, 0.1), *jumps(rng, 50)),
    "kou": kou,
    "cgmy": lambda rng: oj.CGMY(
        spread(rng, 5e-3, 10), spread(rng, 0.3, 100), 1 + spread(rng, 0.2, 100), rng.uniform(-1.5, 1.95)
    ),
    "heston": lambda rng: oj.Heston(*heston(rng)),
    "bates": lambda rng: oj.Bates(*heston(rng), *jumps(rng, 10)),
    "factor": lambda rng: oj.FactorModel([nig(rng)], kou(rng), rng.uniform(-0.25, 1)),
}


def sweep(name, count, seed=0):
    """The trades, their results, and for each its true value, that value's error and the default tolerance."""
    rng, trades, answers = np.random.default_rng(seed), [], []
    for _ in range(count):
        model, maturity = DRAWS[name](rng), spread(rng, 1 / 365, 30)
        strike = 100 * np.exp(rng.choice([-1, 1]) * spread(rng, 1e-3, 2.5, 0.05))
        value, error = put(model, 100.0, strike, maturity)
        is_call = rng.random() < 0.5
        trades.append((model, (oj.Call if is_call else oj.Put)(strike, maturity), oj.Market(100.0)))
        answers.append((value + is_call * (100 - strike), error))
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        result = oj.price_many(trades)
    return trades, result, *np.transpose(answers), 1e-10 + 1e-8 * abs(result.value)


@pytest.mark.slow
@pytest.mark.parametrize("name", DRAWS)
def test_nearly_all_converge_and_none_is_wrong_in_silence(name):
    trades, result, right, doubt, allowed = sweep(name, 200 if name == "bates" else 400)
    wrong = result.converged & ~(abs(result.value - right) <= allowed + doubt)
    assert not [trades[k] for k in np.flatnonzero(wrong)]
    assert np.mean(doubt < allowed) >= 0.98, "the answers are too rough to judge by"
    assert np.mean(result.converged) >= 0.995
