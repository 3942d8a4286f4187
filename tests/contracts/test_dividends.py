"""Cash dividends and given forwards. The stored values are from QuantLib 1.44, with Actual/365 dates."""

import jax
import numpy as np
import pytest

import odhaq_jax as oj
from odhaq_jax.books.run import prepare

BLACK = oj.GBM(0.25)
PAYING = oj.Market(100, 0.05, oj.Dividends([0.2, 0.6, 1.2], [2.0, 2.5, 3.0]))
# AnalyticDividendEuropeanEngine: the price, delta, gamma, theta and rho. Two options expire on an ex-dividend day.
ESCROWED = [
    (oj.Call(95, 1.0), (12.094541647015, 0.636802029802, 0.015701872561, -7.063233455837, 49.958934457630)),
    (oj.Put(110, 1.0), (15.119576908015, -0.593473833110, 0.016232890850, -0.912244142934, -72.950916316722)),
    (oj.Call(100, 0.2), (3.916666960546, 0.486622778330, 0.036382836599, -13.161114515326, 8.949122174496)),
    (oj.Put(100, 0.6), (8.177287395747, -0.492403450560, 0.021546960878, -3.282238219506, -34.060576307568)),
    (oj.Call(100, 36 / 365), (3.375857359191, 0.540648516696, 0.050547891042, -18.330665666211, 4.999462452536)),
]


def mixed(spot=(100.0, 50.0), shift=0.0, elapsed=0.0):
    dividends = oj.Dividends(np.array([0.3, 0.6]) - elapsed, [4.0, 5.0])
    forwards = oj.Forwards(np.array([1.0, 2.0]) - elapsed, [53.0, 51.0])
    return oj.Market(spot, oj.Curve([0.1, 3.0], np.array([0.04, 0.04]) + shift), [dividends, forwards])


@pytest.mark.parametrize(("option", "expected"), ESCROWED)
def test_cash_dividends_match_quantlib(option, expected):
    found = oj.greeks(BLACK, option, PAYING)
    figures = [found.value, found.delta[0], found.gamma[0, 0], found.theta, found.rho]
    np.testing.assert_allclose(figures, expected, rtol=1e-9)
    assert oj.price(BLACK, option, PAYING).value == pytest.approx(expected[0], abs=1e-10)


def test_forwards_by_hand():
    paid = np.cumsum([0, 4 * np.exp(-0.04 * 0.3), 5 * np.exp(-0.04 * 0.6), 0, 0])
    maturities = np.array([0, 0.3, 1, 1.5, 3])
    expected = np.column_stack(
        [(100 - paid) * np.exp(0.04 * maturities), [50, 50 * 1.06**0.3, 53, (53 * 51) ** 0.5, 51 * 51 / 53]]
    )
    np.testing.assert_allclose(mixed().forward(maturities, np), expected, rtol=1e-14)
    assert oj.Market(100, 0.0, oj.Dividends([], [])).forward(1.0, np) == 100


def test_passing_time_pays_dividends_and_delivers_forwards():
    later = mixed().moved([100.0, 50.0], 0.0, 1.25)
    np.testing.assert_allclose(later.forward(0.75, np), [100 * np.exp(0.03), 51])
    with pytest.raises(ValueError, match="forwards end within 2 years"):
        mixed().moved([100.0, 50.0], 0.0, 2.0)


@pytest.mark.slow
@pytest.mark.parametrize("maturity", [0.5, 1.5, 2.5])
def test_greeks_match_finite_differences(maturity):
    model, step = oj.GBM([0.25, 0.3], 0.4), 1e-3

    def value(elapsed=0.0, **moves):
        option = oj.BasketPut(72.0, maturity - elapsed)
        return oj.price(model, option, mixed(elapsed=elapsed, **moves), rtol=1e-11).value

    def delta(spot):
        return np.array([value(spot=spot + 0.02 * each) - value(spot=spot - 0.02 * each) for each in np.eye(2)]) / 0.04

    found, spot = oj.greeks(model, oj.BasketPut(72.0, maturity), mixed(), rtol=1e-8), mixed().spot
    gamma = [(delta(spot + 0.02 * each) - delta(spot - 0.02 * each)) / 0.04 for each in np.eye(2)]
    np.testing.assert_allclose(found.delta, delta(spot), atol=1e-6)
    np.testing.assert_allclose(found.gamma, gamma, atol=1e-6)
    assert found.rho == pytest.approx((value(shift=step) - value(shift=-step)) / (2 * step), rel=1e-5)
    assert found.theta == pytest.approx((value(step) - value(-step)) / (2 * step), rel=1e-5)


