"""Synthetic term sheets: each row is the contract that one would write in Python, or fails with its reason."""

import datetime
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj
from odhaq_jax.files.books import term_sheets
from odhaq_jax.files.books.reader import read_book

NAMES, TODAY = ["ALDER", "BIRCH"], datetime.date(2026, 1, 15)
NOTE = {
    "Trade ID": "N1",
    "Product": "Worst-of autocall",
    "Underlyings": "BIRCH;ALDER",
    "Initial fixing": "50;80",
    "Strike date": "2026-01-15",
    "Notional": "1000",
    "Maturity": "1Y",
    "Frequency": "Quarterly",
    "Calendar": "NYSE",
    "Autocall trigger": "100%",
    "Coupon": "8% p.a.",
    "Coupon barrier": "70%",
    "Knock-in": "60%",
    "Knock-in observation": "At maturity",
}
PUT = {
    "Product": "Put",
    "Underlying": "ALDER",
    "Strike": "95",
    "Tenor": "1Y",
    "Qty": "1000",
    "Start date": "2026-01-15",
}
QUARTERS = "2026-04-15;2026-07-15;2026-10-15;2027-01-15"
A_WEEK_LATER = "2026-04-22;2026-07-22;2026-10-22;2027-01-25"  # Five days of the NYSE, which shuts on 18 January 2027.
NO_BARRIER = {"Knock-in": None, "Knock-in observation": None}
SEASONED = {"Strike date": "2025-07-01", "Maturity": "2026-07-01", "Called": "No"}

pytestmark = pytest.mark.filterwarnings("error")


def years(days):
    return (np.array(days.split(";"), "datetime64[D]") - np.datetime64(TODAY)).astype(float) / 365


def worst(maturity=1.0, strike=1.0, kind=oj.PutOnMin):
    return kind(strike, maturity, [0, 1], [1 / 80, 1 / 50])


def note(days=QUARTERS, loss=None, paid=None, **terms):
    times, payments = years(days), years(paid or days)
    loss = oj.KnockIn(worst(times[-1]), 0.6) if loss is None else loss
    terms = {"trigger": 1.0, "coupon": 0.02, "coupon_barrier": 0.7, "redemption": 1.0} | terms
    terms |= {name: np.broadcast_to(terms[name], times.shape) for name in terms.keys() - {"memory", "owed"}}
    return oj.Autocall(oj.Cash(1, times[-1]) - loss, times, payments=payments, settlement=payments[-1], **terms)


def read(*rows, date=TODAY, **options):
    frame = pd.DataFrame([{name: cell for name, cell in row.items() if cell is not None} for row in rows])
    return read_book(frame, NAMES, date, **options)


def assert_holds(book, expected, trade=0):
    assert trade not in book.problems, book.problems
    (found, form), (wanted, same) = map(jax.tree.flatten, (book.quantities[trade] * book.claim(trade), expected))
    assert form == same
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-12)


INF, WEEKDAYS = np.inf, np.flatnonzero(np.is_busday(np.datetime64(TODAY) + np.arange(366)))[1:] / 365


