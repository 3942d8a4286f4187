"""Bounds, the robust loss, the limit on time and the share inside bid and ask, on synthetic quotes."""

import json
import math
import re
import time
from pathlib import Path

import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj
from odhaq_jax.calibration.bounds import USUAL_BOUNDS
from odhaq_jax.calibration.coordinates import space_around
from odhaq_jax.calibration.targets import gather
from odhaq_jax.cli import main
from odhaq_jax.cli.calibrate_plot import figure_of

MARKET, CALLS = oj.Market(100.0, 0.03, 0.01), oj.Call(np.linspace(85, 125, 9), [[0.5], [1.0]])
PRICES = gather(oj.Quote(CALLS, volatility=0.2), MARKET).price.reshape(CALLS.shape)
RUNAWAY = oj.Bates(1803.17, 0.00404036, 2372739.4, 109312.12, -0.9862245, 64.72277, -0.0143046, 6.355e-09)


def limits(model, bounds):
    space = space_around(model, (), bounds, np.ones((model.n_assets,) * 2, bool))
    assert np.all((space.lower < space.start) & (space.start < space.upper))
    return dict(zip(space.names, zip(space.lower, space.upper, strict=True), strict=True))


def test_a_model_that_has_run_away_starts_again_within_finite_bounds():
    found = limits(RUNAWAY, {})
    assert np.isfinite(list(found.values())).all() and found["v0"] == (0, 9) and found["rho"] == (-1, 1)


def test_bounds_reach_the_models_inside_another_and_give_way_to_the_users():
    model = oj.Copula([RUNAWAY, oj.Kou(0.2, 1.0, 0.3, 25.0, 10.0)])
    found = limits(model, {"margins[0].v0": (None, 2000), "margins[0].kappa": (1, None)})
    assert [found[f"margins[0].{name}"] for name in ("v0", "kappa", "theta")] == [(0, 2000), (1, math.inf), (0, 9)]
    assert np.isfinite([each for name, each in found.items() if "[1]" in name]).all()


def test_the_manual_gives_every_usual_bound():
    page = (Path(__file__).parents[2] / "docs" / "calibration.md").read_text()
    for kind, bounds in USUAL_BOUNDS.items():
        row = " ".join(re.findall(rf"^\|[^|]*`{kind.__name__}`.*", page, re.M))
        for name, ends in bounds.items():
            stated = re.search(rf"`{name}`[^;|]*", row)[0]
            assert all(f"{end:,g}" in stated for end in ends if math.isfinite(end)), (kind, name)


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize("optimizer", [None, pytest.param(optax.lbfgs(), marks=pytest.mark.slow)])
def test_a_fit_stops_on_a_usual_bound_and_says_so(optimizer):
    quote = oj.Quote(oj.Call(100.0, 0.01), 60.0)  # a volatility of 1,683%
    with pytest.warns(oj.FitWarning, match="ends on a bound of sigma"):
        fit = oj.calibrate(oj.GBM(0.3), quote, MARKET, optimizer=optimizer)
    assert fit.converged and fit.at_bounds == ("sigma",) and fit.model.sigma == pytest.approx(10, rel=1e-3)
    assert "bound of sigma" in fit.verdict and fit.to_frame()["status"].tolist() == ["on a bound"]
    free = oj.calibrate(oj.GBM(0.3), quote, MARKET, bounds={"sigma": (None, None)})
    assert not free.at_bounds and free.model.sigma == pytest.approx(free.quoted_volatilities)


@pytest.mark.filterwarnings("ignore:the fit ends on a bound")
@pytest.mark.parametrize(("upper", "expected"), [(0.199, ("sigma",)), (0.201, ())])
def test_an_optimum_beside_a_bound_is_not_on_it(upper, expected):
    fit = oj.calibrate(oj.GBM(0.1), oj.Quote(CALLS, PRICES), MARKET, bounds={"sigma": (None, upper)})
    assert fit.at_bounds == expected


