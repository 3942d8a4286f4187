"""Read a Parquet file as a data frame whose cells mean what the file's own types say."""

from __future__ import annotations

import struct
from typing import TYPE_CHECKING

from odhaq_jax.files.tables.cells import check_size
from odhaq_jax.files.tables.number_formats import days_as_tenor
from odhaq_jax.installation import require_module

if TYPE_CHECKING:
    import pandas
    import pyarrow

_MILLISECONDS_A_DAY = 86_400_000


def read_parquet(name: str, data: bytes) -> pandas.DataFrame:
    require_module("pyarrow", f"{name} is a Parquet file, which")
    import pyarrow.parquet

    try:
        # In nanoseconds, the default unit, an old-style timestamp after the year 2262 would overflow in silence.
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data), coerce_int96_timestamp_unit="us")
        check_size(name, file.metadata.num_rows, file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        intervals = {column.path for column in file.schema if column.converted_type == "INTERVAL"}
        for position, column in enumerate(table.column_names):
            if column in intervals:  # Arrow leaves these as raw bytes.
                tenors = [stored and interval_as_tenor(stored) for stored in table.column(position).to_pylist()]
                table = table.set_column(position, column, pyarrow.array(tenors, pyarrow.string()))
        return table.to_pandas(integer_object_nulls=True, types_mapper=_kept_in_arrow)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{name} cannot be read as Parquet: {error}") from error


def interval_as_tenor(stored: bytes) -> str:
    """Parquet stores an INTERVAL as three unsigned little-endian counts: months, days and milliseconds."""
    months, days, milliseconds = struct.unpack("<III", stored)
    rest = days + milliseconds / _MILLISECONDS_A_DAY
    return f"{months} months {days_as_tenor(rest)}" if months else days_as_tenor(rest)


def _kept_in_arrow(kind: pyarrow.DataType) -> pandas.ArrowDtype | None:
    """NumPy's types would lose the time zones inside a list or a struct, and would make raw bytes of a UUID."""
    import pandas
    import pyarrow

    is_uuid = getattr(kind, "extension_name", "") == "arrow.uuid"
    return pandas.ArrowDtype(kind) if is_uuid or pyarrow.types.is_nested(kind) else None
