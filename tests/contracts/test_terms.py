"""Barriers, caps, cash and sums, against quadrature of their payoffs and against the identities between them."""

import warnings
from itertools import pairwise

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import fixed_quad, quad
from scipy.stats import norm

import odhaq_jax as oj

BLACK, ONE = oj.GBM(0.25), oj.Market(100, 0.03, 0.01)
PAIR, TWO = oj.GBM([0.25, 0.35], 0.4), oj.Market([100, 50], 0.03, 0.01)
PUT, CALL = oj.Put(95, 1.0), oj.Call(105, 1.0)
WORST = oj.PutOnMin(1.0, 1.0, weights=[1 / 105, 1 / 48])
NOTE = oj.Cash(1.08, 1.0) - oj.KnockIn(WORST, 0.65)
KINKS = [0, 60, 70, 75, 80, 85, 90, 95, 105, 110, 115, 120, 130, 2000]

# Each contract on one asset, with what it pays.
PAYOFFS = {
    "put": (oj.KnockIn(PUT, 70), lambda s: (95 - s) * (s < 70)),
    "call": (oj.KnockIn(CALL, 120), lambda s: (s - 105) * (s > 120)),
    "cap": (oj.Capped(CALL, 10), lambda s: np.clip(s - 105, 0, 10)),
    "no cap": (oj.Capped(PUT, 200), lambda s: max(95 - s, 0)),
    "zero cap": (oj.Capped(PUT, 0) + PUT, lambda s: max(95 - s, 0)),
    "cap past the barrier": (oj.Capped(oj.KnockIn(PUT, 80), 35), lambda s: min(95 - s, 35) * (s < 80)),
    "cap short of the barrier": (oj.KnockIn(oj.Capped(PUT, 5), 80), lambda s: 5 * (s < 80)),
    "two caps": (oj.Capped(oj.Capped(CALL, 5), 10), lambda s: np.clip(s - 105, 0, 5)),
    "two barriers": (oj.KnockIn(oj.KnockIn(PUT, 70), 80), lambda s: (95 - s) * (s < 70)),
    "digital of a barrier": (oj.Digital(oj.Capped(oj.KnockIn(CALL, 120), 3)), lambda s: s > 120),
    "barrier on a digital": (oj.Capped(oj.KnockIn(oj.Digital(PUT), 70), 0.5), lambda s: 0.5 * (s < 70)),
    "cap on a multiple": (oj.Capped(3 * CALL, 30), lambda s: np.clip(3 * (s - 105), 0, 30)),
    "barrier on a short": (oj.KnockIn(-2 * oj.Capped(PUT, 20), 80), lambda s: -2 * min(95 - s, 20) * (s < 80)),
    "digital of a multiple": (oj.Digital(3 * PUT), lambda s: s < 95),
    "knock-out": (CALL - oj.KnockIn(CALL, 130), lambda s: (s - 105) * (105 < s < 130)),
    "sum": (sum([oj.Cash(7, 1), np.int64(2) * PUT, -CALL / 4]), lambda s: 7 + 2 * max(95 - s, 0) - max(s - 105, 0) / 4),
}  # fmt: skip


def expected(payoff, spot=100.0, rate=0.03):
    """Under `BLACK` and `ONE`."""
    mean = np.log(spot) + rate - 0.01 - 0.25**2 / 2

    def integrand(s):
        return payoff(s) * np.exp(-0.5 * ((np.log(s) - mean) / 0.25) ** 2) / (s * 0.25 * np.sqrt(2 * np.pi))

    return np.exp(-rate) * sum(quad(integrand, *ends, epsabs=1e-13, epsrel=1e-13)[0] for ends in pairwise(KINKS))


def note_value(barrier=0.65, spots=(100, 50), corr=0.4, maturity=1.0, rate=0.03):
    """The payoff against the density of the worse performance."""
    deviations = np.array([0.25, 0.35]) * np.sqrt(maturity)
    means = np.log(np.array(spots) / [105, 48]) + (rate - 0.01) * maturity - deviations**2 / 2

    def integrand(log_level):
        z = (log_level - means) / deviations
        density = norm.pdf(z) / deviations * norm.sf((z[::-1] - corr * z) / np.sqrt(1 - corr**2))
        return (1 - np.exp(log_level)) * density.sum()

    return np.exp(-rate * maturity) * (1.08 - fixed_quad(np.vectorize(integrand), -4, np.log(barrier), n=60)[0])


