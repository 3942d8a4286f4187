"""Prices and derivatives of Asians. Schedules of up to three fixings share their compiled programs."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import odhaq_jax as oj

slow = pytest.mark.slow
CASES = json.loads((Path(__file__).parents[1] / "cases" / "asians.json").read_text())
MODELS = {"gbm": oj.GBM, "vg": oj.VarianceGamma, "nig": oj.NIG, "merton": oj.Merton, "kou": oj.Kou}
RATE, YIELD, THIRDS = 0.03, 0.01, np.array([1, 2, 3]) / 3
MARKET, PAIR, GBM = oj.Market(100.0, RATE, YIELD), oj.Market([100.0, 100.0], RATE, YIELD), oj.GBM(0.3)
SEASONED = oj.Asian(oj.Call(100.0, 1.0), [0.4, 0.9], [96.0])
SCORES, WEIGHTS = np.linspace(-9, 9, 3601), np.exp(-0.5 * np.linspace(-9, 9, 3601) ** 2) * 0.005 / np.sqrt(2 * np.pi)


def black(forward, strike, deviation):
    """The undiscounted call and digital call."""
    score = np.log(forward / np.maximum(strike, 1e-300)) / deviation - deviation / 2
    return np.array([forward * ndtr(score + deviation) - strike * ndtr(score), ndtr(score)])


def seasoned(strike=100.0, spot=100.0, sigma=0.3, rate=RATE, elapsed=0.0, cash=None):
    """The call and the digital on `SEASONED`'s mean: given the first fixing, Black's formula prices the second.

    A `cash` dividend between the fixings takes the place of the yield.
    """
    first, second, paid, maturity = np.array([0.4, 0.9, 0.5, 1.0]) - elapsed
    forwards = spot * np.exp((rate - (YIELD if cash is None else 0.0)) * np.array([first, second]))
    forwards[1] -= (cash or 0.0) * np.exp(rate * (second - paid))
    growth = np.exp(sigma * np.sqrt(first) * SCORES - sigma**2 * first / 2)
    left = strike - (96.0 + forwards[0] * growth) / 3
    return np.exp(-rate * maturity) * black(forwards[1] * growth / 3, left, sigma * np.sqrt(0.5)) @ WEIGHTS


def slope(name, at, step, **fixed):
    return (seasoned(**{name: at + step}, **fixed)[0] - seasoned(**{name: at - step}, **fixed)[0]) / (2 * step)


def assert_right(result, expected, doubt=1e-12):
    assert np.all(result.converged)
    assert np.all(np.abs(result.value - expected) <= result.error + doubt)


def assert_simulated(result, model, option, market, **options):
    simulated = oj.price(model, option, market, method=oj.MonteCarlo(2**17, **options), rtol=0.05)
    assert_right(result, simulated.value, 2 * simulated.error)


def _marks(case):
    size = len(case["times"])
    if size <= 3 and (case["model"], len(case["spot"])) in (("nig", 1), ("gbm", 2)):
        return ()
    return slow if (case["model"], len(case["spot"]), size) in SLOW_KINDS else None


SLOW_KINDS = {("gbm", 1, 52), ("gbm", 3, 6), ("vg", 1, 6), ("merton", 1, 26), ("kou", 1, 12)}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=marks, id=case["id"]) for case in CASES if (marks := _marks(case)) is not None]
)
def test_reference_prices(case):
    terms = {key: case[key] for key in ("strike", "maturity", "weights") if key in case}
    european = getattr(oj, case["payoff"].title().replace("_", ""))(**terms)
    option, market = (
        oj.Asian(european, case["times"], case.get("past", ())),
        oj.Market(case["spot"], case["rate"], case["dividend"]),
    )
    result = oj.price(MODELS[case["model"]](**case["params"]), option, market, rtol=case["rtol"], atol=case["atol"])
    assert_right(result, case["value"], case["value_error"])


@given(sigma=st.floats(0.05, 0.8), score=st.floats(-2.0, 2.0), maturity=st.floats(0.02, 5.0), is_call=st.booleans())
def test_one_fixing_at_maturity_is_the_european(sigma, score, maturity, is_call):
    forward, deviation = 100 * np.exp((RATE - YIELD) * maturity), sigma * np.sqrt(maturity)
    strike = forward * np.exp(score * deviation)
    option = oj.Asian((oj.Call if is_call else oj.Put)(strike, maturity), [maturity])
    european = np.exp(-RATE * maturity) * (black(forward, strike, deviation)[0] - (not is_call) * (forward - strike))
    assert_right(oj.price(oj.GBM(sigma), option, MARKET), european)


@slow
@pytest.mark.parametrize("model", [oj.CGMY(0.5, 6.0, 12.0, 0.8), oj.VarianceGamma(0.25, -0.15, 0.3)])
@given(strike=st.floats(70.0, 140.0), maturity=st.floats(0.5, 3.0))
def test_one_fixing_at_maturity_is_the_european_with_jumps(model, strike, maturity):
    european = oj.price(model, oj.Put(strike, maturity), MARKET)
    asian = oj.price(model, oj.Asian(oj.Put(strike, maturity), [maturity]), MARKET, rtol=1e-5)
    assert_right(asian, european.value, european.error)


@given(strike=st.floats(33.0, 180.0), sigma=st.floats(0.1, 0.6))
def test_a_seasoned_asian_paid_late_matches_quadrature(strike, sigma):
    result = oj.price(oj.GBM(sigma), SEASONED.replace(strike=strike), MARKET)
    assert_right(result, seasoned(strike, sigma=sigma)[0], 1e-10)
    assert (result.method, result.damping) == ("convolution", None)


def test_a_cap_is_a_spread_and_a_short_holding_turns_a_put_into_a_call():
    assert_right(oj.price(GBM, oj.Capped(SEASONED, 8.0), MARKET), seasoned()[0] - seasoned(108.0)[0])
    short = oj.Asian(oj.BasketPut(-200.0, 1.0, [-2.0]), SEASONED.times, [-192.0])
    assert_right(oj.price(GBM, short, MARKET), 2 * seasoned()[0])


def test_what_the_past_has_decided_is_exact():
    discount, forwards = np.exp(-RATE), 100 * np.exp((RATE - YIELD) * SEASONED.times)
    for option, expected in [
        (oj.Asian(oj.Call(90.0, 1.0), [], [97.0, 99.0]), 8 * discount),
        (oj.Asian(oj.Call(90.0, 1.0), [0.0], [96.0]), 8 * discount),
        (SEASONED.replace(strike=30.0), ((96 + forwards.sum()) / 3 - 30) * discount),
        (oj.Asian(oj.Put(30.0, 1.0), SEASONED.times, [96.0]), 0.0),
    ]:
        result = oj.price(GBM, option, MARKET)
        assert (result.value, result.method) == (pytest.approx(expected, rel=1e-14), "exact")


def test_a_fixing_today_is_the_spot():
    assert_right(
        oj.price(GBM, oj.Asian(oj.Call(100.0, 1.0), [0.0, 0.4, 0.9]), MARKET.replace(spot=96.0)), seasoned(spot=96.0)[0]
    )


def test_a_list_keeps_each_trade_s_own_fixings():
    options = [SEASONED, oj.Asian(oj.Call(100.0, 1.0), [0.3, 0.8], [96.0]), SEASONED.replace(past=[102.0])]
    expected = [seasoned()[0], seasoned(elapsed=0.1)[0] * np.exp(-0.1 * RATE), seasoned(98.0)[0]]
    assert_right(oj.price_many([(GBM, option, MARKET) for option in options]), expected)


def test_monte_carlo_matches_quadrature():
    strikes = np.array([80.0, 100.0, 115.0])
    result = oj.price(GBM, SEASONED.replace(strike=strikes), MARKET, method=oj.MonteCarlo(2**16), rtol=0.2)
    assert_right(result, [seasoned(strike)[0] for strike in strikes], result.error)


@slow
def test_digitals_and_barriers_act_on_the_mean():
    call, digital = seasoned(110.0)
    assert_right(oj.price(GBM, oj.KnockIn(SEASONED, 110.0), MARKET, rtol=1e-5), call + 10 * digital)
    put = oj.Digital(oj.Asian(oj.Put(110.0, 1.0), SEASONED.times, [96.0]))
    assert_right(oj.price(GBM, put, MARKET, rtol=1e-5), np.exp(-RATE) - digital)


@slow
def test_greeks_with_a_cash_dividend_match_differences():
    greeks = oj.greeks(GBM, SEASONED, oj.Market(100.0, RATE, oj.Dividends([0.5], [3.0])), rtol=1e-5)
    gamma = (slope("spot", 100.02, 0.02, cash=3.0) - slope("spot", 99.98, 0.02, cash=3.0)) / 0.04
    points = {"spot": 100.0, "elapsed": 0.0, "rate": RATE, "sigma": 0.3}
    expected = [gamma, *(slope(name, at, 1e-4, cash=3.0) for name, at in points.items())]
    assert greeks.converged
    found = [greeks.gamma[0, 0], greeks.delta[0], greeks.theta, greeks.rho, greeks.model.sigma[0]]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@slow
def test_jit_vmap_and_grad_match_quadrature_and_bad_times_give_nan():
    def value(sigma, strike, times):
        result = oj.price(oj.GBM(sigma), oj.Asian(oj.Call(strike, 1.0), times, [96.0]), MARKET, rtol=1e-6)
        return result.value, result.converged

    batched = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))
    times = np.array([[0.4, 0.9], [0.4, 0.9], [0.9, 0.4], [0.4, 1.1]])
    (values, converged), vegas = batched(np.array([0.3, 0.2, 0.3, 0.3]), np.array([100.0, 95.0, 100.0, 100.0]), times)
    assert converged.tolist() == [True, True, False, False]
    np.testing.assert_allclose(values, [seasoned()[0], seasoned(95.0, sigma=0.2)[0], np.nan, np.nan], rtol=1e-6)
    np.testing.assert_allclose(
        vegas[:2], [slope("sigma", 0.3, 1e-4), slope("sigma", 0.2, 1e-4, strike=95.0)], rtol=1e-5
    )


@slow
def test_a_plan_follows_new_fixings_and_refuses_a_european():
    plan = oj.plan(GBM, oj.Asian(oj.Call(90.0, 1.0), THIRDS), MARKET, rtol=1e-5)
    assert plan.price(GBM, SEASONED, MARKET) == pytest.approx(seasoned()[0], rel=1e-5)
    with pytest.raises(ValueError, match=r"this plan is for .* fixings"):
        plan.price(GBM, SEASONED.option, MARKET)


@slow
def test_daily_fixings_agree_between_convolution_and_conditioning():
    times = np.arange(1, 261) / 260
    one = oj.price(GBM, oj.Asian(oj.Call(105.0, 1.0), times), MARKET, rtol=1e-6)
    twins = oj.price(oj.GBM([0.3, 0.3], 1.0), oj.Asian(oj.BasketCall(105.0, 1.0), times), PAIR)
    assert_right(twins, one.value, one.error)


class Brownian(oj.Model):
    """Its variance grows like the time to the `power`."""

    power: float

    def log_cf(self, z, maturity):
        return -0.045 * z[0] ** 2 * maturity**self.power

    def strip(self, damping, maturity):
        return jnp.ones(1)


@slow
def test_a_user_s_model_is_priced_only_if_it_is_levy():
    assert_right(oj.price(Brownian(1.0), SEASONED, MARKET, rtol=1e-5), seasoned()[0])
    with pytest.raises(ValueError, match="not proportional to the maturity"):
        oj.price(Brownian(1.2), SEASONED, MARKET, rtol=1e-5)


@slow
def test_sampled_paths_price_a_worst_of_and_admit_what_they_have_not_seen():
    model, worst = oj.GBM([0.3, 0.05]), oj.Asian(oj.CallOnMin(100.0, 1.0, weights=[1.0, 10.0]), SEASONED.times, [96.0])
    result = oj.price(model, worst, PAIR)
    assert_right(result, seasoned()[0])
    assert result.method == "monte carlo"
    with pytest.warns(oj.ConvergenceWarning):
        remote = oj.price(model, worst.replace(strike=230.0), PAIR, max_evaluations=20_000)
    assert 0 < abs(remote.value - seasoned(230.0)[0]) <= remote.error


@slow
def test_sampled_paths_give_deltas_under_vmap_and_no_gamma():
    """The second asset is never the worst, so the first one's convolution gives the right values."""
    model, spots = oj.GBM([0.3, 0.05]), np.array([95.0, 100.0, 95.0])
    worst = oj.Asian(oj.CallOnMin(100.0, 1.0, weights=[1.0, 10.0]), THIRDS)

    def value(spot):
        return oj.price(model, worst, PAIR.replace(spot=[spot, 100.0])).value

    def with_slopes(spot):
        return jax.jvp(jax.value_and_grad(value), (spot,), (1.0,))

    (values, deltas), (_, gammas) = jax.jit(jax.vmap(with_slopes))(spots)
    for spot, sampled, delta in zip(spots, values, deltas, strict=True):
        markets = [PAIR.replace(spot=[spot + step, 100.0]) for step in (-0.01, 0.01)]
        down, up = (oj.price(model, oj.Asian(oj.Call(100.0, 1.0), THIRDS), market).value for market in markets)
        assert sampled == pytest.approx((down + up) / 2, rel=1e-3)
        assert delta == pytest.approx((up - down) / 0.02, rel=3e-3)
    assert np.isnan(gammas).all()


