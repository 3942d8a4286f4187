"""Write tables as a workbook for people: with number formats, frozen headers, filters and widths that fit."""

import datetime
import io
import math
import re
import shutil
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO

import pandas
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
from openpyxl.styles import Border, Font, PatternFill, Side
from openpyxl.utils import get_column_letter
from openpyxl.writer.excel import ExcelWriter
from rich.cells import cell_len

from odhaq_jax.files.tables.decimals import decimals_for

_LIKE_AN_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # Excel would show _x0041_ as the letter A.
_ZIP_EPOCH = datetime.datetime(1980, 1, 1)
_TEXT, _DATE, _WHOLE, _ERROR, _PERCENT = "@", "yyyy-mm-dd", "#,##0", "0.0E+00", "0.0%"
_LEAST_WIDTH, _MOST_WIDTH, _FILTER_WIDTH = 8, 80, 4  # in characters


def write_workbook(sheets: Mapping[str, tuple[pandas.DataFrame, Iterable[Sequence[Any]]]], file: BinaryIO) -> None:
    """Each sheet has a table, and its rows as plain values. Equal tables give equal bytes."""
    workbook = Workbook(write_only=True)
    for name, (frame, rows) in sheets.items():
        _fill(workbook.create_sheet(name), frame, rows)

    # A workbook records the time twice, in its properties and in its zip entries.
    workbook.properties.created = workbook.properties.modified = _ZIP_EPOCH
    stamped = io.BytesIO()
    ExcelWriter(workbook, zipfile.ZipFile(stamped, "w", zipfile.ZIP_DEFLATED, compresslevel=1)).save()
    with zipfile.ZipFile(stamped) as source, zipfile.ZipFile(file, "w") as target:
        for member in source.infolist():
            entry = zipfile.ZipInfo(member.filename, _ZIP_EPOCH.timetuple()[:6])
            entry.compress_type, entry.file_size = zipfile.ZIP_DEFLATED, member.file_size
            with source.open(member) as content, target.open(entry, "w") as copy:
                shutil.copyfileobj(content, copy)


def _fill(sheet: Any, frame: pandas.DataFrame, rows: Iterable[Sequence[Any]]) -> None:
    formats = [_number_format(str(name), column) for name, column in frame.items()]
    for at, ((name, column), own) in enumerate(zip(frame.items(), formats, strict=True), 1):
        width = max(cell_len(str(name)) + _FILTER_WIDTH, _width(column, own) + 2, _LEAST_WIDTH)
        sheet.column_dimensions[get_column_letter(at)].width = min(width, _MOST_WIDTH)
    sheet.freeze_panes = "B2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(frame.shape[1])}{len(frame) + 1}"

    header = [_holding(WriteOnlyCell(sheet), str(name)) for name in frame.columns]
    for cell in header:
        cell.font, cell.fill = Font(name="Calibri", size=11, bold=True), PatternFill("solid", fgColor="DDE5F0")
        cell.border = Border(bottom=Side("thin"))
    sheet.append(header)

    # A row is written as soon as it is appended, so one cell for each column and format serves all the rows.
    cells: dict[tuple[int, str], Any] = {}

    def styled(at: int, value: Any) -> Any:
        if value is None or value == "" or value is pandas.NaT:
            return None
        own = _TEXT if isinstance(value, str) else formats[at] or _format_of_one(value)
        if (cell := cells.get((at, own))) is None:
            cell = cells[at, own] = WriteOnlyCell(sheet)
            cell.number_format = own
        return _holding(cell, value)

    for row in rows:
        sheet.append([styled(at, value) for at, value in enumerate(row)])


def _holding(cell: Any, value: Any) -> Any:
    if not isinstance(value, str):
        cell.value = value
        return cell
    cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", _LIKE_AN_ESCAPE.sub("_x005F_", value))
    cell.data_type = "s"  # openpyxl takes "=1+1" for a formula and "#N/A" for an error.
    return cell


def _number_format(name: str, column: pandas.Series) -> str | None:
    """That of a column of numbers. In any other column, each cell has its own."""
    if column.dtype.kind not in "if":
        return None
    if name in ("error", "check_error", "scenario_error"):
        return _ERROR
    if name in ("line", "distance"):
        return "0" if name == "line" else _PERCENT
    if column.dtype.kind == "i" or (name == "quantity" and not (column.fillna(0) % 1).any()):
        return _WHOLE
    return f"{_WHOLE}.{'0' * decimals_for(column)}"


def _format_of_one(value: Any) -> str:
    if isinstance(value, datetime.date):
        return _DATE
    return _WHOLE if isinstance(value, int) else f"{_WHOLE}.{'0' * decimals_for([value])}"


def _width(column: pandas.Series, number_format: str | None) -> int:
    """That of the widest cell, as it is shown."""

    def shown(value: Any, own: str | None) -> int:
        if isinstance(value, str):
            return cell_len(value)
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return 0
        own = own or _format_of_one(value)
        return len(f"{value:,.{len(own.partition('.')[2])}f}") if own.startswith(("#", "0")) else len(own)

    if number_format in (_ERROR, _PERCENT):
        return _LEAST_WIDTH
    extremes = [column.min(), column.max()] if number_format else column.unique().tolist()
    return max((shown(value, number_format) for value in extremes), default=0)
