"""American calls and puts, against a published value, a binomial tree and what must hold of any price."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from trees import tree

import odhaq_jax as oj

MODEL, FLAT = oj.GBM(0.25), oj.Market(100.0, 0.05, 0.01)
CASH = oj.Market(100.0, oj.Curve([0.5, 2.0], [0.04, 0.05]), oj.Dividends([0.3, 0.8], [2.0, 3.0]))
PUT = oj.American(oj.Put(105.0, 1.0))


def american(side, strike, maturity):
    return oj.American((oj.Call if side > 0 else oj.Put)(strike, maturity))


def test_the_put_of_benchop():
    """Problem 1b of von Sydow and others (2015), whose value is good to 1e-4."""
    result = oj.price(oj.GBM(0.15), american(-1, 100.0, 1.0), oj.Market(90.0, 0.03))
    assert result.converged and result.method == "exercise boundary" and result.damping is None
    assert result.value == pytest.approx(10.726487, abs=1e-4)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    "market",
    [
        oj.Market(100.0, 0.08, 0.06),
        oj.Market(100.0, 0.0, -0.05),
        oj.Market(100.0, -0.02, -0.09),  # A put has two boundaries.
        oj.Market(100.0, -0.09, -0.02),  # So has a call.
        CASH,
        oj.Market(100.0, oj.Curve([0.4, 1.0], [-0.03, 0.06]), oj.Forwards([0.5, 2.0], [95.0, 104.0])),
    ],
    ids=range(6),
)
def test_any_market_against_a_tree(side, market):
    strike = 100.0 - 10 * side
    result = oj.price(MODEL, american(side, strike, 1.2), market, rtol=1e-4)
    assert result.converged and result.value == pytest.approx(tree(side, strike, 1.2, 0.25, market), abs=2e-3)


@given(
    st.sampled_from([1, -1]),
    st.floats(-2, 2),
    st.floats(0.02, 5),
    st.floats(0.1, 0.8),
    st.floats(0, 0.1),
    st.floats(0, 0.1),
)
def test_the_boundary_and_the_lattice_agree_within_their_errors(side, score, maturity, sigma, rate, dividend):
    strike = 100 * np.exp(score * sigma * maturity**0.5)
    markets = (
        oj.Market(100.0, rate, dividend),
        oj.Market(100.0, oj.Curve([0.5, 2.0], [rate, rate]), oj.Curve([1, 3], [dividend] * 2)),
    )
    flat, dated = (oj.price(oj.GBM(sigma), american(side, strike, maturity), each, rtol=1e-3) for each in markets)
    assert dated.method == "lattice" and abs(flat.value - dated.value) <= flat.error + dated.error
    european = oj.price(oj.GBM(sigma), american(side, strike, maturity).option, markets[0]).value
    assert flat.value + flat.error + 1e-12 >= max(european, side * (100 - strike))


def test_a_call_with_no_dividend_is_its_european():
    call, market = oj.Call(90.0, 2.0), oj.Market(100.0, 0.05)
    result = oj.price(MODEL, oj.American(call), market, rtol=1e-11)
    assert result.converged and result.value == pytest.approx(oj.price(MODEL, call, market).value, rel=1e-12)


def test_a_call_is_exercised_just_before_a_dividend_on_its_last_day():
    market = CASH.replace(rate=oj.Curve([0.5, 2.0], [0.0, 0.0]), dividend=oj.Dividends([1.0, 2.0], [5.0, 5.0]))
    expected = oj.price(MODEL, oj.Call(95.0, 1.0), oj.Market(95.0)).value
    assert oj.price(MODEL, american(1, 100.0, 1.0), market, rtol=1e-4).value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("sigma", "side", "strike", "maturity", "expected"),
    [(0.25, -1, 105, 0, 5), (0.25, -1, 0, 1, 0), (0.25, -1, 300, 1, 200), (0, -1, 105, 1, 5), (0.25, 1, 0, 1, 100)],
)
def test_degenerate_terms(sigma, side, strike, maturity, expected):
    result = oj.price(oj.GBM(sigma), american(side, strike, maturity), FLAT)
    assert result.converged and result.value == pytest.approx(expected, abs=1e-9)


def test_a_sum_and_a_list_keep_the_early_exercise():
    alone, european = (oj.price(MODEL, each, FLAT).value for each in (PUT, PUT.option))
    assert oj.price(MODEL, PUT - PUT.option, FLAT, atol=1e-3).value == pytest.approx(alone - european, abs=1e-3)
    many = oj.price_many([(MODEL, PUT.option, FLAT), (MODEL, PUT, FLAT)])
    assert alone > european + 0.3 and many.value == pytest.approx([european, alone], rel=1e-5)


@pytest.mark.slow
def test_each_asset_of_a_model_has_its_own_market():
    model, market = oj.GBM([0.4, 0.25], 0.5), oj.Market([50.0, 100.0], CASH.rate, [0.02, CASH.dividend])
    found, alone = oj.greeks(model, oj.American(oj.Put(105.0, 1.0, 1)), market), oj.greeks(MODEL, PUT, CASH)
    np.testing.assert_allclose([found.delta, found.model.sigma], [[0, *alone.delta], [0, *alone.model.sigma]], 1e-6)


def differences(market, rtol):
    """Delta, gamma, theta, rho and vega of the put."""

    def value(spot=0.0, years=0.0, rate=0.0, sigma=0.0):
        moved = market.moved(market.spot + spot, rate, 0.0)
        if isinstance(cash := market.dividend, oj.Dividends):
            moved = moved.replace(dividend=cash.replace(times=cash.times - years))
        return oj.price(oj.GBM(0.25 + sigma), american(-1, 105.0, 1.0 - years), moved, rtol=rtol).value

    slopes = [(value(**{name: 2e-3}) - value(**{name: -2e-3})) / 4e-3 for name in ("years", "rate", "sigma")]
    return [value(spot=0.5) - value(spot=-0.5), value(spot=1) - 2 * value() + value(spot=-1), *slopes]


@pytest.mark.parametrize("market", [FLAT, CASH], ids=["flat", "cash"])
def test_greeks_against_differences(market):
    found = oj.greeks(MODEL, PUT, market)
    figures = [found.delta[0], found.gamma[0, 0], found.theta, found.rho, found.model.sigma[0]]
    assert found.converged and figures == pytest.approx(differences(market, 1e-5), rel=2e-3)


@pytest.mark.parametrize("market", [CASH, FLAT], ids=["cash", "flat"])
@pytest.mark.slow
@pytest.mark.costly_cases
def test_jit_vmap_and_grad(market):
    def value(spot, sigma):
        return oj.price(oj.GBM(sigma), PUT, market.replace(spot=spot), rtol=1e-4).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1))))(np.array([100.0, 40.0]), np.full(2, 0.25))
    found = oj.greeks(MODEL, PUT, market)
    assert values[0] == pytest.approx(found.value, rel=1e-4)
    np.testing.assert_allclose(np.array(slopes).T, [[*found.delta, *found.model.sigma], [-1, 0]], 2e-3, 2e-3)


@pytest.mark.parametrize(
    ("refused", "message"),
    [
        (lambda: oj.price(oj.Heston(0.04, 1, 0.04, 0.5, -0.5), PUT, FLAT), "only under a Levy model, not Heston"),
        (lambda: oj.price(oj.Heston(0.04, 1, 0.04, 0.5, -0.5), PUT + oj.Call(1, 1), FLAT), "only under a Levy"),
        (lambda: oj.price(MODEL, PUT, FLAT, method=oj.MonteCarlo()), "no early exercise"),
        (lambda: oj.price(MODEL, PUT, FLAT, method=oj.Fourier()), "no early exercise"),
        (lambda: oj.price(MODEL, PUT, FLAT, method=oj.plan(MODEL, PUT.option, FLAT)), "with early exercise"),
        (lambda: oj.optimal_damping(MODEL, PUT, FLAT), "optimal_damping does not take an American"),
        (lambda: oj.KnockIn(PUT, 80), "KnockIn does not take"),
        (lambda: oj.Capped(2 * PUT, 10), "Capped does not take"),
        (lambda: oj.Asian(PUT + oj.Call(1, 1), [1.0]), "Asian does not take"),
        (lambda: oj.Digital(PUT), "no Digital"),
        (lambda: oj.Quote(PUT, 11.0), "Quote does not take"),
        (lambda: oj.American(oj.BasketPut(100, 1)), "a Call or a Put"),
        (lambda: oj.American(oj.Digital(oj.Put(100, 1))), "a Call or a Put"),
    ],
)
def test_nothing_drops_the_early_exercise_in_silence(refused, message):
    with pytest.raises(ValueError, match=message):
        refused()


@pytest.mark.parametrize("market", [FLAT, CASH], ids=["flat", "cash"])
def test_implied_volatility_gives_back_the_volatility_or_a_reason(market):
    strikes = np.array([70.0, 105.0, 125.0])
    prices = [oj.price(MODEL, american(-1, strike, 1.0), market, rtol=1e-4).value for strike in strikes]
    option = american(-1, [*strikes, 150, 100, 100, np.nan], 1.0)
    implied = oj.implied_volatility([*prices, 49.0, 100.5, None, 5.0], option, market)
    assert implied.value[:3] == pytest.approx(0.25, abs=5e-5) and np.isnan(implied.value[3:]).all()
    assert implied.reason[3:].tolist() == ["below intrinsic", "above the upper bound", "no price", "no strike"]


@pytest.mark.slow
def test_implied_volatility_has_derivatives():
    def implied(price, spot):
        return oj.implied_volatility(price, PUT, FLAT.replace(spot=spot)).value

    found = oj.greeks(MODEL, PUT, FLAT)
    slopes = jax.jit(jax.grad(implied, (0, 1)))(found.value, 100.0)
    np.testing.assert_allclose(slopes, np.array([1, -found.delta[0]]) / found.model.sigma[0], 1e-5)
