import numpy as np
import pytest
from closed_forms import black_scholes
from scipy.stats import poisson

import odhaq_jax as oj

MARKET = oj.Market([100.0, 90.0], 0.03)
GBM = oj.GBM([0.2, 0.35], 0.4)
METHODS = pytest.mark.parametrize(
    "method", [pytest.param(oj.Fourier(), marks=pytest.mark.slow), oj.Conditioning()], ids=str
)


@METHODS
def test_a_thousand_strikes_meet_the_tolerance_in_the_wings_too(method):
    option = oj.Call(np.geomspace(20, 400, 1000), 1.0)
    exact = black_scholes(100, option.strike, 1.0, 0.2, 0.03)
    result = oj.price(GBM, option, MARKET, rtol=1e-8, atol=0, method=method)
    planned = oj.plan(GBM, option, MARKET, rtol=1e-8, atol=0, method=method)
    assert result.converged.all() and planned.converged.all()
    np.testing.assert_allclose(result.value, exact, rtol=1e-8)
    np.testing.assert_allclose(planned.price(GBM, option, MARKET), exact, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("digital", [False, True])
def test_interpolation_holds_across_a_variance_gamma_cusp(digital):
    model, option = oj.VarianceGamma(0.12, -0.14, 0.2), oj.Put(np.linspace(95, 105, 301), 0.02)
    option, market = oj.Digital(option) if digital else option, oj.Market(100.0, 0.05)
    singles = [oj.price(model, option.replace(strike=k), market, rtol=1e-9).value for k in option.strike]
    np.testing.assert_allclose(oj.price(model, option, market, rtol=1e-7).value, singles, rtol=1e-7)
    np.testing.assert_allclose(oj.plan(model, option, market, rtol=1e-7).price(model, option, market), singles, 1e-7)


@pytest.mark.slow
@METHODS
def test_spread_strikes_may_cross_zero(method):
    option = oj.Spread(np.linspace(-20, 20, 41), 1.0)
    singles = [oj.price(GBM, option.replace(strike=k), MARKET, rtol=1e-8).value for k in option.strike]
    np.testing.assert_allclose(oj.price(GBM, option, MARKET, rtol=1e-5, method=method).value, singles, rtol=1e-5)
    planned = oj.plan(GBM, option, MARKET, rtol=1e-5, method=method)
    np.testing.assert_allclose(planned.price(GBM, option, MARKET), singles, rtol=1e-5)


@pytest.mark.parametrize("strikes_first", [False, True])
def test_surfaces_broadcast(strikes_first):
    strikes, maturities = np.array([130.0, 70, 100, 90, 100, 115]), np.array([2.0, 0.0, 0.25])
    strikes, maturities = (strikes[:, None], maturities) if strikes_first else (strikes, maturities[:, None])
    option, exact = oj.Put(strikes, maturities), black_scholes(100, strikes, maturities + 1e-30, 0.2, 0.03, side=-1)
    result = oj.price(GBM, option, MARKET)
    assert result.error.shape == result.converged.shape == result.damping.shape[:-1] == exact.shape
    np.testing.assert_allclose(result.value, exact, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(oj.plan(GBM, option, MARKET).price(GBM, option, MARKET), exact, rtol=1e-8, atol=1e-10)


def test_a_ladder_costs_far_less_than_its_strikes():
    one, many = (oj.price(GBM, oj.BasketPut(k, 1.0), MARKET) for k in (95.0, np.linspace(70, 125, 1000)))
    # Sixteen anchors span the ladder, and two narrower bands rule out a kink where the prices are smallest.
    assert many.converged.all() and many.evaluations <= 3 * 16 * one.evaluations


def test_a_ladders_plan_serves_other_strikes_and_spots():
    planned = oj.plan(GBM, oj.Call(np.linspace(60, 160, 50), 1.0), MARKET)
    for strikes in 101.3, np.array([77.7, 133.0]):
        moved = planned.price(GBM, oj.Call(strikes, 1.0), MARKET.replace(spot=[108, 90]))
        np.testing.assert_allclose(moved, black_scholes(108, strikes, 1.0, 0.2, 0.03), rtol=1e-8)


@pytest.mark.parametrize("highest", [97.0, 101.0, 108.0, 125.0])
def test_a_ladder_is_not_interpolated_across_a_kink(highest):
    """With hardly any diffusion, a price has a kink at the strike where the asset ends if it never jumps."""
    sigma, intensity, mean, deviation = 0.002, 0.5, 0.13, 0.1
    strikes, counts = np.linspace(50, highest, 400), np.arange(40)[:, None]
    spots = 100 * np.exp(counts * (mean + deviation**2 / 2) - intensity * np.expm1(mean + deviation**2 / 2))
    given_count = black_scholes(spots, strikes, 1.0, np.sqrt(sigma**2 + counts * deviation**2), 0.03)
    exact = poisson.pmf(counts[:, 0], intensity) @ given_count
    model, market = oj.Merton(sigma, intensity, mean, deviation), oj.Market(100.0, 0.03)
    result = oj.price(model, oj.Call(strikes, 1.0), market, rtol=1e-2, atol=1e-4)
    assert result.converged.all() and np.all(np.abs(result.value - exact) <= result.error + 1e-12)
