"""Records what a release promises, for `test_releases.py`. Run it once, from a checkout of that release:

    PYTHONPATH=. python PATH/TO/record.py COMMIT

It writes `manual_COMMIT.md` and `interface_COMMIT.json` beside itself. With `--files` it also writes
`readings_COMMIT.json`, which says how the release reads the files in `examples/`.
"""

import argparse
import importlib
import inspect
import json
import re
from pathlib import Path

import numpy as np

import odhaq_jax as oj
from odhaq_jax.cli.dispatch import COMMANDS

HERE = Path(__file__).parent
EXAMPLES = HERE / "examples"
BOOKS = ("book.csv", "notes.csv", "worst-of.csv")


def pages_in(root):
    return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def blocks_in(text):
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def manual(release):
    sections = [f"# The examples in the manual of release {release}"]
    sections.append("They stand here as they were released, and must run unchanged.")
    for page in pages_in(Path.cwd()):
        if blocks := blocks_in(page.read_text()):
            sections += [f"## {page.name}", *(f"```python\n{block}```" for block in blocks)]
    return "\n\n".join(sections) + "\n"


def signatures():
    """Of every public name, and of each method that the manual or a notebook calls."""
    written = "".join(path.read_text() for path in [*pages_in(Path.cwd()), *Path("notebooks").glob("*.ipynb")])
    called = sorted(set(re.findall(r"[`.]([a-z]\w*)\(", written)))
    found = {}
    for name in sorted(set(oj.__all__) - set(warning_classes())):
        public = getattr(oj, name)
        found[name] = signature(public)
        methods = [each for each in called if inspect.isroutine(getattr(public, each, None))]
        found |= {f"{name}.{each}": signature(getattr(public, each)) for each in methods}
    del found["Plan"]  # Only `plan` builds one, and the manual does not give its constructor.
    return found


def warning_classes():
    return [name for name in oj.__all__ if name.endswith("Warning")]


def signature(function):
    """The arguments that may be given by position, those that must be named, and those that have no default."""
    parameters = inspect.signature(function).parameters.values()
    positional = [each.name for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD]
    keywords = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
    required = [each.name for each in parameters if each.name in positional + keywords and each.default is each.empty]
    return {"positional": positional, "keywords": keywords, "required": required}


def flags(command):
    """For each flag and positional argument: how many values it takes, its choices, and whether it must be given."""
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"odhaq_jax.cli.{command}").add_arguments(parser)
    found = {}
    for action in parser._actions:
        terms = {"values": action.nargs, "choices": action.choices and [*action.choices], "required": action.required}
        found |= dict.fromkeys(action.option_strings or [action.dest], terms)
    return found


def readings():
    """What the example files hold, as plain values. A contract, a market or a model is its constructor call."""
    # These modules are not in every release, and only `--files` needs them.
    from odhaq_jax.files.books.reader import read_book
    from odhaq_jax.files.scenarios.reader import read_scenarios

    today = oj.MarketFile.read(EXAMPLES / "market.toml")
    market = {"assets": [*today.assets], "date": str(today.date), "market": today.market, "model": today.model}
    found = {"market.toml": [market]}
    for name in BOOKS:
        book = read_book(EXAMPLES / name, today.assets, today.date)
        found[name] = [
            {"id": label, "line": int(book.lines[row]), "quantity": book.quantities[row], "contract": book.claim(row)}
            for row, label in enumerate(book.ids)
        ]
    listed = read_scenarios(EXAMPLES / "scenarios.toml", today.assets, today.date).listed
    found["scenarios.toml"] = [each._replace(pairs=sorted(each.pairs.items()))._asdict() for each in listed]
    return json.loads(json.dumps(found, default=_plain))


def _plain(value):
    return value.tolist() if isinstance(value, np.ndarray) else repr(value)


def _save(path, document):
    """With a line for each entry of each section."""

    def section(entries):
        if isinstance(entries, list):
            return "[\n  " + ",\n  ".join(map(json.dumps, entries)) + "\n ]"
        return "{\n  " + ",\n  ".join(f'"{name}": {json.dumps(entry)}' for name, entry in entries.items()) + "\n }"

    path.write_text(
        "{\n" + ",\n".join(f' "{name}": {section(entries)}' for name, entries in document.items()) + "\n}\n"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("release")
    parser.add_argument("--files", action="store_true")
    arguments = parser.parse_args()
    (HERE / f"manual_{arguments.release}.md").write_text(manual(arguments.release))
    interface = {"signatures": signatures(), "warnings": warning_classes()}
    interface |= {f"odhaq {command}": flags(command) for command in COMMANDS}
    _save(HERE / f"interface_{arguments.release}.json", interface)
    if arguments.files:
        _save(HERE / f"readings_{arguments.release}.json", readings())


if __name__ == "__main__":
    main()
