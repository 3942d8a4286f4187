"""Moving a market and its trades to a later date. Only the tests of whole books price anything."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import odhaq_jax as oj
from odhaq_jax.books.ageing import Ageing, europeans_of
from odhaq_jax.books.shocks import shift_market
from odhaq_jax.contracts.claim import Claim

SPOT, TODAY = np.array([100.0, 50.0, 80.0]), datetime.date(2026, 1, 15)
# Few distinct days, so that ex-dates, deliveries, fixings, expiries and the dates moved to often coincide.
DAYS = st.integers(0, 12).map(lambda weeks: 7 * weeks)


def years(*days):
    return np.array(days, float) / 365


def after(days, market):
    return Ageing(market, days / 365)


PAYING = oj.Market(SPOT, 0.03, [oj.Dividends(years(25, 73), [2.5, 3.0]), oj.Forwards(years(30, 91), [55, 56]), 0.02])


@st.composite
def carries(draw, spot):
    kind = draw(st.sampled_from(["yield", "curve", "cash", "forwards"]))
    if kind == "yield":
        return 0.02
    if kind == "curve":
        return oj.Curve(years(30, 200), [0.01, 0.04])
    days = sorted(draw(st.lists(DAYS, max_size=4)))
    if kind == "cash":
        return oj.Dividends(years(*days), [draw(st.floats(0, 5)) for _ in days])
    days = sorted({*days, draw(st.sampled_from([84, 126, 400]))} - {0})
    return oj.Forwards(years(*days), [spot * draw(st.floats(0.9, 1.1)) for _ in days])


@st.composite
def markets(draw):
    rate = draw(st.sampled_from([0.03, -0.01, oj.Curve(years(20, 100), [0.02, 0.05])]))
    return oj.Market(SPOT, rate, draw(carries(70.0) | st.tuples(*map(carries, SPOT))))


@st.composite
def legs(draw, ladders, averages):
    days = draw(st.lists(DAYS, min_size=2, max_size=2) if ladders and draw(st.booleans()) else DAYS)
    maturity = np.divide(days, 365)
    # No level can land on these strikes, where rounding would decide a digital.
    strike = draw(st.sampled_from([31.4159265, 73.1415926, 97.1828182]))
    option = draw(
        st.sampled_from(
            [
                oj.Call(strike, maturity),
                oj.Put(strike, maturity, 1),
                oj.BasketCall(strike, maturity),
                oj.Spread(strike, maturity, 1, 0, "put"),
                oj.PutOnMin(strike, maturity, (0, 2), [0.9, 1.1]),
                oj.CallOnMax(strike, maturity),
                oj.Cash(strike, maturity),
            ]
        )
    )
    if isinstance(option, oj.Cash):
        return option
    side = option.side
    if averages and draw(st.booleans()):
        fixings = sorted({day for day in draw(st.lists(DAYS, max_size=5)) if day <= np.min(days)})
        option = oj.Asian(option, years(*fixings), draw(st.sampled_from([[90.0, 60.0], [] if fixings else [75.0]])))
    knocked = oj.KnockIn(2 * option, strike + 3 * side)
    return draw(st.sampled_from([option, oj.Digital(option), knocked, oj.Capped(option, 4.0), oj.Capped(knocked, 9.0)]))


def claims(ladders=True, averages=True):
    one = legs(ladders, averages)
    return one | st.lists(one, min_size=2, max_size=4).map(lambda own: own[0] - 0.5 * sum(own[1:]))


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12, atol=1e-12)


@settings(max_examples=400)
@given(markets(), claims(), st.integers(0, 6), st.integers(0, 6), st.sampled_from([0, 0, 0.5, 3]))
def test_two_moves_equal_one_by_their_sum(market, claim, first_weeks, second_weeks, more_days):
    days, more = 7 * first_weeks, 7 * second_weeks + more_days
    whole, first = after(days + more, market), after(days, market)
    second = after(more, first.later_market())
    if any(isinstance(own, oj.Forwards) and round(365 * own.times[-1]) <= days + more for own in market.by_asset()):
        for ageing in (whole, second):
            with pytest.raises(ValueError, match="the forwards end"):
                ageing.later_market()
        return
    assert_same(second.later_market(), whole.later_market())
    between = first.remaining(claim)
    assert_same(between and second.remaining(between), whole.remaining(claim))
    paid_later = second.paid(between) if between else 0.0
    np.testing.assert_allclose(first.paid(claim) + paid_later, whole.paid(claim), atol=1e-11)


@settings(max_examples=50)
@given(markets(), st.lists(claims(ladders=False, averages=False), min_size=1, max_size=5), DAYS)
def test_columns_pay_what_each_trade_pays(market, trades, days):
    ageing = after(days, market)
    found = ageing.paid_by_trade(europeans_of(trades, 3), len(trades))
    np.testing.assert_allclose(found, [ageing.paid(trade) for trade in trades], atol=1e-11)


@settings(max_examples=50)
@given(carries(70.0).filter(lambda own: isinstance(own, oj.Forwards)), st.integers(1, 83))
def test_forwards_from_the_next_delivery_on_keep_their_prices(forwards, days):
    market = oj.Market(70.0, 0.04, forwards)
    dates = forwards.times[forwards.times > days / 365][0] + years(0, 3, 50, 1000)
    later = after(days, market).later_market()
    np.testing.assert_allclose(later.forward(dates - days / 365, np), market.forward(dates, np), rtol=1e-11)


@pytest.mark.parametrize(
    ("days", "spots"),
    [(0, [100, 50]), (24, [100, 50]), (25, [97.5, 50]), (30, [97.5, 55]), (72, [97.5, 55]), (73, [94.5, 55])],
)
def test_a_spot_drops_on_its_ex_date_and_takes_the_price_of_a_delivered_forward(days, spots):
    assert after(days, PAYING).later_market().spot.tolist() == [*spots, 80]


def test_curves_keep_their_tenors_and_paid_dividends_keep_the_form_that_was_compiled():
    curve = oj.Curve([0.5, 2.0], [0.02, 0.04])
    market = oj.Market(SPOT[:2], curve, [oj.Dividends(years(10, 100), [2.0, 3.0]), curve])
    later = after(50, market).later_market()
    assert later._form == market._form
    expected = [(98 - 3 * np.exp(-0.02 * 50 / 365)) * np.exp(0.01), 50]
    np.testing.assert_allclose(later.forward(0.5, np), expected, rtol=1e-14)


def test_a_shock_scales_the_forwards_beyond_the_last_one_too():
    later = after(90, shift_market(PAYING, np.full(3, 0.1), 0.0)).later_market()
    assert later.forward(62 / 365, np)[1] == pytest.approx(1.1 * 56 * 56 / 55, rel=1e-13)


@pytest.mark.parametrize(
    ("claim", "paid"),
    [
        (oj.Call(90, 24 / 365), 10),
        (oj.Call(90, 25 / 365), 7.5),
        (oj.Call(90, 0.2), 4.5),
        (oj.Call(50, 29 / 365, 1), 0),
        (oj.Call(50, 30 / 365, 1), 5),
        (oj.Spread(40, 30 / 365), 2.5),
        (oj.PutOnMin(1.0, 0.2, (0, 2), [0.01, 1 / 80]), 0.055),
        (oj.PutOnMax(100, 0.1), 2.5),
        (oj.Digital(oj.Call(100, 0.01)), 0),
        (oj.Digital(oj.Put(99, 0.1)), 1),
        (oj.KnockIn(oj.Put(100, 0.1), 95), 0),
        (oj.KnockIn(oj.Put(100, 0.2), 95), 5.5),
        (oj.Capped(oj.Call(90, 0.1), 6), 6),
        (oj.Asian(oj.Call(90, 0.2), years(24, 25, 73), [104]), (104 + 100 + 97.5 + 94.5) / 4 - 90),
        (oj.Asian(oj.Call(90, 0.2), [0.2 + 1e-9]), 4.5),
        (oj.Cash(7, 0.0) - 2 * oj.Cash(1, 0.2), 5),
    ],
    ids=repr,
)
def test_what_expires_is_paid_on_the_spots_of_its_own_day(claim, paid):
    ageing = after(73, PAYING)
    assert ageing.paid(claim) == pytest.approx(paid, abs=1e-13)
    assert ageing.remaining(claim) is None


def test_a_note_lives_on_after_a_coupon_and_its_fixings_join_the_past():
    def note(maturity, times, past):
        average = oj.Asian(oj.PutOnMin(1.0, maturity, (0, 2), [0.01, 1 / 80]), times, past)
        return oj.Cash(1.0, maturity) - oj.KnockIn(average, 0.6)

    whole, ageing = note(1.0, years(10, 25, 73, 365), [0.9]) + oj.Cash(0.05, 0.1), after(73, PAYING)
    assert_same(ageing.remaining(whole), note(0.8, [0.8], [0.9, 1.0, 0.975, 0.945]))
    assert ageing.paid(whole) == 0.05


def test_an_asian_whose_fixings_are_over_waits_for_its_maturity():
    asian, ageing = oj.Asian(oj.Call(90, 1.0), years(10, 25)), after(73, PAYING)
    assert_same(ageing.remaining(asian), oj.Asian(oj.Call(90, 0.8), [], [100, 97.5]))
    assert ageing.paid(asian) == 0


def test_a_ladder_expires_entry_by_entry():
    ladder, ageing = oj.Call([[90.0], [99.0]], years(10, 30, 365)), after(73, PAYING)
    assert ageing.paid(ladder).tolist() == [[10, 7.5, 0], [1, 0, 0]]
    ((amounts, option),) = ageing.remaining(ladder).parts()
    assert (amounts.tolist(), option.maturity.tolist()) == ([0, 0, 1], [0, 0, 0.8])


def test_what_cannot_be_moved_is_refused_by_name():
    class Own(Claim):
        def parts(self):
            return oj.Call(100, 1.0).parts()

    with pytest.raises(ValueError, match="Own cannot be moved to a later date"):
        after(1, PAYING).remaining(Own())
    with pytest.raises(ValueError, match=r"the forwards end within 0\.249315 years for asset 1"):
        after(91, PAYING).later_market()


def later_values(book, market, sigma, *days):
    file = oj.MarketFile(["A"], market, oj.GBM(sigma), TODAY)
    trades = oj.price_book(pd.DataFrame(book), file, scenarios={str(day): {"days": day} for day in days})
    assert (trades["status"] == "ok").all()
    return trades.filter(like="pnl_").add(trades["value"], axis=0).to_numpy()


def black(forward, strike, sigma, days, rate):
    deviation = sigma * np.sqrt(days / 365)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return np.exp(-rate * days / 365) * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - deviation))


def test_a_book_settles_each_leg_on_its_own_day_and_prices_the_rest():
    book = {
        "id": ["short", "long", "note", "note", "note"],
        "leg": ["", "", "coupon", "early", "late"],
        "payoff": ["call", "call", "cash", "call", "call"],
        "strike": [60, 60, None, 60, 60],
        "maturity": ["10D", "365D", "25D", "25D", "365D"],
        "quantity": [1, 1, 4, 1, -1],
    }
    found = later_values(book, oj.Market(64.0, 0.03, oj.Dividends(years(25), [2.5])), 0.25, 25, 30, 400)
    long = np.array([*(black(61.5 * np.exp(0.03 * left / 365), 60, 0.25, left, 0.03) for left in (340, 335)), 1.5])
    np.testing.assert_allclose(found, [[4, 4, 4], long, 4 + 1.5 - long], rtol=1e-10)


def test_a_book_keeps_todays_forward_when_one_of_those_given_is_left():
    market = oj.Market(70.0, 0.04, oj.Forwards(years(30, 91), [70.3, 71.0]))
    found = later_values({"payoff": ["call"], "strike": 72, "maturity": "365D"}, market, 0.3, 30, 90)
    forward = 71 * (71 / 70.3) ** (274 / 61)
    np.testing.assert_allclose(found[0], black(forward, 72, 0.3, np.array([335, 275]), 0.04), rtol=1e-10)


@pytest.mark.slow
def test_an_asian_with_one_fixing_is_its_european_around_an_ex_date():
    book = {"payoff": "call", "strike": 90, "maturity": "2026-03-29", "averaging dates": ["", "2026-03-29"]}
    european, asian = later_values(book, oj.Market(100.0, 0.03, oj.Dividends(years(73), [3.0])), 0.2, 72, 73, 74)
    np.testing.assert_allclose(asian, european, rtol=1e-6)
    np.testing.assert_allclose(european[1:], 7, rtol=1e-13)
