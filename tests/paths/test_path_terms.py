"""What barriers, autocalls and Bermudans pay, on prices that are certain, and the terms that they refuse."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import odhaq_jax as oj

STILL = oj.GBM([0.0, 0.0], corr=0.0)
QUARTERS, MONTHS = np.arange(1, 7) / 4, np.arange(1, 19) / 12
WORST = oj.PutOnMin(1.0, 1.5, weights=[0.01, 0.02])
PUT = oj.Put(100.0, 1.0)


def ledger(note, barrier, market):
    """The term sheet, followed date by date along the forwards."""

    def level(time):
        return (market.forward(time, np) * WORST.weights).min()

    touches = [time for time in barrier.times if level(time) <= barrier.down or level(time) >= barrier.up]
    first_touch = -1.0 if barrier.touched else min(touches, default=np.inf)
    total, owed, end = 0.0, note.owed, None
    for time, trigger, paid in zip(note.times, note.trigger, note.payments, strict=True):
        owed = note.coupon + owed * note.memory
        if level(time) >= note.coupon_barrier:
            total, owed = total + owed * market.discount(paid, np), 0.0
        if level(time) >= trigger:
            total, end = total + note.redemption * market.discount(paid, np), time
            break
    if barrier.knock == "out" and 0 <= first_touch <= (end or 1.5) + 1e-9:
        total -= 2 * barrier.rebate * market.discount(first_touch, np)
    if end is None:
        is_held = (first_touch < np.inf) == (barrier.knock == "in")
        loss = max(1 - level(1.5), 0.0) if is_held else barrier.rebate * (barrier.knock == "in")
        total += (1 - 2 * loss) * market.discount(note.settlement, np)
    return total


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from(["in", "out"]))
def test_a_note_pays_what_its_term_sheet_says(seed, memory, touched, knock):
    random = np.random.default_rng(seed)
    paths = [oj.Forwards(MONTHS, spot * np.exp(random.normal(0, 0.12, 18).cumsum())) for spot in (100, 50)]
    market = oj.Market([100, 50], 0.05, paths)
    barrier = oj.Barrier(WORST, down=0.6, up=1.25, knock=knock, times=MONTHS, rebate=0.03, touched=touched)
    triggers = np.where(random.random(6) < 0.4, np.inf, np.linspace(1.1, 0.9, 6))
    terms = {"coupon": 0.02, "coupon_barrier": 0.85, "memory": memory, "owed": 0.04 * memory, "redemption": 1.01}
    lags = {"payments": QUARTERS + 0.02, "settlement": 1.53}
    note = oj.Autocall(oj.Cash(1.0, 1.5) - 2 * barrier, QUARTERS, trigger=triggers, **terms, **lags)
    assert oj.price(STILL, note, market).value == pytest.approx(ledger(note, barrier, market), abs=1e-13)


def test_arrays_of_terms_broadcast():
    market = oj.Market([100, 49], 0.03)
    call = oj.Call([90.0, 100.0], [[1.0], [2.0]])
    option = oj.Barrier(call, up=[[[102.0]], [[110.0]]], knock="out", times=[0.5, 1.0], rebate=1.0)
    expected = [np.full((2, 2), np.exp(-0.03)), 100 - call.strike * np.exp(-0.03 * call.maturity)]
    np.testing.assert_allclose(oj.price(STILL, option, market).value, expected, rtol=1e-13)


def test_each_further_barrier_is_a_part_that_ends_on_the_same_calls():
    low, high = (oj.Barrier(WORST, down=level, knock="in", times=MONTHS) for level in (0.5, 0.8))
    note = oj.Autocall(oj.Cash(1.0, 1.5) - low - 3 * high, QUARTERS, trigger=1.0, coupon=0.01)
    values = [oj.price(STILL, note, oj.Market([spot, 60.0])).value for spot in (40.0, 70.0, 110.0)]
    np.testing.assert_allclose(values, [1.06 - 4 * 0.6, 1.06 - 3 * 0.3, 1.01], rtol=1e-13)


def test_dates_that_differ_by_rounding_are_one_under_a_trace_too():
    loss = oj.Barrier(WORST, down=0.6, knock="in", times=np.cumsum(np.full(18, 1 / 12)))
    note = oj.Autocall(oj.Cash(1.0, 1.5) - loss, QUARTERS, trigger=np.linspace(1, 0.9, 6))
    plain, traced = note.parts()[0][1].path, jax.jit(lambda each: each.parts()[0][1].path)(note)
    assert plain.count == 18 and (plain.trigger < 2).nonzero()[0].tolist() == [2, 5, 8, 11, 14, 17]
    jax.tree.map(np.testing.assert_array_equal, plain, traced)


@pytest.mark.parametrize(
    ("at_maturity", "losing"),
    [
        (oj.Cash(1.0, 1.5) - oj.KnockIn(WORST, 0.7), [0.2, 0.69]),
        (oj.Cash(1.1, 1.5) - WORST, [0.2, 0.69, 0.71, 0.89]),
        (oj.Cash(0.9, 1.5) + 0.5 * WORST, [0.89, 0.91, 1.2]),
        (oj.Cash(1.0, 1.5) - oj.Barrier(WORST, down=0.8, knock="in", times=[1.0]), [0.2, 0.69, 0.71]),
    ],
)
def test_a_loss_is_an_end_below_the_principal(at_maturity, losing):
    note, levels = oj.Autocall(at_maturity, QUARTERS, trigger=1.3, coupon=0.1), [0.2, 0.69, 0.71, 0.89, 0.91, 1.2, 1.4]
    found = [oj.outlook(STILL, note, oj.Market([100 * level, 100.0], 0.04, 0.04)) for level in levels]
    np.testing.assert_allclose([each.loss for each in found], np.isin(levels, losing), atol=1e-13)
    np.testing.assert_allclose([each.life for each in found], [1.5] * 6 + [0.25], atol=1e-13)


def barrier(option=PUT, **terms):
    return oj.Barrier(option, **{"down": 80.0, "knock": "in", "times": [0.5, 1.0]} | terms)


def autocall(at_maturity=PUT, times=(0.5, 1.0), **terms):
    return oj.Autocall(at_maturity, times, **{"trigger": 100.0} | terms)


REFUSED = {
    "increasing order": [lambda: barrier(times=[1.0, 0.5]), lambda: autocall(times=[0.5, 0.5])],
    "after the maturity": [lambda: barrier(times=[1.5]), lambda: autocall(times=[2.0]), lambda: oj.Bermudan(PUT, [2])],
    "must not be negative": [lambda: barrier(times=[-0.1]), lambda: barrier(rebate=-1), lambda: oj.Bermudan(PUT, [-1])],
    "one for each of the 2 times": [lambda: autocall(trigger=[1, 2, 3]), lambda: autocall(coupon=[[1, 2]])],
    "below the upper": [lambda: barrier(up=70.0)],
    "needs a level": [lambda: barrier(down=None)],
    '"in" or "out"': [lambda: barrier(knock="down")],
    "True or False": [lambda: barrier(touched="no"), lambda: autocall(memory=1)],
    "limit is 2,000": [lambda: barrier(times=np.linspace(0, 1, 2001))],
    "limit of 34,722 prices": [lambda: barrier(down=np.full(40_000, 80.0), times=np.linspace(0, 1, 252))],
    "different underlyings": [
        lambda: autocall(PUT + oj.Put(100.0, 1.0, asset=1)),
        lambda: autocall(WORST + oj.PutOnMin(1.0, 1.5, weights=[0.01, 0.01])),
        lambda: barrier(WORST + oj.PutOnMax(1.0, 1.5, weights=WORST.weights)),
        lambda: oj.price(STILL, autocall(oj.PutOnMin(1.0, 1.0) + oj.PutOnMax(1.0, 1.0)), oj.Market([1, 1])),
    ],
    "one maturity": [lambda: autocall(oj.Cash(1.0, 1.1) - PUT)],
    "cash has none": [lambda: autocall(oj.Cash(1.0, 1.0)), lambda: barrier(oj.Cash(1.0, 1.0))],
    "owed needs memory": [lambda: autocall(owed=0.1)],
    "must not come before": [lambda: autocall(payments=[0.4, 1.0]), lambda: autocall(settlement=0.9)],
    "trigger must be a number": [lambda: autocall(trigger=np.nan)],
    "coupon must be finite": [lambda: autocall(coupon=np.inf)],
    "an Asian": [lambda: barrier(oj.Asian(PUT, [1.0]))],
    "an American": [lambda: autocall(oj.American(PUT))],
    "dates of its own": [lambda: barrier(oj.Bermudan(PUT, [0.5])), lambda: autocall(autocall())],
    "does not take a Barrier": [lambda: barrier(barrier()), lambda: oj.Digital(barrier(rebate=1.0))],
    "a Call or a Put": [lambda: oj.Bermudan(WORST, [0.5]), lambda: oj.American(barrier())],
    "needs one option": [lambda: oj.KnockIn(barrier(), 70.0), lambda: oj.Digital(autocall())],
    "takes a European": [lambda: oj.Asian(barrier(), [1.0])],
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_terms_are_refused_by_name(words):
    for build in REFUSED[words]:
        with pytest.raises(ValueError, match=words):
            build()