@pytest.mark.parametrize(
    ("change", "contract"),
    [
        ({}, note()),
        ({"Product": "Phoenix Autocallable Note", "Basket type": "Worst of"}, note()),
        ({"Product": "WO Auto-Call", "Strike date": None}, note()),
        ({"Product": "Best-of autocall"}, note(loss=oj.KnockIn(worst(kind=oj.PutOnMax), 0.6))),
        ({"Product": "Basket autocall"}, note(loss=oj.KnockIn(oj.BasketPut(1, 1, [1 / 160, 1 / 100], [0, 1]), 0.6))),
        ({"Frequency": None, "Maturity": None, "Observation dates": QUARTERS}, note()),
        ({"Observation dates": "15 Apr 2026, 15 Jul 2026, 15 Oct 2026, 15 Jan 2027"}, note()),
        ({"Frequency": None, "Observation dates": "3M;6M;9M;1Y"}, note()),
        (
            {"Frequency": None, "Autocall dates": QUARTERS[:-11], "Final valuation date": "2027-01-15"},
            note(trigger=[1, 1, 1, INF]),
        ),
        ({"Frequency": "3M", "Maturity": None, "Final valuation date": "2027-01-15"}, note()),
        ({"Strike date": "2026-01-12", "First observation date": "2026-04-15", "Maturity": "2027-01-15"}, note()),
        ({"Payment lag": "T+5"}, note(paid=A_WEEK_LATER)),
        ({"Settlement lag (business days)": 5, "Maturity": "2027-01-25"}, note(paid=A_WEEK_LATER)),
        ({"Coupon payment dates": A_WEEK_LATER}, note(paid=A_WEEK_LATER)),
        ({"Payment lag": "5", "Payment calendar": "TARGET"}, note(paid=A_WEEK_LATER[:-2] + "22")),
        ({"Step-down": "5%"}, note(trigger=[1, 0.95, 0.9, 0.85])),
        ({"Step down (%)": "2.5", "Min trigger": "96%", "Lock-out": "1 period"}, note(trigger=[INF, 1, 0.975, 0.96])),
        ({"Autocall trigger": "100%,95%,90%,85%"}, note(trigger=[1, 0.95, 0.9, 0.85])),
        ({"Autocall trigger": [1, 0.95], "Non-call": "9M"}, note(trigger=[INF, INF, 1, 0.95])),
        ({"Lock-out (months)": 6}, note(trigger=[INF, 1, 1, 1])),
        ({"Lock-out periods": 2, "First call date": "2026-10-15"}, note(trigger=[INF, INF, 1, 1])),
        ({"Autocall frequency": "Semi-annual"}, note(trigger=[INF, 1, INF, 1])),
        ({"Autocall trigger": None, "KO level (% of initial)": "100", "Autocallable": "Yes"}, note()),
        *[({"Coupon": cell}, note()) for cell in ("2% per period", "2,00 % per quarter", "8.00% per annum")],
        ({"Coupon": None, "Coupon (% p.a.)": 8}, note()),
        ({"Coupon": None, "Annual coupon": 0.08}, note()),
        ({"Coupon": "2%", "Coupon basis": "Per period"}, note()),
        ({"Coupon": None, "Coupon per period": "1%;2%;3%;4%"}, note(coupon=[0.01, 0.02, 0.03, 0.04])),
        ({"Day count": "Act/360"}, note(coupon=0.08 * np.array([90, 91, 92, 92]) / 360)),
        ({"Day count": "30/360 (unadjusted)"}, note()),
        *[({"Memory": cell}, note(memory=True)) for cell in ("Yes", True, 1)],
        *[({"Memory": cell}, note()) for cell in ("No", "Not Applicable")],
        ({"Product": "WoF Auto-Callable Yield Note", "Mem": "Applicable"}, note(memory=True)),
        ({"Autocall trigger": None, "Autocall Level (% of Initial Level)": "100"}, note()),
        ({"Autocall trigger": "100% of the Initial Level", "NC": "6M"}, note(trigger=[INF, 1, 1, 1])),
        ({"Coupon": "8% per annum, payable quarterly", "Coupon payment frequency": "Qtrly"}, note()),
        ({"Coupon": None, "Contingent Interest Rate": "8% p.a."}, note()),
        ({"Coupon barrier": None, "Interest Barrier": "70%"}, note()),
        ({"Knock-in observation": "Final Observation Date"}, note()),
        ({"Maturity": None, "Redemption date": "2027-01-25", "Payment lag": 5}, note(paid=A_WEEK_LATER)),
        ({"Product": "Worst-of Phoenix with memory"}, note(memory=True)),
        ({"Coupon barrier": "0%"}, note(coupon_barrier=0)),
        ({"Coupon barrier": None, "Coupon type": "Guaranteed"}, note(coupon_barrier=0)),
        (
            {"Product": "Worst-of Athena", "Coupon barrier": None},
            note(coupon=0, coupon_barrier=0, redemption=[1.02, 1.04, 1.06, 1.08]),
        ),
        (
            {"Product": "Worst-of barrier reverse convertible", "Autocall trigger": None, "Coupon barrier": None},
            note(trigger=INF, coupon_barrier=0),
        ),
        (NO_BARRIER | {"Strike": "80%"}, note(loss=1.25 * worst(strike=0.8))),
        (NO_BARRIER | {"Capital protection": "100%"}, note(loss=0 * worst())),
        (NO_BARRIER | {"Downside threshold": "60%", "Barrier type": "European"}, note()),
        ({"Knock-in observation": "Continuous"}, note(loss=oj.Barrier(worst(), down=0.6, knock="in"))),
        *[
            (
                {"Knock-in observation": cell, "Calendar": "Weekdays"},
                note(loss=oj.Barrier(worst(), down=0.6, knock="in", times=WEEKDAYS)),
            )
            for cell in ("Daily", "American, daily close", "Continuous on close")
        ],
        (
            {"Knock-in observation": "On observation dates"},
            note(loss=oj.Barrier(worst(), down=0.6, knock="in", times=years(QUARTERS))),
        ),
        (SEASONED | {"Memory": "Y", "Missed coupons": 2}, note("2026-04-01;2026-07-01", memory=True, owed=0.04)),
        (SEASONED | {"Memory": "Y", "Coupons owed": "0"}, note("2026-04-01;2026-07-01", memory=True)),
        (
            SEASONED | {"Payment lag": 10, "Coupon due": "2%"},
            note("2026-04-01;2026-07-01", paid="2026-04-16;2026-07-16") + oj.Cash(0.02, 1 / 365),
        ),
        (
            SEASONED | {"Knock-in observation": "American", "Knocked in": "Yes"},
            note("2026-04-01;2026-07-01", oj.Barrier(worst(167 / 365), down=0.6, knock="in", touched=True)),
        ),
    ],
)
def test_a_note_is_one_row(change, contract):
    assert_holds(read(NOTE | change), 1000 * contract)


