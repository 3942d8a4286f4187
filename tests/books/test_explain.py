"""Where the change in a synthetic book's value came from."""

import dataclasses
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import odhaq_jax as oj
from odhaq_jax.books.explain import PARTS
from odhaq_jax.books.market_steps import markets_between
from odhaq_jax.cli import main

OLD = """version = 4
date = 2026-01-15
currency = "USD"
assets = ["A", "B"]
spot = [100.0, 80.0]
rate = { dates = [2026-01-16, 2027-01-15], zero_rates = [0.03, 0.04] }
dividend = [{ dates = [2026-01-19, 2026-07-20], amounts = [1.0, 1.1] }, 0.02]
[currencies.EUR]
pair = "EURUSD"
exchange_rate = 1.1
rate = 0.015
assets = ["B"]
volatility = 0.08
corr = { B = -0.3 }
[model]
type = "GBM"
sigma = [0.2, 0.3]
corr = 0.5
"""
EDITS = [
    ("time", "date = 2026-01-15", "date = 2026-01-20"),
    ("spots", "[100.0, 80.0]", "[103.0, 79.0]"),
    ("volatility", "[0.2, 0.3]", "[0.22, 0.29]"),
    ("volatility", "volatility = 0.08", "volatility = 0.1"),
    ("correlation", "corr = 0.5", "corr = 0.6"),
    ("correlation", "B = -0.3", "B = -0.2"),
    ("rates", "0.03, 0.04", "0.03, 0.045"),
    ("rates", "rate = 0.015", "rate = 0.02"),
    ("dividends", "1.0, 1.1]", "1.0, 1.5]"),
    ("exchange_rates", "exchange_rate = 1.1", "exchange_rate = 1.15"),
]
BOOK = pd.DataFrame(
    {
        "payoff": ["call", "call", "call", "basket call"],
        "assets": ["A", "B", "B", "A;B"],
        "currency": ["USD", "EUR", "USD", "USD"],
        "quanto": ["no", "no", "yes", "yes"],
        "strike": [100, 80, 80, 90],
        "expiry": "2027-01-15",
        "quantity": [100, -50, 70, 30],
    }
)
EXAMPLES = Path(__file__).parents[2] / "examples"

pytestmark = pytest.mark.filterwarnings("ignore:.*not ok")


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    path = tmp_path_factory.mktemp("markets") / "market.toml"

    def market(*edits):
        text = OLD
        for *_, old, new in edits:
            assert text.count(old) == 1
            text = text.replace(old, new)
        path.write_text(text)
        return oj.MarketFile.read(path)

    return market


@pytest.mark.parametrize("edit", EDITS, ids=lambda edit: edit[2])
def test_when_one_input_moves_all_of_the_change_stands_under_it(market, edit):
    trades = oj.explain_book(BOOK, market(), market(edit))
    assert trades["change"].abs().max() > 0.5
    np.testing.assert_allclose(trades[edit[0]], trades["change"], rtol=0, atol=1e-11)
    assert not trades[[part for part in PARTS if part != edit[0]]].to_numpy().any()


@settings(max_examples=8)
@given(st.sets(st.sampled_from(EDITS)), st.sampled_from(["USD", "EUR"]))
def test_the_parts_sum_to_the_difference_of_the_two_days_values(market, edits, currency):
    old, new = market(), market(*sorted(edits))
    trades = oj.explain_book(BOOK, old, new, currency=currency)
    before, after = (oj.price_book(BOOK, each, currency=currency)["value"] for each in (old, new))
    np.testing.assert_allclose(trades[["old_value", "new_value"]].T, [before, after], rtol=1e-13)
    np.testing.assert_allclose(trades[list(PARTS)].sum(axis=1), after - before, rtol=0, atol=1e-10)
    assert not trades[[part for part in PARTS if part not in {edit[0] for edit in edits}]].to_numpy().any()


def test_the_steps_come_in_the_documented_order(market):
    def dollars(days=365, spot=80, sigma=0.3, rate=0.015, exchange_rate=1.1):
        years = days / 365
        forward, deviation = spot * np.exp((rate - 0.02) * years), sigma * np.sqrt(years)
        upper = np.log(forward / 80) / deviation + deviation / 2
        return -50 * exchange_rate * np.exp(-rate * years) * (forward * ndtr(upper) - 80 * ndtr(upper - deviation))

    news = [360, 79, 0.29, 0.02, 1.15]
    expected = np.diff([dollars(*news[:count]) for count in range(6)])
    trade = oj.explain_book(BOOK, market(), market(*EDITS)).iloc[1]
    found = trade[["time", "spots", "volatility", "rates", "exchange_rates"]].astype(float)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_what_expires_on_the_way_pays_on_its_own_days_close(market):
    book = pd.DataFrame([{"payoff": "call", "assets": "B", "strike": 75, "expiry": "2026-01-16", "quantity": 10}])
    closes = pd.DataFrame({"date": ["2026-01-15", "2026-01-16", "2026-01-20"], "B": [80.5, 83.0, 79.0]})
    old, new = market(), market(EDITS[0], EDITS[1], EDITS[-1])
    trade = oj.explain_book(book, old, new, history=closes).iloc[0]
    expected = {"time": 55 - trade["old_value"], "spots": 33, "exchange_rates": 4, "cash_paid": -92, "new_value": 0}
    assert trade[list(expected)].tolist() == pytest.approx(list(expected.values()))
    assert trade["pnl"] == pytest.approx(92 - trade["old_value"])

    assert "pass --history" in oj.explain_book(book, old, new)["reason"][0]
    lacking = oj.explain_book(book, old, new, history=closes.drop(index=1)).iloc[0]
    assert "no close of B for 2026-01-16" in lacking["reason"] and np.isnan(lacking["change"])


