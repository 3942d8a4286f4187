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
from odhaq_jax.files.tables.containers import container_as_text
from odhaq_jax.files.tables.delimited import read_delimited
from odhaq_jax.files.tables.number_formats import days_as_tenor
from odhaq_jax.files.tables.parquet import read_parquet
from odhaq_jax.files.tables.workbook import read_workbook

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "str | os.PathLike[str] | pandas.DataFrame"

_MOST_DIGITS = 76  # The precision of the widest decimal type of Arrow.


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
            sheets = [_read_frame(name, read_parquet(name, data))]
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


def _read_frame(name: str, frame: pandas.DataFrame) -> Sheet:
    """The frame as it would be saved: the header is line 1, and an index that means something is a column."""
    check_size(name, len(frame), frame.size)
    if any(frame.index.names) or frame.index.inferred_type in ("datetime64", "date"):
        frame = frame.reset_index(allow_duplicates=True)
    header = frame.columns.to_frame().T.to_numpy(dtype=object).tolist()
    columns = (_values(column) for _, column in frame.items())
    return _typed_sheet(name, [*header, *zip(*columns, strict=True)])


def _values(column: pandas.Series) -> list[Any]:
    """Python's own objects, which keep their time zones inside lists, and None for each kind of missing value."""
    return [None if missing else value for value, missing in zip(column.tolist(), column.isna().tolist(), strict=True)]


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
        case bytes():
            return _decoded(value)
        case Decimal() if value.is_finite() and value.adjusted() < _MOST_DIGITS and value == int(value):
            return int(value)  # As floats, long ids that differ in their last digit would be equal.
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
        case np.ndarray(ndim=0):
            return _cell(value[()])
        case Iterable():
            return container_as_text(value, _cell)
    return str(value)


def _decoded(data: bytes) -> str:
    """Some writers store text as bytes without marking it as text. Bytes that are not text are shown in hexadecimal."""
    try:
        text = data.decode().strip()
    except UnicodeDecodeError:
        return data.hex()
    return text if "".join(text.split()).isprintable() else data.hex()