def value(claim, model=BLACK, market=ONE, **options):
    return oj.price(model, claim, market, **options).value


@pytest.mark.parametrize(("claim", "payoff"), PAYOFFS.values(), ids=PAYOFFS)
def test_a_contract_is_worth_its_payoff(claim, payoff):
    found = oj.price(BLACK, claim, ONE)
    assert found.converged and found.value == pytest.approx(expected(payoff), rel=1e-8)


strikes, sides = st.floats(60, 150), st.sampled_from([oj.Call, oj.Put])


@given(sides, strikes, st.floats(0, 3))
def test_a_knock_in_at_the_strike_is_the_option(kind, strike, maturity):
    option = kind(strike, maturity)
    assert value(oj.KnockIn(option, strike)) == pytest.approx(value(option), rel=2e-8, abs=1e-11)


@given(sides, strikes, st.floats(0, 200), st.floats(0, 3))
def test_a_cap_is_a_spread_of_two_strikes(kind, strike, cap, maturity):
    near, far = value(kind(strike, maturity)), value(kind(strike + kind.side * cap, maturity))
    assert value(oj.Capped(kind(strike, maturity), cap), atol=1e-10) == pytest.approx(
        near - far, abs=2e-8 * near + 1e-10
    )


@pytest.mark.slow
@given(sides, strikes, st.floats(0.05, 3))
def test_one_fixing_at_maturity_is_the_european(kind, strike, maturity):
    option = kind(strike, maturity)
    assert value(oj.Asian(option, [maturity]), rtol=1e-6, atol=1e-8) == pytest.approx(value(option), rel=2e-6, abs=2e-8)


@pytest.mark.slow
@given(st.floats(60, 90), st.integers(1, 12), st.sampled_from([1e-3, 1e-6]))
def test_legs_that_nearly_cancel_meet_the_tolerance_of_their_sum_or_say_so(strike, digits, rtol):
    """The legs are integrals on different routes, and parity gives their sum."""
    width = 10.0**-digits
    forward = np.exp(-0.01) * 75 - np.exp(-0.03) * strike
    claim = oj.BasketCall(strike, 1.0) - oj.BasketPut(strike, 1.0) + oj.Cash((width - forward) * np.exp(0.03), 1.0)
    with warnings.catch_warnings(record=True, action="always") as said:
        found = oj.price(PAIR, claim, TWO, rtol=rtol, atol=0, method=oj.Fourier())
    assert [each.category for each in said] == [oj.ConvergenceWarning] * (not found.converged)
    assert found.converged or width * rtol < 1e-9
    assert not found.converged or abs(found.value - width) <= rtol * width


@pytest.mark.slow
def test_a_sum_that_cancels_to_rounding_says_so():
    with pytest.warns(oj.ConvergenceWarning, match="legs nearly cancel"):
        assert not oj.price(BLACK, CALL - CALL.replace(strike=105 + 1e-11), ONE, atol=0).converged
    assert oj.price(BLACK, CALL - CALL, ONE).converged


@pytest.mark.slow
def test_ladders_broadcast_over_every_term():
    barriers, caps, maturities = np.linspace(60, 95, 50), np.array([[10.0], [30.0]]), np.array([[[0.5]], [[1.0]]])
    claim = oj.Cash([[1.0], [2.0]], maturities) - oj.Capped(oj.KnockIn(oj.Put(95, maturities), barriers), caps)
    found = oj.price(BLACK, claim, ONE)
    assert claim.shape == found.value.shape == found.error.shape == (2, 2, 50) and found.converged.all()
    for at in ((0, 0, 0), (1, 1, 17), (1, 0, 49)):
        maturity = maturities[at[0], 0, 0]
        one = oj.Cash(at[1] + 1, maturity) - oj.Capped(
            oj.KnockIn(oj.Put(95, maturity), barriers[at[2]]), caps[at[1], 0]
        )
        assert found.value[at] == pytest.approx(value(one), rel=2e-8)


