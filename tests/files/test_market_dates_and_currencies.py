"""Version 4 of the market file. All the markets are synthetic, and nothing here is priced."""

import dataclasses
import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_market_file import assert_same, read

import odhaq_jax as oj
from odhaq_jax.cli.calibrate_output import file_to_update, fitted_file

FROZEN = Path(__file__).parent / "samples" / "market_version_4.toml"
TEXT, TODAY = FROZEN.read_text(), datetime.date(2026, 1, 15)
MATURITIES = np.array([0.001, 0.01, 0.3, 0.9, 1.7, 5.0])


def later(days):
    return TODAY + datetime.timedelta(days)


def test_version_4_stays_readable():
    file = oj.MarketFile.read(FROZEN)
    dividends = [
        oj.Dividends([5 / 365, 186 / 365], [1.0, 1.1]),
        oj.Curve([2 / 365, 1.0], [0.01, 0.02]),
        oj.Forwards([1 / 365, 155 / 365], [3001, 2990]),
    ]
    model = oj.Copula([oj.Surface([1 / 365, 90.5 / 365, 1.0], [0.3, 0.2, 0.25]), oj.GBM(0.3), oj.GBM(0.2)], 0.5)
    market = oj.Market([100, 80, 3000], oj.Curve([0.25, 2], [0.04, 0.045]), dividends)
    assert_same(file, oj.MarketFile(["ABC", "DEF", "XYZ"], market, model, TODAY))
    euro = file.currencies["EUR"]
    assert (euro.rate.times.tolist(), euro.volatility, euro.corr) == ([90 / 365, 2.0], 0.08, {"ABC": 0.1, "DEF": -0.3})
    assert file.money.of_assets == ["USD", "EUR", "JPY"] and file.money.worth("EUR", "JPY") == pytest.approx(165)


def test_a_new_date_brings_dates_closer_and_leaves_years(tmp_path):
    file = read(tmp_path, TEXT.replace("date = 2026-01-15", "date = 2026-01-20"))
    live = [oj.Dividends([181 / 365], [1.1]), 0.02, oj.Forwards([150 / 365], [2990])]
    expected = oj.Market([100, 80, 3000], oj.Curve([0.25, 2], [0.04, 0.045]), live)
    np.testing.assert_allclose(file.market.forward(MATURITIES, np), expected.forward(MATURITIES, np), rtol=1e-14)
    assert file.model.margins[0].expiries.tolist() == [85.5 / 365, 360 / 365]


def test_what_has_passed_changes_no_shape_and_so_compiles_nothing(tmp_path):
    text = TEXT.replace("2026-01-16, 2026-06-19], prices = [3001.0,", "2026-06-19], prices = [")
    old, new = read(tmp_path, text), read(tmp_path, text.replace("date = 2026-01-15", "date = 2026-05-01"))
    assert new.model._form == old.model._form
    for code in ("USD", "EUR"):
        assert new.money.market_in(code, new.model, new.market)._form == (
            old.money.market_in(code, old.model, old.market)._form
        )


@given(st.integers(0, 150), st.integers(0, 4))
def test_moving_a_file_is_editing_its_date(tmp_path_factory, days, more):
    folder = tmp_path_factory.mktemp("market")
    edited = read(folder, TEXT.replace("date = 2026-01-15", f"date = {later(days + more)}"))
    moved = oj.MarketFile.read(FROZEN).on(later(days)).on(later(days + more))
    assert_same(moved, edited)
    np.testing.assert_array_equal(moved.currencies["EUR"].rate.times, edited.currencies["EUR"].rate.times)


@pytest.mark.parametrize("days", [0, 10])
def test_it_is_written_with_the_dates_that_it_had(tmp_path, days):
    file, path = oj.MarketFile.read(FROZEN).on(later(days)), tmp_path / "new.toml"
    file.write(path)
    text, again = path.read_text(), oj.MarketFile.read(path)
    assert text.startswith("version = 4") and "2026-04-15T12:00:00" in text and "times = [0.25, 2.0]" in text
    assert ("2026-01-20" in text) == (days == 0) and again.dated == file.dated
    np.testing.assert_array_equal(again.market.forward(MATURITIES, np), file.market.forward(MATURITIES, np))
    assert again.currencies["JPY"].pair == "USDJPY" and again.currencies["EUR"].corr == file.currencies["EUR"].corr


