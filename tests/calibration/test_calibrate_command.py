"""`odhaq calibrate`, on synthetic quotes."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import odhaq_jax as oj
from odhaq_jax.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
CHAIN = str(EXAMPLES / "quotes-chain.csv")

pytestmark = pytest.mark.usefixtures("desk")


def values(report):
    return {row["name"]: row["value"] for row in report["parameters"]}


@pytest.mark.slow
def test_a_chain_gives_tables_a_plot_and_a_market_file(capsys):
    assert main(["calibrate", CHAIN, "--model", "NIG", "--asset", "ALDER", "--plot", "--out", "fit.toml"]) == 0
    out, err = capsys.readouterr()
    assert "NIG on 72 quotes converged" in out and "put-call parity" in out and "Fitting" not in err
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    written = oj.MarketFile.read("fit.toml")
    assert (written.assets, str(written.date)) == (("ALDER",), "2026-01-15")
    # The example was made from NIG(9, -4.5, 0.28), with noise.
    np.testing.assert_allclose(
        [written.model.alpha, *written.model.beta, written.model.delta], [9, -4.5, 0.28], rtol=0.05
    )


def test_json_has_every_quote_and_every_dropped_one(report):
    Path("q.csv").write_text(
        "days,strike,call_bid,call_ask\n365,100,7.9,8.1\n365,150,0,0.1\n365,90,14,13\n365,50,40,41\n"
    )
    found = report("q.csv", "--model", "gbm", "--spot", "100", "--rate", "0%", "--dividend", "0")
    assert [(d["line"], d["reason"]) for d in found["dropped"]] == [
        (3, "zero bid"),
        (4, "crossed"),
        (5, "below intrinsic"),
    ]
    (quote,) = found["quotes"]
    assert (quote["line"], quote["model_price"]) == (2, pytest.approx(8))
    assert values(found)["sigma"] == pytest.approx(quote["volatility"])


def test_dropped_quotes_are_counted_in_the_tables(capsys):
    Path("q.csv").write_text("days,strike,call_bid,call_ask\n365,100,7.9,8.1\n365,150,0,0.1\n365,160,0,0.1\n")
    main(["calibrate", "q.csv", "--model", "gbm", "--spot", "100"])
    assert "Dropped 2 (zero bid): lines 3, 4." in capsys.readouterr().out


def test_a_market_file_keeps_its_correlation_and_without_one_a_note_says_so(report):
    oj.MarketFile(["B", "A"], oj.Market([100, 100], 0.03), oj.GBM([0.1, 0.1], 0.45)).write("market.toml")
    report("flat.csv", "--market", "market.toml", "--out", "market.toml")
    refitted = oj.MarketFile.read("market.toml")
    np.testing.assert_allclose(refitted.model.sigma, [0.35, 0.2])
    assert (refitted.model.corr[0, 1], refitted.market.rate) == (0.45, 0.03)
    assert values(report("flat.csv", "--market", "market.toml", "--model", "gbm"))["corr[0, 1]"] == 0.45
    assert "Correlation is left at 0" in report("flat.csv", "--model", "gbm")["notes"][-1]
    assert values(report("flat.csv", "--model", "gbm", "--set", "corr=0.3"))["corr[0, 1]"] == 0.3


@pytest.mark.slow
def test_bounds_and_fixed_values(report):
    found = report(CHAIN, "--model", "vg", "--fix", "nu=0.2", "--bounds", "theta=-0.05:", "--weights", "bid-ask")
    assert (values(found)["nu"], values(found)["theta"]) == (0.2, pytest.approx(-0.05))


def test_ranges_select_quotes(report):
    found = report("flat.csv", "--asset", "A", "--model", "gbm", "--moneyness", "1:1.1", "--days", ":91")
    assert [quote["line"] for quote in found["quotes"]] == [3, 4]
    assert "leave out 4 of the 6" in found["notes"][-1]


@pytest.mark.slow
def test_a_users_model(report):
    flags = "--model", "mine.py:Normal", "--set", "variance=0.05"
    assert values(report("flat.csv", "--asset", "B", *flags)) == {"variance": pytest.approx(0.35**2)}
    assert list(values(report("flat.csv", *flags)).values()) == pytest.approx([0.2**2, 0.35**2, 0])


def test_a_fit_that_does_not_converge_says_so_everywhere(capsys):
    assert main(["calibrate", CHAIN, "--model", "vg", "--max-steps", "2", "--out", "fit.toml"]) == 1
    out, err = capsys.readouterr()
    assert all("did not converge" in text for text in (out, err, Path("fit.toml").read_text()))


DESK = """# Approved by risk.
version = 1
assets = ["A", "B"]
spot = [100, 100]

