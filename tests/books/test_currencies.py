"""Synthetic books in several currencies. Quantos are checked against QuantLib, and against a simulation."""

import dataclasses
import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import odhaq_jax as oj
from odhaq_jax.files.books.reader import read_book

TODAY = datetime.date(2026, 1, 15)
CORR = np.array([[1.0, 0.5, 0.3], [0.5, 1.0, 0.4], [0.3, 0.4, 1.0]])
EURO = oj.Currency("EURUSD", 1.1, 0.02, ["SAP"], 0.1, {"IBM": 0.2, "SAP": -0.35, "SONY": 0.1})
YEN = oj.Currency("USDJPY", 150.0, 0.005, ["SONY"], 0.14, {"IBM": 0.1, "SAP": 0.25, "SONY": 0.45})
MARKET = oj.MarketFile(
    ["IBM", "SAP", "SONY"],
    oj.Market([100.0, 80.0, 3000.0], 0.05, [0.01, 0.03, 0.02]),
    oj.GBM([0.2, 0.3, 0.35], CORR),
    TODAY,
    "USD",
    {"EUR": EURO, "JPY": YEN},
)
CALL = {"payoff": "call", "assets": "SAP", "strike": 80, "maturity": 2, "quantity": 10}
WORST = {"payoff": "put on min", "assets": "IBM;SAP;SONY", "fixings": "100;80;3000", "strike": 1, "maturity": 2}

pytestmark = pytest.mark.filterwarnings("ignore:.*(priced as quantos|not ok)")


def read(*changes, market=MARKET):
    return read_book(pd.DataFrame([CALL | each for each in changes]), market.assets, TODAY, currencies=market.money)


def black(forward, strike, deviation):
    upper = np.log(forward / strike) / deviation + deviation / 2
    return forward * ndtr(upper) - strike * ndtr(upper - deviation)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({}, "EUR"),
        ({"Ccy": "€"}, "EUR"),
        ({"Currency": "usd", "Quanto": "Yes"}, "USD"),
        ({"Quanto ccy": "JPY"}, "JPY"),
        ({"payoff": "Quanto call", "Settlement currency": "USD", "Underlying ccy": "EUR"}, "USD"),
        ({"Currency": "EUR", "Quanto": "No"}, "EUR"),
    ],
)
def test_a_trade_is_in_the_currency_that_it_states_or_else_in_its_assets(change, code):
    book = read(change)
    assert book.problems == {} and book.currencies.tolist() == [code]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"Currency": "CHF"}, "Currency 'CHF' is not in the market file"),
        ({"Currency": "USD", "Quanto": "N"}, "Quanto 'N' does not fit a trade in USD on assets in EUR"),
        ({"payoff": "Quanto call"}, "the payoff does not fit a trade in EUR on assets in EUR"),
        ({"Quanto": "maybe"}, "neither yes nor no"),
        ({"Compo": "Y", "Currency": "USD"}, "a conversion into another currency"),
        ({"Quanto rate": 1.1, "Currency": "USD"}, "a fixed exchange rate"),
        ({"Currency": "EUR", "Settlement ccy": "USD"}, "a trade has one currency"),
        ({"Strike ccy": "USD"}, "the market has the assets in EUR"),
        (WORST, "in EUR and JPY and USD, so the trade needs a column Currency"),
        ({"Notional (USD)": 800}, "is in USD, but the trade is in EUR"),
        ({"Notional": "$800"}, "is in USD, but the trade is in EUR"),
        ({"payoff": "cash", "strike": "", "assets": ""}, "the currency is missing"),
    ],
)
def test_a_doubtful_currency_fails_by_name(change, reason):
    assert reason in read(change).problems[0]


def test_the_legs_of_a_trade_share_a_currency():
    cash = {"id": "N", "leg": "bond", "payoff": "cash", "strike": "", "assets": ""}
    assert read(cash, {"id": "N", "leg": "call"}).currencies.tolist() == ["EUR"]
    assert "its legs are in EUR and USD" in read(cash | {"ccy": "USD"}, {"id": "N", "leg": "call"}).problems[0]


