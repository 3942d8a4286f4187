"""Tries to break the promise: two methods that share no integrand must agree within their tolerances."""

import warnings

import numpy as np
import pytest
from scipy.spatial.distance import squareform

import odhaq_jax as oj

KINDS = [oj.BasketPut, oj.BasketCall, oj.CallOnMin, oj.PutOnMin, oj.CallOnMax, oj.PutOnMax]


def random_contract(rng, n_assets):
    loadings = rng.normal(size=(n_assets, n_assets + 1)) + rng.uniform(0, 2) * np.eye(n_assets + 1)[0]
    covariance = loadings @ loadings.T + 0.2 * np.eye(n_assets)
    corr = covariance / np.sqrt(np.outer(np.diagonal(covariance), np.diagonal(covariance)))
    sigma, skew, dispersion = (
        rng.uniform(0.08, 0.6, n_assets),
        rng.uniform(-0.35, 0.15, n_assets),
        rng.uniform(0.03, 0.7),
    )
    shape = corr * np.outer(sigma, sigma)
    beta = np.linalg.solve(shape, skew)
    model = [
        oj.GBM(sigma, corr),
        oj.VarianceGamma(sigma, skew, dispersion, corr),
        oj.NIG(np.sqrt(1 / dispersion + beta @ skew), beta, dispersion**-0.5, shape),
    ][rng.integers(3)]
    maturity, spot = np.exp(rng.uniform(np.log(0.01), np.log(6))), rng.uniform(85, 115, n_assets)
    move = rng.uniform(-3, 3) * sigma.mean() * np.sqrt(maturity)
    option = KINDS[rng.integers(6)](100 * np.exp(move), maturity)
    if option.underlying == "basket" and n_assets > 1 and rng.random() < 0.4:
        weights = np.append(1.0, -rng.dirichlet(np.ones(n_assets - 1)))
        option = option.replace(weights=weights, strike=weights @ spot + 60 * move)
    return model, oj.Digital(option) if rng.random() < 0.2 else option, oj.Market(spot, 0.03, 0.01)


def sweep(seed, n_assets, count):
    rng, compared = np.random.default_rng(seed), 0
    for draw in range(count):
        inputs, rtol = random_contract(rng, n_assets), 10 ** rng.uniform(max(n_assets - 9, -8), -2.5)
        options = {"rtol": rtol, "atol": rtol * 1e-3, "max_evaluations": 300_000}
        results = [oj.price(*inputs, rtol=rtol / 50, atol=rtol * 2e-5, method=oj.Conditioning())]
        results.append(oj.price(*inputs, method=oj.Conditioning(), **options))
        try:
            results.append(oj.price(*inputs, method=oj.Fourier(), **options))
        except ValueError as error:
            assert "transform" in str(error)
        tight, *others = results
        for result in (each for each in others if each.converged):
            allowed = rtol * (1e-3 + result.value) + tight.error
            assert abs(result.value - tight.value) <= allowed, (draw, result.method, rtol, inputs)
            compared += 1
    return compared


@pytest.mark.parametrize(
    ("n_assets", "count"),
    [
        (1, 60),
        (2, 20),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [(1, 600), (2, 300), (3, 100), (5, 30)]),
    ],
)
def test_no_converged_price_is_outside_its_tolerance(n_assets, count):
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        assert sweep(count, n_assets, count) >= count


@pytest.mark.slow
@pytest.mark.parametrize("n_assets", [3, 10])
def test_prices_agree_with_simulation(n_assets):
    rng, converged = np.random.default_rng(n_assets), 0
    for draw in range(15):
        inputs = random_contract(rng, n_assets)
        with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
            result = oj.price(*inputs, rtol=1e-3, atol=1e-4)
            simulated = oj.price(*inputs, method=oj.MonteCarlo(1_000_000, draw))
        assert abs(result.value - simulated.value) <= result.error + 2 * simulated.error
        converged += result.converged
    assert converged >= 14


@pytest.mark.parametrize("method", [oj.Conditioning(), oj.Conditioning(oj.Sobol())], ids=["grid", "sobol"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_a_clock_that_mostly_stands_still(method, rtol):
    """Within a week, asset 1 is all but sure to stay the worst, so the option is a vanilla on it."""
    model, option = oj.VarianceGamma([0.1, 0.3], [-0.05, -0.3], 0.5, 0.6), oj.PutOnMin(104.0, 0.02)
    exact = oj.price(model, oj.Put(104.0, 0.02, asset=1), oj.Market([900.0, 100.0])).value
    result = oj.price(model, option, oj.Market([900.0, 100.0]), rtol=rtol, method=method)
    assert result.converged and abs(result.value - exact) <= result.error


@pytest.mark.parametrize("kind", [oj.CallOnMin, oj.PutOnMax, oj.PutOnMin, oj.CallOnMax])
def test_a_rainbow_with_a_general_correlation_takes_few_evaluations(kind):
    model = oj.GBM([0.2, 0.3, 0.4], [[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]])
    inputs = model, kind(100.0, 1.0), oj.Market([100.0, 95.0, 108.0], 0.03)
    result, fourier = (oj.price(*inputs, rtol=1e-5, method=method) for method in (oj.Conditioning(), oj.Fourier()))
    assert result.converged and abs(result.value - fourier.value) <= result.error + fourier.error
    assert result.evaluations < 10_000


def test_a_budget_too_small_for_the_first_grid_still_gives_an_honest_price():
    inputs = random_contract(np.random.default_rng(5), 5)[0], oj.CallOnMin(90.0, 1.0), oj.Market([100.0] * 5)
    with pytest.warns(oj.ConvergenceWarning, match="max_evaluations"):
        result = oj.price(*inputs, rtol=1e-6, method=oj.Conditioning(), max_evaluations=17_000)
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
