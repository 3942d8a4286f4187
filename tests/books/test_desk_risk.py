"""Vega and shocks in points of implied volatility, which mean the same under every model."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import odhaq_jax as oj
from odhaq_jax.files.scenarios.reader import read_scenarios

MARKET = oj.Market(100.0)
TIMES = np.array([0.25, 0.75, 1.0, 2.0])
AT_THE_MONEY = pd.DataFrame({"payoff": "call", "strike": 100.0, "maturity": TIMES})
MERTON = oj.Merton(0.15, 1.0, -0.1, 0.1)
DEGENERATE = oj.Bates(1803.17, 0.00404036, 2372739.4, 109312.12, -0.9862245, 64.72277, -0.0143046, 6.355e-09)


@pytest.fixture(scope="module")
def surface():
    depths, times = np.linspace(-3, 2, 21), np.array([[0.25], [1.0], [2.0]])
    smile = oj.Put(100 * np.exp(0.2 * np.sqrt(times) * depths), times)
    quotes = oj.Quote(smile, volatility=np.tile(0.2 - 0.02 * depths + 0.002 * depths**2, (3, 1)))
    return oj.calibrate(oj.Surface(), quotes, MARKET).model


def priced(model, book=AT_THE_MONEY, **settings):
    return oj.price_book(book, oj.MarketFile(["A"], MARKET, model), **settings)


def implied(prices, book=AT_THE_MONEY):
    calls = oj.Call(book["strike"].to_numpy(), book["maturity"].to_numpy())
    return oj.implied_volatility(prices.to_numpy(), calls, MARKET).value


def moves(model, book=AT_THE_MONEY, **shocks):
    trades = priced(model, book, scenarios={"it": shocks})
    return implied(trades["price"] + trades["pnl_it"], book) - implied(trades["price"], book)


SLOW_MODELS = [oj.Heston(0.04, 1.5, 0.09, 0.5, -0.6), oj.VarianceGamma(0.2, -0.2, 0.2), oj.NIG(12.0, -4.0, 0.5)]


@pytest.mark.parametrize(
    "model",
    ["surface", MERTON, *(pytest.param(model, marks=pytest.mark.slow) for model in SLOW_MODELS)],
    ids=lambda model: type(model).__name__,
)
def test_vega_at_the_money_is_blacks_under_every_model(model, surface):
    trades = priced(surface if model == "surface" else model, greeks=True)
    black = 100 * np.sqrt(TIMES) * norm.pdf(0.5 * implied(trades["price"]) * np.sqrt(TIMES))
    np.testing.assert_allclose(trades["vega_A"], black, rtol=1e-4)
    by_expiry = oj.vega_by_expiry(trades).loc["A"]
    assert list(by_expiry.index) == ["total", "3M", "6M", "1Y", "2Y"]
    parts = [black.sum(), black[0], black[1] / 2, black[1] / 2 + black[2], black[3]]
    np.testing.assert_allclose(by_expiry, 0.01 * np.array(parts), rtol=1e-4)


def test_each_leg_of_a_calendar_spread_has_its_vega_at_its_own_expiry():
    legs = AT_THE_MONEY.iloc[[0, 3]].assign(quantity=[-1, 1])
    apart, together = (priced(MERTON, book, greeks=True) for book in (legs, legs.assign(id="spread", leg=["a", "b"])))
    assert len(together) == 1
    pd.testing.assert_frame_equal(oj.vega_by_expiry(together), oj.vega_by_expiry(apart), rtol=1e-6)


@pytest.mark.parametrize("shock", [0.05, -0.03])
def test_a_model_with_parameters_follows_a_shock_exactly_at_one_year(shock):
    with jax.enable_x64(False):  # as in a program that has not switched it on
        found = moves(MERTON, volatility=shock)
    assert found[2] == pytest.approx(shock, abs=1e-7)
    np.testing.assert_allclose(found, shock, rtol=0.25)


def test_a_trade_at_whose_expiry_the_model_does_not_follow_says_so():
    jumpy, book = oj.Merton(0.05, 1.0, 0.0, 0.3), AT_THE_MONEY.assign(maturity=[0.01, 0.9, 1.0, 1.1])
    with pytest.warns(UserWarning, match="cannot follow the shock to volatility of the scenario 'up': in 3.65 days"):
        trades = priced(jumpy, book, scenarios={"still": {"spot": 0.1}, "up": {"volatility": 0.01}})
    assert trades["status"].tolist() == ["not converged", "ok", "ok", "ok"]


@pytest.mark.slow
def test_a_shock_to_a_degenerate_fit_is_still_about_a_point():
    assert moves(DEGENERATE, AT_THE_MONEY.iloc[[1]], volatility=0.01)[0] == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        ({"volatility": {"3M": 0.05, "1Y": 0.01}}, "Merton, the model of A, cannot follow a shock that differs by"),
        ({"skew": 0.01}, "Merton, the model of A, cannot follow a shock to the skew"),
        ({"volatility": -0.15}, "Merton cannot move the implied volatility of A by -15 points"),
    ],
)
def test_a_shock_that_a_model_cannot_follow_is_refused_by_name(shocks, message):
    with pytest.raises(ValueError, match=f"scenario 'it': {message}"):
        moves(MERTON, **shocks)


def test_a_surface_follows_a_shock_at_each_expiry(surface):
    np.testing.assert_allclose(moves(surface, volatility=0.05), 0.05, atol=2e-5)
    book = AT_THE_MONEY.assign(maturity=[1 / 12, 0.5, 1.0, 3.0])
    found = moves(surface, book, volatility={"1M": 0.06, "6M": 0.02, "3Y": -0.005})
    np.testing.assert_allclose(found, [0.06, 0.02, 0.015, -0.005], atol=2e-5)


def test_a_shock_to_the_level_moves_the_wings_of_a_surface_about_as_much(surface):
    wings = pd.DataFrame({"payoff": "call", "strike": [70.0, 85.0, 115.0, 130.0], "maturity": 1.0})
    np.testing.assert_allclose(moves(surface, wings, volatility=0.01), 0.01, rtol=0.15)


def test_a_shock_to_the_skew_turns_the_smile_about_the_forward(surface):
    strikes = 100 * np.exp(implied(priced(surface)["price"])[2] * np.array([-1, 0, 1]))
    low, middle, high = moves(surface, pd.DataFrame({"payoff": "call", "strike": strikes, "maturity": 1.0}), skew=0.02)
    assert low - high == pytest.approx(0.02, abs=1e-5) and abs(middle) < 1e-6 and high < 0 < low


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        ({"volatility": {"3M": 0.4, "1Y": 0.0}}, "cannot follow it without calendar arbitrage"),
        ({"volatility": -0.25}, "volatility must stay above zero"),
        ({"skew": 0.45}, "the surface cannot follow it"),
    ],
)
def test_a_shock_that_a_surface_cannot_follow_is_refused_by_name(surface, shocks, message):
    with pytest.raises(ValueError, match=f"scenario 'it': .*{message}"):
        moves(surface, **shocks)


@pytest.mark.slow
def test_a_worst_of_on_surfaces_has_the_vega_of_its_scenarios(surface):
    market = oj.MarketFile(["A", "B"], oj.Market([100.0, 100.0]), oj.Copula([surface, MERTON], 0.5))
    book = pd.DataFrame({"payoff": ["worst-of put"], "assets": "A;B", "strike": 90.0, "maturity": 1.0})
    shocks = {name + sign: {"volatility": {name: float(f"{sign}0.002")}} for name in "AB" for sign in "+-"}
    trade = oj.price_book(book, market, greeks=True, scenarios=shocks).iloc[0]
    for name in "AB":
        difference = trade[f"pnl_{name}+"] - trade[f"pnl_{name}-"]
        assert trade[f"vega1pt_{name}_1Y"] == pytest.approx(difference / 0.4, rel=2e-3)


TOML = """version = 2
[[scenario]]
name = "inverts"
volatility = { "1M" = "5%", "1Y" = 0, B = { "3M" = 0.02, "2Y" = 0.01 }, C = 0.03 }
[[scenario]]
name = "steepens"
skew = { "*" = 0.01, "B 6M" = 0.02 }
"""
TABLE = """name,vol 1M (%),vol 1Y,vol B 3M,vol_B_2Y,vol C,skew,skew B 6M
inverts,5,,0.02,0.01,0.03,,
steepens,,,,,,0.01,0.02
"""


@pytest.mark.parametrize(("name", "text"), [("shocks.toml", TOML), ("shocks.csv", TABLE)])
def test_shocks_by_expiry_and_to_the_skew_are_read_from_either_form(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    inverts, steepens = read_scenarios(tmp_path / name, list("ABC"), None).listed
    assert inverts.volatility_by_expiry == {0: ((1 / 12, 1.0), (0.05, 0.0)), 1: ((0.25, 2.0), (0.02, 0.01))}
    assert inverts.volatility.tolist() == [0, 0, 0.03] and not inverts.skew
    assert {asset: own.sizes for asset, own in steepens.skew.items()} == {0: (0.01,), 1: (0.02,), 2: (0.01,)}
    assert not steepens.volatility.any() and not steepens.volatility_by_expiry


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ({"*": 0.01, "1M": 0.02}, "both for all expiries and by expiry"),
        ({"12M": 0.01, "1Y": 0.02}, "the same expiry twice"),
        ({"A": {"soon": 0.01}}, "an expiry must be a tenor"),
        ({"Z 1M": 0.01}, "unknown asset 'Z'"),
        ({"3M": 0.01, "1Y": 0.02}, "'3M' could be the asset or an expiry"),
        ({f"{days}D": days / 1000 for days in range(1, 52)}, "over the limit of 50"),
    ],
)
def test_a_mistake_in_a_shock_by_expiry_is_named(written, message):
    with pytest.raises(ValueError, match=message):
        read_scenarios({"it": {"volatility": written}}, ["A", "3M"], None)


@pytest.mark.slow
def test_under_local_volatility_each_vanilla_has_the_price_vega_and_shock_of_its_own_margin():
    """The margins are of two classes, and so the calls are two batches."""
    book = pd.DataFrame({"payoff": "call", "assets": ["A", "B"] * 4, "strike": 100.0, "maturity": np.repeat(TIMES, 2)})
    model = oj.LocalVol([oj.Surface([1.0], [0.2]), oj.GBM(0.3)], 0.5)
    market, shocks = oj.MarketFile(["A", "B"], oj.Market([100.0, 100.0]), model), {"volatility": {"A": 0.02, "B": 0.05}}
    trades = oj.price_book(book, market, greeks=True, scenarios={"it": shocks})

    roots, sigma = np.sqrt(np.repeat(TIMES, 2)), np.tile([0.2, 0.3], 4)
    today, shocked = (100 * (2 * norm.cdf(0.5 * own * roots) - 1) for own in (sigma, sigma + np.tile([0.02, 0.05], 4)))
    np.testing.assert_allclose(trades["price"], today, rtol=1e-4)
    np.testing.assert_allclose(trades["pnl_it"], shocked - today, rtol=1e-3)
    np.testing.assert_allclose(trades["vega_A"] + trades["vega_B"], 100 * roots * norm.pdf(0.5 * sigma * roots), 1e-4)


@pytest.mark.slow
def test_in_a_copula_each_vanilla_is_priced_under_its_own_class_of_margin():
    """Whichever asset comes first in the book, and also for the legs of a trade with a further term."""
    margins = {"A": oj.GBM(0.2), "B": oj.Merton(0.15, 0.8, -0.2, 0.1), "C": oj.GBM(0.45)}
    model = oj.Copula(list(margins.values()), 0.3)
    market = oj.MarketFile(list(margins), oj.Market([100.0] * 3, 0.02), model)
    book = pd.DataFrame({"payoff": "put", "assets": list("BACBAC"), "strike": 90.0, "maturity": 1.0})
    trades = oj.price_book(book.assign(cap=[None] * 3 + [20] * 3), market)

    put = oj.Put(90.0, 1.0)
    alone = [(margins[name], claim, oj.Market(100.0, 0.02)) for claim in (put, oj.Capped(put, 20)) for name in "BAC"]
    np.testing.assert_allclose(trades["price"], oj.price_many(alone).value, rtol=1e-6)
