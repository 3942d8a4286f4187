"""The manual runs as written, and leads nowhere that does not exist."""

import re
import warnings
from pathlib import Path

import pytest

import odhaq_jax as oj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run_and_converge(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    namespace = {"__name__": "manual"}
    with warnings.catch_warnings(action="error", category=oj.ConvergenceWarning):
        for example in examples(page):
            exec(compile(example, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_the_first_example_is_the_one_that_is_shipped():
    assert examples(PAGES[0])[0] == (ROOT / "examples" / "first_price.py").read_text()


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "reference.md").read_text()))
    assert set(oj.__all__) <= listed
