"""The synthetic notes of test_history.py, priced along their history: values, scenarios, explanations and workers."""

import datetime

import numpy as np
import pandas as pd
import pytest

import odhaq_jax as oj
from odhaq_jax.books.explain import PARTS
from odhaq_jax.cli import main
from odhaq_jax.engine import store
from tests.books.test_history import (
    BOOK,
    CLOSES,
    DAYS,
    FIXINGS,
    OBSERVED,
    TERMS,
    WORST,
    frame,
    in_python,
    ledger,
    market_on,
    paid_on,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

RATE = 0.03
# These have few dates, so that one compiled program serves them all their lives.
MONTHLY = pd.DataFrame([row | {"knock-in observation": "on observation dates", "knock-in": "77%"} for row in BOOK])


def day_before(day):
    return DAYS[DAYS.index(day) - 1]


def test_a_later_day_compiles_nothing(monkeypatch):
    """It must be the first test here, as the others would compile for it."""

    def states(day):
        trades = oj.price_book(MONTHLY, market_on(day), history=frame(), greeks=True)
        return trades["state"].tolist()

    assert states(DAYS[1]) == ["live"] * 3
    monkeypatch.setattr(store, "fetch", lambda *_: pytest.fail("it compiled again"))
    later = [states(day) for day in (DAYS[2], *OBSERVED, DAYS[-1])]
    assert later[2] == ["knocked in"] * 3 and later[-1] == ["called", "matured", "matured"]


def test_the_values_are_those_of_the_ledger_and_the_contract_in_python():
    """On the day of each event, and on that of each payment. On every day, test_history.py compares the contracts."""
    days = {WORST[WORST <= 0.7].index[0], *OBSERVED[1:], *map(paid_on, OBSERVED[2:])}
    for entries in zip(*(ledger(*terms) for terms in TERMS), strict=True):
        if (today := entries[0][0]) not in days:
            continue
        market = market_on(today)
        trades = oj.price_book(pd.DataFrame(BOOK), market, history=frame(), rtol=1e-4)
        for trade, terms, (_, state, cash, owed, unpaid) in zip(trades.itertuples(), TERMS, entries, strict=True):
            value, error = sum(money * np.exp(-RATE * (day - today).days / 365) for day, money in unpaid.items()), 1e-12
            if state in ("live", "knocked in"):
                note = oj.price(market.model, in_python(today, terms, state, owed), market.market, rtol=1e-4)
                value, error = value + note.value, note.error
            assert trade.price == pytest.approx(value, abs=error + trade.error), today
            assert (trade.state, trade.paid, trade.owed) == (state, *map(pytest.approx, (1000 * cash, 1000 * owed)))


def test_a_scenario_that_crosses_an_observation_applies_it():
    """Before the third observation, one coupon has been missed. Two of the notes remember it."""
    today, after = day_before(OBSERVED[2]), OBSERVED[2] + datetime.timedelta(1)
    rally, quiet = {"spot": 0.5, "date": after}, {"date": after}
    trades = oj.price_book(MONTHLY, market_on(today), history=frame(), scenarios={"rally": rally, "quiet": quiet})
    called = 1000 * np.array([1.02, 1.02, 1.01]) * np.exp(-RATE / 365)
    np.testing.assert_allclose(trades["value"] + trades["pnl_rally"], called, rtol=1e-12)

    closes = CLOSES.copy()
    closes.loc[[OBSERVED[2], after]] = CLOSES.loc[today].to_numpy()
    later = oj.price_book(MONTHLY, market_on(today).on(after), history=frame(closes))
    assert later["owed"].tolist() == [0, 0, 0] and trades["owed"].tolist() == pytest.approx([10, 10, 0])
    np.testing.assert_allclose(trades["value"] + trades["pnl_quiet"], later["value"], rtol=1e-9)


@pytest.mark.parametrize("observed", OBSERVED[1:], ids=str)
def test_the_change_over_an_observation_and_its_payment_is_explained(observed):
    old, new = market_on(day_before(observed)), market_on(paid_on(observed), sigma=(0.27, 0.3))
    trades = oj.explain_book(MONTHLY, old, new, history=frame())
    before, after = (oj.price_book(MONTHLY, market, history=frame()) for market in (old, new))
    np.testing.assert_allclose(trades[list(PARTS)].sum(axis=1), after["value"] - before["value"], atol=1e-9)
    np.testing.assert_allclose(trades["cash_paid"], before["paid"] - after["paid"], atol=1e-9)
    assert not trades[["correlation", "rates", "dividends", "exchange_rates"]].to_numpy().any()
    assert (trades["volatility"] != 0).tolist() == after["state"].isin(["live", "knocked in"]).tolist()


def test_a_coupon_that_is_missed_because_the_asset_fell_is_a_loss_under_spots():
    """The third note has no memory, and is far from its trigger. So only the history of one day differs."""
    old, new = market_on(day_before(OBSERVED[2])), market_on(day_before(OBSERVED[2])).on(paid_on(OBSERVED[2]))
    earned = CLOSES.copy()
    earned.loc[OBSERVED[2] :] = old.market.spot
    missed = earned.copy()
    missed.loc[OBSERVED[2], "ALDER"] = 0.79 * FIXINGS[0]
    good, bad = (oj.explain_book(MONTHLY, old, new, history=frame(closes)).iloc[2] for closes in (earned, missed))
    assert (good["spots"], good["cash_paid"]) == pytest.approx((0, -10))
    assert (bad["time"], bad["spots"], bad["cash_paid"]) == pytest.approx((good["time"], -10, 0))


def test_workers_write_the_files_that_one_process_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MONTHLY.to_csv("book.csv", index=False)
    frame().to_csv("closes.csv", index=False)
    market_on(OBSERVED[3]).write("market.toml")
    (tmp_path / "shocks.csv").write_text("name,spot,days\nfall,-20%,40\n")
    command = "price book.csv --market market.toml --history closes.csv --greeks --scenarios shocks.csv"
    written = []
    for folder, options in ((tmp_path / "one", []), (tmp_path / "two", ["--workers", "2"])):
        folder.mkdir()
        assert main([*command.split(), *options, "--out", str(folder / "prices.csv")]) == 0
        written.append({file.name: file.read_bytes() for file in folder.iterdir()})
    assert written[0] == written[1] and {"prices.events.csv", "prices.scenarios.csv"} < written[0].keys()