def test_a_note_on_one_asset_may_state_its_levels_as_prices():
    prices = {"Strike": "80", "Autocall trigger": "80", "Coupon barrier": "56", "Knock-in": "48"}
    book = read(NOTE | {"Product": "Short autocall", "Underlyings": "ALDER", "Initial fixing": "80"} | prices)
    terms = {"trigger": 80, "coupon": 1.6, "coupon_barrier": 56, "redemption": 80}
    in_prices = note(**terms).replace(at_maturity=oj.Cash(80, 1) - oj.KnockIn(oj.BasketPut(80, 1, [1], [0]), 48))
    assert_holds(book, -12.5 * in_prices)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"Product": "Autocall"}, "does not say how its assets are combined"),
        ({"Product": "Worst-of lookback autocall"}, "a strike or a level that is set later|early redemption"),
        ({"Product": "Worst-of autocall Serie B"}, "unknown payoff 'Worst-of autocall Serie B'"),
        ({"Product": None, "Type": ""}, "the payoff is missing"),
        ({"Product": "Issuer callable note"}, "unknown payoff|early redemption"),
        ({"Product": "Worst-of put", "Strike": "100%"}, "early redemption.* unless the payoff names a note"),
        ({"Basket type": "Rainbow"}, "Basket type 'Rainbow' is not Worst-of"),
        ({"Basket type": "Best-of"}, "unknown payoff|disagree"),
        ({"Initial fixing": None}, "no initial fixings"),
        ({"Style": "American"}, "a note has no American exercise"),
        ({"Frequency": None}, "the note has no dates"),
        ({"Frequency": "Often"}, "Frequency 'Often' is not Daily"),
        ({"Maturity": None}, "the maturity is missing"),
        ({"Maturity": "2027-01-22"}, "ends on 2027-01-15, and not on 2027-01-22"),
        ({"Maturity": "2027-01-22", "Final valuation date": "2027-01-15"}, "Payment lag"),
        ({"Maturity": "2027-01-15", "Strike date": None}, "needs the day from which it runs"),
        ({"Strike date": "soon"}, "Strike date 'soon' is not a date"),
        ({"Strike date": "2026-03-02"}, "a forward start"),
        ({"Frequency": "Monthly", "Observation dates": QUARTERS}, "Frequency 'Monthly' disagrees"),
        ({"Observation dates": QUARTERS[:-11]}, "ends long before the maturity"),
        ({"Observation dates": QUARTERS, "Maturity": "6M"}, "ends after the maturity"),
        ({"Frequency": None, "Observation dates": "2026-07-15;2026-04-15"}, "increasing order"),
        ({"Frequency": None, "Observation dates": "2026-04-18;2026-04-19;2027-01-15"}, "on one business day"),
        ({"Autocall dates": "2026-06-01;2027-01-15"}, "2026-06-01, which is not one of the coupon's observations"),
        ({"Calendar": "NYSX"}, "unknown calendar 'NYSX'. Did you mean"),
        ({"Calendar": "TARGET", "Strike date": "1998-01-15", "Maturity": "30Y"}, "known only from 1999"),
        ({"Business day convention": "Nearest"}, "is not Following"),
        *[({"Payment lag": cell}, "business days up to 30") for cell in ("5 calendar days", "-1", "31", "2.5")],
        ({"Payment dates": A_WEEK_LATER[11:]}, "has 3 dates for 4 observations"),
        ({"Autocall trigger": None}, "has no trigger"),
        ({"Autocall trigger": "100"}, "other units than the strike"),
        ({"Autocall trigger": "100%;95%"}, "has 2 levels for 4 dates"),
        ({"Autocall trigger": "100% falling by 5%"}, "is not a level or a list of levels"),
        ({"Product": "Worst-of step-down autocall"}, "is one level, but the note steps down"),
        ({"Step-down": "5% a year"}, "is not one step for each observation"),
        ({"Step-down": "40%"}, "takes the trigger to zero"),
        ({"Lock-out": "2"}, "a time or a number of observations"),
        ({"Lock-out": "2Y"}, "leaves no date"),
        ({"Lock-out": "6M", "First call date": "2026-10-15"}, "disagrees"),
        ({"First call date": "2026-08-01"}, "is not one of the observation dates"),
        *[({"Coupon": cell}, "for a year or for a period") for cell in ("8%", "8% p.a. per period")],
        ({"Coupon": "8% quarterly"}, "is not a known way to state a coupon"),
        ({"Coupon": "8 p.a."}, "a percentage, a fraction or money"),
        ({"Coupon": None, "Coupon % p.a.": "0.08"}, "a percentage, a fraction or money"),
        *[({"Coupon": cell}, "another period") for cell in ("1% per month", "8% p.a., paid annually")],
        ({"Coupon": "8% p.a. (2% per quarter)"}, "must say only once"),
        ({"Payment frequency": "Annual"}, "disagrees with Frequency"),
        *[({"Autocall trigger": cell}, "an empty entry") for cell in ("-;-;-;100%", "100%;;;", "-, -, -, 100%")],
        ({"Coupon": None, "Coupon per period": ";;;8%"}, "an empty entry"),
        ({"Knock-in": "160%", "Knock-in observation": "Daily"}, "above the initial level"),
        *[({name: "5%"}, f"{name} '5%' is not priced on a note") for name in ("Step", "One Star")],
        ({"Quarterly Coupon": "2%"}, "not priced under that name. A note's columns include Coupon"),
        ({"Coupon": None}, "comes with no coupon"),
        ({"Day count": "Act/Act"}, "is not one of the day counts"),
        ({"Frequency": None, "Observation dates": "2026-04-01;2027-01-15"}, "not whole months"),
        ({"Coupon barrier": None}, "does not say when it is paid"),
        ({"Coupon barrier": None, "Memory": "Yes", "Product": "Worst-of reverse convertible"}, "no Coupon barrier"),
        ({"Coupon barrier": None, "Product": "Worst-of Phoenix"}, "no Coupon barrier"),
        ({"Coupon type": "Fixed"}, "said to be fixed"),
        ({"Memory": "Partly"}, "neither Yes nor No"),
        (NO_BARRIER, "what is lost at maturity"),
        ({"Knock-in observation": None}, "not when it is observed"),
        ({"Barrier type": "Down-and-out"}, "both in and out"),
        ({"Knock-in": "60%;130%", "Knock-in observation": "Daily"}, "a second barrier"),
        ({"Capital protection": "90%"}, "only if it is 100%"),
        *[({name: "150%"}, f"{name} '150%' .*not priced") for name in ("Participation", "Cap", "Airbag", "Rebate")],
        ({"Issuer call": "Yes"}, "early redemption, which is not priced"),
        ({"Frequency": "Daily", "Maturity": "10Y", "Coupon": "0.01% per period"}, "the limit is 2,000"),
        (SEASONED | {"Memory": "Yes"}, "Coupons owed, or pass --history"),
        (SEASONED | {"Memory": "Yes", "Coupons owed": "6%"}, "more than the note can have missed"),
        (SEASONED | {"Coupons owed": "2%"}, "more than the note can have missed"),
        (SEASONED | {"Knock-in observation": "Daily"}, "Barrier hit, or pass --history"),
        (SEASONED | {"Payment lag": 10}, "observed, but not yet paid"),
        (SEASONED | {"Called": "2026-01-02"}, "says that the note has ended"),
        (SEASONED | {"Knocked in": "Yes"}, "none has been watched yet"),
    ],
)
def test_a_note_that_is_not_understood_says_why(change, reason):
    book = read(NOTE | change)
    assert not book.structured and pd.Series(book.problems).str.contains(reason).all(), book.problems