def test_a_quanto_that_does_not_say_so_is_remarked_on():
    with pytest.warns(UserWarning, match=r"priced as quantos.*1 in all, from line 3"):
        read({"ccy": "EUR"}, {"ccy": "USD"})


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"model": oj.VarianceGamma([0.2] * 3, -0.1, 0.2)}, "for which VarianceGamma defines no adjustment"),
        ({"model": oj.Copula([oj.GBM(0.2), oj.Surface([1.0], [0.2]), oj.GBM(0.2)])}, "Copula with a Surface margin"),
        ({"currencies": {"EUR": dataclasses.replace(EURO, volatility=None)}}, "the volatility in [currencies.EUR]"),
        ({"currencies": {"EUR": dataclasses.replace(EURO, corr={"IBM": 0.1})}}, "the correlation of SAP"),
        ({"currencies": {"EUR": dataclasses.replace(EURO, corr={"IBM": 0.9, "SAP": -0.9})}}, "semidefinite"),
    ],
)
def test_a_quanto_that_is_not_defined_is_refused(change, reason):
    market = dataclasses.replace(MARKET, **change)
    (trade,) = oj.price_book(pd.DataFrame([CALL | {"ccy": "USD"}]), market).itertuples()
    assert trade.status == "failed" and "SAP is in EUR and the trade is paid in USD" in trade.reason
    assert reason in trade.reason
    with pytest.raises(ValueError, match="so it is a quanto"):
        market.market_in("USD", ["SAP"])


@pytest.mark.parametrize(
    "dividend",
    [0.03, oj.Curve([0.3, 1.5], [0.01, 0.04]), oj.Dividends([0.4, 1.4], [2, 3]), oj.Forwards([0.5, 1.0], [81, 79])],
)
def test_a_quanto_forward_is_the_assets_own_less_the_covariance(dividend):
    dollars, euros = oj.Curve([0.0, 1.0, 3.0], [0.0, 0.05, 0.04]), oj.Curve([0.25, 2.0], [0.01, 0.025])
    market = MARKET.market.replace(rate=dollars, dividend=[0.0, dividend, 0.0])
    file = dataclasses.replace(MARKET, market=market, currencies={"EUR": dataclasses.replace(EURO, rate=euros)})
    times = np.linspace(0, 6, 49)
    expected = oj.Market(80, euros, dividend).forward(times, np)[:, 0] * np.exp(0.35 * 0.3 * 0.1 * times)
    np.testing.assert_allclose(file.market_in("USD").forward(times, np)[:, 1], expected, rtol=1e-14)


