"""Programs and files that were written for an earlier release still work. `record.py` records each release.

`examples/` holds the example files of release 83020b2. Those of 9cac906 are among them, byte for byte.
"""

import ast
import functools
import json
import re
import warnings
from pathlib import Path

import pytest
import record

import odhaq_jax as oj
from odhaq_jax.cli.dispatch import COMMANDS

HERE = Path(__file__).parent
RELEASES = ("9cac906", "83020b2")
INTERFACES = {release: json.loads((HERE / f"interface_{release}.json").read_text()) for release in RELEASES}
READINGS = json.loads((HERE / "readings_83020b2.json").read_text())


def manual(release):
    """The examples on each page."""
    pages = re.findall(r"^## (\S+)\n(.*?)(?=^## |\Z)", (HERE / f"manual_{release}.md").read_text(), re.S | re.M)
    return {page: record.blocks_in(text) for page, text in pages}


def names_in(block):
    """The names that a block defines, and those that it reads."""
    nodes = list(ast.walk(ast.parse(block)))
    defined = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    defined |= {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {node.asname or node.name.partition(".")[0] for node in nodes if isinstance(node, ast.alias)}
    return defined, {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}


def blocks_to_run(blocks, tested):
    """The `blocks` of a page that are not `tested` elsewhere, and the earlier ones whose names they read."""
    chosen, needed = [], set()
    for block in reversed(blocks):
        defined, read = names_in(block)
        if block not in tested or defined & needed:
            chosen.insert(0, block)
            needed = (needed - defined) | read
    return chosen


def pages_to_run():
    """`test_docs.py` runs today's manual. So only the examples that have changed or gone need to run here, once."""
    tested = {block for page in record.pages_in(HERE.parents[1]) for block in record.blocks_in(page.read_text())}
    for release in RELEASES:
        for page, blocks in manual(release).items():
            if chosen := blocks_to_run(blocks, tested):
                yield pytest.param(chosen, id=f"{release}-{page}")
            tested.update(chosen)


@pytest.mark.parametrize("release", RELEASES)
def test_every_argument_keeps_its_name_and_its_place(release):
    for name, old in INTERFACES[release]["signatures"].items():
        new = record.signature(functools.reduce(getattr, name.split("."), oj))
        assert new["positional"][: len(old["positional"])] == old["positional"], name
        assert set(old["keywords"]) <= {*new["positional"], *new["keywords"]}, name
        assert set(new["required"]) <= set(old["required"]), name


@pytest.mark.parametrize("release", RELEASES)
def test_every_warning_keeps_its_name(release):
    assert all(issubclass(getattr(oj, name), Warning) for name in INTERFACES[release]["warnings"])


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("command", ["price", "calibrate"])
def test_every_flag_takes_the_values_that_it_took(command, release):
    assert command in COMMANDS
    olds, news = INTERFACES[release][f"odhaq {command}"], record.flags(command)
    assert olds.keys() <= news.keys()
    for flag, old in olds.items():
        new = news[flag]
        now_takes_several = old["values"] is None and new["values"] == "+"
        assert new["values"] == old["values"] or now_takes_several, flag
        assert new["choices"] is None or (old["choices"] and set(old["choices"]) <= set(new["choices"])), flag
    assert {flag for flag in news if news[flag]["required"]} <= {flag for flag in olds if olds[flag]["required"]}


def test_the_example_files_are_read_as_they_were():
    with warnings.catch_warnings(action="error"):
        today = record.readings()
    for name, olds in READINGS.items():
        for old, new in zip(olds, today[name], strict=True):
            assert {key: new[key] for key in old} == old, name


def test_a_changed_example_runs_after_those_that_it_needs():
    blocks = ["import math", "x = math.pi", "print(x)", "y = 2 * x", "print(y)"]
    assert blocks_to_run(blocks, tested=set(blocks)) == []
    assert blocks_to_run(blocks, tested=set(blocks) - {"y = 2 * x"}) == ["import math", "x = math.pi", "y = 2 * x"]


@pytest.mark.slow
@pytest.mark.parametrize("blocks", list(pages_to_run()))
def test_the_examples_of_its_manual_run_and_converge(blocks, monkeypatch):
    monkeypatch.chdir(HERE)
    namespace = {"__name__": "manual"}
    with warnings.catch_warnings(action="error", category=oj.ConvergenceWarning):
        for block in blocks:
            exec(compile(block, "an old manual", "exec"), namespace)
