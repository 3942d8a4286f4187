"""Numbers as people write them: 1,234.5, 1.234,5, 1 234,5, 1,23,456, 12.5%, $3, (3.5), 1.2E+3."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from odhaq_jax.files.tables.cells import Cell

_CURRENCY = r"(?:[$€£¥₹]|USD|EUR|GBP|CHF|JPY|INR)"
_ORNAMENTS = re.compile(rf"^'|^([+-]?){_CURRENCY} ?| ?{_CURRENCY}$")


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of two before the last group of three are Indian lakhs and crores. In 1.200E+03, nothing is grouped.
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})*|(?:,\d\d)+)[{group}]\d{{3}}(?![eE])"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"([+-]?(?:{digits})(?:[eE][+-]?\d+)?) ?(%?)", re.ASCII)


_GRAMMARS = {".": _grammar(".", ", '\u2019"), ",": _grammar(",", ". '\u2019")}
_TO_PYTHON = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}
# Nearly every cell of a long file is like this: bare digits, with a mark that cannot be one between groups of three.
_BARE = re.compile(r"-?\d{1,15}(?:([.,])(?:\d\d?|\d{4,}))?", re.ASCII)


def parse_number(cell: Cell, decimal: str = ".") -> float | None:
    """The finite value of a cell under the given decimal mark, or None. A percent sign divides by 100."""
    if isinstance(cell, str):
        if bare := _BARE.fullmatch(cell):
            return float(cell.replace(",", ".")) if bare[1] in (decimal, None) else None
        match = _GRAMMARS[decimal].fullmatch(cell) or _GRAMMARS[decimal].fullmatch(_plain(cell))
        if not match:
            return None
        cell = float(match[1].translate(_TO_PYTHON[decimal])) / (100 if match[2] else 1)
    return float(cell) if isinstance(cell, int | float) and math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def depends_on_mark(cell: Cell) -> bool:
    """Whether a cell is a number under both decimal marks, and not the same one: 1,234 or 1.234."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma


def decimal_votes(cells: Iterable[Cell]) -> Counter[str]:
    """For each decimal mark, how many of the cells are numbers under it alone."""
    marked = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
    return Counter(filter(None, map(_only_mark, marked)))


def _only_mark(text: str) -> str | None:
    if bare := _BARE.fullmatch(text):
        return bare[1]
    marks = [mark for mark in ".," if parse_number(text, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def _plain(text: str) -> str:
    """Without full-width digits, odd spaces, typographic minus signs, currencies and accountants' (5) and 5-."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return _ORNAMENTS.sub(r"\1", text)
