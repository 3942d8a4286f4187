"""A copula against its own margins, against GBM, and against simulation and finite differences."""

import warnings

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj

slow = pytest.mark.slow
HESTON, NIG = oj.Heston(0.04, 1.5, 0.05, 0.6, -0.7), oj.NIG(11.0, -3.0, 0.6)
BATES = oj.Bates(0.05, 2.0, 0.04, 0.5, -0.5, 0.4, -0.1, 0.12)
SIGMA, SPOTS = np.array([0.2, 0.45, 0.3, 0.15, 0.35]), np.array([100.0, 90.0, 110.0, 105.0, 95.0])
CORR = 0.6 ** abs(np.arange(5) - np.arange(5)[:, None]) * np.outer([1, 1, 1, -1, 1], [1, 1, 1, -1, 1])
TWO = oj.Market(SPOTS[:2], 0.03, 0.01)
NIGS = oj.Copula([NIG, oj.NIG(8.0, 1.0, 0.9)], 0.5)


def value(*inputs, **settings):
    result = oj.price(*inputs, **settings)
    assert np.all(result.converged)
    return result.value


def twins(n):
    """A copula of GBM margins, the GBM that it is, and their market."""
    copula = oj.Copula([oj.GBM(sigma) for sigma in SIGMA[:n]], CORR[:n, :n])
    return copula, oj.GBM(SIGMA[:n], CORR[:n, :n]), oj.Market(SPOTS[:n], 0.03, 0.01)


def assert_as_gbm(option, n, rtol):
    copula, gbm, market = twins(n)
    ours, right = oj.price(copula, option, market, rtol=rtol), oj.price(gbm, option, market, rtol=rtol / 10)
    assert np.all(ours.converged)
    assert np.all(abs(ours.value - right.value) <= 1.1 * rtol * (abs(right.value) + 1e-4))


@given(st.sampled_from([oj.CallOnMin, oj.PutOnMin, oj.CallOnMax, oj.PutOnMax]), st.floats(40, 200), st.floats(0.02, 5))
def test_with_gbm_margins_a_rainbow_is_stulzs(kind, strike, maturity):
    assert_as_gbm(kind(strike, maturity, weights=[1.0, 1.2]), 2, 1e-7)


@slow
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (3, [oj.BasketPut(95.0, 1.0, [0.3, 0.3, 0.4]), oj.BasketCall(-10.0, 2.0, [1.0, -0.7, -0.5])]),
        (2, [oj.Digital(oj.Spread(5.0, 1.0)), oj.Digital(oj.Spread(25.0, 0.3))]),
        (4, [oj.PutOnMin(80.0, 1.0), oj.CallOnMin(100.0, 0.2), oj.CallOnMax(130.0, 3.0), oj.PutOnMax(100.0, 1.0)]),
        (5, [oj.Digital(oj.PutOnMin(70.0, 1.0)), oj.Digital(oj.CallOnMin(70.0, 1.0))]),
    ],
)
def test_with_gbm_margins_every_payoff_is_gbms(n, options):
    for option in options:
        assert_as_gbm(option, n, 1e-5 if n < 5 else 1e-4)


@pytest.mark.parametrize("asset", [0, pytest.param(1, marks=slow)])
def test_a_vanilla_has_its_margins_own_price(asset):
    model = oj.Copula([oj.Merton(0.2, 1.0, -0.1, 0.1), BATES], 0.4)
    right = value(model.margins[asset], oj.Put(85.0, 0.5), oj.Market(SPOTS[asset], 0.03, 0.01), rtol=1e-9)
    assert value(model, oj.Put(85.0, 0.5, asset=asset), TWO, rtol=1e-9) == pytest.approx(right, rel=2e-9)


class Bilateral(oj.Model):
    """The difference of two gamma processes."""

    activity: float = 6.0

    def log_cf(self, z, maturity):
        return -self.activity * maturity * (jnp.log(1 - 1j * z[0] / 25) + jnp.log(1 + 1j * z[0] / 15))

    def strip(self, damping, maturity):
        return [25 + damping[0], 15 - damping[0]]


@slow
def test_the_tables_keep_each_smile_a_users_own_included():
    """Calls on the minimum and on the maximum add up to the calls on the two assets."""
    model = oj.Copula([HESTON, Bilateral()], -0.3)
    both = sum(value(model, kind(105.0, 1.0), TWO, rtol=1e-8) for kind in (oj.CallOnMin, oj.CallOnMax))
    alone = [value(model.margins[k], oj.Call(105.0, 1.0), oj.Market(SPOTS[k], 0.03, 0.01)) for k in range(2)]
    assert both == pytest.approx(sum(alone), rel=2e-8)


