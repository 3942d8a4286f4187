"""Fitting a surface to synthetic chains. Nothing here compiles."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from surface_answers import black_call, calls_by_quadrature

import odhaq_jax as oj
from odhaq_jax.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
UNIT = oj.Market(1.0)
TIMES = np.repeat([0.05, 0.25, 1.0], 31)
DEPTHS = np.tile(np.linspace(-2.5, 1.5, 31), 3)
STRIKES = np.exp(0.25 * np.sqrt(TIMES) * DEPTHS)
SMILE = 0.25 - 0.02 * DEPTHS + 0.004 * DEPTHS**2
CALLS = black_call(STRIKES, SMILE * np.sqrt(TIMES))


def two_sided(volatilities, half_spread=0.003):
    bid, ask = (black_call(STRIKES, (volatilities + side * half_spread) * np.sqrt(TIMES)) for side in (-1, 1))
    return oj.Quote(oj.Call(STRIKES, TIMES), bid=bid, ask=ask)


def fit(quotes, **settings):
    return oj.calibrate(oj.Surface(), quotes, UNIT, **settings)


def test_a_noisy_chain_is_priced_between_bid_and_ask():
    quotes = two_sided(SMILE + np.random.default_rng(0).uniform(-0.002, 0.002, len(SMILE)))
    found = fit(quotes)
    prices = np.concatenate([calls_by_quadrature(found.model, STRIKES[t == TIMES], t) for t in np.unique(TIMES)])
    assert found.converged and found.given_up == ()
    assert np.all((quotes.bid <= prices) & (prices <= quotes.ask))
    np.testing.assert_allclose(found.prices, prices, atol=3e-7)
    np.testing.assert_allclose(found.model.volatilities[np.isin(found.model.times, TIMES)], 0.25, atol=1e-3)


@pytest.mark.parametrize("kind", ["bid and ask", "price", "volatility"])
def test_stale_quotes_are_named_and_do_not_drag_the_fit(kind):
    stale, volatilities = [3, 15, 16, 40, 61, 77], SMILE.copy()
    volatilities[stale] += [0.1, 0.05, 0.04, -0.06, 0.2, -0.03]
    option = oj.Call(STRIKES, TIMES)
    quotes = {
        "bid and ask": two_sided(volatilities),
        "price": oj.Quote(option, black_call(STRIKES, volatilities * np.sqrt(TIMES))),
        "volatility": oj.Quote(option, volatility=volatilities),
    }
    found = fit(quotes[kind])
    assert found.given_up == tuple(stale)
    without = fit(quotes[kind], weights=1.0 * (volatilities == SMILE))
    np.testing.assert_allclose(found.volatility_residuals, without.volatility_residuals, atol=1e-4)
    np.testing.assert_allclose(volatilities + found.volatility_residuals, SMILE, atol=1e-3)


def test_noisy_mids_are_smoothed():
    noisy = SMILE + 0.003 * np.random.default_rng(1).standard_normal(len(SMILE))
    found = fit(oj.Quote(oj.Call(STRIKES, TIMES), volatility=noisy))
    assert found.given_up == ()
    assert np.std(noisy + found.volatility_residuals - SMILE) < 0.5 * np.std(noisy - SMILE)


def test_bids_and_asks_may_be_volatilities():
    found = fit(oj.Quote(oj.Put(STRIKES, TIMES), volatility=SMILE, bid=SMILE - 0.002, ask=SMILE + 0.002))
    assert found.given_up == () and np.abs(found.volatility_residuals).max() < 0.002


@pytest.mark.filterwarnings("ignore::odhaq_jax.FitWarning")
@given(st.integers(0, 2**32), st.sampled_from([0.002, 0.02, 0.2]), st.booleans())
def test_no_chain_gives_a_surface_with_arbitrage(seed, noise, has_spreads):
    """Each expiry has a level and a skew of its own, so the quotes themselves hold arbitrage of every kind."""
    random, quotes = np.random.default_rng(seed), []
    times, level = np.exp(random.uniform(-5.5, 1.5, random.integers(1, 6))), np.exp(random.uniform(-3, 0))
    for time in times:
        depths = random.uniform(-3, 3, random.integers(3, 25))
        shape = random.normal(0, 0.2) + random.normal(-0.1, 0.1) * depths + random.uniform(0, 0.03) * depths**2
        volatility = level * np.exp(shape + noise * random.standard_normal(len(depths)))
        edges = {"bid": 0.99 * volatility, "ask": 1.01 * volatility} if has_spreads else {}
        quotes.append(oj.Quote(oj.Put(np.exp(level * np.sqrt(time) * depths), time), volatility=volatility, **edges))
    found = fit(quotes)
    assert found.converged

    moneyness = np.linspace(0.0, 4.0, 161)
    maturities = np.sort(np.r_[np.geomspace(1e-4, 2 * times.max(), 16), times, 0.99 * times])
    calls = np.array([calls_by_quadrature(found.model, moneyness, maturity) for maturity in maturities])
    np.testing.assert_allclose(calls[:, 0], 1.0, atol=1e-6)
    assert np.diff(calls).max() <= 1e-12 and np.diff(calls, 2).min() >= -1e-12
    assert np.diff(calls - calls[:, :1], axis=0).min() >= -1e-7


def test_a_calendar_arbitrage_in_the_quotes_is_reported():
    with pytest.warns(oj.FitWarning) as caught:
        found = fit(two_sided(np.where(TIMES == 1.0, 0.1, SMILE)))
    assert "given up" in str(caught[-1].message)
    assert np.all(np.diff(found.model.volatilities**2 * found.model.times) >= 0)


def test_a_quote_of_zero_weight_is_priced_but_makes_no_expiry():
    found = fit(two_sided(SMILE), weights=1.0 * (TIMES != 0.25))
    assert 0.25 not in found.model.expiries
    assert np.abs(found.volatility_residuals).max() < 0.01


def test_a_fit_that_runs_out_of_steps_says_so():
    seen = []
    with pytest.warns(Warning) as caught:
        found = fit(two_sided(SMILE), max_steps=2, progress=lambda model, rmse: seen.append((type(model), rmse)))
    assert not found.converged and "max_steps" in str(caught[0].message)
    assert seen[0][0] is oj.Surface and seen[-1][1] < seen[0][1]


def test_each_margin_of_a_copula_is_fitted_to_its_own_quotes():
    stale = SMILE + 0.1 * (np.arange(len(SMILE)) == 40)
    quotes = [oj.Quote(oj.Call(STRIKES, TIMES, 1), volatility=stale + 0.1), two_sided(SMILE)]
    market = oj.Market([1.0, 1.0])
    found = oj.calibrate(oj.Copula([oj.Surface()] * 2, 0.5), quotes, market, fixed="corr")
    assert found.given_up == (40,)
    np.testing.assert_allclose([margin.volatilities[0] for margin in found.model.margins], [0.25, 0.35], atol=1e-3)

    again = oj.calibrate(found.model, two_sided(SMILE + 0.01), market, fixed=["corr", "margins[1]"]).model
    np.testing.assert_array_equal(again.margins[1].shapes, found.model.margins[1].shapes)
    assert again.margins[0].volatilities[0] == pytest.approx(0.26, abs=1e-3)
    with pytest.raises(ValueError, match=r"margins\[1\] is an empty Surface"):
        oj.calibrate(oj.Copula([oj.Surface()] * 2, 0.5), quotes[1:], market)


@pytest.mark.parametrize(
    ("quotes", "settings", "message"),
    [
        (oj.Quote(oj.Call([1.0, 1.1], 1.0), volatility=0.2), {}, "too few quotes .* 3 strikes, and the most here is 2"),
        ([two_sided(SMILE), oj.Quote(oj.Call(1.2, 0.2), bid=0.0, ask=0.01)], {}, "in 73 days has no two-sided quote"),
        ([two_sided(SMILE), oj.Quote(oj.Digital(oj.Call(1.0, 1.0)), 0.4)], {}, "plain calls and puts.*quote 93"),
        (oj.Quote(oj.Call(1.0, np.arange(1, 258) / 100), volatility=0.2), {}, "limit of 256 expiries"),
        (two_sided(SMILE), {"weights": "vega"}, "leave out the weights 'vega'"),
        (two_sided(SMILE), {"starts": 3}, "leave out starts"),
    ],
)
def test_what_cannot_make_a_surface_is_refused_by_name(quotes, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(quotes, **settings)


def test_a_surface_takes_no_bounds(surface):
    with pytest.raises(ValueError, match="fitted as a whole"):
        oj.calibrate(surface, two_sided(SMILE), UNIT, bounds={"volatilities": (0.1, 0.3)})


def test_the_command_names_the_stale_line_and_writes_a_market_file(tmp_path, capsys):
    lines = (EXAMPLES / "chains" / "ALDER.csv").read_text().splitlines()
    cells = lines[14].split(",")
    lines[14] = ",".join(cells[:4] + [f"{float(cell) + 0.6:.2f}" for cell in cells[4:]])
    (chain := tmp_path / "ALDER.csv").write_text("\n".join(lines))
    others = [EXAMPLES / "chains" / "BIRCH.csv", "--closes", EXAMPLES / "closes.csv", "--out", tmp_path / "out.toml"]
    assert main(["calibrate", "--model", "surface", "--json", *map(str, [chain, *others])]) == 0
    report = json.loads(capsys.readouterr().out)
    assert [(each["asset"], each["line"], each["side"]) for each in report["given_up"]] == [("ALDER", 15, "put")]
    assert any("The surface of ALDER gave up 1 quote: line 15 (put" in note for note in report["notes"])
    assert all(1.0 in margin.expiries for margin in oj.MarketFile.read(tmp_path / "out.toml").model.margins)
