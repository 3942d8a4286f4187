"""A short tour through every required dependency, which `make versions` takes on their oldest and newest releases."""

from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.stats import norm

import odhaq_jax as oj
from odhaq_jax.cli import main

pytestmark = pytest.mark.versions

MARKET = oj.Market(100.0, rate=0.05)
AT_THE_MONEY, DELTA = 10.450583572185565, norm.cdf(0.35)  # Black-Scholes, for a year at a volatility of 0.2.


def test_a_heston_call_by_fourier():
    """The value is that of Fang and Oosterlee (2008)."""
    result = oj.price(oj.Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711), oj.Call(100.0, 1.0), oj.Market(100.0))
    assert result.converged and result.value == pytest.approx(5.785155450, abs=1e-6)


def test_an_exchange_option_on_two_assets():
    """Margrabe's formula, in which the ratio of the two assets has a volatility of 0.2."""
    result = oj.price(oj.GBM([0.2, 0.2], corr=0.5), oj.BasketCall(0.0, 1.0, weights=[1, -1]), oj.Market([100.0, 100.0]))
    assert result.converged and result.value == pytest.approx(100 * (2 * norm.cdf(0.1) - 1), rel=1e-5)


def test_a_price_under_jit_vmap_and_grad():
    def value(spot):
        return oj.price(oj.GBM(0.2), oj.Call(100.0, 1.0), oj.Market(spot, rate=0.05)).value

    values, deltas = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.full(2, 100.0))
    np.testing.assert_allclose([values, deltas], [[AT_THE_MONEY] * 2, [DELTA] * 2], rtol=1e-7)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["scipy", "optax"])
def test_a_fit(optimizer):
    quotes = [oj.Quote(oj.Call(100.0, 1.0), price=AT_THE_MONEY), oj.Quote(oj.Put(90.0, 1.0), volatility=0.2)]
    fit = oj.calibrate(oj.GBM(0.3), quotes, MARKET, optimizer=optimizer)
    assert fit.converged and fit.model.sigma == pytest.approx(0.2, rel=1e-4)


def test_a_book_with_dates_from_a_file_to_a_workbook(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    oj.MarketFile(["A"], MARKET, oj.GBM(0.2), date="2026-01-15").write("market.toml")
    Path("book.csv").write_text("payoff,strike,maturity,quantity\ncall,100,15 Jan 2027,10\n")
    command = ["price", "book.csv", "--market", "market.toml"]
    assert main(command) == 0 and "10.451" in capsys.readouterr().out
    assert main([*command, "--out", "out.xlsx"]) == 0
    assert pd.read_excel("out.xlsx")["value"][0] == pytest.approx(10 * AT_THE_MONEY, rel=1e-7)
