"""The recursion's Greeks against differences of tight prices, and notes under `jit`, `vmap`, `grad` and plans."""

import jax
import numpy as np
import pytest

import odhaq_jax as oj

WEEK = 7 / 365
FIRST, SECOND = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


def note_on(put, first):
    """It is next observed in so many years, and then each quarter."""
    times = first + np.arange(4) / 4
    loss = oj.Barrier(put(1.0, times[-1]), down=0.7, knock="in", times=times)
    terms = {"trigger": 1.0, "coupon": 0.02, "coupon_barrier": 0.8, "memory": True, "owed": 0.02}
    return oj.Autocall(oj.Cash(1.0, times[-1]) - loss, times, **terms)


def differences(value_at, step):
    values = np.array([value_at(move) for move in step * np.arange(-2, 3)])
    return values @ FIRST / step, values @ SECOND / step**2


def assert_greeks_match(model, claim_in, market, first, rtol=1e-6, tight=1e-10):
    """By the first asset's spot and volatility, the rate and time. `claim_in(years)` is next observed then."""
    found, unit = oj.greeks(model, claim_in(first), market, rtol=rtol), np.eye(model.n_assets)[0]
    assert found.converged and found.method in ("recursion", "closed form")

    def value(model=model, market=market, elapsed=0.0):
        result = oj.price(model, claim_in(first - elapsed), market, rtol=0.0, atol=tight)
        assert result.converged
        return result.value

    delta, gamma = differences(lambda move: value(market=market.replace(spot=market.spot + move * unit)), 1e-3)
    vega, _ = differences(lambda move: value(model=model.replace(sigma=model.sigma + move * unit)), 1e-3)
    rho, _ = differences(lambda move: value(market=market.moved(market.spot, move, 0.0)), 1e-3)
    theta, _ = differences(lambda move: value(market=market.moved(market.spot, 0.0, move), elapsed=move), 2e-4)
    ours = found.delta[0], found.gamma[0, 0], np.ravel(found.model.sigma)[0], found.rho, found.theta
    np.testing.assert_allclose(ours, [delta, gamma, vega, rho, theta], rtol=max(10 * rtol, 1e-4), atol=10 * rtol)


NEAR = [(0.9, 0.25), (0.707, WEEK), (0.693, WEEK), (0.808, WEEK), (0.99, WEEK), (1.01, WEEK)]
"""A spot and the time to the next observation. All but the first are 1% from one of the note's three levels."""


@pytest.mark.parametrize(("spot", "first"), NEAR)
def test_the_greeks_of_a_note(spot, first):
    assert_greeks_match(oj.GBM(0.25), lambda years: note_on(oj.Put, years), oj.Market([spot], 0.03, [0.01]), first)


@pytest.mark.slow
@pytest.mark.costly_cases
@pytest.mark.parametrize(
    ("model", "market", "rtol", "tight"),
    [
        (oj.GBM([0.25, 0.3], 0.5), oj.Market([1.0, 1.05], 0.03, [0.01, 0.02]), 1e-5, 1e-9),
        (oj.GBM([0.25, 0.3, 0.2], 0.5), oj.Market([1.0, 1.05, 1.1], 0.03, [0.01, 0.02, 0.0]), 1e-4, 1e-6),
        (oj.Merton(0.2, 0.5, -0.1, 0.15), oj.Market(1.0, oj.Curve([0.4, 2], [0.02, 0.04]), 0.01), 1e-6, 1e-10),
        (oj.GBM(0.25), oj.Market(1.0, 0.03, oj.Dividends([0.1, 0.6], [0.02, 0.02])), 1e-6, 1e-10),
    ],
    ids=["two assets", "three assets", "jumps on a curve", "cash dividends"],
)
def test_the_greeks_of_other_notes_beside_their_levels(model, market, rtol, tight):
    put = oj.Put if model.n_assets == 1 else oj.PutOnMin
    for spot, first in NEAR[1], NEAR[4]:
        moved = market.replace(spot=np.append(spot, market.spot[1:]))
        assert_greeks_match(model, lambda years: note_on(put, years), moved, first, rtol, tight)


def barrier_in(years):
    times = years + np.arange(8) / 52
    return oj.Barrier(oj.Call(1.0, times[-1]), down=0.99, up=1.2, knock="out", times=times, rebate=0.01)


def always_watched_in(years):
    return oj.Barrier(oj.Call(1.0, years + 0.25), down=0.99, up=1.2, knock="out", rebate=0.01)


def bermudan_in(years):
    times = years + np.arange(8) / 12
    return oj.Bermudan(oj.Put(1.2, times[-1]), times)


@pytest.mark.slow
@pytest.mark.costly_cases
@pytest.mark.parametrize("claim_in", [barrier_in, always_watched_in, bermudan_in])
def test_the_greeks_of_barriers_and_bermudans(claim_in):
    assert_greeks_match(oj.GBM(0.25), claim_in, oj.Market([1.0], 0.05, [0.01]), WEEK, rtol=1e-5)


@pytest.mark.slow
def test_jit_vmap_and_grad_pass_through_the_market_and_the_terms():
    note, market = note_on(oj.Put, WEEK), oj.Market([0.99], 0.03, [0.01])

    def value(numbers):
        spot, sigma, coupon, trigger = numbers
        inputs = oj.GBM(sigma), note.replace(coupon=coupon, trigger=trigger), market.replace(spot=spot[None])
        return oj.price(*inputs, rtol=1e-9).value

    rows = np.array([[0.99, 0.25, 0.02, 1.0], [0.707, 0.3, 0.03, 0.95]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(rows)
    np.testing.assert_allclose(values, [value(row) for row in rows], rtol=1e-9)
    expected = [[differences(lambda h, r=row, u=unit: value(r + h * u), 1e-3)[0] for unit in np.eye(4)] for row in rows]
    np.testing.assert_allclose(slopes, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_arrays_lists_and_plans_give_the_prices_of_single_calls():
    model, market, times = oj.GBM(0.25), oj.Market([1.0], 0.03, [0.01]), np.arange(1, 7) / 12

    def barrier(strike, down):
        return oj.Barrier(oj.Put(strike, 0.5), down=down, knock="in", times=times)

    strikes, downs = np.array([0.9, 1.0, 1.1]), np.array([[0.7], [0.85]])
    single = [[oj.price(model, barrier(strike, down), market).value for strike in strikes] for down in downs[:, 0]]
    np.testing.assert_allclose(oj.price(model, barrier(strikes, downs), market).value, single, rtol=1e-9)

    claims = barrier(1.0, 0.85), note_on(oj.Put, 0.25), oj.Put(1.0, 0.5)
    listed = oj.price_many([(model, claim, market) for claim in claims], rtol=1e-6)
    np.testing.assert_allclose(listed.value, [oj.price(model, claim, market).value for claim in claims], rtol=2e-5)

    planned = oj.price(model, barrier(1.1, 0.7), market, method=oj.plan(model, barrier(1.0, 0.85), market))
    assert planned.converged and planned.value == pytest.approx(single[0][2], rel=1e-9)
