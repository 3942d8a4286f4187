"""What must hold for every price, on seeded random two-asset markets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj

RTOL, SLACK = 1e-6, 1e-3


def pair(low, high):
    return st.lists(st.floats(low, high), min_size=2, max_size=2).map(np.array)


SIGMA, CORR = pair(0.1, 0.6), st.floats(-0.8, 0.9)
MODELS = st.builds(oj.GBM, SIGMA, CORR) | st.builds(
    oj.VarianceGamma, SIGMA, pair(-0.3, 0.1), st.floats(0.05, 0.5), CORR
)
MARKETS = st.builds(oj.Market, pair(80, 120), st.floats(-0.01, 0.08), pair(0, 0.04))
STRIKES, MATURITIES = st.floats(60, 150), st.floats(0.02, 3)
KINDS = st.sampled_from([oj.BasketPut, oj.BasketCall, oj.CallOnMin, oj.PutOnMin, oj.CallOnMax, oj.PutOnMax])


def value(model, option, market, **options):
    result = oj.price(model, option, market, rtol=RTOL, atol=1e-7, **options)
    assert np.all(result.converged)
    return result.value


def held(market, maturity):
    return market.spot * np.exp(-market.dividend * maturity), np.exp(-market.rate * maturity)


@given(MODELS, MARKETS, STRIKES, MATURITIES)
def test_prices_lie_within_the_no_arbitrage_bounds(model, market, strike, maturity):
    assets, bond = held(market, maturity)
    calls = np.array([value(model, oj.Call(strike, maturity, k), market) for k in range(2)])
    worst, basket, best = (
        value(model, k(strike, maturity), market) for k in (oj.CallOnMin, oj.BasketCall, oj.CallOnMax)
    )
    assert np.all(np.maximum(assets - strike * bond, 0) - SLACK <= calls) and np.all(calls <= assets)
    assert 0 <= worst <= min(calls.min(), basket) + SLACK
    assert max(assets.mean() - strike * bond, 0) - SLACK <= basket <= calls.mean() + SLACK
    assert calls.max() - SLACK <= best <= calls.sum() + SLACK


@given(MODELS, MARKETS, KINDS, MATURITIES)
def test_prices_are_monotone_and_convex_in_the_strike(model, market, kind, maturity):
    prices = value(model, kind([70.0, 90.0, 110.0, 130.0], maturity), market)
    slopes = -kind.side * np.diff(prices) / 20
    assert np.all(slopes >= -1e-5) and np.all(slopes <= held(market, maturity)[1] + 1e-5)
    assert np.all(np.diff(prices, 2) >= -SLACK)


@given(MODELS, MARKETS, STRIKES, MATURITIES)
def test_the_minimum_and_the_maximum_make_up_both_assets(model, market, strike, maturity):
    for worst, best, vanilla in (oj.CallOnMin, oj.CallOnMax, oj.Call), (oj.PutOnMin, oj.PutOnMax, oj.Put):
        rainbows = sum(value(model, kind(strike, maturity), market) for kind in (worst, best))
        vanillas = sum(value(model, vanilla(strike, maturity, k), market) for k in range(2))
        assert rainbows == pytest.approx(vanillas, rel=2 * RTOL, abs=4e-7)


@given(MODELS, MARKETS, STRIKES, MATURITIES)
def test_worst_of_parity_against_an_exchange_option(model, market, strike, maturity):
    assets, bond = held(market, maturity)
    call, put = (value(model, kind(strike, maturity), market) for kind in (oj.CallOnMin, oj.PutOnMin))
    exchange = value(model, oj.Exchange(maturity), market)
    assert call - put == pytest.approx(assets[0] - exchange - strike * bond, abs=RTOL * (call + put + exchange) + 3e-7)


@given(MODELS, MARKETS, KINDS, STRIKES, MATURITIES, st.integers(-8, 8))
def test_prices_scale_with_the_currency(model, market, kind, strike, maturity, power):
    scale = 10.0**power
    scaled = oj.price(model, kind(strike * scale, maturity), market.replace(spot=market.spot * scale), rtol=RTOL)
    assert scaled.converged
    assert scaled.value / scale == pytest.approx(value(model, kind(strike, maturity), market), rel=2 * RTOL, abs=2e-7)


@given(MODELS, MARKETS, KINDS, STRIKES, MATURITIES)
def test_the_order_of_the_assets_does_not_matter(model, market, kind, strike, maturity):
    swapped = model.replace(**{name: getattr(model, name)[::-1] for name in ("sigma", "theta") if hasattr(model, name)})
    other = oj.Market(market.spot[::-1], market.rate, market.dividend[::-1])
    option = kind(strike, maturity)
    assert value(swapped, option, other) == pytest.approx(value(model, option, market), rel=2 * RTOL, abs=2e-7)


@pytest.mark.slow
@given(pair(0.6, 1.5), st.sampled_from([oj.BasketPut, oj.CallOnMin]))
def test_the_price_does_not_depend_on_an_admissible_damping(factors, kind):
    inputs = oj.GBM([0.3, 0.45], 0.4), kind(100.0, 1.0), oj.Market([95, 108], 0.02)
    damping = oj.optimal_damping(*inputs) * factors
    result = oj.price(*inputs, rtol=RTOL, method=oj.Fourier(damping=damping))
    assert result.converged and result.damping == pytest.approx(damping)
    assert result.value == pytest.approx(value(*inputs, method=oj.Conditioning()), rel=2 * RTOL)


@pytest.mark.slow
@given(MODELS, MARKETS, KINDS, st.floats(80, 120), st.floats(0.5, 2))
def test_a_digital_is_the_slope_in_the_strike(model, market, kind, strike, maturity):
    tight = oj.price(model, kind([strike - 0.02, strike + 0.02], maturity), market, rtol=1e-8, atol=1e-8)
    slope = -kind.side * np.diff(tight.value)[0] / 0.04
    assert value(model, oj.Digital(kind(strike, maturity)), market) == pytest.approx(slope, abs=2e-5)
