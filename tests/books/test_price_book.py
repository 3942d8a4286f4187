import dataclasses
import datetime
import functools
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import odhaq_jax as oj
from odhaq_jax.books import parts, run, valuation
from odhaq_jax.engine import store
from odhaq_jax.files.books.reader import read_book

SPOT, SIGMA, DIVIDEND = np.array([[100.0, 50.0, 80.0], [0.2, 0.35, 0.3], [0.01, 0.0, 0.02]])
RATE, CORR = 0.03, 0.4
MARKET = oj.MarketFile(list("ABC"), oj.Market(SPOT, RATE, DIVIDEND), oj.GBM(SIGMA, CORR), datetime.date(2026, 1, 15))
FORWARD, DISCOUNT = SPOT * np.exp(RATE - DIVIDEND), np.exp(-RATE)
TIGHT = {"rtol": 1e-7, "atol": 1e-9}


def book(*rows):
    frame = pd.DataFrame(rows, columns=["payoff", "assets", "weights", "strike", "quantity"])
    return frame.assign(id=[f"t{row}" for row in frame.index], maturity="2027-01-15")


def black(forward, strike, sigma):
    """A one-year call, and its d1."""
    d1 = np.log(forward / strike) / sigma + sigma / 2
    return DISCOUNT * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - sigma)), d1


def margrabe(long, short, i, j):
    sigma = np.sqrt(SIGMA[i] ** 2 + SIGMA[j] ** 2 - 2 * CORR * SIGMA[i] * SIGMA[j])
    return black(long * FORWARD[i], short * FORWARD[j], sigma)[0]


def test_prices_match_closed_forms_in_the_order_of_the_book():
    trades = book(
        ("call", "B", None, 55, 10),
        ("exchange", "C;A", None, None, -2),
        ("call", "B", None, 45, 1),
        ("digital call", "B", None, 55, 1),
        ("call on max", "B;A", [2, 1], 0, 1),
        ("call", "B", None, 55, -3),
    ).set_axis([50, 40, 30, 20, 10, 0])
    call, d1 = black(FORWARD[1], 55, SIGMA[1])
    expected = [
        call,
        margrabe(1, 1, 2, 0),
        black(FORWARD[1], 45, SIGMA[1])[0],
        DISCOUNT * norm.cdf(d1 - SIGMA[1]),
        DISCOUNT * FORWARD[0] + margrabe(2, 1, 1, 0),
        call,
    ]
    result = oj.price_book(trades, MARKET, **TIGHT)
    np.testing.assert_allclose(result["price"], expected, rtol=2e-7)
    np.testing.assert_array_equal(result["value"], result["price"] * trades["quantity"])
    assert result["id"].equals(trades["id"]) and set(result["status"]) == {"ok"}


def test_a_book_of_several_parts_keeps_each_price_in_its_row():
    random = np.random.default_rng(1)
    assets, strikes, sizes = random.integers(3, size=5000), random.uniform(40, 120, 5000), random.integers(3, size=5000)
    trades = book(*(("call", "ABC"[a], [size], k, 1) for a, k, size in zip(assets, strikes, sizes, strict=True)))
    with np.errstate(divide="ignore"):
        expected = black(sizes * FORWARD[assets], strikes, SIGMA[assets])[0]
    np.testing.assert_allclose(oj.price_book(trades, MARKET, **TIGHT)["price"], expected, rtol=2e-7, atol=1e-9)


def test_more_trades_of_a_kind_compile_nothing_more(monkeypatch):
    random = np.random.default_rng(0)
    trades = book(*[("call", random.choice(list("AC")), None, strike, 1) for strike in random.uniform(70, 120, 3000)])
    oj.price_book(trades.head(30), MARKET)
    monkeypatch.setattr(store, "fetch", lambda *_: pytest.fail("it compiled again"))
    for more in (trades.head(1), trades.assign(maturity=random.choice([0.5, 1.0, 2.0], len(trades)))):
        assert set(oj.price_book(more, MARKET)["status"]) == {"ok"}