@pytest.mark.slow
def test_a_list_of_contracts_and_simulation_agree_with_the_payoffs():
    claims, right = [claim for claim, _ in PAYOFFS.values()], [expected(payoff) for _, payoff in PAYOFFS.values()]
    listed = oj.price_many([(BLACK, claim, ONE) for claim in claims])
    np.testing.assert_allclose(listed.value, right, rtol=1e-8)
    simulated = oj.price_many([(BLACK, claim, ONE) for claim in claims], method=oj.MonteCarlo(2**16), atol=2)
    assert np.all(np.abs(simulated.value - right) <= 2 * simulated.error + 1e-12)


@pytest.mark.slow
def test_a_note_and_its_greeks():
    def slope(name, at, step=1e-4):
        return (note_value(**{name: at + step}) - note_value(**{name: at - step})) / (2 * np.max(step))

    found, spots = oj.greeks(PAIR, NOTE, TWO), np.array([100.0, 50.0])
    assert found.converged and found.value == pytest.approx(note_value(), rel=1e-6)
    np.testing.assert_allclose(found.delta, [slope("spots", spots, 1e-2 * each) for each in np.eye(2)], rtol=1e-4)
    bent = sum(note_value(spots=(100, 50 + move)) * weight for move, weight in ((-0.05, 1), (0, -2), (0.05, 1)))
    figures = [found.gamma[1, 1], found.theta, found.rho, found.model.corr[0, 1]]
    np.testing.assert_allclose(
        figures, [bent / 0.05**2, -slope("maturity", 1), slope("rate", 0.03), slope("corr", 0.4)], 1e-4
    )


@pytest.mark.slow
def test_the_greeks_of_legs_on_different_assets_add_up():
    legs = [oj.Call(50, 1.0, asset=1), oj.Put(95, 0.5), oj.Cash(3, 2.0)]
    whole, parts = oj.greeks(PAIR, sum(legs), TWO), [oj.greeks(PAIR, leg, TWO) for leg in legs]
    for name in ("value", "delta", "gamma", "theta", "rho"):
        np.testing.assert_allclose(getattr(whole, name), sum(getattr(part, name) for part in parts), rtol=1e-7)
    np.testing.assert_allclose(whole.model.sigma, sum(part.model.sigma for part in parts), rtol=1e-7)
    assert parts[2].rho == pytest.approx(-6 * np.exp(-0.06)) and parts[2].theta == pytest.approx(0.09 * np.exp(-0.06))


def geared(strike, barrier, cap, amount):
    return oj.Cash(amount, 1.0) - amount * oj.Capped(oj.KnockIn(oj.Put(strike, 1.0), barrier), cap)


def slopes_of_geared(point):
    return [(value(geared(*(point + step))) - value(geared(*(point - step)))) / 2e-3 for step in 1e-3 * np.eye(4)]


@pytest.mark.slow
def test_every_term_may_be_traced_and_a_bad_one_gives_nan():
    def one(terms):
        found = oj.price(BLACK, geared(*terms), ONE)
        return found.value, found.converged

    terms = np.array([[95.0, 80, 35, 2], [95, 80, 5, -1], [95, 99, 35, 1], [95, 80, -1, 1]])
    (values, converged), slopes = jax.jit(jax.vmap(jax.value_and_grad(one, has_aux=True)))(terms)
    np.testing.assert_allclose(values, [value(geared(*terms[0])), value(geared(*terms[1])), np.nan, np.nan], 1e-8)
    assert converged.tolist() == [True, True, False, False]
    np.testing.assert_allclose(slopes[:2], list(map(slopes_of_geared, terms[:2])), atol=1e-6)


