"""A synthetic book along a synthetic history of closes, against a ledger that is kept here by hand."""

import datetime
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj
from odhaq_jax.books.ageing import Ageing
from odhaq_jax.books.diary import coming_table
from odhaq_jax.files.books.history import MAX_DAYS, read_history
from odhaq_jax.files.books.reader import read_book

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["ALDER", "BIRCH"]
HOLIDAYS = ["2025-04-18", "2025-05-26", "2025-06-19", "2025-07-04", "2025-09-01"]  # Those of the NYSE.
DAYS = [day.date() for day in pd.bdate_range("2025-03-03", "2025-09-12", freq="C", holidays=HOLIDAYS)]
START, OBSERVED = DAYS[0], [datetime.date(2025, *day) for day in ((4, 3), (5, 5), (6, 3), (7, 3), (8, 4), (9, 3))]


def simulated_closes():
    """Noise around a path on which ALDER falls by 30%, recovers, and falls again, while BIRCH rises."""
    knots, random = [0, 23, 44, 54, 64, 85, 106, 127], np.random.default_rng(0)
    shapes = [1, 0.93, 0.75, 0.66, 0.9, 1.05, 0.95, 0.85], [1, 1.05, 1.1, 1.1, 1.1, 1.15, 1.2, 1.2]
    paths = np.array([np.interp(np.arange(len(DAYS)), knots, shape) for shape in shapes]).T
    return pd.DataFrame(np.round([80, 50] * paths * random.lognormal(0, 0.005, paths.shape), 2), DAYS, NAMES)


CLOSES = simulated_closes()
FIXINGS = CLOSES.iloc[0].to_numpy()
WORST = (CLOSES / FIXINGS).min(axis=1)
NOTE = {
    "id": "CALLED",
    "payoff": "worst-of autocall",
    "assets": "ALDER;BIRCH",
    "strike date": "2025-03-03",
    "notional": 1000,
    "maturity": "6M",
    "frequency": "monthly",
    "calendar": "NYSE",
    "payment lag": 2,
    "trigger": "100%",
    "coupon": "12% p.a.",
    "coupon barrier": "80%",
    "memory": "yes",
    "knock-in": "70%",
    "knock-in observation": "daily",
}
BOOK = [
    NOTE,
    NOTE | {"id": "MATURES", "trigger": "110%"},
    NOTE | {"id": "FORGETS", "memory": "no", "knock-in": "50%", "trigger": "110%"},
]
TERMS = [(1.0, True, 0.7), (1.1, True, 0.7), (1.1, False, 0.5)]  # The trigger, the memory and the knock-in of each.


def frame(closes=CLOSES):
    return closes.rename_axis("Date").reset_index()


def read(rows, today, closes=CLOSES):
    book = pd.DataFrame([{name: cell for name, cell in row.items() if cell is not None} for row in rows])
    return read_book(book, NAMES, today, history=read_history(frame(closes), NAMES))


def paid_on(day):
    return DAYS[DAYS.index(day) + 2]


def ledger(trigger, memory, knock_in):
    """At the end of each day: the state, the cash so far, the coupons owed, and the money still to be paid by day."""
    state, cash, owed, unpaid = "live", 0.0, 0.0, {}
    for day in DAYS:
        level, is_alive = WORST[day], state in ("live", "knocked in")
        if is_alive and level <= knock_in:
            state = "knocked in"
        if is_alive and day in OBSERVED:
            money, owed = (0.01 + owed, 0.0) if level >= 0.8 else (0.0, (0.01 + owed) * memory)
            if level >= trigger:
                state, money, owed = "called", money + 1, 0.0
            elif day == OBSERVED[-1]:
                state, money, owed = "matured", money + (min(level, 1) if state == "knocked in" else 1), 0.0
            unpaid[paid_on(day)] = money
        cash += unpaid.pop(day, 0.0)
        yield day, state, cash, owed, {day: money for day, money in unpaid.items() if money}


