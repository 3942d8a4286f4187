"""What an experiment finds, and how it gets into docs/paper.md."""

import math
import re
from dataclasses import dataclass, field

from benchmarks.harness import ROOT

PAGE = ROOT / "docs" / "paper.md"


@dataclass(frozen=True)
class Findings:
    """`claims` are rows of the paper's claim, what we measure and a verdict. `tables` go to the markers they name."""

    claims: list[tuple[str, str, str]]
    tables: dict[str, str] = field(default_factory=dict)


def verdict(outcomes):
    """Whether a claim holds, given whether it does in each instance."""
    outcomes = list(outcomes)
    return "Yes" if all(outcomes) else "In part" if any(outcomes) else "No"


def rewrite(text, tables):
    """Put each table between `<!-- name -->` and the next `<!-- end -->`."""
    for name, table in tables.items():
        if not (found := re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)):
            raise ValueError(f"{PAGE.name} has no markers for the table {name!r}")
        text = f"{text[: found.start(1)]}\n{table}\n\n{text[found.end(1) :]}"
    return text


def show_count(count):
    return "never" if math.isinf(count) else f"{count:,.0f}"


def show_error(error):
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{error:.1e}")


def show_list(numbers):
    *rest, last = map(str, numbers) if numbers else ["none"]
    return f"{', '.join(rest)} and {last}" if rest else last


def show_reach(curve, error):
    """The evaluations that first reach `error` and, if it is lost again, those from which it holds."""
    first, settled = curve.first(error), curve.settled(error)
    return show_count(first) if first == settled else f"{show_count(first)} ({show_count(settled)})"