@pytest.mark.slow
def test_a_plan_and_a_bare_grad_take_a_sum():
    plan, terms = oj.plan(BLACK, geared(95, 80, 35, 2), ONE), np.array([97.0, 78, 30, 1.5])
    assert plan.price(BLACK, geared(*terms), ONE) == pytest.approx(value(geared(*terms)), rel=2e-8)
    np.testing.assert_allclose(jax.grad(lambda x: value(geared(*x)))(terms), slopes_of_geared(terms), atol=1e-6)
    with pytest.raises(ValueError, match="this plan is for"):
        plan.price(BLACK, PUT, ONE)


@pytest.mark.slow
def test_a_budget_holds_for_the_whole_sum():
    claim = sum(oj.BasketPut(strike, 1.0) for strike in (70, 75, 80)) - 3 * oj.BasketPut(75.5, 1.0)
    options = {"rtol": 1e-14, "atol": 0, "max_evaluations": 4000, "method": oj.Fourier()}
    with pytest.warns(oj.ConvergenceWarning):
        assert oj.price(PAIR, claim, TWO, **options).evaluations <= 4000
    with pytest.warns(oj.ConvergenceWarning):
        assert oj.price_many([(PAIR, claim, TWO)], **options).evaluations <= 4000


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: oj.KnockIn(PUT, 96), "barrier must be at or below the strike of a put, got 96"),
        (lambda: oj.KnockIn(CALL, [110, 100]), "barrier must be at or above the strike of a call"),
        (lambda: oj.KnockIn(oj.Digital(CALL), 100), "barrier must be at or above"),
        (lambda: oj.KnockIn(PUT, np.nan), "barrier must be finite"),
        (lambda: oj.KnockIn(PUT, None), "barrier must be a number"),
        (lambda: oj.KnockIn(PUT, PUT), "barrier must be a number"),
        (lambda: oj.KnockIn(70, PUT), "KnockIn needs one option"),
        (lambda: oj.KnockIn(oj.Put([90, 95], 1.0), [60, 70, 80]), "barrier, strike and maturity must broadcast"),
        (lambda: oj.KnockIn(PUT + CALL, 70), "KnockIn needs one option, got a sum"),
        (lambda: oj.Capped(CALL, -1), "cap must not be negative"),
        (lambda: oj.Capped(-CALL, 1), "Capped needs a positive amount"),
        (lambda: oj.Capped(oj.Cash(1, 1.0), 1), "Capped needs one option, got Cash"),
        (lambda: oj.Digital(oj.Cash(1, 1.0)), "Digital needs one option, got Cash"),
        (lambda: oj.Digital(PUT + CALL), "Digital needs one option, got a sum"),
        (lambda: oj.Digital(-PUT), "Digital needs a positive amount"),
        (lambda: oj.Cash(1, -1), "maturity must not be negative"),
        (lambda: 1.08 - PUT, "write money as Cash"),
        (lambda: PUT * CALL, "multiplied only by one number"),
        (lambda: PUT * None, "multiplied only by one number"),
        (lambda: np.ones(2) * PUT, "multiplied only by one number"),
        (lambda: PUT * np.inf, "amounts must be finite"),
        (lambda: PUT / 0, "not zero"),
        (lambda: oj.Put([1, 2], 1.0) + oj.Put([1, 2, 3], 1.0), "must broadcast"),
        (lambda: oj.Portfolio([PUT] * 1001, np.ones(1001)), "limit of 1,000 legs"),
        (lambda: oj.PutOnMin(1, 1, weights=[1, 0]), "weights must be positive"),
        (lambda: value(oj.PutOnMin(1, 1, weights=[1, 1, 1]), PAIR, TWO), "weights has 3 entries for 2 assets"),
        (lambda: oj.price_many([(BLACK, oj.KnockIn(PUT, [60, 70]), ONE)]), "trade 0: it must have one strike"),
        (lambda: oj.implied_volatility(1.0, oj.KnockIn(PUT, 70), ONE), "takes a price, an option"),
        (lambda: oj.optimal_damping(BLACK, oj.KnockIn(PUT, 70), ONE), "one option"),
        (lambda: oj.calibrate(BLACK, [oj.Quote(oj.KnockIn(PUT, 70), 1.0)], ONE), "option"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
