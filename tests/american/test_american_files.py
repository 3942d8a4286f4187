"""American quotes and trades in files. The chains are synthetic: a binomial tree's prices, rounded to cents."""

import datetime
import functools

import numpy as np
import pandas as pd
import pytest
from trees import tree

import odhaq_jax as oj
from odhaq_jax.calibration.targets import gather
from odhaq_jax.cli import main

DAYS, STRIKES = (30, 91, 182, 365), np.arange(75.0, 130.0, 5)


def smile(strike):
    return 0.3 - 0.15 * np.log(strike / 100) + 0.3 * np.log(strike / 100) ** 2


@functools.cache
def chain(rate, dividend):
    market = oj.Market(100.0, rate, dividend)
    rows = [
        (days, strike, name, round(float(tree(side, strike, days / 365, smile(strike), market, 300)), 2))
        for days in DAYS
        for strike in STRIKES
        for side, name in ((1, "call"), (-1, "put"))
    ]
    frame = pd.DataFrame(rows, columns=["days", "strike", "side", "mid"]).query("mid > 0.05")
    return frame.assign(bid=frame.mid - 0.02, ask=frame.mid + 0.02, spot=100.0).drop(columns="mid")


def volatility_errors(quotes):
    """Of the quotes whose volatility half a cent moves by less than a fifth of a point."""
    targets = gather(quotes, quotes.market)
    in_the_money = np.abs(targets.strike - 100) * (targets.side * (100 - targets.strike) > 0)
    return np.abs(targets.volatility - smile(targets.strike))[(targets.vega > 5) | (in_the_money == 0)]


@pytest.mark.parametrize(("rate", "dividend"), [(0.053, 0.0), (0.02, 0.05), (-0.01, 0.02)])
def test_a_chain_gives_back_its_rate_its_forwards_and_its_smile(rate, dividend):
    quotes = oj.read_quotes(chain(rate, dividend), style="american")
    times = np.array(DAYS) / 365
    assert -np.log(quotes.market.discount(times, np)) / times == pytest.approx(rate, abs=0.002)
    assert quotes.market.forward(times, np)[:, 0] == pytest.approx(100 * np.exp((rate - dividend) * times), abs=0.02)
    assert volatility_errors(quotes).max() < 0.003 and "are American" in " ".join(quotes.notes)
    assert all(type(quote.option) in (oj.Call, oj.Put) and quote.bid < quote.price < quote.ask for quote in quotes)
    assert {each.reason for each in quotes.dropped} <= {"no time value", "below intrinsic"}


def test_cash_dividends_may_be_given():
    cash = oj.Dividends([0.2, 0.7], [1.5, 1.5])
    quotes = oj.read_quotes(chain(0.05, cash), style="american", dividend=cash)
    assert -np.log(quotes.market.discount(1.0, np)) == pytest.approx(0.05, abs=0.002)
    assert volatility_errors(quotes).max() < 0.003


def test_the_style_comes_from_the_file_unless_the_caller_says():
    frame = chain(0.053, 0.0).assign(style="American")
    stated, overruled = oj.read_quotes(frame), oj.read_quotes(frame, style="european")
    assert stated.market.discount(1.0, np) == pytest.approx(np.exp(-0.053), abs=0.002)
    assert overruled.market.discount(1.0, np) > 0.97 and "American" not in " ".join(overruled.notes)
    with pytest.raises(ValueError, match="style"):
        oj.read_quotes(frame, style="bermudan")


def test_a_chain_that_looks_american_gets_a_note_and_a_european_one_does_not():
    frame = chain(0.053, 0.0)
    assert "look American" in " ".join(oj.read_quotes(frame).notes)
    options = [(oj.Call if row.side == "call" else oj.Put)(row.strike, row.days / 365) for row in frame.itertuples()]
    quotes = [oj.Quote(option, volatility=smile(option.strike)) for option in options]
    mid = gather(quotes, oj.Market(100.0, 0.01)).price.round(2)
    assert "American" not in " ".join(oj.read_quotes(frame.assign(bid=mid - 0.02, ask=mid + 0.02)).notes)


def test_the_command_takes_the_style(tmp_path, capsys):
    chain(0.053, 0.0).to_csv(tmp_path / "q.csv", index=False)
    assert main(["calibrate", str(tmp_path / "q.csv"), "--style", "american", "--rate", "5.3%", "--model", "gbm"]) == 0
    assert "are American" in capsys.readouterr().out


def desk(model=None):
    market = oj.Market(100.0, 0.03, oj.Dividends([0.05], [6.0]))
    return oj.MarketFile(["A"], market, model or oj.GBM(0.25), datetime.date(2026, 1, 15))


@pytest.mark.filterwarnings("ignore:.*not ok")
def test_a_book_prices_its_americans_and_fails_those_that_it_cannot():
    book = pd.DataFrame(
        {
            "payoff": ["put", "put", "American call", "digital put", "put", "American put"],
            "style": ["American", "European", "", "A", "Bermudan", "European"],
            "strike": 105.0,
            "maturity": 1.0,
        }
    )
    found = oj.price_book(book, desk(), rtol=1e-4)
    expected = [tree(side, 105.0, 1.0, 0.25, desk().market) for side in (-1, 1)]
    assert found.price[[0, 2]].tolist() == pytest.approx(expected, abs=2e-3) and found.price[1] < expected[0] - 0.1
    assert (found.status == "ok").tolist() == [True] * 3 + [False] * 3
    under_heston = oj.price_book(book[:2], desk(oj.Heston(0.04, 1.0, 0.04, 0.5, -0.5)), rtol=1e-4)
    assert (under_heston.status == "ok").tolist() == [False, True]
    assert "only under a Levy model" in str(under_heston.iloc[0].tolist())


def test_a_scenario_exercises_a_call_before_a_dividend_if_that_pays_more():
    book = pd.DataFrame({"payoff": "American call", "strike": [60.0, 60.0, 100.0], "maturity": [0.5, 0.07, 0.5]})
    found = oj.price_book(book, desk(), rtol=1e-4, scenarios={"later": {"days": 36.5}})
    kept = oj.price(oj.GBM(0.25), oj.Call(100.0, 0.4), oj.Market(94.0, 0.03)).value
    assert (found.price + found.pnl_later).tolist() == pytest.approx([40.0, 40.0, kept], rel=1e-4)
