"""Synthetic books of notes: each row is the contract that one would write in Python, or fails with its reason."""

import datetime
import io
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import odhaq_jax as oj
from odhaq_jax.files.books.reader import read_book

NAMES, TODAY = ["ALDER", "BIRCH"], datetime.date(2026, 1, 15)
PUT = {"Trade ID": "T1", "Product": "Put", "Underlying": "ALDER", "Strike": "95", "Tenor": "1Y", "Qty": "1000"}
CALL = {"Product": "Call"}
NOTE = {"Product": "Worst-of put", "Underlying": "BIRCH;ALDER", "Strike": "100%", "Initial fixing": "50;80"}
LONE = {"Strike": "100%", "Initial fixing": "4000", "Qty": None, "Notional": "1000"}
AT_MATURITY = {"Barrier type": "Knock-in", "Barrier observation": "At maturity"}
QUARTERS = "2025-10-15;2026-01-15;2026-03-29;2027-01-15"

put, call = oj.BasketPut(95, 1, [1], [0]), oj.BasketCall(95, 1, [1], [0])
worst, lone = oj.PutOnMin(1, 1, [0, 1], [1 / 80, 1 / 50]), oj.BasketPut(1, 1, [1 / 4000], [0])

pytestmark = pytest.mark.filterwarnings("error")


def frame(*changes):
    """A row for each change to a plain put. None takes a column out."""
    return pd.DataFrame([{name: cell for name, cell in (PUT | own).items() if cell is not None} for own in changes])


def read(*changes, date=TODAY, **options):
    return read_book(frame(*changes), NAMES, date, **options)


