"""Each public name explains itself: an example that runs, a readable `repr`, and a name of its own."""

import ast
import collections
import doctest
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import odhaq_jax as oj

PACKAGE = Path(oj.__file__).parent
SOURCES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
HESTON, WORST = oj.Heston(0.04, 1.5, 0.05, 0.6, -0.7), oj.PutOnMin(1.0, [1.0, 2.0], (2, 0), [0.01, 1 / 90])
INPUTS = [
    *(oj.GBM([0.2, 1 / 3], 0.5), oj.VarianceGamma(0.2, -0.1, 0.3), oj.NIG(15, [-3, 1], 0.5, drift="marginal"), HESTON),
    *(oj.Merton(0.2, 1.0, -0.1, 0.2), oj.Kou(0.2, 1.0, 0.4, 10, 5), oj.CGMY(1, 5, 5, 0.5)),
    *(oj.Bates(0.04, 1.5, 0.05, 0.6, -0.7, 0.3, -0.1, 0.2), oj.Copula([HESTON, oj.GBM(0.2)], 0.6)),
    oj.FactorModel([oj.GBM(0.1), oj.GBM(0.2)], oj.GBM(0.2), [1.0, 0.5]),
    *(oj.Call(100, 1.0, 1), oj.Put(np.arange(1.0, 2000), 1.0), oj.Spread(5, 1.0), oj.Exchange(2.0), oj.Digital(WORST)),
    *(oj.Cash(1.08, 1.0) - 2 * oj.KnockIn(WORST, 0.65), oj.Capped(oj.Asian(oj.Call(100, 1.0), [0.5, 1.0], [98]), 20)),
    oj.Market(100),
    oj.Market([100, 90, 80], oj.Curve([1, 2], [0.02, 0.03]), [0.01, oj.Dividends([0.5], [1]), oj.Forwards([1], [81])]),
]


def examples(name):
    tests = doctest.DocTestFinder().find(getattr(oj, name), name, globs={"oj": oj, "np": np, "jax": jax})
    return [test for test in tests if test.examples]


@pytest.mark.parametrize("name", oj.__all__)
def test_it_has_an_example_of_its_own(name):
    assert any(test.name == name for test in examples(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", oj.__all__)
def test_its_examples_run(name, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not any(runner.run(test).failed for test in examples(name))


@pytest.mark.parametrize("given", INPUTS, ids=lambda each: type(each).__name__)
def test_an_input_prints_as_the_call_that_builds_it(given):
    rebuilt = eval(repr(given), {name: getattr(oj, name) for name in oj.__all__})
    assert jax.tree.structure(rebuilt) == jax.tree.structure(given)
    assert jax.tree.all(jax.tree.map(np.array_equal, rebuilt, given))


def test_results_print_as_short_tables():
    inputs = oj.GBM(0.2), oj.Call(np.linspace(50, 150, 200), 1.0), oj.Market(100)
    result, greeks = oj.price(*inputs), oj.greeks(inputs[0], oj.Call([90, 100], 1.0), inputs[2])
    assert len(repr(result).splitlines()) < 25 and "<table" in result._repr_html_()
    np.testing.assert_array_equal(result.to_frame()["value"], result.value)
    np.testing.assert_array_equal(greeks.to_frame().query("figure == 'sigma[0]'")["value"], greeks.model.sigma[:, 0])


def test_no_two_classes_share_a_name():
    nodes = (node for tree in SOURCES.values() for node in ast.walk(tree))
    counts = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_module_imports_the_package_root_or_a_private_name():
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                assert "odhaq_jax" not in [each.name for each in node.names], path
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("odhaq_jax"):
                names = [each.name for each in node.names]
                assert node.module != "odhaq_jax" or names == ["progress"], path  # a module, not a public name
                assert not any(name.startswith("_") for name in names), path


def test_importing_the_package_does_not_import_jax():
    subprocess.run([sys.executable, "-c", "import sys, odhaq_jax.cli; assert 'jax' not in sys.modules"], check=True)
