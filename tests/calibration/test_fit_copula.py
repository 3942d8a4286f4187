"""A smile for each asset: `calibrate` on a `Copula`, and the command on several chains. All quotes are synthetic."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import odhaq_jax as oj
from odhaq_jax.cli import main
from odhaq_jax.files.quotes.baskets import read_basket_quotes

EXAMPLES = Path(__file__).parents[2] / "examples"
MARKET, START = oj.Market([100.0, 50.0, 80.0], 0.02, [0.01, 0.0, 0.03]), oj.Copula([oj.GBM(0.5)] * 3, 0.4)
CLOSES = pd.DataFrame(
    100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, (40, 3)), axis=0)), columns=["Other", "b", "A"]
)

pytestmark = pytest.mark.usefixtures("desk")


def chain(volatility, spot=100, title="Date: 2026-01-15"):
    rows = (f"{spot},{days},{spot * strike},{volatility}\n" for days in (91, 365) for strike in (0.9, 1, 1.1))
    return f"{title}\nspot,days,strike,iv\n" + "".join(rows)


@pytest.fixture(autouse=True)
def files(desk):
    Path("A.csv").write_text(chain(0.2))
    Path("B.csv").write_text(chain(0.35, spot=50))
    CLOSES.to_csv("closes.csv", index=False)


def sigmas(model):
    return [margin.sigma[0] for margin in model.margins]


def test_each_margin_has_its_own_quotes_and_the_residuals_keep_their_order():
    terms = [(2, 80.0, 0.31), (0, 100.0, 0.2), (2, 80.0, 0.29), (0, 110.0, 0.2)]
    quotes = [oj.Quote(oj.Put(strike, 1.0, asset), volatility=sigma) for asset, strike, sigma in terms]
    with pytest.warns(oj.IdentificationWarning, match=r"identify margins\[1\].sigma, corr\[0, 1\], corr\[0, 2\]\."):
        fit = oj.calibrate(START, quotes, MARKET, fixed=["corr[1, 2]"])
    assert fit.converged and sigmas(fit.model) == pytest.approx([0.2, 0.5, 0.3], abs=1e-4)
    np.testing.assert_allclose(fit.volatility_residuals, [-0.01, 0, 0.01, 0], atol=1e-4)
    np.testing.assert_array_equal(fit.model.corr, START.corr)
    assert fit.to_frame()["status"].tolist() == ["fitted", "not identified", "fitted", *["not identified"] * 2, "fixed"]


def test_bounds_and_fixed_values_reach_their_margins():
    quotes = [oj.Quote(oj.Call(spot, 1.0, asset), volatility=0.3) for asset, spot in enumerate(MARKET.spot)]
    fixed, bounds = {"corr": 0.1, "margins[1]": 0.25}, {"margins[2].sigma": (0.35, None)}
    fit = oj.calibrate(START, quotes, MARKET, fixed=fixed, bounds=bounds)
    assert sigmas(fit.model) == pytest.approx([0.3, 0.25, 0.35]) and fit.model.corr[0, 1] == 0.1
    np.testing.assert_allclose(fit.volatility_residuals, [0, -0.05, 0.05], atol=1e-6)
    with pytest.raises(ValueError, match="nothing to fit"):
        oj.calibrate(START, quotes, MARKET, fixed=["margins", "corr"])


def test_chains_and_closes_give_one_market_file(capsys):
    Path("B.csv").write_text(chain(0.35, spot=50) + "50,365,oops,0.35\n")
    command = ["calibrate", "A.csv", "B.csv", "--model", "gbm", "--closes", "closes.csv", "--out", "m.toml", "--plot"]
    assert main(command) == 0
    out, written = capsys.readouterr().out, oj.MarketFile.read("m.toml")
    assert (written.assets, written.market.spot.tolist()) == (("A", "B"), [100, 50])
    assert sigmas(written.model) == pytest.approx([0.2, 0.35])
    assert written.model.corr[0, 1] == pytest.approx(np.log(CLOSES).diff().corr().loc["A", "b"])
    assert "B.sigma" in out and "corr(A, B)" in out and "Dropped 1 of B.csv" in out
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_one_margin_is_refitted_within_its_file():
    market, model = oj.Market([100, 50]), oj.Copula([oj.Heston(0.04, 1, 0.04, 0.5, -0.5), oj.GBM(0.1)], 0.45)
    for flags in [], ["--model", "gbm"]:
        oj.MarketFile(["X", "Y"], market, model).write("m.toml")
        assert main(["calibrate", "Y=B.csv", "--market", "m.toml", "--out", "m.toml", *flags]) == 0
        refitted = oj.MarketFile.read("m.toml").model
        assert (refitted.margins[0].rho, refitted.corr[0, 1]) == (-0.5, 0.45)
        assert refitted.margins[1].sigma == pytest.approx(0.35)


def test_a_parameter_is_named_for_every_margin_or_for_one(report):
    flags = "--model", "gbm", "--copula", "--set", "corr=0.3", "--bounds", "sigma=:0.3", "--fix", "a.sigma=0.15"
    found = {row["label"]: row["value"] for row in report("flat.csv", *flags)["parameters"]}
    assert found == pytest.approx({"A.sigma": 0.15, "B.sigma": 0.3, "corr(A, B)": 0.3})


def test_a_margin_that_fails_is_named(capsys):
    flags = "--model", "gbm", "--set", "B.sigma=3", "--fix", "A.sigma", "--max-steps", "2"
    assert main(["calibrate", "A.csv", "B.csv", *flags]) == 1
    assert "did not converge: for B, it is still moving" in capsys.readouterr().err


def test_data_frames_by_name():
    frames = {name: pd.read_csv(f"{name}.csv", skiprows=1) for name in "BA"}
    quotes = oj.read_quotes(frames)
    assert quotes.assets == ("B", "A") and [quote.option.asset for quote in quotes] == [0] * 6 + [1] * 6
    with pytest.raises(ValueError, match="data frame 1 does not name its asset"):
        oj.read_quotes(list(frames.values()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["A.csv", "C=B.csv", "--closes", "closes.csv"], "closes.csv has no asset 'C'"),
        (["A.csv", "--closes", "closes.csv"], "chains on several assets"),
        (["A.csv", "a=B.csv"], "A.csv and B.csv both quote"),
        (["A.csv", "late.csv"], "late.csv is of 2026-01-16"),
        (["A.csv", "B.csv", "--spot", "100"], "one spot cannot serve"),
        (["A.csv", "B.csv", "--asset", "A"], "NAME=FILE"),
        (["A.csv", "B.csv", "--fix", "sigmo"], "Did you mean 'sigma'"),
        (["A.csv", "B.csv", "--set", "corr=1.5"], "corr entries must lie between"),
        (["A.csv", "B.csv", "--closes", "closes.csv", "--set", "corr=0.5"], "--closes gives the correlation"),
        (["A.csv", "B.csv", "--closes", "closes.csv", "--out", "closes.csv"], "holds the quotes"),
        (["A.csv", "B.csv", "--model", "two.py:pair"], "covers 2 assets, but a margin covers one"),
    ],
)
def test_mistakes_are_named(capsys, arguments, message):
    Path("late.csv").write_text(chain(0.2, title="Date: 2026-01-16"))
    Path("two.py").write_text("import odhaq_jax as oj\npair = oj.GBM([0.2, 0.3])\n")
    assert main(["calibrate", "--model", "gbm", *arguments]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_basket_quotes_are_read_as_trades():
    rows = "basket put,A;B,0.6;0.4,80,1,4,5,", "basket call,B;A,,75,6M,,,22%"
    Path("q.csv").write_text("\n".join(["payoff,assets,weights,strike,maturity,Bid,Ask,Implied vol", *rows]))
    quotes = read_basket_quotes("q.csv", ["A", "B"], None)
    assert (quotes[2].price, quotes[2].option.weights.tolist()) == (4.5, [0.6, 0.4])
    assert (quotes[3].volatility, quotes[3].option.maturity) == (0.22, 0.5)


@pytest.mark.parametrize(
    ("last", "row", "message"),
    [
        ("remark", "basket put,A;B,80,1,4", "one column of price"),
        ("price", "put,A,80,1,4", "line 2.*several assets"),
        ("price", "basket put,A;C,80,1,4", "line 2.*'C'"),
        ("price", "basket put,A;B,80,1,dear", "line 2.*'dear'"),
        ("vol", "basket put,A;B,80,1,22", "line 2.*fraction"),
        ("price,qty", "basket put,A;B,80,1,400,100", "line 2.*quantity"),
    ],
)
def test_a_bad_basket_quote_is_named(last, row, message):
    Path("q.csv").write_text(f"payoff,assets,strike,maturity,{last}\n{row}\n")
    with pytest.raises(ValueError, match=message):
        read_basket_quotes("q.csv", ["A", "B"], None)


@pytest.mark.slow
def test_an_exchange_option_gives_the_correlation_of_margrabes_formula(report):
    deviation = np.sqrt(0.2**2 + 0.35**2 - 2 * 0.55 * 0.2 * 0.35)
    price = 100 * (2 * norm.cdf(deviation / 2) - 1)
    Path("q.csv").write_text(f"payoff,assets,weights,strike,maturity,price\nspread,A;B,1;-2,0,1,{price}\n")
    found = report("A.csv", "B.csv", "--model", "gbm", "--closes", "closes.csv", "--baskets", "q.csv")
    assert [row["value"] for row in found["parameters"]] == pytest.approx([0.2, 0.35, 0.55], abs=1e-4)
    assert found["baskets"][0]["model_price"] == pytest.approx(price)


@pytest.mark.slow
def test_two_commands_lead_from_the_example_chains_to_a_worst_of_note(report, capsys):
    chains = map(str, sorted((EXAMPLES / "chains").glob("*.csv")))
    found = report(*chains, "--model", "heston", "--closes", str(EXAMPLES / "closes.csv"), "--out", "m.toml")
    assert all(quote["bid"] <= quote["model_price"] <= quote["ask"] for quote in found["quotes"])
    # The chains were made from these.
    rhos = [margin.rho for margin in oj.MarketFile.read("m.toml").model.margins]
    assert rhos == pytest.approx([-0.7, -0.5, -0.35], abs=0.01)
    assert main(["price", str(EXAMPLES / "worst-of.csv"), "--market", "m.toml", "--greeks", "--format", "json"]) == 0
    note = json.loads(capsys.readouterr().out)["trades"][0]
    assert note["vega_ALDER"] < 0 < note["corr_ALDER_BIRCH"] and note["value"] < 1_080_000