def assert_holds(book, expected, trade=0):
    assert trade not in book.problems, book.problems
    (found, form), (wanted, same) = map(jax.tree.flatten, (book.quantities[trade] * book.claim(trade), expected))
    assert form == same
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "contract"),
    [
        ({"Barrier": "60"} | AT_MATURITY, oj.KnockIn(put, 60)),
        ({"KI level": 60.0, "Observation": "European"}, oj.KnockIn(put, 60)),
        ({"Barrier": "60", "Barrier type": "European down-and-in"}, oj.KnockIn(put, 60)),
        ({"Barrier": "EKI 60"}, oj.KnockIn(put, 60)),
        ({"Knock-in barrier (at maturity)": "60"}, oj.KnockIn(put, 60)),
        ({"Product": "Down-and-in put", "Barrier": "60", "Monitoring": "Expiry"}, oj.KnockIn(put, 60)),
        ({"KI": "60", "Barrier observation date": "15 Jan 2027"}, oj.KnockIn(put, 60)),
        ({"KI": "60", "Observation dates": "2027-01-15"}, oj.KnockIn(put, 60)),
        ({"Barrier": "60", "Knock In/Out": "Out", "Barrier style": "E"}, put - oj.KnockIn(put, 60)),
        ({"Product": "downandoutput", "European barrier": "60"}, put - oj.KnockIn(put, 60)),
        ({"Barrier": "75%", "Initial fixing": "80"} | AT_MATURITY, oj.KnockIn(put, 60)),
        (NOTE | {"Barrier": "65 %"} | AT_MATURITY, oj.KnockIn(worst, 0.65)),
        (NOTE | {"Barrier in %": "65"} | AT_MATURITY, oj.KnockIn(worst, 0.65)),
        (NOTE | {"Strike": "1", "Barrier": "0,65"} | AT_MATURITY, oj.KnockIn(worst, 0.65)),
        (LONE | {"Barrier": "2600"} | AT_MATURITY, oj.KnockIn(lone, 0.65)),
        ({"Barrier": "", "Barrier observation": "European", "Cap": "None", "Participation": "100%"}, put),
        ({"Cap": "10"}, oj.Capped(put, 10)),
        ({"Cap level": "85"}, oj.Capped(put, 10)),
        (CALL | {"Cap": "10"}, oj.Capped(call, 10)),
        (NOTE | {"Cap (%)": "20"}, oj.Capped(worst, 0.2)),
        ({"Participation": "150%"}, 1.5 * put),
        ({"Gearing": 1.5}, 1.5 * put),
        (CALL | {"Participation (%)": "200", "Max payoff": "10"}, 2 * oj.Capped(call, 5)),
        (CALL | {"Participation": "2", "Cap level": "105"}, 2 * oj.Capped(call, 10)),
        ({"Averaging dates": "2026-03-29, 2027-01-15"}, oj.Asian(put, [0.2, 1])),
        ({"Averaging": "29 Mar 2026; 15 Jan 2027", "No of fixings": "2"}, oj.Asian(put, [0.2, 1])),
        ({"Averaging dates": [pd.Timestamp("2026-03-29"), np.datetime64("2027-01-15")]}, oj.Asian(put, [0.2, 1])),
        ({"Product": "Asian put", "Observation dates": "6M 1Y"}, oj.Asian(put, [0.5, 1])),
        ({"Averaging": "Arithmetic", "Fixing times": [0.125, 1]}, oj.Asian(put, [0.125, 1])),
        ({"Fixing dates": QUARTERS, "Past fixings": "98"}, oj.Asian(put, [0, 0.2, 1], [98])),
        ({"Fixing dates": QUARTERS, "Past fixings": "98;99.5"}, oj.Asian(put, [0.2, 1], [98, 99.5])),
        ({"Fixing dates": "2027-01-15", "Past fixings": "98; 99"}, oj.Asian(put, [1], [98, 99])),
        (LONE | {"Fixing dates": QUARTERS, "Past fixings": "4200;99%"}, oj.Asian(lone, [0.2, 1], [1.05, 0.99])),
        ({"Averaging dates": "6M;1Y", "Cap": "10"}, oj.Capped(oj.Asian(put, [0.5, 1]), 10)),
        ({"Product": "Cash", "Strike": "", "Underlying": "", "Participation": "108%"}, oj.Cash(1.08, 1)),
        ({"Product": None, "Payoff": "Put", "Type": "Cash"}, put),
        ({"Averaging-out dates": "1M;2M"}, oj.Asian(put, [1 / 12, 2 / 12])),
        (
            {"Product": "Average price put", "Frequency": "Semi-annual", "Fixing dates": "6M;1Y"},
            oj.Asian(put, [0.5, 1]),
        ),
        (LONE | {"Barrier": "KI - 70%"} | AT_MATURITY, oj.KnockIn(lone, 0.7)),
        (LONE | {"Max return": "20%"}, oj.Capped(lone, 0.2)),
        (LONE | {"Max return": "0.2"}, oj.Capped(lone, 0.2)),
        (LONE | {"Max payoff": "1200"}, oj.Capped(lone, 0.3)),
        ({"Max return": "20", "Initial fixing": "100"}, oj.Capped(put, 20)),
        ({"Averaging": "Monthly", "Averaging dates": "10M;11M;1Y"}, oj.Asian(put, [10 / 12, 11 / 12, 1])),
        ({"Averaging": "Daily", "Averaging dates": "361D;364D;365D"}, oj.Asian(put, np.array([361, 364, 365]) / 365)),
        ({"Averaging dates": "2026-01-15;2027-01-15"}, oj.Asian(put, [0, 1])),
        ({"Averaging dates": "1M;1Y", "Start date": "2026-01-15"}, oj.Asian(put, [31 / 365, 1])),
        ({"Averaging dates": QUARTERS, "Past fixings": {"2025-10-15": 98}}, oj.Asian(put, [0, 0.2, 1], [98])),
        (
            {"KI": "60", "Barrier observation date": "1M", "Tenor": "1M"} | {"Start date": "2026-01-15"},
            oj.KnockIn(put.replace(maturity=31 / 365), 60),
        ),
    ],
)
def test_a_row_is_the_contract_that_it_states(change, contract):
    assert_holds(read(change), 1000 * contract)


@pytest.mark.parametrize(
    ("change", "position"),
    [
        (LONE, 1000 * lone),
        (LONE | {"Qty": "0.25"}, 1000 * lone),
        (NOTE | {"Qty": None, "Notional (mm)": "2.5", "Side": "Sell", "Notional ccy": "EUR"}, -2.5e6 * worst),
        (NOTE | {"Qty": "", "Nominal": "(1,000,000)"}, -1e6 * worst),
        (NOTE | {"Qty": "-1", "Notional": "1000000"}, -1e6 * worst),
        (NOTE | {"Notional": "1000"}, 1000 * worst),
        (NOTE | {"Notional": "5000000", "Denomination": "5000"}, 5e6 * worst),
        (NOTE | {"Qty": None, "Notional": "5000000", "Denomination": "5000"}, 5e6 * worst),
        ({"Qty": None, "Notional": "8000", "Initial fixing": "80"}, 100 * put),
        ({"Qty": None, "Notional": "8000", "Initial fixing": "80", "Product": "Digital put"}, 8000 * oj.Digital(put)),
        ({"Qty": None, "Options": "7", "Strike": "47.5%", "Initial fixing": "200"}, 7 * put),
        ({"Qty": None, "Notional": "500", "Product": "Zero coupon bond", "Strike": ""}, 500 * oj.Cash(1, 1)),
    ],
)
def test_a_notional_sizes_a_trade_with_fixings(change, position):
    assert_holds(read(change), position)


