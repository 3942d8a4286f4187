import dataclasses
import datetime
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj
from odhaq_jax.files.markets.market_file import MAX_MARKET_BYTES, MarketFile
from odhaq_jax.files.markets.tables import BUILT_IN_MODELS

FROZEN = Path(__file__).parent / "samples" / "market_version_1.toml"
SMALL = """version = 1
assets = ["A", "B"]
spot = [100, 50]
rate = 0.03
[model]
type = "GBM"
sigma = [0.2, 0.3]
"""
MODELS = [
    oj.GBM([0.1 + 0.2, 1 / 3], corr=-1e-7),
    oj.VarianceGamma([0.2, 0.3], [-0.1, 0.0], 0.257, corr=0.5),
    oj.NIG(15.0, [-3.0, -2.0], 0.2, drift="marginal"),
    oj.Merton([0.2, 0.3], 0.4, [-0.1, 0.05], [0.15, 0.2], corr=0.3, jump_corr=0.6),
    KOU := oj.Kou(0.15, 3.0, 0.2, 25.0, 10.0),
    CGMY := oj.CGMY(0.02, 5.0, 15.0, 1.2),
    HESTON := oj.Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711),
    BATES := oj.Bates(0.04, 1.5, 0.05, 0.6, -0.7, 0.3, -0.1, 0.15),
    oj.Surface([0.25, 1.0], [0.2, 1 / 3]),
    COPULA := oj.Copula([BATES, oj.NIG(15.0, -3.0, 0.2)], 0.6),
    oj.LocalVol([HESTON, oj.Surface([1.0], [0.2])], 0.6),
    oj.FactorModel([KOU, CGMY], oj.GBM(0.1), [[1.0], [0.5]]),
    oj.FactorModel([oj.GBM(0.2), oj.FactorModel([KOU], CGMY, [[0.3]])], [HESTON, KOU], [[0.5, 0.1], [0.2, -0.3]]),
]


def assert_same(ours, theirs):
    assert (ours.assets, ours.date) == (theirs.assets, theirs.date)
    (left, structure), (right, other) = (jax.tree.flatten((file.market, file.model)) for file in (ours, theirs))
    assert structure == other
    for a, b in zip(left, right, strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def read(tmp_path, content):
    path = tmp_path / "market.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return MarketFile.read(path)


def test_version_1_stays_readable():
    dividend = [0.02, oj.Curve([0.5, 1.0], [0.01, 0.015]), 0.0]
    expected = MarketFile(
        ["ABC", "Société Générale", "S&P 500"],
        oj.Market([100, 25.5, 6000], oj.Curve([0.25, 2.0], [0.03, 0.035]), dividend),
        oj.NIG(15, [-3, -2, -4.5], 0.4, [[1, 0.5, 0.25], [0.5, 1.25, 0], [0.25, 0, 1]]),
        datetime.date(2026, 1, 15),
    )
    assert_same(MarketFile.read(FROZEN), expected)


def test_version_2_stays_readable():
    market = oj.Market([100, 50, 80], 0.03, [oj.Dividends([0.25, 0.75], [1.5, 1.6]), oj.Forwards([1], [51]), 0.02])
    expected = MarketFile(["ABC", "OIL", "XYZ"], market, oj.Copula([BATES, oj.GBM(0.3), HESTON], 0.5))
    assert_same(MarketFile.read(FROZEN.with_name("market_version_2.toml")), expected)


def test_a_file_states_the_oldest_version_that_holds_it(tmp_path):
    old, path = read(tmp_path, SMALL), tmp_path / "market.toml"
    newer = [
        dataclasses.replace(old, market=old.market.replace(dividend=[0, oj.Dividends([1], [1])])),
        dataclasses.replace(old, market=old.market.replace(dividend=oj.Forwards([1], [1]))),
        dataclasses.replace(old, model=COPULA),
        dataclasses.replace(old, model=oj.FactorModel([KOU, KOU], BATES, [[1.0], [0.5]])),
    ]
    for save in (MarketFile.update, MarketFile.write):
        for file in newer:
            for saved, version in ((file, 2), (old, 1)):
                save(saved, path)
                assert path.read_text().startswith(f"version = {version}\n")


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_models_round_trip_exactly(tmp_path, model):
    names = [f"asset {index}" for index in range(model.n_assets)]
    file = MarketFile(names, oj.Market(np.pi * np.arange(1, model.n_assets + 1)), model)
    file.write(tmp_path / "market.toml", comment="Two\nlines")
    assert_same(MarketFile.read(tmp_path / "market.toml"), file)


rates = st.floats(-1, 1) | st.builds(lambda a, b: oj.Curve([1 / 3, 2], [a, b]), st.floats(-1, 1), st.floats(-1, 1))
dividends = (
    rates
    | st.builds(lambda share: oj.Dividends([0, 1 / 3], [share * 1e-301, 0]), st.floats(0, 1))
    | st.builds(lambda price: oj.Forwards([1 / 3], [price]), st.floats(1e-300, 1e300))
    | st.just(oj.Dividends([], []))
)
names = st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=8)