def in_python(today, terms, state, owed):
    """What is left of a note that is still alive."""

    def years(days):
        return np.array([(day - today).days / 365 for day in days])

    left, (trigger, memory, knock_in) = [day for day in OBSERVED if day > today], terms
    times, payments, ones = years(left), years(map(paid_on, left)), np.ones(len(left))
    watched = years(day for day in DAYS if today < day <= left[-1])
    put = oj.PutOnMin(1.0, times[-1], [0, 1], 1 / FIXINGS)
    loss = oj.Barrier(put, down=knock_in, knock="in", times=watched, touched=state == "knocked in")
    by_date = {"trigger": trigger * ones, "coupon": 0.01 * ones, "coupon_barrier": 0.8 * ones, "redemption": ones}
    dates = {"payments": payments, "settlement": payments[-1]}
    return oj.Autocall(oj.Cash(1.0, times[-1]) - loss, times, memory=memory, owed=owed, **by_date, **dates)


def assert_same(found, expected):
    (found, form), (wanted, same) = map(jax.tree.flatten, (found, expected))
    assert form == same
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-12, atol=1e-15)


def test_on_each_day_a_book_agrees_with_a_ledger():
    states = []
    for entries in zip(*(ledger(*terms) for terms in TERMS), strict=True):
        book = read(BOOK, today := entries[0][0])
        assert not book.problems and book.quantities.tolist() == [1000] * 3
        for row, (_, state, cash, owed, unpaid) in enumerate(entries):
            life, claim = book.lives[row], book.claim(row)
            assert (life.state, life.paid, life.owed) == (state, pytest.approx(cash), pytest.approx(owed)), today
            legs = list(claim.legs) if isinstance(claim, oj.Portfolio) else [claim]
            if state in ("live", "knocked in"):
                assert_same(legs.pop(0), in_python(today, TERMS[row], state, owed))
            assert sum(leg.amount for leg in legs) == pytest.approx(sum(unpaid.values()))
            assert {round(365 * leg.maturity) for leg in legs if leg.amount} == {(day - today).days for day in unpaid}
        states.append([entry[1] for entry in entries])
    assert [list(dict.fromkeys(own)) for own in zip(*states, strict=True)] == [
        ["live", "knocked in", "called"],
        ["live", "knocked in", "matured"],
        ["live", "matured"],
    ]


def market_on(day, sigma=(0.25, 0.3)):
    return oj.MarketFile(NAMES, oj.Market(CLOSES.loc[day].to_numpy(), 0.03), oj.GBM(list(sigma), 0.5), day)


def test_each_event_is_reported():
    events = oj.book_events(pd.DataFrame(BOOK[:1]), market_on(DAYS[-1]), frame())
    touch = str(WORST[WORST <= 0.7].index[0])
    assert events[["date", "event", "due"]].to_numpy().tolist() == [
        ["2025-03-03", "initial fixing of ALDER", ""],
        ["2025-03-03", "initial fixing of BIRCH", ""],
        ["2025-04-03", "coupon", "2025-04-07"],
        ["2025-05-05", "coupon missed", ""],
        [touch, "knocked in", ""],
        ["2025-06-03", "coupon", "2025-06-05"],
        ["2025-07-03", "coupon", "2025-07-08"],
        ["2025-07-03", "called", "2025-07-08"],
    ]
    np.testing.assert_allclose(events["cash"], [0, 0, 10, 0, 0, 20, 10, 1000])
    np.testing.assert_allclose(
        events["level"], [*FIXINGS, *WORST[list(map(datetime.date.fromisoformat, events["date"][2:]))]]
    )


def test_a_day_is_not_over_until_its_closes_are_known():
    today = OBSERVED[3]
    book = read(BOOK, today, CLOSES.loc[:today].iloc[:-1])
    assert book.lives[0].state == "knocked in" and book.claim(0).times[0] == 0
    assert read(BOOK, today).lives[0].state == "called"


def test_coming_observations_have_their_distance():
    today = DAYS[-30]
    table = coming_table(read(BOOK[2:], today), market_on(today))
    assert table[["date", "barrier", "level"]].to_numpy().tolist() == [
        ["2025-08-04", "coupon", 0.8],
        ["2025-08-04", "autocall", 1.1],
        ["2025-09-03", "coupon", 0.8],
        ["2025-09-03", "autocall", 1.1],
        [str(DAYS[-29]), "knock-in", 0.5],
    ]
    np.testing.assert_allclose(table["distance"], table["level"] / WORST[today] - 1)


def without(day, asset="BIRCH"):
    closes = CLOSES.copy()
    closes.loc[day, asset] = np.nan
    return closes


