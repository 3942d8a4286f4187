"""Random contracts on 5 to 20 assets under a model that is known only by its characteristic function.

Each is compared with a tighter price by Conditioning, which has no Fourier transform in it. With `SWEEP` set, only a
few kinds are tried.
"""

import itertools
import os
import warnings

import hidden_models
import numpy as np
import pytest

import odhaq_jax as oj

pytestmark = pytest.mark.slow

PAYOFFS = (
    *("BasketPut", "CallOnMin", "BasketCall", "PutOnMax", "DigitalBasketPut"),
    *("PutOnMin", "DigitalCallOnMin", "CallOnMax"),
)
# A put on the minimum takes a train for each asset, which is more than the budget has on many.
SIZES = {5: PAYOFFS, 6: PAYOFFS[:6], 8: PAYOFFS[:6], 10: PAYOFFS[:6], 14: PAYOFFS[:3], 20: PAYOFFS[:3]}
FAMILIES, BUDGET, TIGHTER = ("GBM", "VG", "NIG"), 10**7, 5
KINDS = [(size, payoff) for size, payoffs in SIZES.items() for payoff in payoffs]
KINDS = [(family, *kind) for family, kind in zip(itertools.cycle(FAMILIES), KINDS)]
COUNT, LEAST_JUDGED = 10, 0.6
if "SWEEP" in os.environ:
    KINDS, COUNT = [("VG", 5, "BasketPut"), ("GBM", 10, "CallOnMin")], 5


def misses(family, n_assets, payoff):
    """For each contract that converges, its distance from the reference: in tolerances, and in stated errors."""
    rtols = 10 ** np.random.default_rng(n_assets).uniform(-3.5, -2, COUNT)
    trades = hidden_models.contracts(family, n_assets, payoff, COUNT)
    for (model, option, market), rtol in zip(trades, rtols, strict=True):
        atol = rtol * (1e-3 if "Digital" in payoff else 0.1)
        found = oj.price(hidden_models.Hidden(model), option, market, rtol=rtol, atol=atol, max_evaluations=BUDGET)
        if found.converged:
            known = oj.price(model, option, market, rtol=rtol / TIGHTER, atol=atol / TIGHTER, method=oj.Conditioning())
            tolerance, distance = atol + rtol * known.value, abs(found.value - known.value)
            if known.error < tolerance:
                yield distance / tolerance, distance / (found.error + known.error)


def test_no_converged_price_is_far_off():
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        by_kind = {kind: list(misses(*kind)) for kind in KINDS}
    in_tolerances, in_errors = np.transpose(list(itertools.chain(*by_kind.values())))
    print(f"{len(in_errors)} of {COUNT * len(KINDS)} judged; the worst is {in_tolerances.max():.2f} tolerances off")
    print(f"{(in_errors > 1).sum()} are beyond their stated error, by at most {in_errors.max():.2f}")
    assert len(in_errors) >= LEAST_JUDGED * COUNT * len(KINDS), {kind: len(own) for kind, own in by_kind.items()}
    assert in_tolerances.max() <= 3
    # The stated error is an estimate. It may fall short for three prices in a hundred, and never by much.
    assert (in_errors > 1).sum() <= np.ceil(0.03 * len(in_errors)) and in_errors.max() <= 2
