"""Synthetic closes as vendors lay them out and stamp them. The right answers come from pandas."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = ["ELM", "OAK"]
DAYS = pd.bdate_range("2025-02-03", periods=120, name="Date")  # Clocks change in both hemispheres.
STEPS = np.random.default_rng(3).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], len(DAYS)) * 0.014
CLOSES = pd.DataFrame(np.exp(STEPS.cumsum(0)) * [48, 131], DAYS, NAMES).round(3)
# Each market has its own holidays, and one history is shorter.
ELM, OAK = CLOSES.ELM.drop(DAYS[[6, 40]]), CLOSES.OAK.drop(DAYS[[85, 110]])[5:]
OTHER = CLOSES * np.random.default_rng(4).uniform(0.98, 1.02, CLOSES.shape)
FIELDS = {"Open": OTHER, "High": OTHER + 3, "Close": CLOSES, "Volume": (OTHER * 1000).round()}


def assert_matches(found, closes=CLOSES, names=NAMES):
    closes = closes.dropna()
    assert (found.assets, found.days) == (tuple(names), len(closes))
    np.testing.assert_allclose(found.matrix, np.log(closes).diff().corr(), atol=1e-12)


@pytest.fixture(params=["frame", "csv", "xlsx", "parquet"])
def saved(request, tmp_path):
    """Stores a data frame in each format in turn."""

    def save(frame):
        path = tmp_path / f"closes.{request.param}"
        if request.param == "frame":
            return frame
        if request.param == "xlsx":
            pytest.importorskip("openpyxl")
            frame.set_axis(frame.index.tz_localize(None)).to_excel(path)
        elif request.param == "parquet":
            pytest.importorskip("pyarrow")
            frame.to_parquet(path)
        else:
            frame.to_csv(path)
        return path

    return save


def stamped(closes, zone, hours):
    return closes.set_axis((closes.index + pd.Timedelta(hours=hours)).tz_localize(zone))


def test_closes_at_local_midnight_are_paired_by_their_own_day(saved):
    joined = pd.concat([stamped(ELM, "America/New_York", 0), stamped(OAK, "Europe/Paris", 0)], axis=1, sort=True)
    assert_matches(found := oj.correlation_from_closes(saved(joined)), pd.concat([ELM, OAK], axis=1, sort=True))
    assert "stamps of OAK are in another time zone" in found.notes[0]


ZONES = ["America/New_York", "America/Los_Angeles", "Europe/London", "Europe/Paris", "Asia/Kolkata", "Asia/Tokyo"]
MARKETS = st.tuples(st.sampled_from([*ZONES, "Australia/Sydney", "Pacific/Auckland"]), st.sampled_from([0, 10, 16]))


@given(MARKETS, MARKETS, st.sampled_from(["UTC", *ZONES]), st.booleans())
def test_the_zone_of_the_stamps_makes_no_difference(first, second, shown_in, is_long):
    both = [stamped(ELM, *first).tz_convert(shown_in), stamped(OAK, *second).tz_convert(shown_in)]
    frame = pd.concat(both, axis=1, sort=True)
    if is_long:
        frame = frame.melt(var_name="Ticker", value_name="Close", ignore_index=False).dropna()
    assert_matches(oj.correlation_from_closes(frame), pd.concat([ELM, OAK], axis=1, sort=True))


def test_a_market_that_trades_on_sundays_keeps_its_own_stamps(tmp_path):
    days = pd.bdate_range("2025-02-02", periods=120, freq="C", weekmask="Sun Mon Tue Wed Thu", name="Date")
    gulf = CLOSES.OAK.reindex(days).fillna(130.0)
    both = [stamped(ELM, "Europe/London", 16.5), stamped(gulf, "Asia/Riyadh", 15)]
    rows = [f"{stamp},{closes.name},{close}" for closes in both for stamp, close in closes.items()]
    (tmp_path / "closes.csv").write_text("\n".join(["Date,Ticker,Close", *rows]))
    assert_matches(oj.correlation_from_closes(tmp_path / "closes.csv"), pd.concat([ELM, gulf], axis=1, sort=True))


def test_plain_dates_that_are_a_day_apart_get_a_warning():
    with pytest.warns(UserWarning, match="OAK have a correlation of 0.7.* with those of ELM a day earlier"):
        oj.correlation_from_closes(CLOSES.assign(OAK=CLOSES.OAK.shift()))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,ELM,Date,OAK", "{0},{1},{2},{3}"),
        ("Date,ELM,,Date.1,OAK", "{0},{1},,{2},{3}"),
        ("ELM,Date,OAK,Date", "{1},{0},{3},{2}"),
        (",ELM,,OAK", "{0},{1},{2},{3}"),
        ("OAK Date,ELM Date,ELM,OAK", "{2},{0},{1},{3}"),
        ("ELM Date,ELM Close,OAK Date,OAK Close", "{0},{1},{2},{3}"),
        ("date_ELM,close_ELM,date_OAK,close_OAK", "{0},{1},{2},{3}"),
        ("ELM,,,OAK,\nDate,PX_LAST,,Date,PX_LAST", "{0},{1},,{2},{3}"),
        (",ELM,,OAK\nDate,Close,Date,Close", "{0},{1},{2},{3}"),
        ("ELM,ELM,OAK,OAK\nDate,Last Price,Date,Last Price", "{0},{1},{2},{3}"),
        ("Ticker,Date,Close,Ticker,Date,Close", "ELM,{0},{1},OAK,{2},{3}"),
    ],
)
@pytest.mark.parametrize("serial", [False, True])
def test_a_date_column_for_each_asset(tmp_path, header, row, serial):
    def cells(closes):
        days = (closes.index - pd.Timestamp("1899-12-30")).days if serial else closes.index.date
        return [*zip(days, closes, strict=True), *[("", "")] * (len(ELM) - len(closes))]

    rows = [row.format(*elm, *oak) for elm, oak in zip(cells(ELM), cells(OAK[::-1]), strict=True)]
    (tmp_path / "closes.csv").write_text("\n".join([header, *rows]))
    assert_matches(oj.correlation_from_closes(tmp_path / "closes.csv"), pd.concat([ELM, OAK], axis=1, sort=True))


def test_date_columns_that_belong_to_no_clear_asset_are_refused():
    frame = pd.DataFrame({"Date 1": DAYS[1:], "Date 2": DAYS[:-1]} | CLOSES[1:].to_dict("list"))
    with pytest.raises(ValueError, match="nothing says which is whose"):
        oj.correlation_from_closes(frame)


@pytest.mark.parametrize("tickers_on_top", [False, True])
@pytest.mark.parametrize("levels", [["Price", "Ticker"], ["Attributes", "Symbols"], None])
@pytest.mark.parametrize(
    "fields",
    [FIELDS, FIELDS | {"Close": OTHER, "Adj Close": CLOSES}, {"Close": CLOSES}, {"1. open": OTHER, "4. close": CLOSES}],
    ids=["all", "adjusted", "closes alone", "numbered"],
)
def test_a_header_of_two_levels(saved, fields, levels, tickers_on_top):
    frame = pd.concat(fields, axis=1, names=levels)
    frame = frame.swaplevel(axis=1).sort_index(axis=1) if tickers_on_top else frame
    assert_matches(oj.correlation_from_closes(saved(frame)))


@pytest.mark.parametrize("names", [["7203", "6758"], ["LOW", "OPEN"], ["ELM.PA", "^OAK"]])
def test_tickers_that_look_like_numbers_or_fields(saved, names):
    fields = {field: closes.set_axis(names, axis=1) for field, closes in FIELDS.items()}
    frame = pd.concat(fields, axis=1, names=["Price", "Ticker"])
    assert_matches(oj.correlation_from_closes(saved(frame)), names=names)


@pytest.mark.parametrize("form", ["{asset} {field}", "{field}_{asset}", "{asset}.{field}", "('{field}', '{asset}')"])
@pytest.mark.parametrize("close", ["Close", "Adj Close", "4. close"])
def test_two_levels_joined_into_one_name(form, close):
    fields = {"Open": OTHER, close: CLOSES, "Volume": FIELDS["Volume"]}
    columns = {form.format(asset=name, field=field): fields[field][name] for field in fields for name in NAMES}
    assert_matches(oj.correlation_from_closes(pd.DataFrame(columns)))


@pytest.mark.parametrize(
    "fields",
    [
        {"1. open": OTHER, "4. close": CLOSES, "5. volume": OTHER},
        {"4. close": OTHER, "5. adjusted close": CLOSES, "8. split coefficient": OTHER},
        {"1a. open (USD)": OTHER, "4a. close (USD)": CLOSES},
        {"<OPEN>": OTHER, "<CLOSE>": CLOSES},
    ],
)
def test_numbered_fields(saved, fields):
    blocks = [pd.DataFrame({field: fields[field][name] for field in fields}).assign(symbol=name) for name in NAMES]
    assert_matches(oj.correlation_from_closes(saved(pd.concat(blocks))))


def test_serial_days_under_a_header_of_two_levels(tmp_path):
    frame = pd.concat(FIELDS, axis=1, names=["Price", "Ticker"])
    frame.set_axis((DAYS - pd.Timestamp("1899-12-30")).days).to_csv(tmp_path / "closes.csv")
    assert_matches(oj.correlation_from_closes(tmp_path / "closes.csv"))


@pytest.mark.parametrize("spelling", ["elm", "ELM.", "\uff25LM"])
def test_a_stray_spelling_of_a_ticker_is_the_same_asset(spelling):
    frame = CLOSES.melt(var_name="Ticker", value_name="Close", ignore_index=False)
    frame.iloc[0, 0] = spelling
    assert_matches(oj.correlation_from_closes(frame))


def test_a_row_without_a_ticker_is_dropped_and_an_unknown_ticker_is_named():
    frame = CLOSES.melt(var_name="Ticker", value_name="Close", ignore_index=False)
    frame.iloc[0, 0] = None
    assert_matches(found := oj.correlation_from_closes(frame), CLOSES[1:])
    assert found.dropped[0] == (2, "unreadable", "no asset")
    frame.iloc[0, 0] = "EML"
    with pytest.raises(ValueError, match="'EML' has the fewest closes: 1"):
        oj.correlation_from_closes(frame)


def test_a_long_file_with_no_known_close_asks_for_its_name():
    frame = CLOSES.melt(var_name="Ticker", value_name="Fixing", ignore_index=False)
    with pytest.raises(ValueError, match="close=NAME"):
        oj.correlation_from_closes(frame)
    assert_matches(oj.correlation_from_closes(frame, columns={"close": "Fixing"}))


@pytest.mark.parametrize("factor", [1 / 2, 2 / 3, 1 / 20, 10, 100])
@pytest.mark.parametrize("days", [slice(50, None), slice(50, 51)], ids=["from then on", "for a day"])
def test_a_split_or_a_change_of_units_is_named(factor, days):
    closes = CLOSES.copy()
    closes.iloc[days, 1] *= factor
    with pytest.warns(UserWarning, match="OAK moves from .* on 2025-04-14.* split or a change of units") as heard:
        found = oj.correlation_from_closes(closes)
    assert found.notes == (str(heard[0].message),)
    assert oj.correlation_from_closes(closes, ["ELM"]).notes == ()


def test_a_split_in_a_file_without_dates_is_named_by_its_line():
    closes = CLOSES.reset_index(drop=True)
    closes.iloc[50:, 0] /= 4
    with pytest.warns(UserWarning, match="ELM moves from .* on line 52"):
        oj.correlation_from_closes(closes)


def test_a_crash_or_a_wild_asset_is_not_taken_for_a_split():
    crashed = CLOSES.copy()
    crashed.iloc[50:] *= 0.88
    with warnings.catch_warnings(action="error"):
        assert oj.correlation_from_closes(crashed).notes == oj.correlation_from_closes(CLOSES**6).notes == ()