def test_what_is_assumed_is_said():
    with pytest.warns(UserWarning, match="Barrier '60' is read as a knock-in"):
        assert_holds(read({"Barrier": "60", "Barrier type": "European"}), 1000 * oj.KnockIn(put, 60))
    with pytest.warns(UserWarning, match="Cap '110' is above the strike, so it is read as a level"):
        assert_holds(read(CALL | {"Cap": "110"}), 1000 * oj.Capped(call, 15))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"Barrier": "60", "Style": "European"}, "Barrier '60' states a barrier, but not when it is observed"),
        ({"Product": "European knock-in put", "Barrier": "60"}, "not when it is observed"),
        ({"KI": "60", "Barrier observation": "American"}, "from above or from below"),
        ({"KI": "60", "Observation": "Not at maturity"}, "not a known term of a barrier"),
        ({"American barrier": "60", "Observation": "European"}, "two ways to watch"),
        ({"Barrier": "99"} | AT_MATURITY, "barrier must be at or below the strike of a put"),
        ({"Barrier": "60%"} | AT_MATURITY, "no initial fixing"),
        ({"Barrier": "0.6"} | AT_MATURITY, "other units than the strike"),
        (NOTE | {"Barrier": "65"} | AT_MATURITY, "other units than the strike"),
        (LONE | {"Initial fixing": "90", "Barrier": "65"} | AT_MATURITY, "other units than the strike"),
        (NOTE | {"Barrier %": "0.65"} | AT_MATURITY, "a percentage or a fraction"),
        ({"Barrier": "60", "KO": "80"} | AT_MATURITY, "both in and out"),
        ({"Barrier": "60;70"} | AT_MATURITY, "a second barrier"),
        ({"Rebate": "1"}, "Rebate '1' .* unless the row is an option with a barrier"),
        ({"Barrier": "60", "Barrier hit": "Yes"} | AT_MATURITY, "Barrier hit 'Yes'"),
        ({"Barrier": "60", "Averaging dates": "6M;1Y"} | AT_MATURITY, "on the average or on the last price"),
        (AT_MATURITY, "no barrier level"),
        ({"Autocall barrier": "100%"}, "early redemption"),
        ({"Style": "American", "Cap": "10"}, "exercise before maturity"),
        ({"Product": "Capped call"}, "no column gives it"),
        ({"Cap": "-5"}, "Cap '-5' is negative"),
        ({"Cap": "85"}, "the most that is paid, or the level"),
        (CALL | {"Cap level": "90"}, "must be above the strike"),
        (CALL | {"Cap": "10", "Participation": "2"}, "before or after the participation"),
        ({"Cap": "10", "Max payoff": "5"}, "repeats the term"),
        ({"Cap": "10", "Product": "Digital put"}, "a cap on a digital"),
        ({"Participation": "150"}, "a percentage or a factor"),
        ({"Downside participation": "150%"}, "a factor on the payoff"),
        ({"Product": "Asian put"}, "averaging, but no dates"),
        *[({"Averaging": cell}, "averaging, but no dates") for cell in ("Monthly", "1", True)],
        ({"Past fixings": "98"}, "averaging, but no dates"),
        ({"Averaging": "3M"}, "neither a list of dates"),
        ({"Averaging type": "Geometric", "Averaging dates": "6M;1Y"}, "no other averaging"),
        ({"Averaging-in dates": "1M;2M"}, "averaging of another kind"),
        ({"Observation dates": "6M;1Y"}, "whether it is for averaging"),
        ({"Averaging dates": "1Y;6M"}, "increasing order"),
        ({"Averaging dates": "6M;2Y"}, "after the maturity"),
        ({"Averaging dates": "6M;1Y", "Number of fixings": "12"}, "disagrees with the 2 fixings"),
        ({"Averaging dates": "3M;6M", "Trade date": "2025-12-01"}, "Write them as dates"),
        ({"Averaging dates": QUARTERS}, "1 dates before the valuation date, but Past fixings has 0"),
        ({"Averaging dates": QUARTERS, "Past fixings": "98;x"}, "not a list of numbers"),
        *[
            (LONE | {"Barrier": cell} | AT_MATURITY, "could be a move from the initial level")
            for cell in ("-30%", "(30%)", "+30%", "-0.3", "KI \u221230%", "Down 30%", "- 30%", "\u201430%")
        ],
        (LONE | {"Cap level": "-20%"}, "could be a move"),
        *[(LONE | {"Averaging dates": QUARTERS, "Past fixings": cell}, "could be a move") for cell in ("3%", "+30%")],
        (LONE | {"Initial fixing": "50", "Max return": "20"}, "Max return '20' could be a percentage"),
        (LONE | {"Initial fixing": "50", "Cap": "20"}, "Cap '20' could be a percentage"),
        (LONE | {"Max return": "3"}, "Max return '3' could be a percentage"),
        (NOTE | {"Max return": "8"}, "Max return '8' may be in other units"),
        ({"Max return": "20"}, "Max return '20' could be a percentage"),
        ({"Max payoff": "0.2", "Initial fixing": "95"}, "Max payoff '0.2' could be a percentage"),
        *[
            ({"Product": name, "Averaging dates": "6M;1Y"}, "averages its strike")
            for name in ("Asian-in put", "Put AverageIn", "Averaging in P")
        ],
        ({"Initial averaging dates": "1M;2M"}, "averaging of another kind"),
        ({"Averaging": "Daily", "Averaging dates": "3M;1Y"}, "Averaging 'Daily' disagrees with Averaging dates"),
        ({"Averaging": "Quarterly", "Averaging dates": "10M;11M;1Y"}, "'Quarterly' disagrees"),
        ({"Averaging frequency": "Monthly", "Averaging dates": "1Y"}, "'Monthly' disagrees"),
        ({"Barrier": "", "Observation": "Weekly", "Averaging dates": "6M;1Y"}, "'Weekly' disagrees"),
        ({"Frequency": "Daily", "Averaging dates": "6M;1Y"}, "Frequency 'Daily' disagrees"),
        ({"Sampling": "1W", "Averaging dates": "6M;1Y"}, "not one of the frequencies"),
        ({"Barrier": "60", "Frequency": "Daily"} | AT_MATURITY, "two ways to watch"),
        ({"Averaging dates": "1D;2D;3D"}, "could average the strike"),
        ({"Product": "Geometric Asian put", "Averaging dates": "6M;1Y"}, "averaging of another kind"),
        ({"Fixing dates": "2026-01-15"}, "day of the initial fixing"),
        ({"Fixing dates": "2026-01-15;2027-01-15"}, "day of the initial fixing"),
        ({"Fixing dates": "2025-10-15;2027-01-15", "Past fixings": "95"}, "day of the initial fixing"),
        ({"Fixing dates": "2026-01-15;2026-07-15;2027-01-15", "Strike date": "2026-01-15"}, "initial fixing"),
        ({"Averaging dates": QUARTERS, "Past fixings": {"2025-11-15": 98}}, "labelled with other days"),
        ({"Averaging dates": QUARTERS, "Past fixings": {"ALDER": 98}}, "not a list of numbers"),
        ({"Strike": "95%"}, "a percentage, but there is no initial fixing"),
        ({"Strike": "95%", "Initial fixing": "80"}, "Options or Notional"),
        (NOTE | {"Notional": "5000"}, "two sizes"),
        (LONE | {"Multiplier": "100"}, "no quantity to multiply"),
        (LONE | {"Notional": "1m"}, "not a number"),
        (LONE | {"Notional": None, "Amount": "1000"}, "nothing to size the trade by"),
        ({"Product": "Cash"}, "cash has no strike"),
        ({"Product": "Cash", "Strike": "", "Cap": "1"}, "the payoff is cash"),
    ],
)
def test_a_row_that_cannot_be_priced_says_why(change, reason):
    book = read(change)
    assert not book.structured and book.terms == [None]
    assert pd.Series(book.problems).str.contains(reason).all(), book.problems


