"""What a simulated note shares with any price: seeds, batches, transformations and Greeks. And its limits."""

import os

import jax
import numpy as np
import pytest
from scipy.stats import norm

import odhaq_jax as oj

pytestmark = pytest.mark.filterwarnings("ignore::odhaq_jax.ConvergenceWarning")
in_the_whole_sweep = pytest.mark.skipif("SWEEP" in os.environ, reason="the sweep is shortened")

MODEL, MARKET = oj.GBM([0.25, 0.35], 0.6), oj.Market([100.0, 100.0], 0.03)
HESTON = oj.Heston(0.04, 1.5, 0.05, 0.6, -0.7)
TIMES = 7 / 365 + np.arange(4) / 4


def note_on(option, coupon=0.02, weight=0.01):
    """Its first observation is in a week."""
    loss = oj.Barrier(option(1.0, TIMES[-1], weights=[weight, weight]), down=0.7, knock="in", times=TIMES)
    terms = {"trigger": 1.0, "coupon": coupon, "coupon_barrier": 0.8, "memory": True}
    return oj.Autocall(oj.Cash(1.0, TIMES[-1]) - loss, TIMES, **terms)


NOTE = note_on(oj.PutOnMin)


def test_a_key_repeats_its_price_alone_and_in_a_list():
    first, again, other = (oj.price(MODEL, NOTE, MARKET, method=oj.MonteCarlo(2**15, key)) for key in (1, 1, 2))
    assert first.value == again.value != other.value and first.evaluations == 2**15
    assert abs(first.value - other.value) < 2 * first.error < 0.01

    trades = [(MODEL, note_on(oj.PutOnMin, coupon), MARKET) for coupon in (0.0, 0.02)]
    assert oj.price_many(trades, method=oj.MonteCarlo(2**15, 1)).value[1] == first.value


def test_the_interval_of_pseudo_random_paths_holds_and_is_not_far_too_wide():
    exact = oj.price(MODEL, NOTE, MARKET).value
    found = [oj.price(MODEL, NOTE, MARKET, method=oj.MonteCarlo(2**14, key)) for key in range(100)]
    misses = np.array([abs(each.value - exact) / each.error for each in found])
    assert np.mean(misses <= 1) >= 0.88 and np.mean(misses > 0.5) >= 0.1


def differences_of_tight_prices(spots):
    """Delta, gamma and vega of the note, from the recursion's prices."""

    def value(spot_moves=0.0, sigma_moves=0.0):
        model, market = MODEL.replace(sigma=MODEL.sigma + sigma_moves), MARKET.replace(spot=spots + spot_moves)
        return oj.price(model, NOTE, market, rtol=0.0, atol=1e-7).value

    moves = 0.1 * np.eye(2)
    delta = [(value(move) - value(-move)) / 0.2 for move in moves]
    gamma = [[(value(a + b) - value(a - b) - value(b - a) + value(-a - b)) / 0.04 for a in moves] for b in moves]
    vega = [(value(sigma_moves=move) - value(sigma_moves=-move)) / 0.002 for move in 0.001 * np.eye(2)]
    return map(np.array, (delta, gamma, vega))


@pytest.mark.slow
@pytest.mark.parametrize(
    "spots",
    [(90.0, 95.0), (70.7, 85.0), (99.0, 103.0), (90.0, 80.8)],
    ids=["between the levels", "1% over the knock-in", "1% under the trigger", "1% over the coupon barrier"],
)
def test_greeks_match_differences_of_tight_prices(spots):
    found = oj.greeks(MODEL, NOTE, MARKET.replace(spot=spots), method=oj.MonteCarlo(2**17, sobol=True))
    stated = (found.delta, found.error.delta), (found.gamma, found.error.gamma)
    stated += ((found.model.sigma, found.error.model.sigma),)
    for (value, error), exact, share in zip(
        stated, differences_of_tight_prices(np.array(spots)), (0.02, 0.2, 0.02), strict=True
    ):
        assert np.all(abs(value - exact) <= 2 * error)
        assert error.max() <= share * abs(exact).max()


