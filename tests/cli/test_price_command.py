import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import odhaq_jax as oj
from odhaq_jax.cli import main
from odhaq_jax.cli.dispatch import COMMANDS
from odhaq_jax.files.tables.cells import MAX_BYTES

EXAMPLES = Path(__file__).parents[2] / "examples"
MARKET = 'version = 1\nassets = ["A"]\nspot = 100\nrate = 0.05\n[model]\ntype = "GBM"\nsigma = 0.2\n'
BOOK = "id,payoff,strike,maturity,quantity\n007,call,100,1,10\n[red],call,110,1,-5\n=1+1,call,90,1,1\n"
PRICE = ["price", "book.csv", "--market", "market.toml"]
AT_THE_MONEY = 10.450583572185565  # Black-Scholes.


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("market.toml").write_text(MARKET)
    Path("book.csv").write_text(BOOK)


def in_a_process(*arguments, flags=(), **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, *flags, "-m", "odhaq_jax", *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=inherited | environment, check=False)


def test_the_table(capsys):
    assert main(PRICE) == 0
    out, err = capsys.readouterr()
    assert [line.split()[0] for line in out.splitlines()[:4]] == ["id", "007", "[red]", "=1+1"]
    assert "10.451" in out and "3 trades: 3 ok." in out
    assert err == ""


def test_strict_stops_at_a_column_that_is_not_used(capsys):
    Path("book.csv").write_text("payoff,strike,maturity,trader\ncall,100,1,Ann\n")
    assert main([*PRICE, "--strict"]) == 2
    assert "not used: 'trader'" in capsys.readouterr().err
    with pytest.raises(ValueError, match="not used: 'trader'"):
        oj.price_book("book.csv", "market.toml", strict=True)


def test_control_characters_do_not_reach_the_terminal(capsys):
    Path("book.csv").write_text(BOOK + "\x1b[2J,call,x,1,1\n")
    main(PRICE)
    assert "\x1b" not in "".join(capsys.readouterr())


@pytest.mark.parametrize("kind", ["csv", "json", "xlsx", "parquet"])
def test_each_format_holds_the_prices_and_both_kinds_of_risk(kind, capsys):
    assert main([*PRICE, "--greeks", "--out", f"out.{kind}"]) == 0
    if kind == "json":
        trades, assets = (pd.DataFrame(json.loads(Path("out.json").read_text())[key]) for key in ("trades", "assets"))
    elif kind == "xlsx":
        trades, assets = pd.read_excel("out.xlsx", sheet_name=["trades", "assets"]).values()
    else:
        trades, assets = (getattr(pd, f"read_{kind}")(f"{stem}.{kind}") for stem in ("out", "out.assets"))
    assert trades["price"][0] == pytest.approx(AT_THE_MONEY, rel=1e-5)
    assert assets["delta"][0] == pytest.approx(trades["delta_A"].sum())
    assert f"Wrote out.{kind}" in capsys.readouterr().out


def test_scenarios_give_profit_and_loss_by_trade_and_in_total(capsys):
    Path("shocks.toml").write_text('version = 1\n[[scenario]]\nname = "expiry"\nspot = "20%"\ndays = 365\n')
    assert main([*PRICE, "--scenarios", "shocks.toml", "--out", "out.csv"]) == 0
    trades, totals = pd.read_csv("out.csv"), pd.read_csv("out.scenarios.csv").iloc[0]
    np.testing.assert_allclose(trades["pnl_expiry"] + trades["value"], [200, -50, 30])
    assert (totals["scenario"], totals["value"]) == ("expiry", pytest.approx(180))
    capsys.readouterr()
    assert main([*PRICE, "--scenarios", "shocks.toml"]) == 0
    assert re.search(r"\n007 +expiry +95.494\n", capsys.readouterr().out)


def test_a_plot_without_a_grid_brings_one_that_the_model_can_take():
    Path("market.toml").write_text(MARKET.replace("0.2", "0.04"))
    assert main([*PRICE, "--plot", "grid.svg", "--out", "out.json"]) == 0
    totals = {row["scenario"]: row["pnl"] for row in json.loads(Path("out.json").read_text())["scenarios"]}
    assert len(totals) == 21 and totals["spot +0% vol +0%"] == 0
    assert f"{totals['spot -30% vol +10%']:,.0f}" in Path("grid.svg").read_text()


