"""Synthetic books as desks type them: a row is read as it is written, or fails and names the column."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

from odhaq_jax.files.books.reader import read_book

NAMES = ["ALDER", "BIRCH", "CEDAR"]
TODAY = datetime.date(2026, 1, 15)
PUT = {"Trade ID": "T1", "Product": "Put", "Underlying": "ALDER", "Strike": "95", "Tenor": "1Y", "Qty": "1000"}
WORST = {"Product": "Worst-of Put", "Underlying": "ALDER;BIRCH"}
PLAIN = ["payoff", "assets", "weights", "strike", "maturity", "quantity"]
LONG, SHORT = "put,ALDER,,95,1,1000", "put,ALDER,,95,1,-1000"
ON_PERFORMANCE = f"put on min,ALDER;BIRCH,0.01;{1 / 95},1,1,1000"

pytestmark = pytest.mark.filterwarnings("ignore:.*not used")


def read(*changes, date=TODAY, **options):
    """A row for each change to a plain put. None takes a column out."""
    rows = [PUT | {"Trade ID": f"T{row}"} | change for row, change in enumerate(changes)]
    rows = [{name: cell for name, cell in row.items() if cell is not None} for row in rows]
    return read_book(pd.DataFrame(rows), NAMES, date, **options)


def trades(book):
    assert book.problems == {}
    return list(zip(book.terms, book.strikes, book.maturities, book.quantities, strict=True))


def plain(*rows):
    return trades(read_book(pd.DataFrame([row.split(",") for row in rows], columns=PLAIN), NAMES, TODAY))


@pytest.mark.parametrize(
    ("change", "same"),
    [
        ({"Side": "Sell"}, SHORT),
        ({"Side": "Sell", "Qty": "-1000"}, SHORT),
        ({"B/S": "B"}, LONG),
        ({"Direction": "-1"}, SHORT),
        ({"Long/Short": "", "Qty": "-1000"}, SHORT),
        ({"Sign": "-"}, SHORT),
        ({"BuySellIndicator": "S"}, SHORT),
        (WORST | {"Strike": "1", "Init. Fixing Price": "100;95"}, ON_PERFORMANCE),
        ({"Position": "Short"}, SHORT),
        ({"Action": "Sell to open"}, SHORT),
        ({"Product": "Short Put"}, SHORT),
        ({"Product": "EUROPEAN_PUT", "Style": "E"}, LONG),
        ({"Product": "Vanilla option", "Put/Call": "P"}, LONG),
        ({"Product": "Option", "Side": "put"}, LONG),
        ({"Product": "Worst-of", "Type": "Put", "Underlying": "ALDER;BIRCH"}, "put on min,ALDER;BIRCH,,95,1,1000"),
        ({"Product": None, "Payoff": "Digital", "Option type": "Put"}, "digital put,ALDER,,95,1,1000"),
        ({"Product": None, "Payoff": "Put", "Type": "Exchange"}, LONG),
        ({"Underlying": "ALDER US Equity"}, LONG),
        ({"Underlying": "alder ln"}, LONG),
        *[({"Underlying": name}, LONG) for name in ("ALDER.", "\uff21\uff2c\uff24\uff25\uff32")],
        (WORST | {"Underlying": "ALDER US Equity BIRCH Index"}, "put on min,ALDER;BIRCH,,95,1,1000"),
        ({"Multiplier": "100"}, "put,ALDER,,95,1,100000"),
        ({"Contract Size": ""}, LONG),
        ({"Qty": None, "Lots": "10", "Lot size": "100", "Buy/Sell": "S"}, SHORT),
        *[({"Qty": None, name: "1"}, LONG) for name in ("Qty (000s)", "Qty ('000)", "Qty in thousands", "Qty x1,000")],
        ({"Qty": None, "Position (mm)": "0.001"}, LONG),
        ({"Qty": None, "Quantity (contracts)": "1000", "Strike": None, "Strike (USD)": "95"}, LONG),
        *[({"Tenor": None, name: "12"}, LONG) for name in ("Tenor (mths)", "Tenor_M", "TenorMonths", "Term [mo]")],
        ({"Trade Date": "2025-04-15"}, "put,ALDER,,95,2026-04-15,1000"),
        ({"Trade Date": "2025-12-01", "Start Date": "2025-08-31", "Tenor": "6M"}, "put,ALDER,,95,2026-02-28,1000"),
        ({"Trade Date": "2026-01-15", "Tenor": "3M"}, "put,ALDER,,95,2026-04-15,1000"),
        ({"Start Date": "2026-01-15", "Tenor": "1Y6M"}, "put,ALDER,,95,2027-07-15,1000"),
        ({"Start Date": "2026-01-15", "Tenor": None, "Tenor (mths)": "1"}, "put,ALDER,,95,2026-02-15,1000"),
        ({"Start Date": "2026-01-15", "Tenor": None, "Maturity": "0.25"}, "put,ALDER,,95,0.25,1000"),
        ({"Start Date": "2025-12-31", "Tenor": "2M 10D"}, "put,ALDER,,95,2026-03-10,1000"),
        ({"Start Date": "2025-07-01", "Tenor": "1095D"}, "put,ALDER,,95,2028-06-30,1000"),
        ({"Tenor": "1Y6M"}, "put,ALDER,,95,1.5,1000"),
        ({"Initial valuation date": "2025-12-19", "Tenor": "3M"}, "put,ALDER,,95,2026-03-19,1000"),
        ({"Valuation date": "2026-01-15", "Settlement date": "20/01/2027", "Premium payment date": "2026-06-01"}, LONG),
        ({"Max loss": "1200", "Call premium": "4.2", "Guarantee": "Elm Bank", "Worst-of": "No", "Active": "Y"}, LONG),
        ({"Trade ID": None, "Bid": "3.1", "Ask": "3.3", "Frequency": "Daily", "Weight in portfolio": "3%"}, LONG),
        ({"Issuer Call": "No", "Buffer": "0%", "Redemption price": "100", "Final valuation date": "2027-01-12"}, LONG),
        ({"Trader": "desk 2", "Market value": "8123.5", "% of NAV": "1.2%", "Margin call threshold": "5000"}, LONG),
        ({"Issuer": "Elm Bank", "Interest rate": "3%", "Call price": "4.2", "Last review date": "2026-01-02"}, LONG),
        ({"Trade Date": "2025-04-15", "Expiry": "2026-04-16"}, "put,ALDER,,95,2026-04-16,1000"),
        ({"Trade Date": "2025-04-15", "Expiry": "2027-01-15"}, LONG),
        ({"Trade Date": "2025-04-15", "Tenor": None, "Time to maturity": "1Y"}, LONG),
        ({"Product": "Worst-of Put", "Underlying 2": "BIRCH", "Underlying 3": ""}, "put on min,ALDER;BIRCH,,95,1,1000"),
        (
            {"Product": "Basket put", "Underlying": None, "Asset2": "CEDAR", "Asset1": "BIRCH"}
            | {"Weight 1 (%)": "60", "Weight 2 (%)": "40"},
            "basket put,BIRCH;CEDAR,0.6;0.4,95,1,1000",
        ),
        (WORST | {"Strike": "1.00", "Initial fixing": "100;95"}, ON_PERFORMANCE),
        (WORST | {"Strike": "100%", "Initial level 1": "100", "Initial level 2": "95"}, ON_PERFORMANCE),
        (WORST | {"Strike": None, "Strike (pct)": "100", "Fixings": "100;95"}, ON_PERFORMANCE),
        (WORST | {"Strike": "1", "Weights": f"0.01;{1 / 95}", "Initial fixing": "100;95"}, ON_PERFORMANCE),
        (
            WORST | {"Product": "Basket put", "Strike": "1", "Initial fixing": "100;50"},
            "basket put,ALDER;BIRCH,0.005;0.01,1,1,1000",
        ),
        ({"Initial fixing": "100"}, LONG),
        ({"Fixing": "Close", "Expiry month": "Jan"}, LONG),
        ({"Notional": "95,000.00", "Currency": "EUR", "Premium ccy": "USD"}, LONG),
        ({"Barrier": "", "KO": "No", "Cap": "n/a", "Floor": "0", "Participation (%)": "100", "Asian": False}, LONG),
        ({"Market cap": "5e9", "Avg price": "4.2", "Region": "American", "Strategy": "Short", "Status": "Live"}, LONG),
    ],
)
def test_a_row_is_read_as_it_is_written(change, same):
    assert trades(read(change)) == plain(same)


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("Barrier", "60"),
        ("KnockIn", "Down-and-in"),
        ("KO level (%)", "120"),
        ("Cap", "110"),
        ("Floor", "85"),
        ("Strike 2", "85"),
        ("Averaging", "Monthly"),
        ("Style", "Bermudan"),
        ("Exercise", "B"),
        ("Exercise", "Canary"),
        ("Autocall trigger", "100%"),
        ("Participation", "150"),
        ("Participation", "0"),
        ("Quanto", "Y"),
        ("Notional", "5000000"),
        ("Side", "Pay"),
        ("C/P", "-1"),
        ("Multiplier", "0"),
        ("Strike date", "2026-06-15"),
        ("Initial fixing", "2500"),
        ("Initial fixing", "100;95"),
        ("Features", "KI 60%"),
        ("Client view", "Sell"),
        ("Kind", "Digital"),
        ("Status", "Cancelled"),
        ("Issuer Call", "Yes"),
        ("Call Threshold", "93.25%"),
        ("First call date", "2026-07-15"),
        ("Downside Threshold", "65%"),
        ("Downside multiplier", "1.25"),
        ("Buffer", "20%"),
        ("Airbag", "Y"),
        ("Bonus level", "110%"),
        ("Memory", "Yes"),
        ("Step-down", "5%"),
        ("Contingent interest rate", "8%"),
        ("Minimum payment at maturity", "900"),
        ("Capital guarantee", "90%"),
        ("Decrement", "5%"),
        ("Final valuation date", "2026-10-15"),
        ("Features", "Issuer callable"),
        ("ISSUERCALL", "Y"),
        ("DOWNSIDETHRESHOLD", "65%"),
        ("couponrate", "5%"),
        ("Call premium", "8%"),
        ("Max loss (%)", "20"),
        ("Extendible", "Yes"),
        ("Dividend protection", "Yes"),
        ("Share adjustment factor", "2"),
        ("Strike high", "120"),
        ("weights.ALDER", "0.5"),
        ("Initial level ALDER", "80"),
        ("Worst-of", "Yes"),
        ("Basket type", "Least performing"),
        ("Status", "Redeemed"),
        ("Payment date", "2028-01-15"),
        ("Valuation dates", "2026-07-15;2027-01-15"),
        ("Final fixing", "2026-01-02"),
    ],
)
def test_a_term_that_is_not_priced_fails_its_row_until_it_is_ignored(column, cell):
    book = read({column: cell}, {column: ""})
    assert list(book.problems) == [0] and column in book.problems[0] and book.terms[0] is None
    with warnings.catch_warnings(action="error"):
        assert trades(read({column: cell}, ignore_columns=[column.upper()])) == plain(LONG)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"Side": "Buy", "Qty": "-5"}, "long, but the quantity is negative"),
        ({"Product": "Short Put", "Side": "Buy"}, "Product 'Short Put' and Side 'Buy' disagree"),
        ({"Put/Call": "C"}, "both put and call"),
        ({"Product": "Bermudan Put"}, "Bermudan needs its dates"),
        ({"Product": "Down-and-in put"}, "a barrier"),
        ({"Product": "-Put"}, "unknown payoff"),
        (WORST | {"Strike": None, "Strike %": "1", "Fixings": "100;95"}, "a percentage or a fraction"),
        ({"Product": "Digital"}, "a call or a put"),
        ({"Product": "Call on call"}, "unknown payoff"),
        ({"Product": "Shrt putt"}, "Did you mean 'short put'?"),
        ({"Qty": None, "Nominal": "1000000"}, "Nominal '1000000' is a notional"),
        ({"Qty": None, "Qty (M)": "1"}, "the unit of 'Qty (M)'"),
        ({"Qty": None, "Position (EUR)": "1"}, "the unit of 'Position (EUR)'"),
        ({"Qty": None, "Shares": "1000", "Multiplier": "100"}, "in shares"),
        ({"Strike": None, "Strike (pct)": "100"}, "percentage"),
        ({"Strike": None, "Strike in %": "100"}, "percentage"),
        ({"Strike": None, "Strike (bp)": "100"}, "the unit of 'Strike (bp)'"),
        ({"Strike": "95%", "Initial fixing": "100"}, "on one share or on a notional"),
        (WORST | {"Initial fixing": "100;95"}, "a level or on performance"),
        (WORST | {"Leg B": "CEDAR"}, "Leg B 'CEDAR' may be one of the trade's assets"),
        (WORST | {"Underlying": "ALDER", "Underlying 2": "", "Weight 1": "", "Weight 2": "2"}, "Underlying 2 is empty"),
        ({"Tenor": None, "Tenor (business days)": "20"}, "unclear unit"),
        ({"Tenor": None, "Tenor (qtrs)": "4"}, "unclear unit"),
        ({"Trade Date": "2024-04-15"}, "ends before the valuation date"),
        ({"Tenor": "6M1Y"}, "is not a date, a tenor"),
        *[(WORST | {"Strike": cell, "Fixings": "100;95"}, "could be a move") for cell in ("-10%", "+10%", "(5%)")],
        ({"Strike": "0%", "Fixings": "50"}, "Strike '0%' could be a move"),
        ({"Strike": "100%", "Fixings": "100%"}, "Fixings '100%' is a percentage"),
        ({"Strike": "100", "Fixings": "50", "Qty": None, "Notional": "1000"}, "a price or a percentage"),
        ({"Underlying": "XX1", "Name": "BIRCH"}, "--columns assets='Name'"),
        ({"Initial valuation date": "2026-07-15"}, "forward start"),
        ({"Strike": "-0.1", "Fixings": "100"}, "Strike '-0.1' could be a move"),
        ({"Trade Date": "spring"}, "Trade Date 'spring' is not a date"),
        ({"Start Date": "2025-04-15", "Tenor": None, "Maturity": "1"}, "could count from its Start Date"),
    ],
)
def test_a_row_that_could_mean_two_things_fails(change, reason):
    assert reason in read(change).problems[0]


@pytest.mark.parametrize("payoff", ["Call Spread", "put-spread", "Straddle", "Forward", "Short collar", "Asain put"])
def test_no_other_trade_is_suggested(payoff):
    reason = read({"Product": payoff, "Underlying": "ALDER;BIRCH"}).problems[0]
    assert "unknown payoff" in reason and "Did you mean" not in reason


def test_currencies_must_be_one():
    assert trades(read({"Ccy": "eur"}, {"Ccy": "€"}, {"Ccy": ""})) == plain(LONG, LONG, LONG)
    problems = read({"Ccy": "EUR"}, {"Ccy": "JPY"}).problems
    assert len(problems) == 2 and "Ccy 'JPY' is one of several currencies (EUR, JPY)" in problems[1]


def test_a_seasoned_tenor_needs_a_valuation_date():
    assert "date = " in read({"Trade Date": "2025-04-15"}, date=None).problems[0]


def test_what_is_assumed_is_said():
    with pytest.warns(UserWarning, match="Tenor 6, 12, 18 is read as years.*--time-unit"):
        assert read({"Tenor": "6"}, {"Tenor": "12"}, {"Tenor": "18"}).maturities.tolist() == [6, 12, 18]
    with pytest.warns(UserWarning, match="Maturity counts from the valuation date"):
        assert trades(read({"Tenor": None, "Maturity": "1", "Trade Date": "2025-04-15"})) == plain(LONG)
    with pytest.warns(UserWarning, match="column 7 has no name.*'check'"):
        read({"": "check"})
    with warnings.catch_warnings(action="error"):
        assert read({"Tenor": "1"}, {"Tenor": "5"}, {"Tenor": "10"}).maturities.tolist() == [1, 5, 10]
        assert trades(read({"": "Sell"}, ignore_columns="column 7")) == plain(LONG)


def test_only_a_column_of_the_book_can_be_ignored():
    assert trades(read({"Cap": "1", "Side": "Sell"}, ignore_columns="cap, side")) == plain(LONG)
    with pytest.raises(ValueError, match=r"no column 'Barier' to ignore\. Did you mean 'Barrier'"):
        read({"Barrier": "60"}, ignore_columns=["Barier"])


def test_each_leg_of_a_note_may_repeat_its_final_valuation_date():
    note = {"Trade ID": "N", "Final valuation date": "2027-01-12"}
    assert read(note, note | {"Tenor": "6M"}).problems == {}
    assert list(read(note, note | {"Tenor": "6M", "Trade ID": "M"}).problems) == [1]


def test_strict_stops_at_any_column_that_is_not_used():
    with pytest.raises(ValueError, match=r"not used: 'Trader'; column 8 has no name.*--ignore-columns"):
        read({"Trader": "Ann", "": "check"}, strict=True)
    assert trades(read({"Trader": "Ann", "Autocall": "No"}, strict=True, ignore_columns="Trader")) == plain(LONG)


def test_rows_under_a_second_header_are_not_read_by_the_first():
    book = read({}, {name: name for name in PUT} | {"Strike": "Qty", "Qty": "Strike"}, {"Strike": "10", "Qty": "95"})
    assert sorted(book.problems) == [1, 2] and "other columns starts on line 3" in book.problems[2]


def test_totals_are_not_trades_but_a_stray_quantity_is_reported():
    def total(quantity, **cells):
        return dict.fromkeys(PUT, "") | {"Qty": quantity} | cells

    rows = [{}, total("1000", Underlying="ALDER Total"), {}, {"Side": "Sell"}, total("0"), total("3000")]
    book = read(*rows)
    assert trades(book) == plain(LONG, LONG, SHORT) and book.lines.tolist() == [2, 4, 5]
    assert list(read({}, total("700")).problems) == [1]


@pytest.mark.parametrize(
    ("duration", "years"),
    [
        (np.timedelta64(73, "D"), 0.2),
        (np.timedelta64(73 * 86400 * 10**9, "ns"), 0.2),
        (np.timedelta64(6, "M"), 0.5),
        (pd.Timedelta(hours=12), 0.5 / 365),
        (datetime.timedelta(weeks=1), 7 / 365),
    ],
)
def test_a_duration_is_not_that_many_years(duration, years):
    frame = pd.DataFrame([PUT, PUT]).assign(Tenor=pd.Series([duration, "1Y"], dtype=object))
    assert read_book(frame, NAMES, TODAY).maturities.tolist() == pytest.approx([years, 1])


def test_a_column_of_durations_may_have_gaps():
    frame = pd.DataFrame(PUT | {"Trade ID": list("abc"), "Tenor": pd.to_timedelta([73, None, -1], unit="D")})
    book = read_book(frame, NAMES, TODAY)
    assert book.maturities[0] == pytest.approx(0.2) and sorted(book.problems) == [1, 2]
