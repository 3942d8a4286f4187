"""Open a file of any supported format, or a data frame, as sheets of cells."""

from __future__ import annotations

import datetime
import numbers
import os
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from odhaq_jax.files.spelling import Spelling
from odhaq_jax.files.tables.cells import MAX_BYTES, Cell, HeaderScore, Row, Sheet, check_size, date_cell
from odhaq_jax.files.tables.delimited import read_delimited
from odhaq_jax.files.tables.number_formats import days_as_tenor
from odhaq_jax.files.tables.numerals import depends_on_mark
from odhaq_jax.files.tables.workbook import read_workbook
from odhaq_jax.installation import require_module

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "str | os.PathLike[str] | pandas.DataFrame"


def source_name(source: Source) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "the data frame"


def read_sheets(source: Source, spelling: Spelling, header_score: HeaderScore) -> list[Sheet]:
    """Every sheet of the source. The first bytes tell the format, since extensions are often wrong."""
    name = source_name(source)
    if isinstance(source, str | os.PathLike):
        data = read_bytes(source)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{name} is an old .xls or a password-protected workbook. Save it as plain xlsx or CSV.")
        if data.startswith(b"PK\x03\x04"):
            sheets = read_workbook(name, data)
        elif data.startswith(b"PAR1"):
            sheets = [_read_parquet(name, data)]
        else:
            sheets = [read_delimited(name, data, spelling, header_score)]
    elif hasattr(source, "itertuples"):
        sheets = [_read_frame(name, source)]
    else:
        raise TypeError(f"expected a path or a pandas DataFrame, not {type(source).__name__}")
    if not any(sheet.rows for sheet in sheets):
        raise ValueError(f"{name} is empty.")
    return sheets


def read_bytes(source: str | os.PathLike[str], limit: int = MAX_BYTES) -> bytes:
    path = Path(source).expanduser()
    with path.open("rb") as file:
        # A pipe reports no size, so the read is capped as well.
        if path.stat().st_size > limit or len(data := file.read(limit + 1)) > limit:
            raise ValueError(f"{path.name} is over the limit of {limit // 10**6} MB. Split it into smaller files.")
    return data


def _read_parquet(name: str, data: bytes) -> Sheet:
    require_module("pyarrow", f"{name} is a Parquet file, which")
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        check_size(name, file.metadata.num_rows, file.metadata.num_rows * file.metadata.num_columns)
        return _read_frame(name, file.read().to_pandas(integer_object_nulls=True))
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{name} cannot be read as Parquet: {error}") from error


def _read_frame(name: str, frame: pandas.DataFrame) -> Sheet:
    """The frame as it would be saved: the header is line 1, and an index that means something is a column."""
    check_size(name, len(frame), frame.size)
    if any(frame.index.names) or frame.index.inferred_type in ("datetime64", "date"):
        frame = frame.reset_index(allow_duplicates=True)
    header = frame.columns.to_frame().T.to_numpy(dtype=object).tolist()
    return _typed_sheet(name, header + frame.astype(object).where(frame.notna(), None).to_numpy().tolist())


def _typed_sheet(name: str, records: Iterable[Iterable[Any]]) -> Sheet:
    rows: list[Row] = []
    lines = []
    for line, record in enumerate(records, 1):
        row = tuple(map(_cell, record))
        if row.count("") < len(row):
            rows.append(row)
            lines.append(line)
    return Sheet(name, rows, lines)


def _cell(value: Any) -> Cell:
    match value:
        case None:
            return ""
        case str() | bool():
            return str(value).strip()
        case float() | Decimal():
            return float(value)
        case datetime.timedelta():
            return days_as_tenor(value / datetime.timedelta(days=1))
        case np.timedelta64():  # NumPy counts a duration among the integers.
            is_calendar = np.datetime_data(value.dtype)[0] in ("Y", "M", "generic")
            return str(value) if is_calendar else days_as_tenor(float(value / np.timedelta64(1, "D")))
        case numbers.Integral():
            return int(value)
        case numbers.Real():
            return float(value)
        case datetime.datetime():
            return date_cell(value)
        case datetime.date():
            return value
        case Iterable():  # Parquet and data frames can hold a list in a cell.
            # A zero on the end keeps 1.125 from being read as a whole number with its digits grouped.
            items = [(str(item), isinstance(item, numbers.Number)) for item in value]
            return ";".join(text + "0" * (typed and depends_on_mark(text)) for text, typed in items)
    return str(value)