@pytest.mark.slow
def test_under_jit_and_vmap_the_gradient_of_a_basket_note_matches_its_differences():
    def value(spot, coupon):
        note = note_on(oj.BasketPut, coupon, weight=0.005)
        return oj.price(MODEL, note, MARKET.replace(spot=[spot, 95.0]), rtol=0.0, atol=2e-4).value

    spots, coupons = np.array([103.0, 102.5, 103.5, 103.0]), np.array([0.02, 0.02, 0.02, 0.0])
    (price, lower, higher, bare), (deltas, by_coupon) = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1))))(
        spots, coupons
    )
    assert 0.95 < bare < price < 1.05
    np.testing.assert_allclose(deltas[0], higher - lower, rtol=0.02)
    np.testing.assert_allclose(by_coupon[0], (price - bare) / 0.02, rtol=0.01)


@pytest.mark.slow
@in_the_whole_sweep
def test_twenty_independent_assets_watched_daily_for_five_years_survive_as_the_product_of_each():
    days, sigma = np.arange(1, 1261) / 252, np.linspace(0.1, 0.15, 20)

    def no_touch(option):
        return oj.Barrier(oj.Cash(1.0, 5.0) + 0 * option, down=50.0, knock="out", times=days)

    # The correction of Broadie, Glasserman and Kou moves the barrier. On so many dates it is good to about 1e-4.
    level, drift, deviation = np.log(0.5) - 0.5826 * sigma / np.sqrt(252), -2.5 * sigma**2, sigma * np.sqrt(5)
    each = norm.cdf((drift - level) / deviation) - np.exp(-level) * norm.cdf((drift + level) / deviation)
    found = oj.price(oj.GBM(sigma), no_touch(oj.PutOnMin(1.0, 5.0)), oj.Market([100.0] * 20), atol=0.03)
    assert found.converged and abs(found.value - each.prod()) <= found.error


@pytest.mark.slow
@in_the_whole_sweep
@pytest.mark.parametrize(
    "model", [HESTON, oj.Bates(0.04, 0.5, 0.04, 1.0, -0.9, 0.5, -0.1, 0.15)], ids=["Heston", "Bates"]
)
def test_under_stochastic_variance_a_barrier_watched_at_maturity_is_the_european_knock_in(model):
    put, market = oj.Put([90.0, 110.0], 2.0), oj.Market(100.0, 0.03)
    found = oj.price(model, oj.Barrier(put, down=80.0, knock="in", times=[2.0]), market, rtol=0.0, atol=0.05)
    exact = oj.price(model, oj.KnockIn(put, 80.0), market, rtol=1e-5).value
    assert found.converged.all() and np.all(abs(found.value - exact) <= found.error)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (oj.Copula([oj.GBM(0.2), HESTON], 0.5), r"use LocalVol\(model.margins, model.corr\)"),
        (oj.Surface([1.0], [0.2]), r"use LocalVol\(\[surface\]\)"),
        (oj.GBM([0.2] * 51), "limit of 50 assets, got 51"),
    ],
    ids=["Copula", "Surface", "too many assets"],
)
@pytest.mark.parametrize("method", [None, oj.MonteCarlo()], ids=["default", "MonteCarlo"])
def test_a_model_with_no_paths_is_refused_with_advice(model, words, method):
    barrier = oj.Barrier(oj.PutOnMin(100.0, 1.0), down=80.0, knock="in", times=[0.5, 1.0])
    with pytest.raises(ValueError, match=words):
        oj.price(model, barrier, oj.Market([100.0] * model.n_assets), method=method)


def test_an_asian_under_local_volatility_is_pointed_to_a_path_contract():
    with pytest.raises(ValueError, match="under LocalVol, write it as a PathContract"):
        oj.price(oj.LocalVol([HESTON]), oj.Asian(oj.Call(100.0, 1.0), [0.5, 1.0]), oj.Market(100.0))
