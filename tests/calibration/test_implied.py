import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj
from odhaq_jax.market import black

MARKET = oj.Market(100.0, 0.03, 0.01)


def exact_price(side, strike, maturity, sigma, spot=100, rate=0.03, dividend=0.01):
    with mpmath.workdps(60):
        forward = spot * mpmath.exp((mpmath.mpf(rate) - dividend) * maturity)
        deviation = sigma * mpmath.sqrt(maturity)
        d = mpmath.log(forward / strike) / deviation + deviation / 2
        undiscounted = side * (forward * mpmath.ncdf(side * d) - strike * mpmath.ncdf(side * (d - deviation)))
        return float(undiscounted * mpmath.exp(-mpmath.mpf(rate) * maturity))


@pytest.mark.parametrize(("kind", "side"), [(oj.Call, 1), (oj.Put, -1)])
def test_wings_out_to_thirty_deviations(kind, side):
    depth, sigma, maturity = np.meshgrid([0, 1e-6, 0.1, 1, 3, 8, 20, 30], [0.01, 0.2, 1.5], [1 / 365, 0.5, 20])
    strike = 100 * np.exp(0.02 * maturity + side * depth * sigma * np.sqrt(maturity))
    price = np.vectorize(exact_price)(side, strike, maturity, sigma)
    implied = oj.implied_volatility(price, kind(strike, maturity), MARKET)
    np.testing.assert_allclose(implied.value, sigma, rtol=1e-10)
    assert np.all(implied.reason == "")


@given(st.floats(-3, 3), st.floats(0.02, 2), st.floats(0.01, 5))
def test_round_trip_in_and_out_of_the_money(depth, sigma, maturity):
    strike = 100 * np.exp(0.02 * maturity + depth * sigma * np.sqrt(maturity))
    implied = oj.implied_volatility(exact_price(1, strike, maturity, sigma), oj.Call(strike, maturity), MARKET)
    assert implied.value == pytest.approx(sigma, rel=1e-9)


def test_time_value_against_many_digits():
    distance, deviation = np.meshgrid([0, 0.01, 0.5, 3], [0.1, 0.9, 4, 30])
    exact = np.vectorize(exact_price)(1, np.exp(distance), 1, deviation, 1, 0, 0) * np.exp(-distance / 2)
    np.testing.assert_allclose(black.time_value(distance, deviation), exact, rtol=1e-11)


def test_each_price_without_a_volatility_has_its_reason():
    option = oj.Call([100, 100, 100, -5, 80, 80, 100], [1, 1, 0, 1, 1, 1, 1])
    implied = oj.implied_volatility([8, np.nan, 1, 105, 19, 20, 101], option, oj.Market(100.0))
    expected = ["", "no price", "expired", "no strike", "below intrinsic", "no time value", "above the upper bound"]
    assert implied.reason.tolist() == expected
    assert np.isnan(implied.value).tolist() == [False] + [True] * 6


@pytest.mark.parametrize("compiled", [False, True])
def test_a_row_with_bad_terms_leaves_the_others_alone(compiled):
    strike, maturity = np.array([100, 100, 100, 100, np.nan, np.inf]), np.array([1, -1 / 365, np.nan, np.inf, 1, 1])
    option = oj.Put(strike, maturity)
    function = jax.jit(oj.implied_volatility) if compiled else oj.implied_volatility
    implied = function(np.full(6, exact_price(-1, 100, 1, 0.2)), option, MARKET)
    np.testing.assert_allclose(implied.value, [0.2] + [np.nan] * 5)
    assert implied.reason.tolist() == ["", "expired", "expired", "expired", "no strike", "no strike"]


@pytest.mark.parametrize("term", ["strike", "maturity"])
@pytest.mark.parametrize("column", [list, pd.Series, lambda cells: pd.Series(cells, dtype="Float64")])
def test_a_gap_among_the_terms_spoils_only_its_row(term, column):
    terms = {"strike": 100.0, "maturity": 1.0}
    option = oj.Put(**terms | {term: column([terms[term], None])})
    market = oj.Market(100.0, oj.Curve([0.5, 1.0], [0.02, 0.03]), 0.01)
    np.testing.assert_allclose(oj.implied_volatility(exact_price(-1, 100, 1, 0.2), option, market).value, [0.2, np.nan])