put, call = oj.BasketPut(95, 1, [1], [0]), oj.BasketCall(95, 1, [1], [0])
DOWN_AND_OUT = {"Barrier": "60", "Barrier type": "Down-and-out", "Monitoring": "Continuous"}
OLD = {"Start date": "2025-10-15", "Tenor": "15M"}


@pytest.mark.parametrize(
    ("change", "contract"),
    [
        (DOWN_AND_OUT, oj.Barrier(put, down=60, knock="out")),
        (DOWN_AND_OUT | {"Rebate": "3", "Gearing": 2}, 2 * oj.Barrier(put, down=60, knock="out", rebate=1.5)),
        (DOWN_AND_OUT | {"Cap": "10"}, oj.Barrier(oj.Capped(put, 10), down=60, knock="out")),
        (DOWN_AND_OUT | OLD | {"Barrier hit": "Yes"}, oj.Barrier(put, down=60, knock="out", touched=True)),
        (DOWN_AND_OUT | {"Monitoring": "Any time until maturity"}, oj.Barrier(put, down=60, knock="out")),
        (
            DOWN_AND_OUT | {"Monitoring": "Daily", "Calendar": "Weekdays"},
            oj.Barrier(put, down=60, knock="out", times=WEEKDAYS),
        ),
        (
            DOWN_AND_OUT | OLD | {"Monitoring": "Quarterly", "Exchange": "Xetra", "Knocked out": "No"},
            oj.Barrier(put, down=60, knock="out", times=[0, *years(QUARTERS)]),
        ),
        (
            {"Product": "Up-and-in call", "Barrier": "120", "Barrier dates": QUARTERS},
            oj.Barrier(call, up=120, knock="in", times=years(QUARTERS)),
        ),
        ({"KO": "120%", "Initial fixing": "100", "Barrier style": "American"}, oj.Barrier(put, up=120, knock="out")),
        ({"Barrier": "60", "Barrier type": "European up-and-in"}, oj.Barrier(put, up=60, knock="in", times=[1])),
        ({"EKI": "60", "Rebate": "1"}, oj.Barrier(put, down=60, knock="in", times=[1], rebate=1)),
        (
            {"Lower barrier": "60", "Upper barrier": "130", "Barrier type": "Continuous KO"},
            oj.Barrier(put, down=60, up=130, knock="out"),
        ),
        ({"EKI": "60", "Calendar": "Whatever"}, oj.KnockIn(put, 60)),
        ({"Style": "Bermudan", "Exercise dates": QUARTERS}, oj.Bermudan(oj.Put(95, 1), years(QUARTERS))),
        (
            OLD | {"Product": "Bermudan put", "Exercise frequency": "Quarterly", "Calendar": "LSE"},
            oj.Bermudan(oj.Put(95, 1), [0, *years(QUARTERS)]),
        ),
        (OLD | {"Style": "B", "Exercise dates": "2025-12-15;2026-04-15"}, oj.Bermudan(oj.Put(95, 1), [90 / 365])),
    ],
)
def test_an_option_may_have_a_watched_barrier_or_dates_of_exercise(change, contract):
    assert_holds(read(PUT | change), 1000 * contract)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (DOWN_AND_OUT | {"Barrier type": "Down"}, "whether it knocks in or out"),
        (DOWN_AND_OUT | {"Barrier type": "Out"}, "from above or from below"),
        (DOWN_AND_OUT | {"Monitoring": "Discrete"}, "not when it is observed"),
        (DOWN_AND_OUT | {"Monitoring": "Daily", "Barrier dates": "2026-01-16;2027-01-15"}, "not a list of daily dates"),
        (DOWN_AND_OUT | {"Barrier start date": "2026-06-01"}, "a barrier of another kind"),
        (DOWN_AND_OUT | OLD, "has been watched before the valuation date"),
        (DOWN_AND_OUT | OLD | {"Barrier hit": "Maybe"}, "is not Yes, No or a date"),
        ({"Barrier": "60", "KO barrier": "130", "Initial fixing": "100", "Monitoring": "American"}, "a second barrier"),
        ({"Exercise dates": QUARTERS}, "unless the style is Bermudan"),
        ({"Style": "Bermudan", "Exercise dates": "2027-02-01"}, "after the maturity"),
        ({"Style": "Bermudan", "Exercise frequency": "5M"}, "does not lead from the start to the maturity"),
    ],
)
def test_an_option_with_dates_that_is_not_understood_says_why(change, reason):
    assert reason in read(PUT | change).problems[0]


