"""Scenarios as a table, with a row for each and columns such as `name`, `spot`, `spot ALDER` and `rate (bp)`."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from odhaq_jax.files.scenarios.shocks import EMPTY, KEYS, OTHERS, REMARKS, SHORT_KEYS, key_of
from odhaq_jax.files.tables.cells import Row, as_text, is_missing
from odhaq_jax.files.tables.reader import read_table
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.files.tables.table import Table

_LABELS = {"name": "name", "scenario": "name", "version": "version"}
_WORDS = {*KEYS, *SHORT_KEYS, *_LABELS}
_HEADING = re.compile(r"([^\W_]*)[\s_:.]*(.*?)\s*(?:[(\[]\s*(%|bp)s?\s*[)\]]|(%))?", re.IGNORECASE | re.DOTALL)
_BY_TARGET = ("spot", "volatility", "skew", "correlation", "fx")
_BY_EXPIRY = ("volatility", "skew")


class _Column(NamedTuple):
    key: str
    target: str
    unit: str


def read_rows(source: Source, spelling: dict[str, Any]) -> tuple[list[object], list[tuple[object, dict[str, Any]]]]:
    """The versions that the table states, and each row's name and shocks. An empty cell is no shock."""
    table = read_table(source, {key: [] for key in ("name", *KEYS)}, header_score=_score, **spelling)
    for row, problem in table.problems.items():
        raise table.error(table.lines[row], f"the row {problem}")
    rows: list[dict[str, Any]] = [{} for _ in table.rows]
    seen = set()
    for at in range(len(table.header)):
        heading = as_text(table.header[at])
        if heading.casefold() in REMARKS or (not heading and all(map(is_missing, table.cells(at)))):
            continue
        column = _column(table, at)
        if column[:2] in seen:
            raise table.error(table.header_line, f"the column {table.label(at)!r} repeats an earlier one")
        seen.add(column[:2])
        for shocks in rows if column.key in _BY_EXPIRY and column.target else ():
            shocks.setdefault(column.key, {})[column.target] = EMPTY
        for row, value in _values(table, at, column):
            if column.key in _BY_TARGET:
                rows[row].setdefault(column.key, {})[column.target or OTHERS] = value
            else:
                rows[row][column.key] = value

    versions = list({row.pop("version") for row in rows if "version" in row})
    for shocks, line in zip(rows, table.lines, strict=True):
        if "name" not in shocks:
            raise table.error(line, "the scenario has no name. Give it one, in a column called name")
    return versions, [(row.pop("name"), row) for row in rows]


def _score(row: Row) -> float:
    return sum(_parts(as_text(cell))[0].casefold() in _WORDS for cell in row)


def _parts(heading: str) -> tuple[str, str, str]:
    plain = unicodedata.normalize("NFKC", heading).strip().removesuffix(" -")  # A row of units has "-" for none.
    word, target, unit, bare = _HEADING.fullmatch(plain).groups("")  # type: ignore[union-attr]
    return word, target, (unit or bare).lower()


def _column(table: Table, at: int) -> _Column:
    word, target, unit = _parts(label := table.label(at))
    try:
        key = _LABELS.get(word.casefold()) or key_of(word)
        target = "" if target.casefold() in ("name", "shock", "shift") else target
        if (target and key not in _BY_TARGET) or (unit and key not in (*_BY_TARGET, "rate")):
            raise ValueError(f"{key} takes no {'asset' if target else 'unit'}")
    except ValueError as error:
        raise table.error(table.header_line, f"the column {label!r} is not understood: {error}") from None
    return _Column(key, target, unit)


def _values(table: Table, at: int, column: _Column) -> Iterator[tuple[int, object]]:
    """By row, each cell as the TOML format would have it."""
    texts = table.text(at)
    if column.key == "name":
        # Some systems save an accent apart from its letter. The name is the same either way.
        yield from ((row, unicodedata.normalize("NFC", text)) for row, text in enumerate(texts) if text)
        return
    in_points = [re.fullmatch(r"(.+?) ?bps?", text, re.IGNORECASE) for text in texts]
    cells = [points[1] if points else cell for points, cell in zip(in_points, table.cells(at), strict=True)]
    values, problems = (table.parse_dates if column.key == "date" else table.parse_numbers)(
        cells, table.lines, table.label(at)
    )
    unknown = (row for row in np.flatnonzero(np.isnan(values)).tolist() if any(map(str.isalpha, texts[row])))
    advice = "is not a shock. For none, leave the cell empty"
    for row, problem in ({row: f"{table.label(at)} {texts[row]!r} {advice}" for row in unknown} | problems).items():
        raise table.error(table.lines[row], problem)
    for row in np.flatnonzero(~np.isnan(values)).tolist():
        value, unit = values[row].item(), "bp" if in_points[row] else column.unit
        if "%" in texts[row]:  # It has been read as a fraction.
            value, unit = float(f"{100 * value:.15g}"), "%"
        yield row, f"{value!r}{unit}" if unit else value
