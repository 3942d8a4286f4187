"""Markets and options: what they mean, and what they refuse."""

import jax
import numpy as np
import pytest

import odhaq_jax as oj

CURVE = oj.Curve([1.0, 3.0], [0.02, 0.04])
PRICES = np.array([[120.0], [80.0], [106.0]])


@pytest.mark.parametrize(
    ("maturity", "accrued"), [(0.0, 0.0), (0.5, 0.01), (1.0, 0.02), (2.0, 0.07), (3.0, 0.12), (5.0, 0.2)]
)
def test_a_curve_has_flat_forwards_between_its_times_and_flat_zero_rates_outside(maturity, accrued):
    assert oj.Market(100.0, CURVE).discount(maturity) == pytest.approx(np.exp(-accrued), rel=1e-14)


def test_dividends_may_mix_numbers_and_curves():
    forward = oj.Market([100, 50], 0.05, [CURVE, 0.01]).forward(2.0)
    np.testing.assert_allclose(forward, [100 * np.exp(0.1 - 0.07), 50 * np.exp(0.1 - 0.02)], rtol=1e-14)


def test_a_curve_is_differentiable_in_its_rates():
    gradient = jax.grad(lambda curve: curve.accrued(2.0))(CURVE)
    np.testing.assert_allclose(gradient.zero_rates, [0.5, 1.5])


@pytest.mark.parametrize(
    ("option", "paid"),
    [
        (oj.Call(100, 1), 20),
        (oj.Put(100, 1, asset=1), 20),
        (oj.BasketCall(100, 1), 2),
        (oj.BasketPut(100, 1, weights=[2, -1], assets=[1, 2]), 46),
        (oj.CallOnMin(100, 1), 0),
        (oj.CallOnMin(100, 1, assets=[0, 2]), 6),
        (oj.PutOnMin(90, 1), 10),
        (oj.CallOnMax(90, 1), 30),
        (oj.PutOnMax(125, 1), 5),
        (oj.Spread(5, 1), 35),
        (oj.Spread(-5, 1, long=1, short=2, side="put"), 21),
        (oj.Exchange(1, long=2, short=1), 26),
        (oj.Digital(oj.PutOnMin(90, 1)), 1),
        (oj.Digital(oj.Call(120, 1)), 0),
    ],
)
def test_what_each_option_pays(option, paid):
    assets, payoff = option.legs(3)
    assert payoff.at(payoff.level(PRICES[list(assets)]), option.strike)[0] == pytest.approx(paid)


def test_strikes_and_maturities_broadcast():
    assert oj.Digital(oj.Call([90, 100, 110], [[0.5], [1.0]])).shape == (2, 3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: oj.Market([100, 0]), "spot must be positive"),
        (lambda: oj.Market([100, np.nan]), "spot must be finite"),
        (lambda: oj.Market([]), "spot must hold at least one"),
        (lambda: oj.Market(None), "spot must be a number"),
        (lambda: oj.Market([[100, 100]]), "spot must be a number or a list"),
        (lambda: oj.Market([100, [90, 80]]), "spot must be a real number"),
        (lambda: oj.Market("a hundred"), "spot must be a real number"),
        (lambda: oj.Market(100 + 1j), "spot must be a real number"),
        (lambda: oj.Market(100, np.inf), "rate must be finite"),
        (lambda: oj.Market(100, None), "rate must be a number or a Curve"),
        (lambda: oj.Market([100, 90], [0.01, 0.02]), "rate must be a number or a Curve"),
        (lambda: oj.Market([100, 90], 0.0, [0.01] * 3), "dividend .* each of the 2 assets"),
        (lambda: oj.Market([100, 90], 0.0, [CURVE]), "dividend .* each of the 2 assets"),
        (lambda: oj.Market([100, 90], 0.0, [CURVE, np.nan]), "dividend must be finite"),
        (lambda: oj.Curve([1, 2], [0.01]), "one length"),
        (lambda: oj.Curve([], []), "one length"),
        (lambda: oj.Curve([2, 1], [0.01, 0.02]), "times must increase"),
        (lambda: oj.Curve([1, 1], [0.01, 0.02]), "times must increase"),
        (lambda: oj.Curve([-1, 1], [0.01, 0.02]), "times must increase"),
        (lambda: oj.Call(100, -0.1), "maturity must not be negative"),
        (lambda: oj.Call(np.nan, 1), "strike must be finite"),
        (lambda: oj.Call(None, 1), "strike and maturity must be numbers"),
        (lambda: oj.Call([], 1), "must not be empty"),
        (lambda: oj.Call([90, 100, 110], [1, 2]), "must broadcast"),
        (lambda: oj.Call(100, 1, asset=0.5), "asset must give positions"),
        (lambda: oj.Call(100, 1, asset=2).legs(2), "asset 2 is not in the model"),
        (lambda: oj.Call(100, 1, asset=-1).legs(2), "asset -1 is not in the model"),
        (lambda: oj.BasketPut(100, 1, 0.5), "weights must be a list"),
        (lambda: oj.BasketPut(100, 1, [0.5, np.inf]), "weights must be finite"),
        (lambda: oj.BasketPut(100, 1, [0.5, 0.5]).legs(3), "weights has 2 entries for 3 assets"),
        (lambda: oj.CallOnMin(100, 1, assets=[0, 0]), "each asset once"),
        (lambda: oj.CallOnMin(100, 1, assets=[]), "each asset once"),
        (lambda: oj.CallOnMin(100, 1, assets=["a"]), "assets must give positions"),
        (lambda: oj.Spread(0, 1, long=1, short=1), "each asset once"),
        (lambda: oj.Spread(0, 1, side="long"), "side must be"),
        (lambda: oj.Digital(100), "Digital takes an option"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
