"""Programs that were written against release 9cac906 still run."""

import inspect
import json
import re
import warnings
from pathlib import Path

import pytest

import odhaq_jax as oj

HERE = Path(__file__).parent
PAGES = dict(re.findall(r"^## (\S+)\n(.*?)(?=^## |\Z)", (HERE / "manual_9cac906.md").read_text(), re.S | re.M))
SIGNATURES = json.loads((HERE / "signatures_9cac906.json").read_text())


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_argument_keeps_its_name_and_its_place(name):
    positional, keywords = SIGNATURES[name]
    parameters = inspect.signature(getattr(oj, name)).parameters
    assert list(parameters)[: len(positional)] == positional and set(keywords) <= set(parameters)
    added = [each for key, each in parameters.items() if key not in positional + keywords]
    assert all(each.default is not each.empty or each.kind == each.VAR_KEYWORD for each in added)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_its_manual_run_and_converge(page, monkeypatch):
    monkeypatch.chdir(HERE.parents[1])
    namespace = {"__name__": "manual"}
    with warnings.catch_warnings(action="error", category=oj.ConvergenceWarning):
        for example in re.findall(r"```python\n(.*?)```", PAGES[page], re.S):
            exec(compile(example, page, "exec"), namespace)
