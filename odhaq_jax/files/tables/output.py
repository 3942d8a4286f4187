"""Write tables of results as CSV, JSON, xlsx or Parquet. Equal tables give equal bytes, and text stays text."""

from __future__ import annotations

import csv
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias

from odhaq_jax.files.atomic import check_writable, replacing
from odhaq_jax.installation import require_module

if TYPE_CHECKING:
    import pandas

Tables: TypeAlias = "Mapping[str, pandas.DataFrame]"

FORMATS = ("csv", "json", "xlsx", "parquet")
JSON_VERSION = 1
MAX_XLSX_ROWS = 2**20 - 1

_CELLS_AT_ONCE = 1_000_000
# A spreadsheet may split a line at semicolons, tabs or bars, and then it does not see the quotes around a cell.
_FORMULA_START = re.compile(r"""(?:^|(?<=[;|\t\r\n]))(?=[ "]*[=@+\-\uff1d\uff20\uff0b\uff0d])|^(?=[\t\r])""")
_SIGNED_NUMBER = re.compile(r"[+-][\d.]*")


def format_of(path: Path, given: str | None) -> str:
    kind = given or path.suffix[1:].lower()
    if kind not in FORMATS:
        raise ValueError(f"{path.name} does not end in .csv, .json, .xlsx or .parquet. Rename it, or pass --format.")
    if kind == "parquet":
        require_module("pyarrow", "Parquet")
    return kind


def destinations(path: Path, kind: str, names: list[str]) -> dict[Path, list[str]]:
    """Which tables go to which file. Where a format holds one table, the others go beside it, as prices.assets.csv."""
    if kind in ("json", "xlsx"):
        files = {path: names}
    else:
        files = {path: names[:1]} | {path.with_name(f"{path.stem}.{name}{path.suffix}"): [name] for name in names[1:]}
    for file in files:
        check_writable(file)
    return files


def check_rows(kind: str | None, rows: int) -> None:
    if kind == "xlsx" and rows > MAX_XLSX_ROWS:
        raise ValueError(f"{rows:,} rows are over the limit of {MAX_XLSX_ROWS:,} for xlsx. Write CSV or Parquet.")


def save(tables: Tables, path: Path, kind: str) -> list[Path]:
    """Return the files written. No old file is replaced until all the new ones are written."""
    files = destinations(path, kind, list(tables))
    with ExitStack() as drafts:
        for file, names in files.items():
            write({name: tables[name] for name in names}, drafts.enter_context(replacing(file)), kind)
    return list(files)


def write(tables: Tables, file: BinaryIO, kind: str) -> None:
    """Write the tables to an open file or, if the format holds only one, the first."""
    first = next(iter(tables.values()))
    if kind == "parquet":
        first.to_parquet(file, index=False)
    elif kind == "xlsx":
        from odhaq_jax.files.tables.styled_workbook import write_workbook  # openpyxl is slow to load.

        write_workbook({name: (frame, _rows(frame)) for name, frame in tables.items()}, file)
    else:
        lines = _json_lines(tables) if kind == "json" else _csv_lines(first)
        file.writelines(map(str.encode, lines))


def _rows(frame: pandas.DataFrame, for_csv: bool = False) -> Iterator[tuple[Any, ...]]:
    """Plain Python values, with None where there is no number."""
    step = max(_CELLS_AT_ONCE // frame.shape[1], 1)
    for start in range(0, len(frame), step):
        yield from zip(*(_cells(column, for_csv) for _, column in frame[start : start + step].items()), strict=True)


def _cells(column: pandas.Series, for_csv: bool) -> list[Any]:
    cells = column.tolist()
    if column.dtype.kind in "if" and math.isfinite(sum(cells)):
        return cells
    cells = [None if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in cells]
    if not for_csv:
        return cells
    guarded = {cell: _without_formulas(cell) for cell in set(cells) if isinstance(cell, str)}
    return [guarded.get(cell, cell) for cell in cells]


def _without_formulas(text: str) -> str:
    """CSV has no types, and a spreadsheet runs what looks like a formula unless an apostrophe comes first."""
    return text if _SIGNED_NUMBER.fullmatch(text) else _FORMULA_START.sub("'", text)


def _csv_lines(frame: pandas.DataFrame) -> Iterator[str]:
    class Echo:
        write = str

    header = [_without_formulas(str(name)) for name in frame.columns]
    return map(csv.writer(Echo()).writerow, itertools.chain([header], _rows(frame, for_csv=True)))


def _json_lines(tables: Tables) -> Iterator[str]:
    yield f'{{"version": {JSON_VERSION}'
    for name, frame in tables.items():
        yield f',\n"{name}": ['
        keys = list(frame.columns)
        for index, row in enumerate(_rows(frame)):
            yield f"{',' if index else ''}\n  {json.dumps(dict(zip(keys, row, strict=True)))}"
        yield "\n]"
    yield "}\n"
