"""Scenario files, the meaning of each shock, and revaluation against Black's formula."""

import dataclasses
import datetime
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import odhaq_jax as oj
from odhaq_jax.books.shocks import shift_correlation, shift_volatility
from odhaq_jax.files.scenarios.reader import MAX_SCENARIOS, read_scenarios

TODAY, NAMES = datetime.date(2026, 1, 15), list("ABC")
SPOT, SIGMA, DIVIDEND = np.array([[100.0, 50.0, 80.0], [0.2, 0.35, 0.3], [0.01, 0.0, 0.02]])
MARKET = oj.MarketFile(NAMES, oj.Market(SPOT, 0.03, DIVIDEND), oj.GBM(SIGMA, 0.4), TODAY)
CALLS = pd.DataFrame({"payoff": "call", "assets": NAMES, "strike": SPOT, "maturity": 1.0, "quantity": [10, -5, 2]})
HESTON = oj.Heston(0.04, 1.5, 0.09, 0.5, -0.6)

TOML = """version = 1
[[scenario]]
name = "crash"
spot = { "*" = "-20%", b = -0.305 }
vol = 0.1
rate = "-25bp"
date = 2026-01-29
[[scenario]]
name = "apart"
description = "Synthetic"
correlation = { "C;A" = -0.2 }
days = 1
"""
TABLES = [
    "name,spot,spot B,volatility,rate,corr A C,days,Notes\ncrash,-20%,-0.305,0.1,-25bp,,14,bad\napart,,,,-,-0.2,1,\n",
    "Stress\n\nScenario;Spot (%);Spot_B %;Vol;Rate (bp);Corr C/A;Date;Version\n"
    "crash;-20;-30,5%;0,1;-25;;29.01.2026;1\napart;;;;;-0,2;16.01.2026;1\n",
]


@pytest.fixture
def read(tmp_path):
    def of_text(text, name="shocks.toml"):
        (tmp_path / name).write_text(text)
        return read_scenarios(tmp_path / name, NAMES, TODAY)

    return of_text


def black(forward, strike, sigma, maturity, rate):
    deviation = sigma * np.sqrt(maturity)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return np.exp(-rate * maturity) * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - deviation))


def values(market, **shocks):
    trades = oj.price_book(CALLS, market, scenarios={"it": shocks})
    return (trades["value"] + trades["pnl_it"]).to_numpy() / CALLS["quantity"].to_numpy()


@pytest.mark.parametrize(("text", "name"), [(TOML, "shocks.toml"), *((text, "shocks.csv") for text in TABLES)])
def test_each_spelling_gives_the_same_shocks(read, text, name):
    crash, apart = read(text, name).listed
    np.testing.assert_allclose([*crash.spot, *crash.volatility], [-0.2, -0.305, -0.2, 0.1, 0.1, 0.1], rtol=1e-15)
    assert (crash.name, crash.rate, crash.years, crash.pairs) == ("crash", -0.0025, 14 / 365, {})
    assert (apart.correlation, apart.pairs, apart.years, apart.spot.any()) == (0, {(0, 2): -0.2}, 1 / 365, False)


def test_a_data_frames_gaps_are_no_shock():
    frame = pd.DataFrame({"name": ["a", "b"], "spot": [0.1, np.nan], "date": pd.to_datetime([None, "2026-01-16"])})
    assert [(each.spot[0], each.years) for each in read_scenarios(frame, NAMES, TODAY).listed] == [
        (0.1, 0),
        (0, 1 / 365),
    ]


@pytest.mark.parametrize("in_table", ["NFC", "NFD"])
@pytest.mark.parametrize("in_market", ["NFC", "NFD"])
def test_an_accent_may_be_saved_apart_from_its_letter(in_table, in_market):
    name, column = (unicodedata.normalize(in_table, text) for text in ("Été", "spot Nestlé"))
    assets = ["A", unicodedata.normalize(in_market, "Nestlé")]
    (scenario,) = read_scenarios(pd.DataFrame({"name": [name], column: [-0.1]}), assets, TODAY).listed
    assert (scenario.name, scenario.spot.tolist()) == ("Été", [0, -0.1])