def test_values_and_scenarios_are_summed_in_the_reporting_currency():
    book = pd.DataFrame([CALL | {"ccy": code} for code in ("EUR", "USD", "EUR")])
    shocks = {"fx": {"fx": {"EUR": -0.1}}, "rest": {"rate": 0.01, "volatility": 0.05, "days": 365}}
    trades = oj.price_book(book, MARKET, scenarios=shocks, currency="jpy", rtol=1e-9)

    def values(years, rate, sigma):
        forward, deviation = 80 * np.exp((rate + 0.02 - 0.03) * years), sigma * np.sqrt(years)
        own = np.exp(-(rate + 0.02) * years) * black(forward, 80, deviation)
        quanto = np.exp(-(rate + 0.05) * years) * black(forward * np.exp(0.035 * sigma * years), 80, deviation)
        return 10 * np.array([165 * own, 150 * quanto, 165 * own])

    today = values(2, 0.0, 0.3)
    np.testing.assert_allclose(trades["value"], today, rtol=1e-8)
    np.testing.assert_allclose(trades["pnl_fx"], today * [-0.1, 0, -0.1], rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(trades["pnl_rest"], values(1, 0.01, 0.35) - today, rtol=1e-7)
    sums = oj.value_by_currency(trades)
    np.testing.assert_allclose(sums.loc["EUR"], [2 * today[0] / 165, 165, 2 * today[0]], rtol=1e-8)


@pytest.mark.parametrize(
    ("shock", "message"), [({"USD": 0.1}, "'USD' is none"), ({"EUR": "-100%"}, "100%"), ({"EUR": 5}, "its unit")]
)
def test_a_bad_shock_to_an_exchange_rate_is_named(shock, message):
    with pytest.raises(ValueError, match=f"scenario 'it'.*{message}"):
        oj.price_book(pd.DataFrame([CALL]), MARKET, scenarios={"it": {"fx": shock}})


@pytest.mark.slow
def test_quanto_vanillas_match_quantlib():
    for case in json.loads((Path(__file__).parents[1] / "cases" / "quantlib-quantos.json").read_text()):
        euro = oj.Currency("EURUSD", 1.1, case["foreign_rate"], ["SAP"], case["fx_sigma"], {"SAP": case["corr"]})
        inputs = oj.Market(case["spot"], case["rate"], case["dividend"]), oj.GBM(case["sigma"])
        market = oj.MarketFile(["SAP"], *inputs, TODAY, "USD", {"EUR": euro})
        options = pd.DataFrame(case["options"])
        book = options[["payoff", "strike"]].assign(maturity=options["days"] / 365, ccy="USD")
        found = oj.price_book(book, market, greeks=True, rtol=1e-10)[["value", "delta_SAP", "gamma_SAP", "vega_SAP"]]
        np.testing.assert_allclose(found, options[["value", "delta", "gamma", "vega"]], rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_a_quantos_greeks_match_differences_with_cash_dividends_and_curves():
    def trades(days=0.0, rate=0.0, sigma=0.0, greeks=False):
        euro = oj.Currency("EURUSD", 1.1, oj.Curve([1, 3], np.add([0.01, 0.03], rate)), ["SAP"], 0.2, {"SAP": -0.6})
        market = oj.Market(80, 0.05 + rate, oj.Dividends(np.subtract([0.5, 1.5], days / 365), [2, 3]))
        file = oj.MarketFile(["SAP"], market, oj.GBM(0.3 + sigma), TODAY, "USD", {"EUR": euro})
        book = pd.DataFrame([CALL | {"ccy": "USD", "maturity": 2 - days / 365}])
        return oj.price_book(book, file, greeks=greeks, rtol=1e-11).iloc[0]

    found = trades(greeks=True)
    for risk, name, step, unit in (
        ("theta", "days", 0.1, 365),
        ("rho", "rate", 1e-4, 1),
        ("vega_SAP", "sigma", 1e-4, 1),
    ):
        slope = unit * (trades(**{name: step})["value"] - trades(**{name: -step})["value"]) / (2 * step)
        assert found[risk] == pytest.approx(slope, rel=1e-6)


@pytest.mark.slow
def test_a_quanto_worst_of_matches_a_simulation_of_the_assets_and_their_exchange_rates():
    """Everything is drawn under the dollar's measure, and each payment is converted at its day's exchange rate."""
    codes, years = ["USD", "EUR", "JPY"], 2.0
    trades = oj.price_book(pd.DataFrame([WORST | {"ccy": code} for code in codes]), MARKET, rtol=1e-6)

    # The last two are the dollars that a euro and a yen are worth. No price depends on their own correlation.
    edges = np.array([list(EURO.corr.values()), np.negative(list(YEN.corr.values()))])
    corr = np.block([[CORR, edges.T], [edges, np.array([[1.0, 0.3], [0.3, 1.0]])]])
    sigma, rates = np.array([0.2, 0.3, 0.35, 0.1, 0.14]), np.array([0.05, 0.02, 0.005])
    normals = ndtri(qmc.Sobol(5, seed=1).random_base2(18)) @ np.linalg.cholesky(corr).T
    logs = np.sqrt(years) * sigma * normals
    exchange = np.exp(np.c_[0 * logs[:, 0], logs[:, 3:]])
    exchange *= np.exp((0.05 - rates) * years) / exchange.mean(axis=0)
    # In dollars, each asset with its dividends must earn the dollar's rate. That alone sets its drift.
    assets = np.exp(logs[:, :3])
    assets *= np.exp((0.05 - np.array([0.01, 0.03, 0.02])) * years) / (assets * exchange).mean(axis=0)
    payoffs = np.maximum(1 - assets.min(axis=1), 0)[:, None] * exchange * [1, 1.1, 1 / 150]
    np.testing.assert_allclose(trades["value"], np.exp(-0.05 * years) * payoffs.mean(axis=0), rtol=1e-4)