@pytest.mark.parametrize(
    ("row", "remark"),
    [
        (NOTE | {"Calendar": None}, "counts every weekday as a business day"),
        (NOTE | SEASONED | {"Called": None}, "taken not to have been called"),
        (PUT | DOWN_AND_OUT | {"Start date": None}, "has no start, so it is watched from today"),
        (PUT | {"Calendar": "NYSE"}, "these columns are not used: 'Calendar'"),
    ],
)
def test_what_is_assumed_is_said(row, remark):
    with pytest.warns(UserWarning, match=remark):
        assert not read(row).problems


def test_too_many_notes_are_refused_before_any_is_read(monkeypatch):
    monkeypatch.setattr(term_sheets, "MAX_NOTES", 2)
    with pytest.raises(ValueError, match="has 3 notes, and the limit is 2"):
        read(*[NOTE | {"Frequency": "Often"}] * 3)


def test_a_cell_that_is_too_long_is_refused_unread():
    with pytest.raises(ValueError, match="line 2: Observation dates has 88,000 characters, and the limit is 60,000"):
        read(NOTE | {"Observation dates": f"{QUARTERS};" * 2000})


def test_notes_and_options_share_a_book():
    plain = {"Trade ID": "P1", "Product": "Put", "Underlyings": "ALDER", "Strike": "95", "Maturity": "1Y"}
    book = read(
        NOTE | {"Qty": "1"}, plain | {"Qty": "7"}, plain | {"Trade ID": "P2", "Qty": "7", "Coupon": "2%"}, strict=True
    )
    assert_holds(book, 1000 * note())
    assert_holds(book, 7 * put, trade=1)
    assert "Coupon '2%' states a coupon" in book.problems[2]
    assert "date = " in read(NOTE, date=None).problems[0]