def test_a_grid_is_every_pair_of_its_sizes(read):
    listed = read('version = 1\n[grid]\nspot = [0.1, "-10%"]\nvolatility = [0, 0.05]\n').listed
    assert [(each.spot[2], each.volatility[0]) for each in listed] == [(-0.1, 0), (-0.1, 0.05), (0.1, 0), (0.1, 0.05)]
    assert listed[1].name == "spot -10% vol +5%"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "has no version"),
        ("version = 1", "version = 4", "format version 4.*up to version 3.*Upgrade"),
        ("b =", "Z =", "scenario 'crash': unknown asset 'Z'"),
        ("C;A", "C;Z", "unknown asset 'Z'"),
        ("C;A", "A", "of two assets"),
        ("b =", "B = 0, b =", "same asset twice"),
        ("vol =", "volatilty =", "Did you mean 'volatility'"),
        ("vol = 0.1", "vol = 5", 'could be a fraction or not.*"5%"'),
        ("vol = 0.1", "vol = nan", "volatility must be a fraction"),
        ('"-25bp"', "0.25", "could be a fraction or not"),
        ("-20%", "-100%", "cannot fall by 100%"),
        ("-20%", "-2,500%", "spot must be a fraction"),
        ("2026-01-29", "2025-01-29", "before the market's 2026-01-15"),
        ("days = 1", "days = -1", "days must be"),
        ("days = 1", "days = 1\ndate = 2026-02-01", "not both"),
        ("apart", "crash", "2 scenarios are named 'crash'"),
        ('name = "apart"', "", "scenario 2 has no name"),
        ("days = 1", "[grid]\ndays = [1]", "grid. takes a list"),
        ("days = 1", f"[grid]\nspot = {[k / 1e3 for k in range(101)]}\nvol = {[k / 1e3 for k in range(100)]}", "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_in_a_file_is_named(read, old, new, message):
    with pytest.raises(ValueError, match=f"shocks.toml: .*{message}"):
        read(TOML.replace(old, new))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,spot,dividend\na,0.1,0.1", "column 'dividend' is not understood"),
        ("name,spot,Spot\na,0.1,0.1", "repeats an earlier one"),
        ("name,spot\na,down", "line 2: spot 'down' is not a number"),
        ("name,spot\na,n/a", "'n/a' is not a shock"),
        ("spot,vol\n0.1,0.1", "has no name"),
        ("name,spot,version\na,0.1,4", "format version 4"),
    ],
)
def test_a_mistake_in_a_table_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, "shocks.csv")


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ({"calm": {"volatility": -0.25}}, "scenario 'calm': volatility must not fall below zero"),
        ({"apart": {"correlation": -0.95}}, "scenario 'apart': corr must be positive semidefinite"),
        ({}, "no scenario"),
        ([0.1], "must be a path, a data frame or a dict"),
        (dict.fromkeys(range(MAX_SCENARIOS + 1)), "over the limit"),
    ],
)
def test_an_impossible_scenario_stops_the_run(scenarios, message):
    with pytest.raises(ValueError, match=message):
        oj.price_book(CALLS, MARKET, scenarios=scenarios)


@given(st.floats(-0.5, 0.5), st.floats(-0.1, 0.3), st.floats(-0.05, 0.05), st.integers(0, 300))
def test_a_revaluation_is_blacks_price_in_the_shocked_market(spot, volatility, rate, days):
    left, shocked = 1 - days / 365, 0.03 + rate
    forward = SPOT * [1, 1 + spot, 1] * np.exp((shocked - DIVIDEND) * left)
    found = values(MARKET, spot={"B": spot}, volatility=volatility, rate=rate, days=days)
    np.testing.assert_allclose(found, black(forward, SPOT, SIGMA + volatility, left, shocked), atol=1e-9)


def test_totals_leave_out_a_failed_trade_and_what_is_not_shocked_gains_nothing():
    scenarios = pd.DataFrame({"name": range(70), "spot A": np.linspace(0, 0.3, 70)})
    with pytest.warns(UserWarning, match="1 of 3 trades"):
        trades = oj.price_book(CALLS.assign(assets=list("ABZ")), MARKET, scenarios=scenarios)
    prices = black(100 * (1 + scenarios["spot A"]) * np.exp(0.02), 100, 0.2, 1, 0.03)
    np.testing.assert_allclose(oj.pnl_by_scenario(trades)["pnl"], 10 * (prices - prices[0]), atol=1e-9)
    assert trades["pnl_0"][0] == 0 and not trades.filter(like="pnl_").loc[1].any()
    with pytest.raises(ValueError, match="scenarios="):
        oj.pnl_by_scenario(CALLS)


