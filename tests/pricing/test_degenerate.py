"""Limits have their limiting values, and finite gradients."""

import itertools

import jax
import numpy as np
import pytest
from closed_forms import black_scholes
from scipy import integrate, stats

import odhaq_jax as oj

MARKET = oj.Market([100.0, 90.0], 0.03)
BOND = np.exp(-0.03)
GBM = oj.GBM([0.2, 0.35], 0.4)


def on_one_factor(sigmas, payoff):
    """The price when one normal variable drives every asset; a negative sigma is a correlation of minus one."""
    sigmas = np.array(sigmas)

    def paid(z):
        return payoff(MARKET.spot / BOND * np.exp(sigmas * z - sigmas**2 / 2)) * stats.norm.pdf(z)

    edges = np.linspace(-10, 10, 41)
    return BOND * sum(integrate.quad(paid, a, b, epsabs=1e-12)[0] for a, b in itertools.pairwise(edges))


LIMITS = {
    "expiry today": (GBM, oj.PutOnMin(95.0, 0.0), lambda: 5.0),
    "expiry today, VG": (oj.VarianceGamma([0.2, 0.3], -0.1, 0.2), oj.BasketCall(90.0, 0.0), lambda: 5.0),
    "no volatility": (oj.GBM([0.0, 0.0]), oj.BasketCall(90.0, 1.0), lambda: 95 - 90 * BOND),
    "one still leg": (oj.GBM([0.2, 0.0]), oj.BasketCall(95.0, 1.0),
                      lambda: black_scholes(50, 95 - 45 / BOND, 1.0, 0.2, 0.03)),
    "one still asset": (oj.GBM([0.2, 0.0]), oj.CallOnMin(85.0, 1.0),
                        lambda: on_one_factor([0.2, 0], lambda s: max(s.min() - 85, 0))),
    "zero weight": (GBM, oj.BasketPut(95.0, 1.0, [1, 0]), lambda: black_scholes(100, 95, 1.0, 0.2, 0.03, side=-1)),
    "no weights": (GBM, oj.BasketPut(95.0, 1.0, [0, 0]), lambda: 95 * BOND),
    "zero strike": (GBM, oj.BasketCall(0.0, 1.0), lambda: 95.0),
    "negative strike": (GBM, oj.BasketCall(-10.0, 1.0), lambda: 95 + 10 * BOND),
    "short basket": (GBM, oj.BasketCall(-95.0, 1.0, [-1, 0]), lambda: black_scholes(100, 95, 1.0, 0.2, 0.03, side=-1)),
    "negative strike, best-of": (GBM.replace(corr=1.0), oj.CallOnMax(-5.0, 1.0),
                                 lambda: on_one_factor([0.2, 0.35], lambda s: s.max() + 5)),
    "correlation one, spread": (GBM.replace(corr=1.0), oj.Spread(8.0, 1.0),
                                lambda: on_one_factor([0.2, 0.35], lambda s: max(s[0] - s[1] - 8, 0))),
    "correlation minus one, basket": (GBM.replace(corr=-1.0), oj.BasketPut(100.0, 1.0),
                                      lambda: on_one_factor([0.2, -0.35], lambda s: max(100 - s.mean(), 0))),
    "correlation minus one, worst-of": (GBM.replace(corr=-1.0), oj.CallOnMin(80.0, 1.0),
                                        lambda: on_one_factor([0.2, -0.35], lambda s: max(s.min() - 80, 0))),
    "nu near zero": (oj.VarianceGamma([0.2, 0.3], -0.1, 1e-12), oj.Call(95.0, 1.0),
                     lambda: black_scholes(100, 95, 1.0, 0.2, 0.03)),
}  # fmt: skip


RARE = [name for name in LIMITS if name.startswith(("correlation", "nu ", "negative strike,", "one still"))]


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in RARE)) for name in LIMITS])
def test_limiting_values(name):
    model, option, exact = LIMITS[name]
    result = oj.price(model, option, MARKET, rtol=1e-7)
    assert result.converged and result.value == pytest.approx(float(exact()), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in LIMITS if name not in ("expiry today, VG", "nu near zero")])
def test_gradients_are_finite_and_delta_is_right(name):
    model, option, _ = LIMITS[name]
    gradient = jax.grad(lambda inputs: oj.price(*inputs, rtol=1e-7).value)((model, option, MARKET))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    up, down = (oj.price(model, option, MARKET.replace(spot=[s, 90]), rtol=1e-9).value for s in (100.01, 99.99))
    assert gradient[2].spot[0] == pytest.approx((up - down) / 0.02, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [oj.Fourier(), oj.Conditioning()], ids=["fourier", "conditioning"])
def test_variance_gamma_tends_to_gbm(method):
    option, model = oj.BasketPut(95.0, 1.0), oj.VarianceGamma(GBM.sigma, [-0.1, 0.2], 1e-10, 0.4)
    limit = oj.price(GBM, option, MARKET, rtol=1e-8).value
    assert oj.price(model, option, MARKET, rtol=1e-7, method=method).value == pytest.approx(limit, rel=1e-7)


def test_a_price_far_out_of_the_money_keeps_its_relative_accuracy():
    result = oj.price(oj.GBM(0.1), oj.Call(300.0, 1.0), oj.Market(100.0), rtol=1e-9, atol=0.0)
    assert result.converged and result.value == pytest.approx(float(black_scholes(100, 300, 1.0, 0.1)), rel=1e-9, abs=0)