def test_an_option_with_a_gap_is_still_refused_everywhere_else():
    option, model = oj.Put([100, np.nan], 1.0), oj.GBM(0.2)
    for use in (oj.price, oj.greeks, oj.plan, lambda *job: oj.price_many([job])):
        with pytest.raises(ValueError, match="strike must be finite"):
            use(model, option, MARKET)
    for build in (lambda: oj.Put(np.nan, 1.0), lambda: option + option, lambda: oj.Quote(option, [1.0, 1.0])):
        with pytest.raises(ValueError, match="strike must be finite"):
            build()
    with pytest.raises(ValueError, match="weights must be finite"):
        oj.BasketPut([100, np.nan], 1.0, weights=[0.5, np.nan])


def test_an_option_may_be_built_with_an_expired_row():
    implied = oj.implied_volatility([7.965567455, 8.0], oj.Put(100, [1.0, -1 / 365]), oj.Market(100.0))
    assert (implied.value[0], implied.reason.tolist()) == (pytest.approx(0.2), ["", "expired"])


@pytest.mark.parametrize("gap", [None, pd.NA, "-", np.ma.masked])
def test_a_gap_among_the_prices_has_no_price(gap):
    price = exact_price(1, 100, 1, 0.2)
    prices = np.ma.array([price, price], mask=[0, 1]) if gap is np.ma.masked else [price, gap]
    implied = oj.implied_volatility(prices, oj.Call(100, 1.0), MARKET)
    assert (implied.value[0], implied.reason.tolist()) == (pytest.approx(0.2), ["", "no price"])


def volatility(point, strike):
    return oj.implied_volatility(point[0], oj.Put(strike, point[1]), oj.Market(point[2])).value


gradient = jax.jit(jax.grad(volatility))
hessian = jax.jit(jax.jacfwd(gradient))


@pytest.mark.parametrize("strike", [70.0, 100.0, 140.0])
def test_derivatives_match_differences(strike):
    point, steps = np.array([exact_price(-1, strike, 1, 0.3, 100, 0, 0), 1.0, 100.0]), 1e-5 * np.eye(3)
    slopes = [(volatility(point + step, strike) - volatility(point - step, strike)) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient(point, strike), slopes, rtol=1e-5)
    bends = [(gradient(point + step, strike) - gradient(point - step, strike)) / 2e-5 for step in steps]
    np.testing.assert_allclose(hessian(point, strike), bends, rtol=1e-3, atol=1e-8)


@pytest.mark.slow
def test_a_bad_price_leaves_the_other_gradients_finite():
    def first(spot):
        return oj.implied_volatility(np.array([8.0, -1.0]), oj.Call(100.0, 1.0), oj.Market(spot)).value[0]

    assert np.isfinite(jax.jit(jax.grad(first))(100.0))


def test_a_basket_is_quoted_on_its_forward():
    market = oj.Market([50.0, 7.0, 150.0], 0.03, 0.01)
    option = oj.BasketCall(110, 2.0, [0.5, 0.5], assets=[0, 2])
    assert oj.implied_volatility(exact_price(1, 110, 2, 0.25), option, market).value == pytest.approx(0.25, abs=1e-12)


def test_float64_without_x64():
    with jax.enable_x64(False):
        value = oj.implied_volatility(exact_price(1, 120, 1, 0.2), oj.Call(120, 1.0), MARKET).value
    assert value == pytest.approx(0.2, abs=1e-13)


@pytest.mark.parametrize(
    "option", [oj.CallOnMin(100, 1), oj.Spread(0, 1), oj.Digital(oj.Call(100, 1)), oj.Asian(oj.Call(100, 1), [0.5, 1])]
)
def test_payoffs_without_a_black_formula_are_refused(option):
    with pytest.raises(ValueError, match="a call or a put"):
        oj.implied_volatility(1.0, option, oj.Market([100, 100]))


def test_misplaced_arguments_and_shapes_are_refused():
    with pytest.raises(ValueError, match="in that order"):
        oj.implied_volatility(oj.Call(100, 1), 5.0, MARKET)
    with pytest.raises(ValueError, match="shape"):
        oj.implied_volatility([1, 2, 3], oj.Call([90, 100], 1), MARKET)


@pytest.mark.slow
def test_compiled_and_mapped_calls_agree_with_plain_ones_on_curves():
    curve = oj.Curve([0.5, 1.0, 3.0], [0.01, 0.04, 0.03])
    market, option = oj.Market([50.0, 100.0], curve, [0.0, oj.Curve([1.0], [0.02])]), oj.Put(95, [0.1, 0.7, 2, 5], 1)
    prices = np.array([[2.0], [9.0]])
    mapped = jax.jit(jax.vmap(oj.implied_volatility, (0, None, None)))(prices, option, market)
    np.testing.assert_allclose(mapped.value, oj.implied_volatility(prices, option, market).value, rtol=1e-12)