[model]
type = "GBM"
sigma = [0.1, 0.1]  # Refit daily.
corr = 0.45
"""
REFIT = ["calibrate", "flat.csv", "--out", "desk.toml"]


@pytest.fixture
def desk_file():
    Path("desk.toml").write_text(DESK)
    return Path("desk.toml")


def test_refitting_one_asset_keeps_the_others_and_the_comments(desk_file):
    for _ in range(2):
        assert main([*REFIT, "--market", "desk.toml", "--asset", "B"]) == 0
    np.testing.assert_allclose(oj.MarketFile.read(desk_file).model.sigma, [0.1, 0.35])
    text = desk_file.read_text()
    assert text.count("Fitted to") == 1
    assert all(kept in text for kept in ("# Approved by risk.\n", "]  # Refit daily.\n", "corr = 0.45\n"))


def test_a_new_model_of_the_same_assets_needs_no_force(desk_file):
    assert main([*REFIT, "--model", "gbm"]) == 0
    np.testing.assert_allclose(oj.MarketFile.read(desk_file).model.sigma, [0.2, 0.35])
    assert "# Refit daily." in desk_file.read_text()


def test_assets_are_dropped_only_by_force(desk_file, capsys, monkeypatch):
    command = [*REFIT, "--model", "gbm", "--asset", "A"]
    with monkeypatch.context() as patch:
        patch.setattr("odhaq_jax.calibration.fit.fit_quietly", lambda *_, **__: pytest.fail("it fitted first"))
        assert main(command) == 2
    err = capsys.readouterr().err
    assert "would lose B" in err and "--force" in err and desk_file.read_text() == DESK
    assert main([*command, "--force"]) == 0
    assert oj.MarketFile.read(desk_file).assets == ("A",) and "# Approved by risk." in desk_file.read_text()


@pytest.mark.parametrize("content", ["id,payoff\n1,call\n", DESK.replace("version = 1", "version = 99")])
def test_a_file_that_cannot_be_read_is_replaced_only_by_force(desk_file, content):
    desk_file.write_text(content)
    assert main([*REFIT, "--model", "gbm"]) == 2 and desk_file.read_text() == content
    assert main([*REFIT, "--model", "gbm", "--force"]) == 0
    assert oj.MarketFile.read(desk_file).assets == ("A", "B")


def test_an_empty_file_is_written_over(desk_file):
    desk_file.write_text("")
    assert main([*REFIT, "--model", "gbm"]) == 0
    assert oj.MarketFile.read(desk_file).assets == ("A", "B")


def test_a_poor_fit_replaces_a_file_only_by_force(desk_file, capsys):
    command = [*REFIT, "--model", "gbm", "--set", "sigma=0.04", "--bounds", "sigma=0.01:0.05"]
    assert main(command) == 1
    assert "since the fit is poor" in capsys.readouterr().out and desk_file.read_text() == DESK
    assert main([*command, "--force"]) == 0
    np.testing.assert_allclose(oj.MarketFile.read(desk_file).model.sigma, 0.05, rtol=1e-4)


@pytest.mark.parametrize("force", [[], ["--force"]], ids=str)
def test_a_failed_fit_replaces_nothing(desk_file, capsys, force):
    assert main([*REFIT, "--market", "desk.toml", "--max-steps", "1", *force]) == 1
    assert "Left desk.toml as it was" in capsys.readouterr().out and desk_file.read_text() == DESK


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["flat.csv"], "--model"),
        (["flat.csv", "--model", "hestn"], "Did you mean 'heston'"),
        (["flat.csv", "--model", "copula"], "--model nig --copula"),
        (["flat.csv", "--model", "factor"], "--market"),
        (["missing.csv", "--model", "gbm"], "missing.csv"),
        (["flat.csv", "--model", "gbm", "--out", "flat.csv"], "holds the quotes"),
        (["flat.csv", "--model", "gbm", "--out", "nowhere/fit.toml"], "nowhere"),
        (["flat.csv", "--model", "gbm", "--plot", "fit.txt"], ".png"),
        (["flat.csv", "--model", "gbm", "--moneyness", "80:120"], "no quote lies within"),
        (["flat.csv", "--model", "gbm", "--rate", "3"], "fraction"),
        (["flat.csv", "--model", "gbm", "--fix", "nu=1"], "no parameter 'nu'"),
        (["flat.csv", "--model", "gbm", "--weights", "bid-ask"], "need a bid"),
        (["flat.csv", "--model", "mine.py:Normal"], "--set variance"),
        (["flat.csv", "--model", "mine.py:Other"], "no model"),
        (["flat.csv", "--model", "mine.py:Normal", "--out", "fit.toml"], "only built-in"),
    ],
)
def test_mistakes_get_one_line(capsys, arguments, message):
    assert main(["calibrate", *arguments]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err.splitlines()[-1]


def test_help_does_not_import_jax():
    code = "import sys, odhaq_jax.cli.calibrate; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("model", ["merton", "kou", "cgmy", "heston", "bates"])
@pytest.mark.costly_cases
def test_every_model_fits_the_example_chain_far_better_than_black_scholes(report, model):
    assert report(CHAIN, "--model", model, "--out", "fit.toml")["rmse"] < report(CHAIN, "--model", "gbm")["rmse"] / 3
    assert type(oj.MarketFile.read("fit.toml").model).__name__.lower() == model


@pytest.mark.slow
def test_a_factor_model_refits_its_own_factors(report):
    model = oj.FactorModel([oj.GBM(0.3), oj.GBM(0.1)], oj.GBM(0.12), [1.0, 1.75])
    oj.MarketFile(["A", "B"], oj.Market([100, 100]), model).write("market.toml")
    found = values(report("flat.csv", "--market", "market.toml"))
    assert [found["own[0].sigma"], found["own[1].sigma"]] == pytest.approx([0.16, 0.28])


@pytest.mark.slow
def test_two_commands_take_the_example_quotes_to_a_priced_book(report):
    found = report(str(EXAMPLES / "quotes.csv"), "--market", str(EXAMPLES / "market.toml"), "--out", "fit.toml")
    assert not found["dropped"] and all(q["bid"] <= q["model_price"] <= q["ask"] for q in found["quotes"])
    assert main(["price", str(EXAMPLES / "book.csv"), "--market", "fit.toml"]) == 0


def test_local_vol_is_written_with_dates_and_stays_when_it_is_refitted():
    chains = [str(EXAMPLES / "chains" / f"{name}.csv") for name in ("ALDER", "BIRCH")]
    flags = ["--model", "surface", "--local-vol", "--set", "corr=0.6", "--out", "fit.toml"]
    assert main(["calibrate", *chains, *flags]) == 0
    first, text = oj.MarketFile.read("fit.toml"), Path("fit.toml").read_text()
    assert type(first.model) is oj.LocalVol and first.model.corr[0, 1] == 0.6
    assert "version = 4" in text and "dates = [2026-04-17" in text and "times" not in text

    assert main(["calibrate", chains[0], "--asset", "ALDER", "--market", "fit.toml", "--out", "fit.toml"]) == 0
    second = oj.MarketFile.read("fit.toml")
    assert type(second.model) is oj.LocalVol
    np.testing.assert_array_equal(second.model.margins[1].shapes, first.model.margins[1].shapes)
