"""The paths of `LocalVol` give back its margins' vanillas, and with flat margins the prices of GBM."""

from pathlib import Path

import numpy as np
import pytest
from random_notes import Family

import odhaq_jax as oj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::odhaq_jax.ConvergenceWarning")]

CHAIN = Path(__file__).parents[2] / "examples" / "chains" / "ALDER.csv"  # synthetic
HESTONS = oj.Heston(0.04, 1.5, 0.05, 0.6, -0.7), oj.Heston(0.09, 0.5, 0.04, 1.0, -0.3)
MARKET = oj.Market([100.0] * 3, 0.03, 0.01)


@pytest.fixture(scope="module")
def model():
    chain = oj.read_quotes(CHAIN)
    return oj.LocalVol([*HESTONS, oj.calibrate(oj.Surface(), chain, chain.market).model], 0.5)


@pytest.mark.parametrize("asset", range(3), ids=["Heston", "Heston, far from Feller", "Surface"])
def test_the_paths_give_back_the_vanillas_of_each_margin(model, asset):
    """`MonteCarlo` takes the steps, where the default method would ask the margin."""
    maturities = np.array([[0.25], [2.0]])
    strikes = 100.0 * np.exp(0.2 * np.sqrt(maturities) * np.array([-2.0, -1.0, 0.0, 1.0]))
    method = oj.MonteCarlo(2**15, asset, antithetic=False, sobol=True)
    found = oj.price(model, oj.Put(strikes, maturities, asset), MARKET, method=method)
    exact = oj.price(model.margins[asset], oj.Put(strikes, maturities), oj.Market(100.0, 0.03, 0.01), rtol=1e-6).value
    assert found.method == "monte carlo" and np.all(abs(found.value - exact) <= 2 * found.error)
    assert np.mean(abs(found.value - exact) <= found.error) >= 0.75 and found.error.max() < 0.15


def european(option):
    return [(oj.GBM([0.2, 0.35], 0.6), option, oj.Market([100.0, 90.0], 0.03))]


@pytest.mark.costly_cases
@pytest.mark.parametrize(
    ("trades", "atol"),
    [
        (Family("GBM", 2, 8, 8).trades(8), 3e-3),
        (european(oj.Spread(5.0, 1.0)) + european(oj.Spread(5.0, 0.0)), 0.03),
        (european(oj.Cash(100.0, 1.0) - oj.KnockIn(oj.PutOnMin(100.0, 1.0), 80.0)), 0.2),
    ],
    ids=["notes", "spreads", "a worst-of with a knock-in"],
)
def test_with_flat_margins_the_prices_are_those_of_gbm(trades, atol):
    exact = oj.price_many(trades, rtol=0.0, atol=atol / 50)
    flat = [(oj.LocalVol([oj.GBM(sigma) for sigma in model.sigma], model.corr), *rest) for model, *rest in trades]
    found = oj.price_many(flat, rtol=0.0, atol=atol)
    assert found.converged.all() and np.all(abs(found.value - exact.value) <= found.error + exact.error + 1e-12)


def test_a_method_that_takes_no_steps_is_refused(model):
    with pytest.raises(ValueError, match="needs paths: leave method unset"):
        oj.price(model, oj.BasketCall(100.0, 1.0), MARKET, method=oj.Conditioning())