def test_a_coupon_between_the_dates_is_not_taken_for_time_without_a_history(market):
    legs = {"id": "bond", "leg": [1, 2], "payoff": "cash", "assets": "", "strike": 0, "currency": "USD"}
    book = pd.DataFrame(legs | {"expiry": ["2026-01-16", "2027-01-15"], "quantity": [5, 105]})
    with pytest.warns(UserWarning, match="count as paid"):
        assert "pass --history" in oj.explain_book(book, market(), market(EDITS[0]))["reason"][0]


@pytest.mark.parametrize(
    ("old", "new", "step"),
    [
        (oj.NIG(15, [-3, -2], 0.4, [[1, 0.5], [0.5, 1.25]]), oj.NIG(15, [-3, -2], 0.4, [[1, 0.6], [0.6, 1.36]]), None),
        (oj.NIG(15, [-3, -2], 0.4), oj.NIG(14, [-3, -1], 0.4), "volatility"),
        (oj.Merton([0.2, 0.2], 1, 0, 0.1, 0.5, 0.1), oj.Merton([0.2, 0.2], 1, 0, 0.1, 0.5, 0.2), "correlation"),
        (oj.Copula([oj.GBM(0.2)] * 2, 0.5), oj.LocalVol([oj.Surface([1.0], [0.2])] * 2, 0.5), "volatility"),
    ],
)
def test_a_models_fields_are_volatility_or_correlation(old, new, step):
    files = (oj.MarketFile(["A", "B"], oj.Market([1, 1]), model) for model in (old, new))
    steps = markets_between(*files)
    between = repr(steps["volatility"].model)
    assert repr(steps["correlation"].model) == repr(new)
    assert (between == repr(new), between == repr(old)) == (step == "volatility", step == "correlation")


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ([("date = 2026-01-15", "date = 2026-01-14")], "before the old one's"),
        ([('["A", "B"]', '["C", "B"]')], "only one has A, C"),
        ([('["A", "B"]', '["B", "A"]')], "same order"),
        ([('assets = ["B"]', 'assets = ["A"]')], "each asset in the same currency"),
    ],
)
def test_markets_that_cannot_be_compared_are_refused(market, edits, message):
    with pytest.raises(ValueError, match=message):
        oj.explain_book(BOOK, market(), market(*edits))
    with pytest.raises(ValueError, match="a date, or neither"):
        oj.explain_book(BOOK, market(), dataclasses.replace(market(), date=None, dated=False))


def test_the_command_prints_totals_writes_trades_and_draws(market, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    market().write("old.toml")
    market(*EDITS).write("new.toml")
    pd.concat([BOOK, BOOK[:1].assign(assets="Z")]).to_csv("book.csv", index=False)
    command = ["explain", "book.csv", "--from", "old.toml", "--to", "new.toml"]
    assert main([*command, "--out", "pnl.csv", "--plot", "pnl.svg"]) == 1
    out, err = capsys.readouterr()
    assert "from 2026-01-15 to 2026-01-20, in USD, without the failed trades" in out and "exchange rates" in out
    assert "line 6: unknown asset 'Z'" in err and "<svg" in Path("pnl.svg").read_text()
    trades, totals = pd.read_csv("pnl.csv"), pd.read_csv("pnl.totals.csv", index_col="part")["amount"]
    assert totals[list(PARTS)].sum() == pytest.approx(trades["new_value"].sum() - trades["old_value"].sum())
    assert main([*command, "--out", "old.toml", "--format", "csv"]) == 2


@pytest.mark.slow
def test_the_daily_job_explains_a_notes_coupon_and_writes_a_workbook(tmp_path, monkeypatch):
    monkeypatch.chdir(EXAMPLES / "daily")
    note = oj.explain_book("book.csv", "2026-01-14.toml", "2026-01-15.toml", history="../closes.csv").iloc[0]
    assert note["status"] == "ok" and note["cash_paid"] == pytest.approx(-20_000)
    assert abs(note["time"]) < 5_000 and note[list(PARTS)].sum() == pytest.approx(note["change"])

    out = tmp_path / "prices.xlsx"
    assert (
        main(["price", "book.csv", "--market", "2026-01-15.toml", "--history", "../closes.csv", "--out", str(out)]) == 0
    )
    workbook = openpyxl.load_workbook(out)
    assert workbook.sheetnames == ["trades", "summary", "currencies", "events", "observations", "failed"]
    sheets = pd.read_excel(out, sheet_name=None)
    assert sheets["trades"]["value"][0] == pytest.approx(note["new_value"], rel=1e-12)
    assert dict(sheets["summary"].to_numpy())["total value"] == pytest.approx(sheets["trades"]["value"].sum())
    coming = sheets["observations"].set_index("barrier").loc["knock-in"]
    assert (str(coming["date"].date()), coming["distance"]) == ("2027-01-15", pytest.approx(0.6 / (100 / 113) - 1))