@pytest.mark.parametrize(
    ("module", "extra", "more"),
    [
        ("matplotlib", "plot", "--plot=a.png"),
        ("pyarrow", "parquet", "--out=a.parquet"),
        ("distributed", "cluster", "--workers=2"),
    ],
)
def test_a_missing_extra_is_installed_from_a_clone_or_a_url(monkeypatch, capsys, module, extra, more):
    monkeypatch.setitem(sys.modules, module, None)
    assert main([*PRICE, more]) == 2
    assert re.findall("`(.*?)`", capsys.readouterr().err) == [
        f'pip install ".[{extra}]"',
        f'pip install "odhaq-jax[{extra}] @ git+URL"',
    ]
    assert f"\n{extra} = " in (EXAMPLES.parent / "pyproject.toml").read_text()


def test_data_on_standard_output_stands_alone(capsys):
    assert main([*PRICE, "--format", "json", "--paths", "10000"]) == 0
    trade = json.loads(capsys.readouterr().out)["trades"][0]
    assert trade["id"] == "007" and abs(trade["check_price"] - AT_THE_MONEY) < 2 * trade["check_error"]


def test_bad_rows_set_the_exit_status_and_the_rest_is_written(capsys):
    Path("book.csv").write_text(BOOK.replace("call,110", "cal,110"))
    assert main([*PRICE, "--out", "out.csv"]) == 1
    out, err = capsys.readouterr()
    assert err == "book.csv, line 3 ([red]): unknown payoff 'cal'. Did you mean 'call'?\n"
    assert "2 ok, 1 failed" in out and "without the failed trades" in out
    assert list(pd.read_csv("out.csv")["status"]) == ["ok", "failed", "ok"]