@given(st.sets(st.integers(0, PRICES.size - 1), min_size=1, max_size=4), st.floats(1.0, 5.0))
def test_stale_quotes_drag_least_squares_and_not_the_robust_loss(stale, excess):
    prices = PRICES + 0.002 * np.random.default_rng(0).standard_normal(PRICES.shape)
    prices.flat[list(stale)] += excess
    plain, robust = (oj.calibrate(oj.GBM(0.3), oj.Quote(CALLS, prices), MARKET, loss=k) for k in ("squares", "robust"))
    assert abs(plain.model.sigma[0] - 0.2) > 5e-4
    assert robust.converged and robust.model.sigma[0] == pytest.approx(0.2, abs=5e-5)


def test_the_robust_loss_leaves_an_exact_fit_alone():
    fit = oj.calibrate(oj.GBM(0.3), oj.Quote(CALLS, PRICES), MARKET, loss="robust")
    assert fit.converged and fit.rmse < 1e-7


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize("settings", [{}, {"starts": 50}, {"loss": "robust"}], ids=str)
def test_a_fit_that_runs_out_of_time_gives_its_best_model_and_says_so(settings):
    errors = []

    def slowly(_, rmse):
        errors.append(rmse)
        time.sleep(0.03)

    with pytest.warns(oj.ConvergenceWarning, match="after 0.05 seconds. Raise max_seconds"):
        fit = oj.calibrate(oj.GBM(3.0), oj.Quote(CALLS, PRICES), MARKET, max_seconds=0.05, progress=slowly, **settings)
    assert not fit.converged and len(errors) <= 3 and fit.rmse == pytest.approx(min(errors))


@pytest.mark.parametrize("settings", [{"loss": "huber"}, {"loss": None}, {"max_seconds": 0}, {"max_seconds": "1"}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        oj.calibrate(oj.GBM(0.3), oj.Quote(CALLS, PRICES), MARKET, **settings)


def test_the_share_inside_counts_the_quotes_with_a_bid_and_an_ask():
    quotes = [
        oj.Quote(CALLS, PRICES),
        oj.Quote(oj.Call([90.0, 100.0], 1.0), volatility=0.2, bid=[0.19, 0.201], ask=[0.21, 0.22]),
        oj.Quote(oj.Call(85.0, 0.5), PRICES[0, 0], bid=PRICES[0, 0] - 0.1, ask=PRICES[0, 0] + 0.1),
    ]
    fit = oj.calibrate(oj.GBM(0.3), quotes, MARKET)
    assert fit.inside == pytest.approx(2 / 3) and "66.7% inside bid and ask" in fit.verdict
    assert np.isnan(oj.calibrate(oj.GBM(0.3), quotes[0], MARKET).inside)


@pytest.mark.usefixtures("desk")
def test_the_command_reports_and_draws_bids_asks_and_residuals(capsys):
    mids = PRICES[1, 2:7] + [0, 0, 0, 0, 1.0]
    rows = [f"365,{k},{mid - 0.05},{mid + 0.05}" for k, mid in zip(CALLS.strike[2:7], mids, strict=True)]
    Path("q.csv").write_text("\n".join(["days,strike,call_bid,call_ask", *rows]))
    market = "--spot", "100", "--rate", "0.03", "--dividend", "0.01"
    command = ["calibrate", "q.csv", "--model", "gbm", *market, "--loss", "robust", "--max-seconds", "600"]
    assert main([*command, "--plot"]) == 0
    assert re.search(r"inside bid and ask\n.* 80%\n", capsys.readouterr().out) and Path("fit.png").stat().st_size

    main([*command, "--json"])
    report = json.loads(capsys.readouterr().out)
    assert report["inside"] == 0.8 and [quote["inside"] for quote in report["quotes"]] == [True] * 4 + [False]
    bars = np.array([[100 * quote[f"{end}_volatility"] for end in ("bid", "ask")] for quote in report["quotes"]])
    smile, residuals = (np.array(panel.collections[0].get_segments())[..., 1] for panel in figure_of(report).axes)
    np.testing.assert_allclose([smile, residuals], [bars, bars - 20], atol=1e-3)
