"""Random notes by simulation and by the Fourier recursion, which share no numerics. Each stated error must hold."""

import os

import numpy as np
import pytest
from random_notes import Family, simulated_route
from scipy import stats

import odhaq_jax as oj
from odhaq_jax.quadrature.sobol import REPLICATES, STANDARD_ERRORS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::odhaq_jax.ConvergenceWarning")]

FAMILIES = [
    Family("GBM", 2, 8, 300),
    Family("GBM", 3, 8, 50),
    Family("GBM", 1, None, 100),
    Family("VG", 1, 8, 200, has_dates=True),
    Family("NIG", 2, 8, 100),
    Family("Merton", 1, 52, 200),
    Family("Kou", 1, 8, 50),
]
SHARE = 0.1 if "SWEEP" in os.environ else 1.0
MISS_RATE = 2 * stats.t.sf(STANDARD_ERRORS, REPLICATES - 1)
BAD_LUCK = 1e-3


def in_errors(found, exact):
    """How many of its own errors each price is from the nearest value that the recursion allows."""
    value, error = np.array(found).T
    return np.maximum(abs(value - exact.value) - exact.error, 0.0) / error


@pytest.mark.costly_cases
@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_the_stated_errors_hold_as_often_as_they_claim(family):
    trades = family.trades(round(SHARE * family.count))
    exact = oj.price_many(trades, rtol=0.0, atol=5e-5, method=oj.Fourier())
    assert np.mean(exact.error < 1e-4) >= 0.9

    refined = oj.price_many(trades, rtol=0.0, atol=2e-3, method=simulated_route(trades[0][0]))
    bounds = in_errors(list(zip(refined.value, refined.error, strict=True)), exact)
    seeded = (oj.price(*trade, method=oj.MonteCarlo(2**14, key, sobol=True)) for key, trade in enumerate(trades))
    intervals = in_errors([(each.value, each.error) for each in seeded], exact)
    print(
        f"{family}: of {len(trades)} notes, {refined.converged.sum()} converge, {np.sum(bounds > 1)} are outside their "
        f"bound (worst {bounds.max():.2f}) and {np.sum(intervals > 1)} outside their 95% (worst {intervals.max():.2f})"
    )

    assert refined.converged.mean() >= 0.97
    assert np.sum(bounds > 1) <= stats.binom.isf(BAD_LUCK, len(trades), MISS_RATE) and bounds.max() < 1.5
    assert np.sum(intervals > 1) <= stats.binom.isf(BAD_LUCK, len(trades), 0.05) and intervals.max() < 2.5