def test_a_gap_among_notionals_is_not_one_unit():
    assert read(LONE, LONE | NOTE | {"Trade ID": "T2", "Notional": ""}).problems == {1: "Notional is missing"}


def test_dates_need_a_valuation_date():
    assert "date = " in read({"Averaging dates": "2026-03-29;2027-01-15"}, date=None).problems[0]


BOND = {"Product": "Cash", "Strike": "", "Qty": "1080", "Leg": "1"}
SOLD = NOTE | {"Side": "Sell", "Qty": "1000", "Barrier": "65%", "Leg": "2"} | AT_MATURITY


def test_rows_with_one_id_and_a_leg_each_are_one_trade():
    book = read(BOND, {"Trade ID": "T2"}, SOLD, {"Trade ID": "", "Leg": "1"}, {"Trade ID": "", "Leg": "1"})
    assert (book.ids, book.lines.tolist()) == (["T1", "T2", "", ""], [2, 3, 5, 6])
    assert_holds(book, 1080 * oj.Cash(1, 1) - 1000 * oj.KnockIn(worst, 0.65))
    assert_holds(book, 1000 * put, trade=1)
    assert "the leg '1' stands twice, on lines 2 and 3" in read(BOND, BOND).problems[0]


def test_legs_fail_together():
    rows = BOND, {"Trade ID": "T2"}, SOLD | {"Barrier observation": "Often"}
    assert list(read(*rows).problems) == [0] and "its leg on line 4 fails" in read(*rows).problems[0]
    apart = read(*rows, ignore_columns="Leg")
    assert sorted(apart.problems) == [0, 2] and not apart.structured and apart.terms[0] is None


