"""Times of day, morning and evening settlement, and files of several days or snapshots. All quotes are synthetic."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj

MARKET = {"spot": 100.0, "rate": 0.0, "dividend": 0.0}
PRICES = pd.DataFrame({"strike": [99, 100, 101], "type": "call", "price": [1.3, 0.7, 0.3]})


def days_of(quotes):
    return sorted({round(365 * float(quote.option.maturity), 6) for quote in quotes})


def stacked(column, values, **shared):
    """The same contracts for each value of a column, each time a little dearer."""
    sets = [PRICES.assign(price=PRICES.price + at / 100, **shared | {column: each}) for at, each in enumerate(values)]
    return pd.concat(sets, ignore_index=True)


@pytest.fixture(params=["frame", "csv"])
def read(request, tmp_path):
    def reader(frame, **keywords):
        frame.to_csv(tmp_path / "chain.csv", index=False)
        return oj.read_quotes(frame if request.param == "frame" else tmp_path / "chain.csv", **MARKET | keywords)

    return reader


@pytest.mark.parametrize(
    "columns",
    [
        {"quote_datetime": "2026-05-14 22:30:00", "expiration": "2026-05-15 08:00:00"},
        {"timestamp": "2026-05-14T22:30:00Z", "expiry": "2026-05-15T08:00:00.000Z"},
        {"time": "2026-05-14T18:30:00-04:00", "expiry": "2026-05-15T10:00:00+02:00"},
        {"as of": "2026-05-15T07:30:00+09:00", "expiry": "2026-05-15T08:00:00Z"},
        {"date": "2026-05-14T22:30:00Z", "expiry": "2026-05-14T23:00:00-09:00"},
        {"Quote Time": "5/14/2026 10:30 PM", "Expiration": "5/15/2026 8:00 AM"},
        {"date": "2026-05-14", "time": "22:30:00", "expiry": "2026-05-15", "expiry time": "08:00"},
        {"quote_date": "2026-05-14", "quote_time": "22:30", "expiry": "2026-05-15 08:00"},
        {"updated": 1778797800, "expiration": 1778832000},
        {"creation_timestamp": 1778797800000, "expiration_timestamp": 1778832000000},
        {"timestamp": 1778797800000000, "local_timestamp": 1778797800004000, "expiration": 1778832000000000},
        {"date": 46156 + 22.5 / 24, "expiry": 46157 + 8 / 24},
        {"date": pd.Timestamp("2026-05-14 22:30"), "expiry": pd.Timestamp("2026-05-15 08:00")},
        {"date": pd.Timestamp("2026-05-14 18:30", tz="America/New_York"), "expiry": pd.Timestamp("2026-05-15 08:00Z")},
        {"[QUOTE_UNIXTIME]": 1778797800, "[QUOTE_DATE]": "2026-05-14", "[EXPIRE_DATE]": "2026-05-15"}
        | {"[EXPIRE_UNIX]": 1778832000},
        {"quote_date": "2026-05-14", "expiry": "2026-05-15", "DTE": 9.5 / 24},
        {"quote_time": "2026-05-15 06:30", "expiry": "2026-05-15 16:00"},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_hours_count_where_the_file_gives_them(read, columns):
    quotes = read(PRICES.assign(**columns))
    assert days_of(quotes) == [round(9.5 / 24, 6)]
    assert "hours" in " ".join(quotes.notes)


@given(st.integers(0, 86_399), st.integers(1, 10**7), st.integers(-11, 12), st.integers(-11, 12))
def test_a_maturity_is_the_time_between_its_stamps(second, life, quote_zone, expiry_zone):
    now = datetime.datetime(2026, 5, 14, tzinfo=datetime.UTC) + datetime.timedelta(seconds=second)
    start, end = (
        (now + datetime.timedelta(seconds=after)).astimezone(datetime.timezone(datetime.timedelta(hours=zone)))
        for after, zone in ((0, quote_zone), (life, expiry_zone))
    )
    if datetime.time() not in (start.time(), end.time()):  # Midnight stands for a plain date.
        quotes = oj.read_quotes(PRICES.assign(date=start.isoformat(), expiry=end.isoformat()), **MARKET)
        assert quotes[0].option.maturity == pytest.approx(life / 86_400 / 365, rel=1e-9)


def test_a_workbook_keeps_its_times_of_day(tmp_path):
    pytest.importorskip("openpyxl")
    frame = PRICES.assign(date=pd.Timestamp("2026-05-14 22:30"), expiry=pd.Timestamp("2026-05-15 08:00"))
    frame.to_excel(tmp_path / "chain.xlsx", index=False)
    assert days_of(oj.read_quotes(tmp_path / "chain.xlsx", **MARKET)) == [round(9.5 / 24, 6)]


def test_titles_and_keywords_give_times_of_day(tmp_path):
    titles = "As of 2026-05-14 14:00\nExpiry: 2026-05-15 08:00\n"
    (tmp_path / "chain.csv").write_text(titles + PRICES.to_csv(index=False))
    assert days_of(oj.read_quotes(tmp_path / "chain.csv", **MARKET)) == [0.75]
    assert days_of(oj.read_quotes(tmp_path / "chain.csv", date="2026-05-14 20:00", **MARKET)) == [0.5]
    moments = {"date": datetime.datetime(2026, 5, 14, 14), "expiry": "2026-05-15 08:00"}
    assert days_of(oj.read_quotes(PRICES, **moments, **MARKET)) == [0.75]


@pytest.mark.parametrize(
    ("date", "expiry", "lacking"),
    [
        ("2026-05-14 22:30", "2026-05-16", "the expiries"),
        ("2026-05-14 22:30", "2026-05-16T00:00:00Z", "the expiries"),
        ("2026-05-14", "2026-05-16 08:00", "the quotes"),
    ],
)
def test_one_time_of_day_alone_leaves_whole_days_and_a_note(read, date, expiry, lacking):
    quotes = read(PRICES.assign(date=date, expiry=expiry))
    assert days_of(quotes) == [2]
    assert f"The time of day of {lacking} is not given" in quotes.notes[0]


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("root", ["SPX", "SPXW"]),
        ("symbol", ["NDX", "NDXP"]),
        ("option_root", ["RUT", "RUTW"]),
        ("Trading Class", ["SPX", "SPXW"]),
        ("settlement", ["AM", "PM"]),
        ("settlementType", ["A", "P"]),
        ("Settlement Style", ["Open", "Close"]),
        ("Session", ["AM", "PM"]),
        ("am_settlement", [1, 0]),
        ("pm_settled", [False, True]),
        ("expiry_time", ["09:30", "16:00"]),
        ("expiry", ["2026-01-16 09:30", "2026-01-16 16:00"]),
    ],
)
def test_morning_and_evening_are_different_expiries(read, column, values):
    quotes = read(stacked(column, values, date="2026-01-13", expiry="2026-01-16"))
    np.testing.assert_allclose([365 * quote.option.maturity for quote in quotes], [3 - 6.5 / 24] * 3 + [3] * 3)
    assert len(quotes.assets) == 1
    assert "morning" in " ".join(quotes.notes)


def test_the_root_of_a_symbol_tells_morning_from_evening(read):
    symbols = [f"{root}260116C{1000 * strike:08}" for root in ("SPX", "SPXW") for strike in PRICES.strike]
    frame = pd.DataFrame({"symbol": symbols, "ticker": "SPX", "price": [*PRICES.price] * 2})
    assert days_of(read(frame, date="2026-01-13")) == [round(3 - 6.5 / 24, 6), 3]


@pytest.mark.parametrize(
    "column", ["date", "trade_date", "TradDt", "Business Date", "TIMESTAMP", "DataDate", "eod", "Stichtag", "updated"]
)
def test_several_days_are_never_merged(read, column):
    frame = stacked(column, ["2026-03-02", "2026-03-03", "2026-03-04"], expiry="2026-09-18")
    with pytest.raises(ValueError, match=f"3 days, 2026-03-02 to 2026-03-04, in the column '{column}'"):
        read(frame)
    with pytest.raises(ValueError, match="3 days"):
        read(frame, date="2026-03-05")
    quotes = read(frame, date="2026-03-03")
    assert (quotes.lines, days_of(quotes)) == ((5, 6, 7), [199])


def test_days_to_expiry_that_differ_for_one_expiry_are_several_days(read):
    frame = stacked("DTE", [200, 199, 198], expiry="2026-09-18")
    with pytest.raises(ValueError, match="3 days, 2026-03-02 to 2026-03-04, in the column 'DTE'"):
        read(frame)
    assert read(frame, date="2026-03-03").lines == (5, 6, 7)


@pytest.mark.parametrize("days", [[30, 30], [31, 30]], ids=["a constant tenor", "one expiry"])
def test_several_days_without_expiries_are_never_merged(read, days):
    frame = stacked("Stichtag", ["2026-03-02", "2026-03-03"]).assign(days=np.repeat(days, 3))
    with pytest.raises(ValueError, match="2 days"):
        read(frame)
    assert read(frame, date="2026-03-03").lines == (5, 6, 7)


def test_expiries_under_an_unknown_name_are_not_several_days(read):
    frame = stacked("Stichtag", ["2026-04-01", "2026-05-01"]).assign(days=np.repeat([30, 60], 3))
    assert days_of(read(frame)) == [30, 60]


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("quote_datetime", ["2026-03-02 10:00", "2026-03-02 15:45"]),
        ("snapshot", ["2026-03-02T10:00:00Z", "2026-03-02T15:45:00Z"]),
        ("time", ["10:00:00", "15:45:00"]),
        ("ts", [1772445600, 1772466300]),
    ],
)
def test_several_snapshots_are_never_merged(read, column, values):
    frame = stacked(column, values, expiry="2026-09-18")
    with pytest.raises(ValueError, match=f"2 snapshots in the column '{column}'"):
        read(frame, date="2026-03-02")
    assert read(frame, date="2026-03-02 15:45").lines == (5, 6, 7)


def test_stamps_that_differ_within_one_download_are_one_snapshot(read):
    stamps = ["2026-03-02 10:00:01", "2026-03-02 10:00:02", "2026-03-02 10:00:04"]
    trades = ["2026-01-05 11:00", "2026-02-27 15:00", "2026-03-02 09:31"]
    quotes = read(PRICES.assign(timestamp=stamps, lastTradeDate=trades, expiry="2026-09-18"))
    assert (len(quotes), days_of(quotes)) == (3, [200])


@pytest.mark.parametrize(
    ("column", "values"), [("snapshot_id", [1, 2]), ("Time", [1000, 1545]), ("ms_of_day", [36_000_000, 56_700_000])]
)
def test_snapshots_that_no_date_can_choose_are_refused(read, column, values):
    with pytest.raises(ValueError, match=f"2 snapshots in the column '{column}'"):
        read(stacked(column, values, date="2026-03-02", expiry="2026-09-18"))


def test_a_few_repeated_contracts_get_a_note(read):
    frame = pd.concat([PRICES, PRICES[:1].assign(price=1.31)]).assign(date="2026-03-02", expiry="2026-09-18")
    assert "more than one price, as on lines 2 and 5" in read(frame).notes[0]