JUNK = [
    "",
    "0",
    "-1",
    "1e309",
    "1e18",
    "9999-12-31",
    "0001-01-01",
    "1900-01-02",
    "999999Y",
    "0D",
    "%",
    ";",
    "x",
    "1;2",
    "Yes",
]
COLUMNS = [*NOTE, "Lock-out", "Step-down", "Payment lag", "Observation dates", "Autocall dates", "Day count", "Called"]
COLUMNS += ["Final valuation date", "First observation date", "Autocall frequency", "Coupons owed", "Redemption date"]


@pytest.mark.parametrize("column", COLUMNS)
def test_no_cell_stops_the_other_rows(column):
    rows = [NOTE | {"Knock-in observation": "Daily", "Trade ID": cell + "id", column: cell} for cell in JUNK]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert len(JUNK) not in read(*rows, NOTE, time_unit="years").problems


@given(st.integers(1, 60), st.sampled_from([1, 3, 6]), st.dates(datetime.date(2026, 1, 1), datetime.date(2029, 1, 1)))
def test_a_yearly_coupon_adds_up_over_any_schedule(count, months, today):
    terms = {"Strike date": today, "Frequency": f"{months}M", "Maturity": f"{count * months}M", "Payment lag": 3}
    claim = read(NOTE | terms, date=today).claim(0)
    days = np.datetime64(today) + np.rint(365 * np.append(claim.times, claim.payments)).astype(int)
    assert len(claim.times) == count and np.is_busday(days).all() and (claim.payments > claim.times).all()
    assert claim.coupon.sum() == pytest.approx(0.08 * count * months / 12)