COUPON = BOND | {"Qty": "20", "Leg": "coupon", "Tenor": "2026-01-12"}


@pytest.mark.parametrize(
    "paid",
    [
        COUPON,
        COUPON | {"Product": "Digital call", "Strike": "80"},
        COUPON | {"Tenor": "3M", "Start date": "2025-10-01"},
    ],
)
def test_a_note_stays_live_after_a_coupon_is_paid(paid):
    with pytest.warns(UserWarning, match=r"count as paid.*1 in all, from line 3"):
        book = read(BOND, paid)
    assert_holds(book, 1080 * oj.Cash(1, 1) + 20 * oj.Cash(0, 0))
    with pytest.warns(UserWarning, match="count as paid"):
        apart = read(BOND, paid, ignore_columns="Leg")
    assert_holds(apart, 1080 * oj.Cash(1, 1))
    assert_holds(apart, 20 * oj.Cash(0, 0), trade=1)


def test_only_a_sound_leg_of_a_live_trade_counts_as_paid():
    assert "before the valuation date" in read(BOND | {"Tenor": "2026-01-14"}, COUPON).problems[0]
    assert list(read(BOND, COUPON | {"Trade ID": "T2"}).problems) == [1]
    assert "its leg on line 3 fails" in read(BOND, COUPON | {"Qty": "x"}).problems[0]


def test_a_workbook_of_notes_reads_as_its_text(tmp_path):
    typed = frame(BOND, SOLD | {"Strike": 1.0, "Barrier": 0.65})
    with pd.ExcelWriter(saved := io.BytesIO()) as writer:
        typed.to_excel(writer, index=False)
        for name in ("Strike", "Barrier"):
            writer.sheets["Sheet1"].cell(3, 1 + list(typed).index(name)).number_format = "0%"
    (tmp_path / "book.xlsx").write_bytes(saved.getvalue())
    text = read(BOND, SOLD)
    assert_holds(read_book(tmp_path / "book.xlsx", NAMES, TODAY), text.quantities[0] * text.claim(0))


@pytest.mark.slow
def test_a_reverse_convertible_is_worth_its_closed_form():
    market = oj.MarketFile(NAMES, oj.Market([3800, 50], 0.03), oj.GBM([0.25, 0.3]), TODAY)
    rows = BOND | {"Notional": ""}, SOLD | {"Product": "Put", "Underlying": "ALDER"} | LONE | {"Qty": ""}
    score = (np.log(2600 / 3800) - 0.03) / 0.25 + 0.125
    expected = np.exp(-0.03) * (1080 - 1000 * norm.cdf(score)) + 950 * norm.cdf(score - 0.25)
    for options in ({}, {"ignore_columns": "Leg"}):
        with warnings.catch_warnings(action="error"):
            assert oj.price_book(frame(*rows), market, **options)["value"].sum() == pytest.approx(expected, rel=1e-8)