MAY, JUNE = datetime.date(2025, 5, 28), datetime.date(2025, 6, 4)


@pytest.mark.parametrize(
    ("day", "failing"),
    [(START, [0, 1, 2]), (OBSERVED[1], [0, 1, 2]), (DAYS[5], [2]), (OBSERVED[4], [1, 2]), (DAYS[-2], [])],
)
def test_a_missing_close_fails_only_the_trades_that_it_matters_to(day, failing):
    problems = read(BOOK, DAYS[-1], without(day)).problems
    assert problems == dict.fromkeys(failing, f"the history has no close of BIRCH for {day}")


def test_a_missing_holiday_points_to_the_calendar():
    problem = read([BOOK[2] | {"calendar": "weekdays"}], MAY).problems[0]
    assert "no close of ALDER for 2025-04-18. If the exchange was closed, name it under Calendar" in problem


@pytest.mark.parametrize(
    ("today", "column", "right", "wrong"),
    [
        (MAY, "initial fixing", f"{FIXINGS[0]};{FIXINGS[1]}", f"{FIXINGS[0] + 0.02};{FIXINGS[1]}"),
        (MAY, "knocked in", "yes", "no"),
        (MAY, "knocked in", WORST[WORST <= 0.7].index[0], DAYS[10]),
        (DAYS[30], "barrier hit", "no", "yes"),
        (MAY, "coupons owed", "1%", "0"),
        (MAY, "missed coupons", 1, 2),
        (JUNE, "coupons paid", "1%", "3%"),
        (JUNE, "coupon due", "2%", "1%"),
        (JUNE, "called", "no", "yes"),
        (DAYS[-1], "called", "2025-07-03", "2025-08-04"),
        (DAYS[-1], "called", "yes", "no"),
    ],
)
def test_a_stated_fact_must_agree_with_the_history(today, column, right, wrong):
    book = read([NOTE | {"id": at, column: cell} for at, cell in enumerate(("", right, wrong))], today)
    assert list(book.problems) == [2] and "disagrees with the history" in book.problems[2]
    assert_same(book.claim(1), book.claim(0))


def test_stated_facts_give_the_contract_that_the_history_does():
    facts = {"initial fixing": FIXINGS, "knocked in": "yes", "coupons owed": 0, "coupon due": "2%", "called": "no"}
    today = OBSERVED[2] + datetime.timedelta(1)
    stated = read_book(pd.DataFrame([NOTE | facts | {"knock-in observation": "monthly"}]), NAMES, today)
    no_gaps = read([NOTE | facts | {"knock-in observation": "monthly", "knock-in": "76%"}], today)
    assert_same(stated.claim(0), jax.tree.map(lambda leaf: np.where(leaf == 0.76, 0.7, leaf), no_gaps.claim(0)))


PUT = {"payoff": "put", "assets": "ALDER", "strike": 80, "expiry": "2025-09-03", "start date": START, "quantity": 1}
OUT = {"barrier": 56, "barrier type": "down-and-out", "monitoring": "daily", "calendar": "NYSE", "rebate": 2}


def test_a_history_settles_options_and_barriers():
    last, asian = CLOSES["ALDER"][OBSERVED[-1]], {"averaging dates": ";".join(map(str, OBSERVED))}
    rows = [PUT, PUT | OUT, PUT | OUT | {"barrier": 40}, PUT | OUT | {"barrier": 40, "barrier type": "down-and-in"}]
    rows += [PUT | asian, PUT | {"style": "American"}, PUT | {"payoff": "cash", "strike": ""}]
    book = read(rows, DAYS[-1])
    assert [life.state for life in book.lives.values()] == ["matured", "knocked out", *["matured"] * 5]
    mean = CLOSES["ALDER"][OBSERVED].mean()
    np.testing.assert_allclose(book.paid(), [80 - last, 2, 80 - last, 2, 80 - mean, 80 - last, 1])
    assert all(claim.amount == 0 for claim in book.structured.values())
    assert "no close of ALDER for 2025-09-03" in read([PUT], DAYS[-1], without(OBSERVED[-1], "ALDER")).problems[0]