def test_the_terms_are_printed_with_their_dates():
    market = oj.MarketFile(NAMES, oj.Market([80, 50]), oj.GBM([0.2, 0.3]), TODAY)
    rows = [NOTE | SEASONED | {"Lock-out": "6M", "Payment lag": 2, "Memory": "Yes", "Coupons owed": "2%"}, NOTE]
    rows[1] = NOTE | {"Trade ID": "N2", "Coupon": "8%"}
    assert oj.book_terms(pd.DataFrame(rows), market).splitlines()[:13] == [
        "N1 (line 2): 1,000 units of",
        "  a note on the worst of ALDER / 80, BIRCH / 50, with memory",
        "    observed    paid        coupon  at or above  called at or above  for",
        "    2025-10-01  2025-10-03  0.02    0.7          -                   -",
        "    2026-01-02  2026-01-06  0.02    0.7          1                   1",
        "    2026-04-01  2026-04-06  0.02    0.7          1                   1",
        "    2026-07-01  2026-07-06  0.02    0.7          1                   1",
        "    If it is not called, it pays on 2026-07-06:",
        "      +1 x cash of 1 on 2026-07-01",
        "      -1 x a put on the worst of ALDER / 80, BIRCH / 50, struck at 1, that expires on 2026-07-01",
        "        knocked in if it ends below 0.6",
        "  State: live, and owes 0.02 in missed coupons",
        "",
    ]
    assert "N2 (line 3) fails: Coupon '8%' does not say" in oj.book_terms(pd.DataFrame(rows), market)
