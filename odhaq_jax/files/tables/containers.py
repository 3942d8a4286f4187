"""A list or a mapping inside one cell, as a data frame or a Parquet file can hold.

Each becomes the text that a person would type in a CSV file: `0.9;0.1`, or with labels `ALDER=0.9;BIRCH=0.1`.
"""

import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from odhaq_jax.files.tables.cells import Cell, as_text, is_missing, name_key
from odhaq_jax.files.tables.numerals import depends_on_mark, is_number

_NUMBER_FIELDS = ("weight", "value")
_LABELLED = re.compile(r"(.+?)\s*[=:]\s*([^=:]+)")


class Unordered(str):
    """The text of a set with several items. Their order means nothing."""


def container_as_text(container: Iterable[Any], as_cell: Callable[[Any], Cell]) -> str:
    """`as_cell` converts one item, so that a date or a text means the same inside a list as outside it."""

    def text_of(item: Any) -> str:
        if item is None or isinstance(item, numbers.Number):
            # A zero on the end keeps 1.125 from being read as a whole number with its digits grouped.
            return str(item) + "0" * depends_on_mark(str(item))
        return as_text(as_cell(item))

    if isinstance(container, set | frozenset) and len(container) > 1:
        return Unordered(";".join(sorted(map(text_of, container))))
    pairs = _labelled_items(container, lambda item: is_number(text_of(item)))
    if pairs is None:
        return ";".join(map(text_of, container))
    # A column of structs has every label in every row, with a null where the row does not use it.
    return ";".join(f"{text_of(label)}={text}" for label, item in pairs if not is_missing(text := text_of(item)))


def labelled_numbers(cell: Cell) -> list[tuple[str, str]] | None:
    """The labels and numerals in `A=0.9;B=0.1`, `A: 90%, B: 10%` or `{'A': 0.9}`. None for any other cell."""
    if not isinstance(cell, str) or not ("=" in cell or ":" in cell):
        return None
    text = cell.removeprefix("{").removesuffix("}").strip(";|, ")
    separator = r"[;|\n]" if re.search(r"[;|\n]", text) else r",(?!\d)"
    pairs = []
    for part in re.split(separator, text):
        match = _LABELLED.fullmatch(part.strip())
        if not match or not is_number(numeral := match[2].strip("'\"")):
            return None
        pairs.append((match[1].strip("'\""), numeral))
    return pairs


def _labelled_items(container: Any, is_numeric: Callable[[Any], bool]) -> list[tuple[Any, Any]] | None:
    """The labels and values of a dict, a named tuple, a Series of numbers or a list of pairs. None for a plain list."""
    if isinstance(container, Mapping):
        return list(container.items())
    if hasattr(container, "_asdict"):
        return list(container._asdict().items())
    if hasattr(container, "items"):
        is_by_position = container.index.inferred_type == "integer" and container.index.is_monotonic_increasing
        return list(container.items()) if any(map(is_numeric, container)) and not is_by_position else None
    pairs = [_as_pair(item, is_numeric) for item in container]
    return [pair for pair in pairs if pair] if all(pairs) else None


def _as_pair(item: Any, is_numeric: Callable[[Any], bool]) -> tuple[Any, Any] | None:
    """An entry of a Parquet map, such as ("A", 0.9), or a record such as {"ticker": "A", "weight": 0.9}."""
    if isinstance(item, Mapping):
        # A number under any other name, such as a price, must not pass for a weight.
        values = [value for name, value in item.items() if name_key(name) in _NUMBER_FIELDS]
        labels = [value for name, value in item.items() if name_key(name) not in _NUMBER_FIELDS]
        return (labels[0], values[0]) if len(labels) == len(values) == 1 else None
    is_pair = isinstance(item, list | tuple) and len(item) == 2
    return (item[0], item[1]) if is_pair and (item[1] is None or is_numeric(item[1])) else None