@pytest.mark.slow
def test_amounts_may_be_traced_and_too_much_is_nan():
    def one(amounts):
        return oj.price(BLACK, oj.Call(95, 1.0), oj.Market(100, 0.05, oj.Dividends([0.2, 0.6, 1.2], amounts))).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(one)))(np.array([[2, 2.5, 3], [60, 60, 0], [-1, 0, 0]]))
    price, delta, *_ = ESCROWED[0][1]
    np.testing.assert_allclose(values, [price, np.nan, np.nan], rtol=1e-10)
    np.testing.assert_allclose(slopes[0], [-delta * np.exp(-0.01), -delta * np.exp(-0.03), 0], rtol=1e-9)


@pytest.mark.slow
def test_simulation_and_implied_volatility_know_the_dividends():
    option, (price, *_) = ESCROWED[0]
    simulated = oj.price(BLACK, option, PAYING, method=oj.MonteCarlo(2**16), rtol=0.05)
    assert abs(simulated.value - price) < 2 * simulated.error
    assert oj.implied_volatility(price, option, PAYING).value == pytest.approx(0.25, abs=1e-10)


@pytest.mark.slow
def test_an_option_on_a_future_is_black_76():
    """AnalyticEuropeanEngine on a BlackProcess."""
    price, *greeks = 8.545443575743946, 0.646742340237361, 0.02278276313957405, -4.129280449127614
    found = oj.greeks(BLACK, oj.Call(75, 0.6), oj.Market(80, rate=0.05, dividend=0.05))
    np.testing.assert_allclose([found.value, found.delta[0], found.gamma[0, 0], found.theta], [price, *greeks], 1e-10)
    found = oj.greeks(BLACK, oj.Call(75, 0.6), oj.Market(77, 0.05, oj.Forwards([0.6], [80])))
    np.testing.assert_allclose([found.value, found.theta, found.rho], [price, greeks[2], -0.6 * price], 1e-10)


@pytest.mark.slow
def test_a_quanto_is_a_forward_with_another_drift():
    """QuantoEuropeanEngine: rates of 5% at home and 1% abroad, a yield of 2%, FX volatility 10%, correlation 0.3."""
    forward = 100 * np.exp((0.01 - 0.02 - 0.3 * 0.25 * 0.1) * 0.6)
    for dividend in (0.05 - 0.01 + 0.02 + 0.3 * 0.25 * 0.1, oj.Forwards([0.6], [forward])):
        found = oj.price(BLACK, oj.Call(105, 0.6), oj.Market(100, 0.05, dividend))
        assert found.value == pytest.approx(5.0543583128867855, rel=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: oj.Market([100, 5], 0.03, [0, oj.Dividends([0.5, 1], [3, 3])]),
            "dividends of asset 1 exceed its spot",
        ),
        (lambda: PAYING.replace(spot=7), "dividends of asset 0 exceed its spot"),
        (lambda: oj.Dividends([1, 0.5], [1, 1]), "times of dividends must be in order"),
        (lambda: oj.Dividends([-0.1], [1]), "from 0 on"),
        (lambda: oj.Dividends([1], [-1]), "amounts of dividends must not be negative"),
        (lambda: oj.Dividends([1, 2], [1]), "times and amounts must be lists of one length"),
        (lambda: oj.Dividends([1], [np.nan]), "amounts must be finite"),
        (lambda: oj.Dividends(None, None), "times and amounts"),
        (lambda: oj.Forwards([1, 1], [9, 9]), "times of forwards must increase"),
        (lambda: oj.Forwards([1], [0]), "prices of forwards must be positive"),
        (lambda: oj.Forwards([], []), "times and prices"),
        (lambda: oj.Market(100, oj.Forwards([1], [9])), "rate must be a number or a Curve"),
        (lambda: oj.Market([1, 2], 0, [oj.Forwards([1], [9])]), "each of the 2 assets"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_book_warns_that_given_forwards_have_no_delta():
    market = oj.MarketFile(["OIL"], oj.Market(77, 0.05, oj.Forwards([0.6], [80])), BLACK)
    with pytest.warns(UserWarning, match="the forwards of OIL: delta and gamma hold those forwards fixed"):
        prepare(market, greeks=True, check=False, rtol=None, atol=None, budget=None)
