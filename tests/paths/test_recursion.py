"""The recursion against independent answers, on all the terms of a note and in every form of market."""

import jax.numpy as jnp
import numpy as np
import pytest
from by_quadrature import bermudan_value, follow_note
from hypothesis import given, settings
from hypothesis import strategies as st

import odhaq_jax as oj
from benchmarks.constants.workloads import Notes

QUARTERS, EIGHTHS = np.arange(1, 5) / 4, np.arange(1, 9) / 8
CURVE = oj.Curve([0.3, 0.8, 2.0], [0.02, 0.05, 0.04])
DATED = oj.Market(1.0, CURVE, oj.Dividends([0.2, 0.7], [0.02, 0.03]))


class Brownian(oj.Model):
    """GBM as a user would write it, so that no closed form serves it."""

    sigma: float

    def log_cf(self, z, maturity):
        return -0.5 * maturity * jnp.square(self.sigma * z[0])

    def strip(self, damping, maturity):
        return []


def full_note(random, option, knock="in", touched=False, memory=True):
    """With two barriers, a rebate, a lock-out, a step-down, a premium, coupons that are owed, and payment lags."""
    levels = {"down": random.uniform(0.6, 0.9), "up": random.uniform(1.1, 1.5)}
    barrier = oj.Barrier(option, **levels, knock=knock, times=EIGHTHS, rebate=0.03, touched=touched)
    terms = {
        "trigger": np.append(np.inf, np.sort(random.uniform(0.85, 1.2, 3))[::-1]),
        "coupon": random.uniform(0.01, 0.04, 4),
        "coupon_barrier": random.uniform(0.7, 1.05, 4),
        "redemption": np.array([1.03, 1.02, 1.01, 1.0]),
    }
    lags = {"payments": QUARTERS + 0.02, "settlement": 1.05}
    note = oj.Autocall(oj.Cash(1.0, 1.0) - barrier, QUARTERS, **terms, **lags, memory=memory, owed=0.05 * memory)
    return note, barrier


@given(st.integers(0, 10**6), st.sampled_from(["in", "out"]), st.booleans(), st.booleans())
def test_a_note_with_every_term_on_a_curve_and_cash_dividends(seed, knock, touched, memory):
    random = np.random.default_rng(seed)
    sigma, (note, barrier) = random.uniform(0.15, 0.4), full_note(random, oj.Put(1.0, 1.0), knock, touched, memory)
    result = oj.price(oj.GBM(sigma), note, DATED, rtol=1e-8)
    assert result.converged and result.method == "recursion"
    assert abs(result.value - follow_note(sigma, DATED, note, barrier).value) <= result.error


@pytest.mark.slow
def test_the_outlook_has_the_chances_of_a_call_and_of_a_loss():
    note, barrier = full_note(np.random.default_rng(0), oj.Put(1.0, 1.0))
    note = note.replace(at_maturity=oj.Cash(1.0, 1.0) - (barrier := barrier.replace(rebate=0.0)))
    found, expected = oj.outlook(oj.GBM(0.3), note, DATED, atol=1e-7), follow_note(0.3, DATED, note, barrier)
    assert found.converged
    np.testing.assert_allclose([*found.called, found.loss], [*expected.called, expected.loss], atol=1e-7)
    assert found.life == pytest.approx(1 - (1 - QUARTERS) @ expected.called, abs=1e-6)


@pytest.mark.slow
@pytest.mark.costly_cases
@pytest.mark.parametrize("n_assets", [2, 3])
@pytest.mark.parametrize("payoff", [oj.PutOnMax, oj.PutOnMin])
def test_a_note_on_several_assets_is_one_on_the_asset_that_is_always_the_extreme(n_assets, payoff):
    weights = np.append(np.full(n_assets - 1, 30.0 if payoff is oj.PutOnMin else 1 / 30), 1.0)
    model = oj.GBM([0.2, 0.25, 0.3][-n_assets:], 0.4)
    market = oj.Market(np.ones(n_assets), CURVE, [0.01] * (n_assets - 1) + [DATED.dividend])
    note, _ = full_note(np.random.default_rng(1), payoff(1.0, 1.0, weights=weights), "out")
    expected = follow_note(0.3, DATED, *full_note(np.random.default_rng(1), oj.Put(1.0, 1.0), "out")).value
    result = oj.price(model, note, market, rtol=1e-4)
    assert result.converged and result.method == "recursion" and abs(result.value - expected) <= result.error


@settings(max_examples=8)
@given(st.sampled_from([oj.Call, oj.Put]), st.floats(0.85, 1.15), st.floats(0.15, 0.4))
def test_a_bermudan_on_a_curve_and_cash_dividends(payoff, strike, sigma):
    option = payoff(strike, 1.0)
    result = oj.price(oj.GBM(sigma), oj.Bermudan(option, EIGHTHS), DATED, rtol=1e-6)
    expected = bermudan_value(option.side, strike, EIGHTHS, sigma, DATED)
    assert result.converged and abs(result.value - expected) <= result.error


@pytest.mark.slow
@settings(max_examples=6)
@given(st.sampled_from([oj.Call, oj.Put]), st.sampled_from(["in", "out"]), st.floats(0.7, 0.9), st.floats(1.1, 1.5))
def test_the_limit_of_more_dates_is_the_closed_form_of_a_barrier(payoff, knock, down, up):
    option, market = (
        oj.Barrier(payoff(1.0, 1.0), down=down, up=up, knock=knock, rebate=0.02),
        oj.Market(1.0, 0.05, 0.02),
    )
    result, exact = (oj.price(model(0.25), option, market, atol=1e-4) for model in (Brownian, oj.GBM))
    assert (result.method, exact.method) == ("recursion", "closed form")
    assert result.converged and abs(result.value - exact.value) <= result.error


@pytest.mark.slow
@pytest.mark.costly_cases
@pytest.mark.parametrize("market", [oj.Market(1.0, 0.05, 0.02), DATED], ids=["flat", "dated"])
def test_the_limit_of_more_dates_is_the_american(market):
    for payoff in (oj.Put, oj.Call):
        option = oj.American(payoff(np.array([0.9, 1.0, 1.1]), 1.0))
        result, other = (oj.price(model(0.25), option, market, rtol=1e-4) for model in (Brownian, oj.GBM))
        assert result.method == "recursion" and result.converged.all()
        np.testing.assert_array_less(abs(result.value - other.value), result.error + other.error)


@pytest.mark.slow
def test_the_error_holds_where_variance_gamma_has_short_steps():
    """On these notes, grids of nearly the same spacing agree far better with each other than with the true price."""
    trades = Notes("VG", "BasketPut", 1, 1e-5, dates=52).trades(60)
    for trade in (trades[k] for k in (25, 30, 57)):
        coarse, fine = (oj.price(*trade, rtol=rtol, method=oj.Fourier()) for rtol in (1e-3, 1e-7))
        assert coarse.evaluations < fine.evaluations and abs(coarse.value - fine.value) + fine.error <= coarse.error


def test_a_tolerance_below_rounding_is_missed_with_a_warning():
    note, barrier = full_note(np.random.default_rng(0), oj.Put(1.0, 1.0))
    with pytest.warns(oj.ConvergenceWarning):
        result = oj.price(oj.GBM(0.2), note, DATED, rtol=1e-16, atol=0, method=oj.Fourier(), max_evaluations=2000)
    assert not result.converged and abs(result.value - follow_note(0.2, DATED, note, barrier).value) < 1e-11