def test_time_keeps_the_curve_pays_dividends_and_settles_what_expires():
    carries = [oj.Dividends([0.1, 0.6], [2.0, 3.0]), oj.Forwards([1.0, 2.0], [52.0, 53.0]), 0.0]
    market = dataclasses.replace(MARKET, market=oj.Market(SPOT, oj.Curve([0.8, 1.0], [0.02, 0.04]), carries))
    forward = np.array([(110 - 2 - 3 * np.exp(-0.02 * 0.4)) * np.exp(0.016), 1.1 * 52, 88 * np.exp(0.016)])
    np.testing.assert_allclose(values(market, spot=0.1, days=73), black(forward, SPOT, SIGMA, 0.8, 0.02), rtol=1e-9)
    with pytest.raises(ValueError, match=r"scenario 'it': the forwards end within"):
        values(market, days=800)
    np.testing.assert_allclose(values(MARKET, spot=0.1, days=400), 0.1 * SPOT, rtol=1e-12)


@pytest.mark.slow
def test_an_asian_in_a_book_ages():
    asian = CALLS.head(1).assign(averaging="0.25;0.5;1", payoff="asian call")
    trades = oj.price_book(
        asian, MARKET, scenarios={"one left": {"spot": 0.1, "days": 219}, "done": {"spot": 0.1, "days": 366}}
    )
    last = black(110 * np.exp(0.02 * 0.4), 300 - 2 * 110, 0.2, 0.4, 0.03) / 3
    np.testing.assert_allclose(oj.pnl_by_scenario(trades)["value"], [10 * last, 10 * 10], rtol=1e-5)


def covariance(model):
    """Of a year's log returns, by differences of the characteristic function."""
    step, eye = 1e-3, np.eye(model.n_assets)

    def log_size(u):
        return float(model.log_cf(step * u + 0j, 1.0).real)

    return np.array([[log_size(a - b) - log_size(a + b) for a in eye] for b in eye]) / (2 * step**2)


NIG = oj.NIG(12.0, [-3.0, -2.0], 0.4, [[1.2, 0.4], [0.4, 0.9]])
FACTORS = oj.FactorModel([oj.GBM(0.1), oj.NIG(12.0, -3.0, 0.4)], oj.GBM(0.15), [1.0, 0.8])


@pytest.mark.slow
@pytest.mark.parametrize("model", [NIG, oj.CGMY(0.5, 6.0, 9.0, 0.7), FACTORS], ids=lambda model: type(model).__name__)
def test_without_a_sigma_the_deviation_of_the_return_moves_and_correlation_stays(model):
    shifts = np.array([0.05, -0.02])[: model.n_assets]
    old, new = covariance(model), covariance(shift_volatility(model, shifts))
    before, after = np.sqrt(np.diag(old)), np.sqrt(np.diag(new))
    np.testing.assert_allclose(after, before + shifts, rtol=1e-5)
    np.testing.assert_allclose(new / np.outer(after, after), old / np.outer(before, before), rtol=1e-5)


@pytest.mark.slow
def test_a_correlation_of_nig_moves_and_its_margins_stay():
    moved = shift_correlation(NIG, 0.2 * (1 - np.eye(2)))
    assert (moved.Delta - NIG.Delta)[0, 1] == pytest.approx(0.2 * np.sqrt(1.2 * 0.9))
    for z in np.diag([1.5 + 0.5j, 2.0 - 1j]):
        assert complex(moved.log_cf(z, 1.0)) == pytest.approx(complex(NIG.log_cf(z, 1.0)), rel=1e-12)


def test_each_margin_of_a_copula_moves_in_its_own_way():
    bates = oj.Bates(0.01, 1.0, 0.04, 0.3, -0.5, 0.2, -0.1, 0.1)
    model = oj.Copula([HESTON, bates, oj.Kou(0.2, 1.0, 0.4, 10.0, 5.0), HESTON], 0.5)
    heston, bates, kou, still = shift_volatility(model, np.array([0.1, 0.2, -0.05, 0.0])).margins
    np.testing.assert_allclose(
        [heston.v0, heston.theta, bates.v0, bates.theta, kou.sigma], [0.09, 0.16, 0.09, 0.16, 0.15]
    )
    assert (still.v0, still.theta) == (HESTON.v0, HESTON.theta)
    assert shift_correlation(model, 0.25 * (1 - np.eye(4))).corr[0, 3] == 0.75


def test_a_shock_with_no_meaning_is_refused_by_name():
    with pytest.raises(ValueError, match="FactorModel has no matrix of correlations"):
        shift_correlation(FACTORS, 0.1 * (1 - np.eye(2)))
    with pytest.raises(ValueError, match="marginal"):
        shift_volatility(NIG.replace(drift="marginal"), np.full(2, 0.1))