@given(
    st.lists(names, min_size=2, max_size=2, unique_by=str.casefold),
    st.lists(st.floats(1e-300, 1e300), min_size=2, max_size=2),
    rates,
    dividends | st.lists(dividends, min_size=2, max_size=2),
    st.none() | st.dates(),
)
def test_markets_round_trip_exactly(tmp_path_factory, assets, spot, rate, dividend, date):
    path = tmp_path_factory.mktemp("market") / "market.toml"
    file = MarketFile(assets, oj.Market(spot, rate, dividend), MODELS[0], date)
    file.write(path)
    assert_same(MarketFile.read(path), file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_windows_encodings_and_line_ends(tmp_path, encoding, newline):
    text = FROZEN.read_text(encoding="utf-8").replace("\n", newline)
    assert_same(read(tmp_path, text.encode(encoding)), MarketFile.read(FROZEN))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 5\nnovelty = 1", "format version 5.*up to version 4.*Upgrade"),
        ("version = 1", "", "version = 1"),
        ("version = 1", "version = true", "whole number"),
        ("rate", "rates", "unknown key 'rates'. Did you mean 'rate'"),
        ("sigma", "sigam", r"unknown key 'sigam' in \[model\]. Did you mean 'sigma'"),
        ('"GBM"', '"VarianceGama"', "Did you mean 'VarianceGamma'"),
        ('"GBM"', '"vg"', r"'theta' is missing in \[model\]"),
        ('type = "GBM"', "", "type = "),
        ("0.3]", "0.3]\ndividend = 0.01", "Move it above"),
        ("0.03", "0,03", "line 4.*decimals with a point"),
        ("0.03", "3%", "line 4.*fraction"),
        ("0.03", '"0.03"', "rate must hold numbers"),
        ("0.03", "true", "rate must hold numbers"),
        ("0.03", "nan", "rate must be finite"),
        ("0.03", "{ times = [1], zero_rate = [0.1] }", "Did you mean 'zero_rates'"),
        ("0.03", "{ times = [1], amounts = [1] }", r"unknown key 'amounts' in \[rate\]"),
        ("rate = 0.03", "dividend = [0, { times = [1], amounts = [50] }]", "dividends of asset 1 exceed its spot"),
        ("rate = 0.03", "dividend = { times = [1], amount = [1] }", "Did you mean 'amounts'"),
        ("rate = 0.03", "dividend = { times = [1] }", "zero_rates for a yield, amounts of cash, or forward prices"),
        ("rate = 0.03", "dividend = { times = [1], amounts = [1], prices = [1] }", "unknown key 'prices'"),
        ("rate = 0.03", "dividend = { times = [2027-01-15], amounts = [1] }", "in years from the file's date"),
        ("rate = 0.03", "date = 31.01.2025", "2025-01-31"),
        ("rate = 0.03", 'date = "01/02/2025"', "2025-01-31"),
        ("[100, 50]", "[100,5, 50,25]", "2 names, but spot covers 4"),
        ("[100, 50]", "{ times = [1], zero_rates = [1] }", "spot"),
        ("[0.2, 0.3]", "[0.2]", "2 names, but the model covers 1"),
        ("[0.2, 0.3]", "[0.2, -0.3]", r"in \[model\], sigma must not be negative"),
        ('"B"', '"a"', "twice"),
        ('"B"', "7", "list of names"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"market.toml.*{message}"):
        read(tmp_path, SMALL.replace(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "empty"), (bytes(range(256)), "binary"), (b" " * (MAX_MARKET_BYTES + 1), "over the limit of 10 MB")],
    ids=["empty", "binary", "large"],
)
def test_what_is_no_market_file_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_model_of_ones_own_is_refused_and_the_old_file_kept(tmp_path):
    class Mine(oj.GBM):
        pass

    old = read(tmp_path, SMALL)
    with pytest.raises(ValueError, match="only built-in models, and Mine"):
        dataclasses.replace(old, model=Mine([0.2, 0.3])).write(tmp_path / "market.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == [SMALL]


NAMES = [f"N{index}" for index in range(20_000)]
OVERSIZED = {
    "names": ('["A", "B"]', str(NAMES), "20,000 names, over the limit of 200"),
    "spots": ("[100, 50]", str([1] * 20_000), "spot covers 20000"),
    "curves": ("rate = 0.03", f"dividend = [{'{times = [1], zero_rates = [0]},' * 201}]", "dividend has 201 tables"),
    "spot": ("100", "9" * 400, "spot holds a number too large"),
    "negative rate": ("0.03", "-" + "9" * 400, "rate holds a number too large"),
    "pillar": ("0.03", f"{{times = [{'9' * 400}], zero_rates = [0]}}", "rate.times holds a number too large"),
    "parameter": ("0.2", "0x" + "f" * 5000, "model.sigma holds a number too large"),
    "version": ("version = 1", "version = " + "9" * 400, "version holds a number too large"),
    "more digits than Python converts": ("100", "9" * 5000, "number too large"),
    "endless number": ("100", "9" * 1_000_000, "number too large"),
    "values": ("100", "1," * 1_000_000 + "1", "limit of 1,000,000 values"),
    "float": ("100", "9" * 400 + ".5", "spot must be finite"),
    "text": ("0.03", repr("x" * 20_000), "rate must hold numbers"),
    "lists": ("0.03", "[" * 300 + "]" * 300, "nested too deeply"),
    "more lists than Python parses": ("0.03", "[" * 5000 + "]" * 5000, "nested too deeply"),
    "key": ("rate", ".".join(NAMES), "nested too deeply"),
}


@pytest.mark.parametrize(("old", "new", "message"), OVERSIZED.values(), ids=OVERSIZED)
def test_what_is_too_large_is_named_briefly(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"market.toml.*{message}") as refusal:
        read(tmp_path, SMALL.replace(old, new))
    assert len(str(refusal.value)) < 500


def test_the_largest_market_round_trips(tmp_path):
    file = MarketFile(NAMES[:200], oj.Market(np.arange(1, 201)), oj.GBM([0.2] * 200, 0.3))
    file.write(tmp_path / "market.toml")
    assert_same(MarketFile.read(tmp_path / "market.toml"), file)


@pytest.mark.parametrize("save", [MarketFile.write, MarketFile.update])
@pytest.mark.parametrize(
    ("part", "factor", "message"),
    [("market", np.nan, "spot must be finite"), ("market", -1, "spot must be positive"), ("model", np.inf, "finite")],
)
def test_what_would_not_read_back_leaves_the_old_file(tmp_path, save, part, factor, message):
    old = read(tmp_path, SMALL)
    broken = jax.tree.map(lambda leaf: np.full_like(leaf, factor), getattr(old, part))
    with pytest.raises(ValueError, match=f"would not read back.*{message}"):
        save(dataclasses.replace(old, **{part: broken}), tmp_path / "market.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == [SMALL]


def test_a_file_too_large_to_read_is_not_written(tmp_path):
    with pytest.raises(ValueError, match="over the limit of 10 MB"):
        read(tmp_path, SMALL).write(tmp_path / "market.toml", comment="x" * MAX_MARKET_BYTES)
    assert (tmp_path / "market.toml").read_text() == SMALL


ANNOTATED = """# c1
version = 1
assets = ["A#1", 'B']  # c2
spot = [
    100,  # c3
    # c4
    5e1,  # c5
]

# c6
[rate]  # c7
times = [1, 2]
zero_rates = [0.03, 0.04]  # c8

# c9
[model]
type = "vg"  # c10
sigma = [0.2, 0.3]
theta = -0.1
nu = 0.15    # c11
corr = 0.5  # c12
# c13
"""
HEAD = 'version = 1  # c1\nassets = ["A", "B"]\nspot = [100, 50]  # c2\n'
LAYOUTS = {
    "annotated": ANNOTATED,
    "no last newline": SMALL.rstrip() + "  # c1",
    "inline": HEAD + 'rate = { times = [1], zero_rates = [0.1] }  # c3\nmodel = {type = "GBM", sigma = [1, 1]} # c4',
    "dotted": HEAD + 'model.type = "GBM"  # c3\nrate.times = [1]\nmodel.sigma = [1, 1]\nrate.zero_rates = [0.1] # c4',
    "tables in lists": HEAD
    + """[model]
type = "FactorModel"
loadings = 0.5  # c3
[[model.own]]  # c4
type = "GBM"
sigma = 0.2  # c5
[[dividend]]
times = [1]  # c6
zero_rates = [0]
[[dividend]]
times = [1]
zero_rates = [0]
[model.common]  # c7
type = "GBM"
sigma = 0.1
[[model.own]]
type = "GBM"  # c8
sigma = 0.3
""",
}
CURVE = oj.Curve([0.5, 1, 2], [0.01, 0.02, 0.03])
MARKETS = [
    oj.Market([1, 2], 0.01, [CURVE, 0.02]),
    oj.Market([3, 4], CURVE, [CURVE, CURVE]),
    oj.Market([5, 6], 0, CURVE),
    oj.Market([7, 8], 0, [oj.Dividends([0.5], [1]), oj.Forwards([1, 2], [8, 9])]),
]


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("model", [MODELS[0], MODELS[2], COPULA, *MODELS[-2:]], ids=lambda model: type(model).__name__)
def test_updates_keep_every_comment_whatever_changes(tmp_path, text, model):
    path = tmp_path / "market.toml"
    for market, order in zip(MARKETS, (1, 1, -1, 1), strict=True):
        old = read(tmp_path, text)
        for file in (MarketFile(old.assets[::order], market, model, datetime.date(2026, 1, 15)), old):
            file.update(path)
            assert_same(MarketFile.read(path), file)
            assert sorted(re.findall(r"# c\d+", path.read_text())) == sorted(re.findall(r"# c\d+", text))


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_an_update_changes_only_the_numbers_that_moved(tmp_path, newline):
    old = read(tmp_path, ANNOTATED.replace("\n", newline))
    moved = MarketFile(old.assets, old.market.replace(spot=[101, 50]), old.model.replace(nu=0.25))
    moved.update(tmp_path / "market.toml")
    expected = ANNOTATED.replace("100,", "101.0,").replace("0.15", "0.25").replace("\n", newline)
    assert (tmp_path / "market.toml").read_bytes() == expected.encode()


def test_a_comment_is_not_left_beside_another_assets_number(tmp_path):
    old = read(tmp_path, ANNOTATED)
    MarketFile(old.assets[::-1], old.market.replace(spot=[50, 100]), old.model).update(tmp_path / "market.toml")
    lines = (tmp_path / "market.toml").read_text().splitlines()
    assert "spot = [50.0, 100.0]" in lines and "# 100,  # c3" in lines


def test_an_update_renews_its_own_comment_alone(tmp_path):
    verdict = "# Fitted to q.csv.\n# GBM on 1,200 quotes did not converge: RMSE 0.1, 0.20% in volatility.\n"
    file = read(tmp_path, verdict + "# Mine.\n" + SMALL)
    for comment in ("First\nof two", "Second"):
        file.update(tmp_path / "market.toml", comment)
    assert (tmp_path / "market.toml").read_text() == "# Second [odhaq]\n# Mine.\n" + SMALL


def test_every_built_in_model_is_covered():
    public = [getattr(oj, name) for name in oj.__all__]
    models = {kind for kind in public if isinstance(kind, type) and oj.Model in kind.__mro__[1:]}
    assert {type(model) for model in MODELS} == set(BUILT_IN_MODELS.values()) == models