def test_threads_get_the_same_prices_and_leave_the_warning_filters_alone(monkeypatch):
    trades = book(("call", "A", None, 90, 1), ("put", "B", None, 55, 1))
    alone, callers = oj.price_book(trades, MARKET), []

    def spy(function, *args, **options):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return function(*args, **options)

    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.setattr(warnings, name, functools.partial(spy, getattr(warnings, name)))
        results = list(pool.map(lambda _: oj.price_book(trades, MARKET), range(8)))
    assert not [caller for caller in callers if caller.startswith("odhaq_jax")]
    assert all(result.equals(alone) for result in results)


def test_risk_by_trade_and_by_asset():
    trades = book(("call", "C", None, 85, 10), ("call", "A", None, 90, 1), ("call", "C", None, 85, -4))
    result = oj.price_book(trades, MARKET, greeks=True, **TIGHT)
    d1, carry = black(FORWARD[2], 85, SIGMA[2])[1], np.exp(-DIVIDEND[2])
    unit = carry * np.array([norm.cdf(d1), norm.pdf(d1) / (SPOT[2] * SIGMA[2]), SPOT[2] * norm.pdf(d1)])
    np.testing.assert_allclose(result[["delta_C", "gamma_C", "vega_C"]], np.outer([10, 0, -4], unit), rtol=1e-6)
    assert result["rho"][0] == pytest.approx(10 * 85 * DISCOUNT * norm.cdf(d1 - SIGMA[2]), rel=1e-6)
    summed = oj.risk_by_asset(result)
    assert list(summed.index) == ["A", "C"]
    np.testing.assert_allclose(summed.loc["C", ["delta", "gamma", "vega"]], 6 * unit, rtol=1e-6)
    with pytest.raises(ValueError, match="greeks=True"):
        oj.risk_by_asset(trades)


@pytest.mark.slow
def test_the_risk_of_a_weighted_worst_of_is_per_unit_of_the_real_spot():
    trades, step = book(("call on min", "A;B", [0.01, 0.02], 0.9, 1000)), 0.05
    up, down = (
        oj.price_book(trades, oj.MarketFile(list("ABC"), market, MARKET.model, MARKET.date), rtol=1e-10, atol=0)[
            "value"
        ][0]
        for market in (MARKET.market.replace(spot=SPOT + np.array([0, shift, 0])) for shift in (step, -step))
    )
    result = oj.price_book(trades, MARKET, greeks=True, rtol=1e-9, atol=1e-11).iloc[0]
    assert result["delta_B"] == pytest.approx((up - down) / (2 * step), rel=1e-4)
    assert result["gamma_B"] == pytest.approx((up - 2 * result["value"] + down) / step**2, rel=1e-2)


def test_the_check_passes_right_prices_and_catches_a_wrong_one(monkeypatch):
    trades = book(("call", "A", None, 100, 1), ("call", "A", None, 400, 1), ("call", "A", None, 0, 1))
    result = oj.price_book(trades, MARKET, check=True)
    assert set(result["status"]) == {"ok"} and 0 < result["check_error"][0] < 0.01 * result["price"][0]

    def biased(model, *rest, **options):
        return oj.price(model.replace(sigma=SIGMA * 1.05), *rest, **options)

    monkeypatch.setattr(valuation, "price", biased)
    with pytest.warns(UserWarning, match="Monte Carlo disagrees"):
        assert oj.price_book(trades, MARKET, check=True)["status"][0] == "check failed"


