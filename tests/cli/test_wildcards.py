"""The command expands the patterns that a shell on Windows passes on unexpanded."""

from pathlib import Path

import pytest

from odhaq_jax.cli import main
from odhaq_jax.cli.wildcards import matching_files

CHAINS = Path(__file__).parents[2] / "examples" / "chains"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("old [1]").mkdir()
    for name in ("b.csv", "a.csv", "[a].csv", "~$a.csv", "old [1]/c.csv"):
        Path(name).touch()


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("*.csv", ["[a].csv", "a.csv", "b.csv"]),
        ("?.csv", ["a.csv", "b.csv"]),
        ("[ab].csv", ["a.csv", "b.csv"]),
        ("[a].csv", ["[a].csv"]),
        ("old [1]/*", ["old [1]/c.csv"]),
        ("missing.csv", ["missing.csv"]),
    ],
)
def test_a_pattern_names_its_files_in_order(pattern, names):
    assert matching_files(Path(pattern)) == list(map(Path, names))


def test_calibrate_reads_each_file_that_matches(capsys):
    assert main(["calibrate", str(CHAINS / "*.csv"), "--model", "gbm", "--days", "0:0"]) == 2
    assert "no quote lies within" in capsys.readouterr().err
    assert main(["calibrate", "*.xlsx", "--model", "gbm"]) == 2
    assert "no file matches *.xlsx" in capsys.readouterr().err


def test_a_single_input_must_match_a_single_file(capsys):
    assert main(["price", "b*.csv", "--market", "market.toml"]) == 2
    assert "b.csv is empty" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main(["price", "?.csv", "--market", "market.toml"])
    assert "matches several files, such as a.csv and b.csv" in capsys.readouterr().err