def test_a_history_gives_past_averages():
    asian, past = PUT | {"averaging dates": ";".join(map(str, OBSERVED))}, CLOSES["ALDER"][OBSERVED[:3]].tolist()
    times = [(day - JUNE).days / 365 for day in OBSERVED[3:]]
    book = read([asian, asian | {"past fixings": past[:2]}, asian | {"past fixings": [past[0], 61]}], JUNE)
    for row in (0, 1):
        assert_same(book.claim(row), oj.Asian(oj.BasketPut(80, times[-1], [1], [0]), times, past))
    assert f"closed at {past[1]} on 2025-05-05" in book.problems[2]
    assert "no close of ALDER for 2025-05-05" in read([asian], JUNE, without(OBSERVED[1], "ALDER")).problems[0]


def test_closes_cannot_show_a_touch_during_the_day():
    always = PUT | OUT | {"barrier": 40, "monitoring": "continuous"}
    with pytest.warns(UserWarning, match="a history shows only closes"):
        assert read([always], JUNE).lives[0].state == "live"
    assert read([always | {"barrier hit": "yes"}], JUNE).lives[0].state == "knocked out"
    assert read([always | {"barrier": 56}], JUNE).paid().tolist() == [2]


def test_a_stated_barrier_excuses_only_the_days_before_the_history():
    untouched = PUT | OUT | {"barrier": 40, "barrier hit": "no"}
    assert not read([untouched], JUNE, CLOSES.iloc[20:]).problems
    assert f"no close of ALDER for {DAYS[30]}" in read([untouched], JUNE, without(DAYS[30], "ALDER")).problems[0]


def test_the_legs_of_a_trade_pay_together():
    coupon = PUT | {"id": "T", "leg": 1, "payoff": "cash", "strike": "", "expiry": "2025-04-03", "quantity": 20}
    book = read([coupon, PUT | {"id": "T", "leg": 2, "quantity": -5}], JUNE)
    assert (book.quantities * book.paid()).tolist() == [20] and book.lives[0].state == "live"


def test_a_history_holds_closes_as_they_were_traded():
    long = frame().melt("Date", var_name="Ticker", value_name="Close")
    long = long.assign(Ticker=long["Ticker"] + " US Equity", Adjusted=0.97 * long["Close"])
    np.testing.assert_array_equal(read_history(long, ["BIRCH", "ELM"]).closes[:, 0], CLOSES["BIRCH"])
    with pytest.warns(UserWarning, match="only adjusted closes"):
        read_history(long.drop(columns="Close"), NAMES)
    with pytest.warns(UserWarning, match="likely a split"):
        read_history(frame(CLOSES.mul(np.where(np.arange(len(DAYS)) > 60, 0.5, 1), axis=0)), NAMES)


def test_a_history_that_cannot_serve_is_refused():
    days = pd.DataFrame({"Date": np.datetime64("1900-01-01") + np.arange(MAX_DAYS + 1), "ALDER": 80.0})
    for closes, names, message in (
        (CLOSES.reset_index(drop=True), NAMES, "no column gives the dates"),
        (frame(), ["ELM"], "no closes of the market's assets"),
        (days, NAMES, "the limit is 40,000"),
    ):
        with pytest.raises(ValueError, match=message):
            read_history(closes, names)
    with pytest.raises(ValueError, match="date = "):
        read(BOOK, None)


@given(st.integers(0, 120), st.integers(1, 200), st.floats(0.45, 1.2))
def test_a_scenario_does_what_a_history_of_its_spots_would(start, days, factor):
    today, spots = DAYS[start], factor * FIXINGS
    later = pd.DataFrame([spots] * 250, [day.date() for day in pd.date_range(today, periods=251)[1:]], NAMES)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The jump looks like a split.
        after = read(BOOK, today + datetime.timedelta(days), pd.concat([CLOSES.loc[:today], later]))
    before, ageing = read(BOOK, today), Ageing(oj.Market(spots), days / 365)
    for row in range(len(BOOK)):
        assert ageing.paid(before.claim(row)) == pytest.approx(after.paid()[row] - before.paid()[row])
        found, expected = ageing.remaining(before.claim(row)) or oj.Cash(0.0, 0.0), after.claim(row)
        np.testing.assert_allclose(*(_numbers(each) for each in (found, expected)), atol=1e-12)


def _numbers(claim):
    """The terms of a contract, however its sum is nested."""
    return np.hstack([np.ravel(leaf) for amount, option in claim.parts() for leaf in jax.tree.leaves((amount, option))])