def test_a_trade_that_cannot_be_read_or_priced_spares_the_others(monkeypatch):
    def fussy(model, option, *rest, plain_pricer=parts.plain_pricer):
        if 95 in option.strike:
            raise ValueError("not this strike")
        return plain_pricer(model, option, *rest)

    monkeypatch.setattr(parts, "plain_pricer", fussy)
    trades = book(*[("call", name, None, strike, 1) for name, strike in zip("AAZA", (90, 95, 95, 99), strict=True)])
    with pytest.warns(UserWarning, match="2 of 4 trades.*line 3: not this strike"):
        result = oj.price_book(trades, MARKET, greeks=True, **TIGHT)
    assert list(result["status"]) == ["ok", "failed", "failed", "ok"]
    np.testing.assert_allclose(result["price"][[0, 3]], black(FORWARD[0], np.array([90, 99]), SIGMA[0])[0], rtol=2e-7)
    assert result.loc[[1, 2], ["price", "value", "delta_A", "theta"]].isna().all(axis=None)


def test_a_missed_tolerance_keeps_its_price_and_says_so():
    with pytest.warns(UserWarning, match="misses the tolerance"):
        result = oj.price_book(book(("call", "A", None, 90, 1)), MARKET, rtol=1e-18, atol=0, max_evaluations=5000)
    assert result["status"][0] == "not converged"
    assert abs(result["price"][0] - black(FORWARD[0], 90, SIGMA[0])[0]) <= result["error"][0] + 1e-12


def priced(claims, market=MARKET, greeks=False, check=False, scenarios=None, **tolerances):
    """A book of any contracts, ten of each."""
    blank = read_book(book(*[("call", "A", None, 1, 10)] * len(claims)), market.assets, MARKET.date)
    structured = dataclasses.replace(blank, terms=[None] * len(claims), structured=dict(enumerate(claims)))
    job = run.prepare(market, greeks, check, tolerances.get("rtol"), tolerances.get("atol"), None)
    return run.value_book(structured, market, job, scenarios or [], None, None, False)


def test_a_trade_may_be_any_contract():
    call, put = oj.BasketCall(85.0, 1.0, [1.0], (2,)), oj.BasketPut(85.0, 1.0, [1.0], (2,))
    other = oj.BasketCall(45.0, 1.0, [1.0], (1,))
    result = priced([call - put + oj.Cash(85.0, 1.0) + other, oj.Capped(call, 10.0)], greeks=True, check=True, **TIGHT)
    (single, d1), capped = black(FORWARD[1], 45, SIGMA[1]), black(FORWARD[2], np.array([85, 95]), SIGMA[2])[0] @ [1, -1]
    assert set(result["status"]) == {"ok"} and "delta_A" not in result
    np.testing.assert_allclose(result["price"], [DISCOUNT * FORWARD[2] + single, capped], rtol=2e-7)
    risks = result.loc[0, ["delta_B", "delta_C", "vega_B", "vega_C"]].astype(float) / 10
    np.testing.assert_allclose(risks, [norm.cdf(d1), np.exp(-DIVIDEND[2]), SPOT[1] * norm.pdf(d1), 0], atol=1e-7)


def test_a_forward_that_overflows_is_named():
    market = dataclasses.replace(MARKET, market=MARKET.market.replace(rate=900.0))
    with pytest.warns(UserWarning, match="forward or the discount is not finite"):
        assert oj.price_book(book(("call", "A", None, 100, 1)), market)["status"][0] == "failed"


@pytest.mark.slow
def test_books_of_the_last_release_give_its_prices():
    """The prices are what release 9cac906 wrote for these files, at its default tolerance."""
    folder = Path(__file__).parent / "samples"
    old = pd.read_csv(folder / "prices_9cac906.csv")
    new = oj.price_book(folder / "book_9cac906.csv", folder / "market_9cac906.toml")
    assert list(new) == list(old) and new[["id", "line", "quantity", "status"]].equals(
        old[["id", "line", "quantity", "status"]]
    )
    assert np.all(np.abs(new["price"] - old["price"]) <= new["error"] + old["error"] + 1e-12)


@pytest.mark.parametrize(
    "options",
    [{"rtol": -1}, {"atol": np.nan}, {"max_evaluations": 0}, {"workers": 0}, {"workers": 2, "scheduler": "x"}],
    ids=str,
)
def test_bad_settings_are_refused_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        oj.price_book(book(("call", "A", None, 100, 1)), MARKET, **options)