@slow
def test_a_basket_with_jumps_matches_its_only_leg_and_has_no_biased_derivative():
    model = oj.Merton([0.2, 0.3], 1.0, -0.1, 0.1, 0.5)
    option = oj.Asian(oj.BasketPut(100.0, 1.0, [1.0, 1e-9]), THIRDS)

    def value(model, strike):
        return oj.price(model, option.replace(strike=strike), PAIR, rtol=3e-3).value

    sampled, (by_model, by_strike) = jax.jit(jax.value_and_grad(value, (0, 1)))(model, 100.0)
    alone = oj.price(model, oj.Asian(oj.Put([99.9, 100.0, 100.1], 1.0), THIRDS), PAIR, rtol=1e-5)
    assert sampled == pytest.approx(alone.value[1], rel=3e-3)
    assert by_strike == pytest.approx((alone.value[2] - alone.value[0]) / 0.2, rel=1e-2)
    assert np.isnan(by_model.jump_intensity)


@slow
def test_a_factor_basket_matches_the_gbm_that_it_is():
    model, option = oj.FactorModel([oj.GBM(0.15), oj.GBM(0.2)], oj.GBM(0.2), [1.0, 0.75]), oj.BasketPut(100.0, 1.0)
    sampled = oj.price(model, oj.Asian(option, THIRDS), PAIR, rtol=3e-3)
    conditioned = oj.price(oj.GBM([0.25, 0.25], 0.48), oj.Asian(option, THIRDS), PAIR)
    assert_right(sampled, conditioned.value, conditioned.error)


@slow
def test_sobol_monte_carlo_agrees_on_variance_gamma():
    model, option = oj.VarianceGamma(0.25, -0.15, 0.3), oj.Asian(oj.Put(100.0, 1.0), THIRDS, [104.0])
    assert_simulated(oj.price(model, option, MARKET, rtol=1e-5), model, option, MARKET, sobol=True)
