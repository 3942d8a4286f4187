"""Contracts on which a rule's estimate of its own error is easily fooled."""

import numpy as np
import pytest
import random_contracts
from scipy.spatial.distance import squareform

import odhaq_jax as oj

pytestmark = pytest.mark.slow


def random_trade(seed, n_assets, family, payoff):
    columns = random_contracts.draw(np.random.default_rng(seed), 1, n_assets, payoff)
    return random_contracts.build(family, payoff, *(column[0] for column in columns))


@pytest.mark.slow
@pytest.mark.parametrize("payoff", ["BasketCall", "PutOnMin"])
@pytest.mark.costly_cases
def test_ten_assets_agree_with_simulation(payoff):
    for seed in range(4):
        inputs = random_trade(seed, 10, "VG", payoff)
        result = oj.price(*inputs, rtol=1e-3, atol=1e-4)
        simulated = oj.price(*inputs, atol=1.0, method=oj.MonteCarlo(500_000, seed))
        assert result.converged and abs(result.value - simulated.value) <= result.error + 2 * simulated.error


@pytest.mark.parametrize("method", [oj.Conditioning(), oj.Conditioning(oj.Sobol())], ids=["grid", "sobol"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_a_clock_that_mostly_stands_still(method, rtol):
    """Within a week, asset 1 is all but sure to stay the worst, so the option is a vanilla on it."""
    model, option = oj.VarianceGamma([0.1, 0.3], [-0.05, -0.3], 0.5, 0.6), oj.PutOnMin(104.0, 0.02)
    exact = oj.price(model, oj.Put(104.0, 0.02, asset=1), oj.Market([900.0, 100.0])).value
    result = oj.price(model, option, oj.Market([900.0, 100.0]), rtol=rtol, method=method)
    assert result.converged and abs(result.value - exact) <= result.error


@pytest.mark.parametrize(
    ("kind", "strike"), [(oj.PutOnMin, 107.92), (oj.CallOnMin, 75.0), (oj.CallOnMax, 90.0), (oj.PutOnMax, 130.0)]
)
def test_a_digital_rainbow_that_is_nearly_sure_to_pay_is_worth_less_than_cash(kind, strike):
    corr = squareform([0.4116, -0.1243, 0.1613, -0.2887, 0.216, -0.0156]) + np.eye(4)
    model = oj.VarianceGamma([0.422, 0.1322, 0.4593, 0.1989], [-0.1322, -0.2336, 0.069, -0.1261], 0.1381, corr)
    inputs = model, oj.Digital(kind(strike, 0.02547)), oj.Market([107.88, 90.39, 91.25, 106.32], 0.03, 0.01)
    result = oj.price(*inputs, rtol=2.4e-3, atol=4.7e-4)
    simulated = oj.price(*inputs, atol=1.0, method=oj.MonteCarlo(2**19, sobol=True))
    assert result.converged and abs(result.value - simulated.value) <= result.error + 2 * simulated.error
    assert result.value < inputs[2].discount(0.02547) and result.evaluations < 10_000


@pytest.mark.parametrize("kind", [oj.CallOnMin, oj.PutOnMax])
def test_a_rainbow_with_a_general_correlation_takes_few_evaluations(kind):
    model = oj.GBM([0.2, 0.3, 0.4], [[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]])
    inputs = model, kind(100.0, 1.0), oj.Market([100.0, 95.0, 108.0], 0.03)
    result, fourier = (oj.price(*inputs, rtol=1e-5, method=method) for method in (oj.Conditioning(), oj.Fourier()))
    assert result.converged and abs(result.value - fourier.value) <= result.error + fourier.error
    assert result.evaluations < 10_000


@pytest.mark.slow
def test_a_budget_too_small_for_the_first_grid_still_gives_an_honest_price():
    inputs = random_trade(5, 5, "GBM", "CallOnMin")[0], oj.CallOnMin(90.0, 1.0), oj.Market([100.0] * 5)
    with pytest.warns(oj.ConvergenceWarning, match="max_evaluations"):
        result = oj.price(*inputs, rtol=1e-6, method=oj.Conditioning(), max_evaluations=5_000)
    tight = oj.price(*inputs, rtol=1e-3)
    assert abs(result.value - tight.value) <= result.error + tight.error < 0.2 * tight.value


@pytest.mark.parametrize(
    ("option", "sigma", "corr", "rtol", "exact"),
    [
        (oj.CallOnMin(110, 5.0), [0.28, 0.08, 0.19], (0.88, 0.66, 0.90), 1e-4, 6.743831),
        (oj.CallOnMax(40.83, 30.0), [0.44, 0.05, 0.49], (0.659, 0.137, 0.781), 1e-5, 233.68402),
        (oj.PutOnMin(90, 0.5), [0.40, 0.06, 0.30], (0.86, 0.71, 0.96), 1e-3, 6.948564),
        (oj.PutOnMax(106.33, 0.5), [0.30, 0.07, 0.05], (0.888, 0.752, 0.956), 1e-3, 3.744383),
    ],
)
def test_steep_common_factors(option, sigma, corr, rtol, exact):
    """The values are Johnson's (1987) closed form, with the trivariate normal law by quadrature."""
    model = oj.GBM(sigma, squareform(corr) + np.eye(3))
    result = oj.price(model, option, oj.Market([100.0] * 3, 0.03), rtol=rtol, method=oj.Conditioning())
    assert result.converged and result.value == pytest.approx(exact, rel=rtol)
