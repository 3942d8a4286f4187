"""What a fit says of synthetic quotes that it cannot explain."""

import json
import warnings

import numpy as np
import pytest

import odhaq_jax as oj
from odhaq_jax.calibration.targets import gather
from odhaq_jax.cli import main

MARKET, CALLS = oj.Market(100.0, 0.03, 0.01), oj.Call([80, 90, 100, 110, 120], 1.0)
PRICES = gather(oj.Quote(CALLS, volatility=0.2), MARKET).price


def test_a_good_fit_says_so_and_warns_of_nothing():
    with warnings.catch_warnings(action="error", category=oj.FitWarning):
        fit = oj.calibrate(oj.GBM(0.3), oj.Quote(CALLS, PRICES), MARKET)
    assert fit.explained == pytest.approx(1, abs=1e-5)
    assert fit.verdict.startswith("GBM on 5 quotes converged: RMSE") and fit.verdict.endswith("in volatility.")


@pytest.mark.parametrize(("price", "reason"), [(18.0, "below intrinsic, 21.369"), (120.0, "above the upper bound")])
def test_an_impossible_quote_is_named_and_left_out(price, reason):
    with pytest.warns(oj.FitWarning, match=f"leaves out 1 of 5 .* quote 0, of strike 80 .* {reason}") as said:
        fit = oj.calibrate(oj.GBM(0.3), oj.Quote(CALLS, [price, *PRICES[1:]]), MARKET, weights="vega")
    assert fit.model.sigma == pytest.approx(0.2, abs=1e-6)
    assert said[0].filename == __file__


@pytest.mark.parametrize("quote", [oj.Quote(oj.Put(120, 1.0), 5.0), oj.Quote(oj.Digital(oj.Call(100, 1.0)), 40.0)])
def test_nothing_but_impossible_quotes_is_refused(quote):
    with pytest.raises(ValueError, match="no model can match any"):
        oj.calibrate(oj.GBM(0.3), quote, MARKET)


def test_a_fit_that_explains_little_says_so():
    quote = oj.Quote(oj.Call([105, 110, 120, 130, 140], 1.0), [0.08, 0.07, 0.06, 0.05, 0.04])
    with pytest.warns(oj.FitWarning, match="explains only"):
        fit = oj.calibrate(oj.GBM(0.3), quote, MARKET)
    assert fit.explained == pytest.approx(1 - np.linalg.norm(fit.residuals) / np.linalg.norm(quote.price), abs=0.01)
    assert "The fit is poor" in fit.verdict


@pytest.mark.filterwarnings("default::odhaq_jax.FitWarning")
def test_the_command_ends_with_the_verdict(tmp_path, capsys):
    (tmp_path / "q.csv").write_text("days,strike,iv,spot\n365,90,0.6,100\n365,100,0.6,100\n365,110,0.6,100\n")
    command = ["calibrate", str(tmp_path / "q.csv"), "--model", "gbm", "--bounds", "sigma=0.1:0.2"]
    main(command)
    assert "The fit is poor" in capsys.readouterr().out.splitlines()[-1]
    main([*command, "--json"])
    report = json.loads(capsys.readouterr().out)
    assert report["explained"] < 0.5 and "The fit is poor" in report["verdict"]
