"""Open a file of any supported format, or a data frame, as sheets of cells."""

from __future__ import annotations

import datetime
import io
import numbers
import os
import warnings
import zipfile
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from odhaq_jax.files.spelling import Spelling
from odhaq_jax.files.tables.cells import MAX_BYTES, Cell, HeaderScore, Row, Sheet, check_size
from odhaq_jax.files.tables.delimited import read_delimited
from odhaq_jax.files.tables.numerals import depends_on_mark

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "str | os.PathLike[str] | pandas.DataFrame"

_MAX_UNPACKED_BYTES = 4 * MAX_BYTES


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
            sheets = _read_workbook(name, data)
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


def _read_workbook(name: str, data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to over the limit of {_MAX_UNPACKED_BYTES // 10**6} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles that it would lose on saving.
            sheets = []
            for worksheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                worksheet.reset_dimensions()  # Some writers state a wrong extent, which would cut the table short.
                sheets.append(_typed_sheet(worksheet.title, worksheet.iter_rows(values_only=True)))
            return sheets
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl itself.
        raise ValueError(f"{name} cannot be read as an xlsx workbook: {error}") from error


def _read_parquet(name: str, data: bytes) -> Sheet:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError(f"{name} is a Parquet file, which needs pyarrow: pip install 'odhaq-jax[parquet]'") from None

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
    cells = 0
    for line, record in enumerate(records, 1):
        row = tuple(map(_cell, record))
        cells += len(row)
        check_size(name, line - 1, cells)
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
        case numbers.Integral():
            return int(value)
        case numbers.Real():
            return float(value)
        case datetime.datetime():
            return value.date()
        case datetime.date():
            return value
        case Iterable():  # Parquet and data frames can hold a list in a cell.
            # A zero on the end keeps 1.125 from being read as a whole number with its digits grouped.
            items = [(str(item), isinstance(item, numbers.Number)) for item in value]
            return ";".join(text + "0" * (typed and depends_on_mark(text)) for text, typed in items)
    return str(value)
