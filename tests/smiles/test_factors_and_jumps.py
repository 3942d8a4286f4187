"""Conditioning for factor models and for Merton's, against GBM, the Fourier method, series and simulation."""

import jax
import numpy as np
import pytest
from scipy import stats

import odhaq_jax as oj
from tests.smiles.test_copula import value

slow = pytest.mark.slow
MARKET = oj.Market([100.0, 90.0, 105.0], 0.02)


@slow
def test_a_factor_model_has_the_prices_and_greeks_of_the_gbm_that_it_equals():
    sigma, loadings = np.array([0.3, 0.1, 0.2]), np.array([1.0, -0.5, 0.7])
    factor = oj.FactorModel([oj.GBM(each) for each in sigma], oj.GBM(0.2), loadings)
    covariance = np.diag(sigma**2) + 0.04 * np.outer(loadings, loadings)
    total = np.sqrt(np.diag(covariance))
    gbm = oj.GBM(total, covariance / np.outer(total, total))
    basket, worst = oj.BasketPut(100.0, 1.0, assets=[2, 1]), oj.PutOnMin(95.0, 1.0, assets=[2, 0])
    assert value(factor, basket, MARKET) == pytest.approx(value(gbm, basket, MARKET), rel=2e-6)
    ours, theirs = oj.greeks(factor, worst, MARKET), oj.greeks(gbm, worst, MARKET)
    assert ours.converged
    for name in "value", "delta", "gamma", "theta", "rho":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, atol=1e-12)


@slow
def test_a_short_dated_heavy_tailed_factor_model_agrees_with_simulation():
    own = [oj.NIG(15.0, -4.0, 0.5), oj.VarianceGamma(0.2, -0.1, 0.1), oj.NIG(20.0, 2.0, 0.9)]
    model, option = oj.FactorModel(own, oj.NIG(12.0, -5.0, 0.25), [1.0, 0.8, 1.2]), oj.PutOnMin(90.0, 0.25)
    simulated = oj.price(model, option, MARKET, rtol=1e-2, method=oj.MonteCarlo(2**20, sobol=True))
    assert abs(value(model, option, MARKET) - simulated.value) <= 2 * simulated.error


def merton_series(model, option, market):
    """Given the number of jumps, Merton's prices are lognormal."""
    maturity, growth = float(option.maturity), model.jump_mean + model.jump_std**2 / 2
    counts = stats.poisson(model.jump_intensity * maturity)
    total = 0.0
    for count in range(int(counts.isf(1e-13)) + 4):
        covariance = np.outer(model.sigma, model.sigma) * model.corr
        covariance = covariance + np.outer(model.jump_std, model.jump_std) * model.jump_corr * count / maturity
        sigma = np.sqrt(np.diag(covariance))
        moved = market.replace(spot=market.spot * np.exp(count * growth - counts.mean() * np.expm1(growth)))
        gbm = oj.GBM(sigma, covariance / np.outer(sigma, sigma))
        settings = {"rtol": 1e-10 if model.n_assets < 3 else 1e-7, "atol": 1e-12 / counts.pmf(count)}
        total += counts.pmf(count) * value(gbm, option, moved, method=oj.Conditioning(), **settings)
    return total


@pytest.mark.parametrize("kind", [oj.CallOnMin, pytest.param(oj.BasketPut, marks=slow)])
def test_merton_is_the_mean_of_its_lognormal_prices(kind):
    rng = np.random.default_rng(2)
    for _ in range(15):
        jumps = rng.uniform(0.05, 3), rng.uniform(-0.4, 0.1, 2), rng.uniform(0.02, 0.3, 2)
        model = oj.Merton(rng.uniform(0.08, 0.5, 2), *jumps, *rng.uniform(-0.2, 0.8, 2))
        maturity, market = np.exp(rng.uniform(-4, 1.6)), oj.Market(rng.uniform(95, 105, 2), 0.03)
        option = kind(100 * np.exp(rng.uniform(-0.4, 0.2) * np.sqrt(maturity)), maturity)
        assert value(model, option, market) == pytest.approx(merton_series(model, option, market), 1e-6, 1e-10)


@slow
def test_mertons_gradient_matches_finite_differences():
    def price(intensity):
        model = oj.Merton([0.2, 0.3], intensity, -0.1, 0.1, 0.4, 0.7)
        return oj.price(model, oj.CallOnMin(95.0, 1.0), oj.Market([100.0, 95.0], 0.03), rtol=1e-9).value

    assert jax.jit(jax.grad(price))(0.8) == pytest.approx((price(0.8001) - price(0.7999)) / 2e-4, rel=1e-6)
