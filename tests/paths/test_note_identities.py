"""Identities between contracts with dates, and with Europeans, which other methods price."""

import itertools

import numpy as np
import pytest
from by_quadrature import normal_density, panels
from hypothesis import given, settings
from hypothesis import strategies as st

import odhaq_jax as oj

QUARTERS = np.arange(1, 5) / 4
TOLERANCE = {"rtol": 0.0, "atol": 1e-6}

seeds = st.integers(0, 10**6)
KINDS = pytest.mark.parametrize(
    ("family", "n_assets"),
    [("GBM", 1), pytest.param("NIG", 1, marks=pytest.mark.slow), pytest.param("GBM", 2, marks=pytest.mark.slow)],
)


def draw(seed, family, n_assets):
    """A model, a market with spots near one, and a call or a put on one asset, a minimum or a maximum."""
    random = np.random.default_rng(seed)
    sigma = random.uniform(0.15, 0.4, n_assets)
    model = oj.GBM(sigma, random.uniform(-0.3, 0.8) if n_assets > 1 else None)
    if family == "NIG":
        model = oj.NIG(15.0, random.uniform(-6, 0), 15 * sigma[0] ** 2)
    market = oj.Market(
        random.uniform(0.9, 1.1, n_assets), random.uniform(-0.01, 0.06), random.uniform(0, 0.04, n_assets)
    )
    payoffs = [oj.Call, oj.Put] if n_assets == 1 else [oj.CallOnMin, oj.PutOnMin, oj.CallOnMax, oj.PutOnMax]
    return random, model, market, random.choice(payoffs)(random.uniform(0.9, 1.1), 1.0)


def priced(model, claim, market, **tolerance):
    result = oj.price(model, claim, market, **TOLERANCE | tolerance)
    assert np.all(result.converged)
    return result


def assert_adds_up(whole, *parts):
    error = whole.error + sum(part.error for part in parts)
    assert abs(whole.value - sum(part.value for part in parts)) <= error + 1e-14


@KINDS
@settings(max_examples=10)
@given(seeds)
def test_in_plus_out_is_the_option(family, n_assets, seed):
    random, model, market, option = draw(seed, family, n_assets)
    terms = {"down": random.uniform(0.6, 0.95), "up": random.uniform(1.05, 1.6), "times": np.arange(1, 9) / 8}
    halves = (priced(model, oj.Barrier(option, knock=knock, **terms), market) for knock in ("in", "out"))
    assert_adds_up(priced(model, option, market), *halves)


@given(seeds)
def test_in_plus_out_is_the_option_if_always_watched(seed):
    random, model, market, option = draw(seed, "GBM", 1)
    terms = {"down": random.uniform(0.6, 0.95), "up": random.uniform(1.05, 1.6)}
    halves = (priced(model, oj.Barrier(option, knock=knock, **terms), market) for knock in ("in", "out"))
    assert_adds_up(priced(model, option, market), *halves)


@KINDS
@settings(max_examples=10)
@given(seeds)
def test_a_barrier_that_is_watched_only_at_maturity_is_a_knock_in(family, n_assets, seed):
    random, model, market, option = draw(seed, family, n_assets)
    level = option.strike + option.side * random.uniform(0, 0.3)
    barrier = oj.Barrier(option, knock="in", times=[1.0], **{"up" if option.side > 0 else "down": level})
    assert_adds_up(priced(model, oj.KnockIn(option, level), market), priced(model, barrier, market))


@KINDS
@settings(max_examples=10)
@given(seeds)
def test_a_note_that_cannot_be_called_is_its_legs(family, n_assets, seed):
    random, model, market, option = draw(seed, family, n_assets)
    loss, level = oj.Barrier(option, down=random.uniform(0.6, 0.9), knock="in", times=QUARTERS), random.uniform(0.7, 1)
    note = oj.Autocall(oj.Cash(1.0, 1.0) - loss, QUARTERS, trigger=np.inf, coupon=0.05, coupon_barrier=level)
    digitals = [oj.Digital(option.replace(strike=level, maturity=time)) for time in QUARTERS]
    coupons = [each if option.side > 0 else oj.Cash(1.0, each.maturity) - each for each in digitals]
    legs = [oj.Cash(1.0, 1.0), -loss, *(0.05 * coupon for coupon in coupons)]
    assert_adds_up(priced(model, note, market), *(priced(model, leg, market) for leg in legs))


@pytest.mark.parametrize("family", ["GBM", pytest.param("NIG", marks=pytest.mark.slow)])
@settings(max_examples=10)
@given(seeds)
def test_a_bermudan_lies_between_the_european_and_the_american(family, seed):
    _, model, market, option = draw(seed, family, 1)
    claims = option, oj.Bermudan(option, QUARTERS), oj.Bermudan(option, np.arange(1, 13) / 12), oj.American(option)
    found = [priced(model, claim, market, atol=1e-5) for claim in claims]
    for fewer, more in itertools.pairwise(found):
        assert fewer.value <= more.value + fewer.error + more.error


@settings(max_examples=4)
@given(seeds)
def test_a_note_is_the_mean_of_what_it_is_worth_after_its_first_observation(seed):
    """At each price on that date, the rest of the note has its own coupon `owed`, and is `touched` or not."""
    random, model, market, _ = draw(seed, "GBM", 1)
    down, coupon_barrier, trigger = np.sort(random.uniform(0.8, 1.15, 3))

    def note(times, touched, owed):
        loss = oj.Barrier(oj.Put(1.0, times[-1]), down=down, knock="in", times=times, touched=touched)
        terms = {"trigger": trigger, "coupon": 0.03, "coupon_barrier": coupon_barrier, "memory": True, "owed": owed}
        return oj.Autocall(oj.Cash(1.0, times[-1]) - loss, times, **terms)

    def value_then(spot):
        paid = 0.05 * (spot >= coupon_barrier)
        if spot >= trigger:
            return paid + 1.0
        rest = note(QUARTERS[:-1], bool(spot <= down), 0.05 - paid)
        return paid + priced(model, rest, market.replace(spot=spot)).value

    deviation = model.sigma[0] / 2
    centre = np.log(market.forward(0.25, np)[0]) - deviation**2 / 2
    logs, weights = panels(
        centre - 6 * deviation, centre + 6 * deviation, 4 * deviation, [down, coupon_barrier, trigger]
    )
    mean = (weights * normal_density(logs, centre, deviation)) @ [value_then(spot) for spot in np.exp(logs)]
    whole = priced(model, note(QUARTERS, False, 0.02), market)
    assert whole.value == pytest.approx(market.discount(0.25, np) * mean, abs=2e-6)