def test_a_book_of_nothing_but_bad_rows(capsys):
    Path("book.csv").write_text(BOOK.replace("call", "swap"))
    assert main([*PRICE, "--greeks", "--check"]) == 1
    assert "3 failed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("content", "more", "message"),
    [
        (b"", [], "book.csv is empty"),
        (bytes(range(256)), [], "book.csv is a binary file"),
        (MAX_BYTES + 1, [], "book.csv is over the limit of 500 MB"),
        (None, ["--market", "absent.toml"], "absent.toml: No such file"),
        (None, ["--market", "book.csv"], "book.csv is not valid TOML"),
        (None, ["--out", "absent/out.csv"], "absent: No such file"),
        (None, ["--out", "out.xls"], "out.xls does not end in"),
        (None, ["--out", "book.csv"], "is an input"),
        (None, ["--format", "xlsx"], "needs --out"),
        (None, ["--rtol", "-1"], "rtol must"),
        (None, ["--paths", "3"], "paths must"),
        (None, ["--columns", "strike=K"], "no column 'K'"),
        (None, ["--scenarios", "market.toml"], "market.toml: unknown key"),
        (None, ["--scenarios", "out.scenarios.csv", "--out", "out.csv"], "out.scenarios.csv is an input"),
        (None, ["--plot", "grid.gif"], "--plot needs a file name that ends in"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_gets_one_line(capsys, content, more, message):
    if content is not None:
        with open("book.csv", "wb") as file:
            file.truncate(content) if isinstance(content, int) else file.write(content)
    assert main([*PRICE, *more]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.startswith("odhaq: error: ") and err.count("\n") == 1


@pytest.mark.parametrize(("arguments", "meant"), [(["prise"], "price"), ([*PRICE, "--greek"], "--greeks")])
def test_a_misspelt_word_suggests_the_nearest(capsys, arguments, meant):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert f"Did you mean {meant!r}?" in capsys.readouterr().err


def test_an_interrupted_run_keeps_the_old_output(monkeypatch, capsys):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    Path("out.csv").write_text("old")
    monkeypatch.setattr("odhaq_jax.books.run.value", interrupt)
    assert main([*PRICE, "--out", "out.csv"]) == 130
    assert Path("out.csv").read_text() == "old" and capsys.readouterr().err == "odhaq: interrupted\n"


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_imports_no_jax(command):
    run = in_a_process(*command, "--help", flags=["-X", "importtime"])
    assert run.returncode == 0 and run.stdout.startswith("usage: odhaq")
    assert not re.search(r"\| +(jax|pandas)\b", run.stderr)


def test_a_refusal_of_the_book_does_not_wait_for_jax(tmp_path):
    Path("book.csv").write_text("")
    run = in_a_process(*PRICE, flags=["-X", "importtime"], XDG_CACHE_HOME=str(tmp_path))
    assert run.returncode == 2 and not re.search(r"\| +(jax|pandas)\b", run.stderr)


def test_a_second_run_compiles_nothing(tmp_path):
    settings = {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    first, second = (in_a_process(*PRICE, "--format", "csv", **settings) for _ in range(2))
    assert (first.returncode, second.returncode) == (0, 0) and second.stdout == first.stdout
    assert "Compiling" in first.stderr and "Compiling" not in second.stderr


@pytest.mark.slow
def test_the_example_book_is_right():
    example = [str(EXAMPLES / "book.csv"), "--market", str(EXAMPLES / "market.toml")]
    assert main(["price", *example, "--check", "--out", "out.csv"]) == 0
    trades = pd.read_csv("out.csv")
    assert len(trades) == 10 and np.all(np.abs(trades["check_price"] / trades["price"] - 1) < 0.02)


@pytest.mark.slow
def test_the_example_book_prices_with_a_model_fitted_to_the_example_quotes():
    quotes, market, book = (str(EXAMPLES / name) for name in ("quotes.csv", "market.toml", "book.csv"))
    assert main(["calibrate", quotes, "--market", market, "--out", "fitted.toml"]) == 0
    assert main(["price", book, "--market", "fitted.toml"]) == 0


@pytest.mark.slow
def test_a_worst_of_on_a_copula_has_the_vega_and_correlation_risk_of_its_scenarios(capsys):
    model = oj.Copula([oj.Heston(0.04, 1.5, 0.06, 0.5, -0.6), oj.Heston(0.09, 1.0, 0.07, 0.6, -0.5)], 0.5)
    oj.MarketFile(["A", "B"], oj.Market([100, 50], 0.02), model).write("market.toml")
    Path("book.csv").write_text("payoff,assets,fixings,strike,maturity,quantity\nworst-of put,A;B,100;50,0.9,1,1000\n")
    Path("bumps.csv").write_text("name,vol B,corr\nv+,0.002,\nv-,-0.002,\nc+,,0.002\nc-,,-0.002\n")
    assert main([*PRICE, "--greeks", "--scenarios", "bumps.csv", "--out", "out.csv"]) == 0
    trade = pd.read_csv("out.csv").iloc[0]
    assert trade["vega_B"] == pytest.approx((trade["pnl_v+"] - trade["pnl_v-"]) / 0.004, rel=1e-3)
    assert trade["corr_A_B"] == pytest.approx((trade["pnl_c+"] - trade["pnl_c-"]) / 0.004, rel=1e-3)
    assert pd.read_csv("out.pairs.csv").to_numpy().tolist() == [["A_B", trade["corr_A_B"]]]
    assert trade["corr_A_B"] < 0 < trade["vega_A"] and "A_B" in capsys.readouterr().out


def test_a_sale_is_short_and_a_barrier_fails_until_it_is_ignored(capsys):
    Path("book.csv").write_text("payoff,strike,maturity,qty,Side,Barrier,Cap\ncall,100,1,10,Sell,80,120\n")
    assert main(PRICE) == 1
    assert "--ignore-columns 'Barrier'" in capsys.readouterr().err
    assert main([*PRICE, "--ignore-columns", "Barrier", "Cap", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["trades"][0]["value"] == pytest.approx(-10 * AT_THE_MONEY, rel=1e-5)
