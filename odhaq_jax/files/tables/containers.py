"""A list or a mapping inside one cell, as a data frame or a Parquet file can hold.

Each becomes the text that a person would type in a CSV file: `0.9;0.1`, or with labels `ALDER=0.9;BIRCH=0.1`.
"""

import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from odhaq_jax.files.tables.cells import Cell, as_text, is_missing
from odhaq_jax.files.tables.numerals import depends_on_mark, is_number

_LABELLED = re.compile(r"(.+?)\s*[=:]\s*([^=:]+)")


def container_as_text(container: Iterable[Any], as_cell: Callable[[Any], Cell]) -> str:
    """`as_cell` converts one item, so that a date or a text means the same inside a list as outside it."""

    def text_of(item: Any) -> str:
        if item is None or isinstance(item, numbers.Number):
            # A zero on the end keeps 1.125 from being read as a whole number with its digits grouped.
            return str(item) + "0" * depends_on_mark(str(item))
        return as_text(as_cell(item))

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
    if isinstance(container, list) and all(isinstance(item, tuple) and len(item) == 2 for item in container):
        return container  # This is how Arrow gives a Parquet map.
    return None
