"""Both sides of the race against COS give right prices, and COS is the paper's."""

import jax
import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj
from benchmarks.study import cos, fixed_rule
from benchmarks.study.curves import example
from odhaq_jax.models.base import law_at

cos_price = jax.jit(cos.cos_price, static_argnums=(3, 4))
truncation_range = jax.jit(cos.truncation_range)


@pytest.mark.parametrize("number", [2, 4, 14, 28])
def test_cos_matches_the_reference_values(number):
    problem = example(number)
    assert problem.error(cos_price(*problem.contract, 128, 1000)) < 1e-3


def test_cos_follows_correlation_carry_and_unequal_assets():
    contract = oj.GBM([0.2, 0.3], corr=-0.6), oj.BasketPut(95, 0.7, [0.3, 0.8]), oj.Market([110, 80], 0.04, [0.02, 0])
    expected = oj.price(*contract, method=oj.Conditioning()).value
    assert cos_price(*contract, 128, 1000) == pytest.approx(expected, rel=1e-5)


@given(sigma=st.floats(0.1, 0.8), theta=st.floats(-0.4, 0.2), nu=st.floats(0.05, 0.6))
def test_the_range_is_ten_cumulant_widths(sigma, theta, nu):
    sigmas, thetas, spots = np.array([sigma, 0.3]), np.array([theta, -0.1]), np.array([100.0, 60.0])
    mean = np.log(spots) + thetas + np.log(1 - nu * (thetas + sigmas**2 / 2)) / nu
    second = sigmas**2 + nu * thetas**2
    fourth = 3 * (sigmas**4 * nu + 2 * thetas**4 * nu**3 + 4 * sigmas**2 * thetas**2 * nu**2)
    reach = 10 * np.sqrt(second + np.sqrt(fourth))
    law = law_at(oj.VarianceGamma(sigmas, thetas, nu), oj.Market(spots), 1.0)
    np.testing.assert_allclose(truncation_range(law), [min(mean - reach), max(mean + reach)], rtol=1e-9)


def test_the_payoff_coefficients_are_a_dct():
    prices = np.exp(3 + 3 * (np.arange(50) + 0.5) / 50)
    payoffs = np.maximum(100 - 0.3 * prices[:, None] - 0.7 * prices, 0)
    coefficients = cos.payoff_coefficients(oj.BasketPut(100, 1.0, [0.3, 0.7]), (3.0, 6.0), 20, 50, np)
    np.testing.assert_allclose(coefficients, scipy.fft.dctn(payoffs)[:20, :20] / 50**2, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "whitened"), [(2, True), (28, False)])
def test_the_fixed_rule_matches_the_reference_values(number, whitened):
    problem = example(number)
    price = jax.jit(fixed_rule.fixed_price, static_argnums=(3, 4))(*problem.contract, 40, whitened)
    assert problem.error(price) < 1e-6