def test_an_update_changes_only_what_moved(tmp_path):
    text = TEXT.replace("date = 2026-01-15", "date = 2026-01-21")
    file = read(tmp_path, text)
    currencies = file.money.with_each("exchange_rate", {"EUR": 1.2}).others
    dataclasses.replace(file, currencies=currencies).update(tmp_path / "market.toml")
    assert (tmp_path / "market.toml").read_text() == text.replace("exchange_rate = 1.1", "exchange_rate = 1.2")


def test_cash_that_is_still_due_today_stays_in_years(tmp_path):
    market = oj.Market(100, oj.Curve([1, 2], [0.01, 0.02]), oj.Dividends([0, 1], [1, 1]))
    file = oj.MarketFile(["A"], market, oj.GBM(0.2), TODAY, dated=True)
    file.write(tmp_path / "new.toml")
    assert_same(again := oj.MarketFile.read(tmp_path / "new.toml"), file)
    assert again.dated == {("rate",)}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("date = 2026-01-15\n", "", "dates need the file's own"),
        ("date = 2026-01-15", "date = 2026-06-19", r"\[dividend\] number 3, all the dates have passed"),
        ("2026-01-20, 2026-07-20", "2026-07-20, 2026-01-20", "dates must increase, but 2026-01-20"),
        ("2026-01-20, 2026-07-20", "0.1, 0.5", "Years go under times"),
        ("2026-01-20, 2026-07-20", '"20/01/2026", "20/07/2026"', "written as 2025-01-31"),
        ("2026-01-20, 2026-07-20", "2026-07-20", "amounts must be a list with an entry for each of the 1 dates"),
        ("T12:00:00", "T12:00:00Z", "no time zone"),
        ("amounts", "times = [1, 2], amounts", "dates or times, not both"),
        ('currency = "USD"\n', "", "name the file's own"),
        ('"USD"', '"dollar"', "three letters"),
        ("currencies.JPY", "currencies.USD", "own currency takes no table"),
        ("currencies.JPY", "currencies.eur", "listed twice"),
        ('"USDJPY"', '"EURJPY"', 'pair must be "JPYUSD" or "USDJPY"'),
        ('pair = "USDJPY"\n', "", r"'pair' is missing in \[currencies.JPY\]"),
        ("exchange_rate = 150.0", "exchange_rate = 0", "must be positive"),
        ("exchange_rate = 150.0", 'exchange_rate = "150"', "must be a number"),
        ("exchange_rate = 150.0", "exchange_rates = 150.0", "Did you mean 'exchange_rate'"),
        ("rate = 0.005", "rate = [0.005]", "rate must be a number"),
        ("volatility = 0.08", "volatility = 8", "fraction"),
        ('assets = ["XYZ"]', 'assets = ["XZY"]', "'XZY' is unknown"),
        ('assets = ["XYZ"]', 'assets = ["def"]', "an asset has one currency"),
        ("ABC = 0.1", "ABC = 10", "between -1 and 1"),
        ("{ ABC = 0.1, DEF = -0.3 }", "0.1", "corr must name its assets"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(ValueError, match=f"market.toml.*{message}"):
        read(tmp_path, TEXT.replace(old, new))


def chain(*assets):
    rows = [{"asset": name, "expiry": "2027-01-25", "strike": k, "iv": 0.3} for name in assets for k in (75, 80, 85)]
    return pd.DataFrame(rows).assign(date="2026-01-25", type="call")


def test_a_refit_has_its_own_currencys_rate_and_keeps_every_other_date(tmp_path):
    earlier = oj.MarketFile.read(FROZEN)
    quotes = oj.read_quotes(chain("DEF"), market=earlier)
    assert quotes.market.rate.times.tolist() == [80 / 365, 720 / 365]

    moved = earlier.on(quotes.date)
    fitted_file(quotes, moved.model, moved).write(tmp_path / "new.toml")
    written = oj.MarketFile.read(tmp_path / "new.toml")
    assert written.dated == earlier.dated and written.market.rate.times.tolist() == [0.25, 2.0]
    assert written.market.dividend[0].times.tolist() == [176 / 365] and written.money.of_assets[1] == "EUR"


def test_a_fit_keeps_to_one_currency_and_loses_none():
    with pytest.raises(ValueError, match=r"EUR and USD\. Fit the assets of one currency at a time"):
        oj.read_quotes(chain("ABC", "DEF"), market=oj.MarketFile.read(FROZEN))
    with pytest.raises(ValueError, match="would lose its currencies, USD, EUR, JPY"):
        file_to_update(FROZEN, ["ABC", "DEF", "XYZ"], [], force=False)