def differences(price, model, step=1e-4):
    """Central differences by each parameter. A correlation moves with its mirror image."""
    flat, unravel = jax.flatten_util.ravel_pytree(model)
    moves = np.eye(len(flat))[:-3]
    moves[-1] = np.r_[np.zeros(len(flat) - 4), 0, 1, 1, 0]
    return np.array(
        [(price(unravel(flat + step * move)) - price(unravel(flat - step * move))) / (2 * step) for move in moves]
    )


def by_parameter(tree):
    flat = jax.flatten_util.ravel_pytree(tree)[0]
    return flat[:-4], flat[-3]


@slow
@pytest.mark.parametrize("option", [oj.PutOnMin(90.0, 1.0), oj.Spread(5.0, 1.0)], ids=["worst-of", "spread"])
@pytest.mark.costly_cases
def test_greeks_match_finite_differences(option):
    def price(model=NIGS, shift=(0.0, 0.0), time=0.0):
        return value(model, option.replace(maturity=1 - time), TWO.replace(spot=TWO.spot + shift), rtol=1e-9)

    greeks = oj.greeks(NIGS, option, TWO)
    assert greeks.converged
    slopes = np.hstack(by_parameter(greeks.model))
    np.testing.assert_allclose(slopes, differences(price, NIGS), rtol=1e-5, atol=1e-6)
    up, down = (np.array([price(shift=sign * each) for each in 0.05 * np.eye(2)]) for sign in (1, -1))
    np.testing.assert_allclose(greeks.delta, (up - down) / 0.1, rtol=1e-5)
    np.testing.assert_allclose(np.diag(greeks.gamma), (up - 2 * price() + down) / 0.05**2, rtol=1e-4)
    assert greeks.theta == pytest.approx((price(time=1e-3) - price(time=-1e-3)) / 2e-3, rel=1e-5)


@slow
def test_transformations_and_batches_give_the_plain_prices_and_slopes():
    def price(delta, maturity):
        model = NIGS.replace(margins=[NIG.replace(delta=delta), NIGS.margins[1]])
        return oj.price(model, oj.PutOnMin(90.0, maturity), TWO, rtol=1e-9).value

    maturities = np.array([1.0, 0.5, 1.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(price), (None, 0)))(0.6, maturities)
    np.testing.assert_allclose(values, [price(0.6, each) for each in maturities], rtol=1e-9)
    np.testing.assert_allclose(slopes, [(price(0.6001, t) - price(0.5999, t)) / 2e-4 for t in maturities], rtol=1e-6)


@slow
def test_simulation_agrees():
    option, right = oj.PutOnMin(90.0, 1.0), value(NIGS, oj.PutOnMin(90.0, 1.0), TWO)
    simulated = oj.price(NIGS, option, TWO, rtol=1e-3, method=oj.MonteCarlo(2**18, sobol=True))
    assert simulated.converged
    assert abs(simulated.value - right) <= 2 * simulated.error


@slow
def test_a_law_that_the_tables_cannot_follow_is_owned_up_to():
    """Fixed jumps with hardly any diffusion make a staircase, whose price is known for independent assets."""
    steps = oj.Merton(1e-3, 3.0, -0.1, 0.0)
    model, option = oj.Copula([steps, steps]), oj.Digital(oj.CallOnMin(95.0, 1.0))
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        result = oj.price(model, option, oj.Market([100.0] * 2), max_evaluations=200)
    right = value(steps, oj.Digital(oj.Call(95.0, 1.0)), oj.Market(100.0)) ** 2
    assert abs(result.value - right) <= result.error


@pytest.mark.parametrize(
    ("margins", "corr", "message"),
    [
        ([NIG, oj.GBM([0.2, 0.3])], None, r"margins\[1\] has 2 assets"),
        ([NIG, 0.2], None, "margins must list models"),
        ([], None, "margins must list models"),
        ([NIG, NIG], np.eye(3), "corr must be 2 by 2"),
        ([NIG] * 3, -0.9, "corr must be positive semidefinite"),
    ],
)
def test_bad_parameters_are_named(margins, corr, message):
    with pytest.raises(ValueError, match=message):
        oj.Copula(margins, corr)


def test_what_cannot_be_priced_says_which_method_can():
    with pytest.raises(ValueError, match=r"use Conditioning\(\) or MonteCarlo\(\)"):
        oj.price(NIGS, oj.BasketPut(100.0, 1.0), TWO, method=oj.Fourier())
    with pytest.raises(ValueError, match=r"limit of 50 assets.*MonteCarlo"):
        oj.price(oj.Copula([oj.GBM(0.2)] * 51), oj.PutOnMin(100.0, 1.0), oj.Market([100.0] * 51))


def test_a_users_margin_is_checked():
    class Unnormalised(Bilateral):
        def log_cf(self, z, maturity):
            return super().log_cf(z, maturity) + 1

    with pytest.raises(ValueError, match=r"Unnormalised.*not normalised"):
        oj.price(oj.Copula([NIG, Unnormalised()]), oj.Spread(2.0, 1.0), TWO)
