"""Read an xlsx workbook as Excel shows it.

The XML is read directly: openpyxl's streaming reader drops merged cells and hidden rows, cannot tell an empty cell
from a formula with no result, and warns of features that it would lose on saving.
"""

import bisect
import datetime
import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from odhaq_jax.files.tables.cells import MAX_BYTES, NO_RESULT, Cell, Row, Sheet, check_size, date_cell
from odhaq_jax.files.tables.number_formats import BUILT_IN, NumberFormat, number_format

MAX_UNPACKED_BYTES = 4 * MAX_BYTES
RECALCULATE = "Open the workbook in a spreadsheet and save it again"

_TRUE = ("1", "true")
_ESCAPE = re.compile(r"_x(00[0-9A-Fa-f]{2})_")
_RANGE = re.compile(r"([A-Z]+)(\d+):([A-Z]+)(\d+)")


def read_workbook(name: str, data: bytes) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to over the limit of {MAX_UNPACKED_BYTES // 10**6} MB")
            return _Workbook(archive).sheets()
    except Exception as error:  # A damaged workbook fails in zipfile, zlib or the XML parser, or lacks a part.
        raise ValueError(f"{name} cannot be read as an xlsx workbook: {error}") from error


class _Workbook:
    """What the sheets share: their texts, their number formats and the epoch of their dates."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        main = dict(self._links("").values()).get("officeDocument")
        if main is None or not (root := self._tree(main)).tag.endswith("}workbook"):
            raise ValueError("it holds another kind of document")
        self._root, self._parts = root, self._links(main)
        self._prefix = root.tag.removesuffix("workbook")  # Strict and transitional files differ in namespace.
        self._from_1904 = self._setting("workbookPr", "date1904")
        # Libraries that cannot calculate store 0 for each formula, and ask Excel to calculate on opening.
        self._has_placeholders = self._setting("calcPr", "fullCalcOnLoad")
        paths = dict(self._parts.values())
        strings = self._elements(paths["sharedStrings"], "si") if "sharedStrings" in paths else ()
        self._texts = [self._text(item) for item in strings]
        self._formats = self._read_formats(self._tree(paths["styles"])) if "styles" in paths else {}

    def sheets(self) -> list[Sheet]:
        sheets = []
        for entry in self._root.iterfind("{*}sheets/{*}sheet"):
            kind, path = self._parts.get(next((v for key, v in entry.items() if key.endswith("}id")), ""), ("", ""))
            if kind == "worksheet":
                sheets.append(self._read_sheet(entry.get("name", ""), path, entry.get("state", "visible") != "visible"))
        return sheets

    def _read_sheet(self, name: str, path: str, hidden: bool) -> Sheet:
        rows: list[list[Cell]] = []
        lines, hidden_lines, merges = [], [], []
        line = width = 0
        for element in self._elements(path, "row", "mergeCell"):
            if element.tag.endswith("mergeCell"):
                merges.append(element.get("ref", ""))
                continue
            line = int(float(element.get("r") or line + 1))
            if row := self._row(element):
                rows.append(row)
                lines.append(line)
                width = max(width, len(row))
                check_size(name, len(rows) - 1, len(rows) * width)  # A table pads every row to the widest.
                if element.get("hidden") in _TRUE or element.get("ht") == "0":
                    hidden_lines.append(line)
        _fill_merged(name, rows, lines, merges)
        kept = {line: tuple(row) for line, row in zip(lines, rows, strict=True) if row.count("") < len(row)}
        notes = _notes(list(kept.values()), list(kept), hidden_lines)
        return Sheet(name, list(kept.values()), list(kept), hidden=hidden, notes=notes, from_1904=self._from_1904)

    def _row(self, element: Element) -> list[Cell]:
        """Up to the last cell that holds something; styled empty cells take no room."""
        row: list[Cell] = []
        column = -1
        for stored in element:
            address = stored.get("r")
            column = _column_index(address.rstrip("0123456789")) if address else column + 1
            if len(stored) and (cell := self._cell(stored)) != "":
                row.extend([""] * (column + 1 - len(row)))
                row[column] = cell
        return row

    def _cell(self, stored: Element) -> Cell:
        kind, value = stored.get("t", "n"), stored.findtext(self._prefix + "v")
        if kind == "inlineStr" and (inline := stored.find(self._prefix + "is")) is not None:
            return self._text(inline)
        if value in (None, "", "0") and stored.find(self._prefix + "f") is not None:
            is_stored = value == "0" or (value == "" and kind == "str")
            if self._has_placeholders or not is_stored:
                return NO_RESULT
        if not value:
            return ""
        if kind == "n":
            number = int(value) if value.lstrip("-").isdigit() else float(value)
            shown = self._formats.get(stored.get("s", "0"))
            return shown(number) if shown else number
        if kind == "s":
            return self._texts[int(value)]
        if kind == "b":
            return str(value in _TRUE)
        if kind == "d" and re.match(r"\d{4}-", value):
            return date_cell(datetime.datetime.fromisoformat(value))
        return value.strip()

    def _text(self, item: Element) -> str:
        """Plain text or runs of rich text, without the phonetic guides."""
        text = "".join(part.findtext(self._prefix + "t", "") for part in (item, *item.findall(self._prefix + "r")))
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text).strip()

    def _read_formats(self, styles: Element) -> dict[str, NumberFormat | None]:
        codes = BUILT_IN | {
            int(entry.get("numFmtId", 0)): entry.get("formatCode", "")
            for entry in styles.iterfind("{*}numFmts/{*}numFmt")
        }
        formats = {number: number_format(code, self._from_1904) for number, code in codes.items()}
        cell_styles = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        return {str(index): formats.get(int(style.get("numFmtId", 0))) for index, style in cell_styles}

    def _setting(self, tag: str, attribute: str) -> bool:
        return any(element.get(attribute) in _TRUE for element in self._root.iterfind(self._prefix + tag))

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """By id, the kind and the path of each part that `part` refers to and the archive holds."""
        folder, file = posixpath.split(part)
        held = {name.lower(): name for name in self._archive.namelist()}
        links = {}
        for link in self._tree(posixpath.join(folder, "_rels", f"{file}.rels")):
            path = posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/")
            kind = posixpath.basename(link.get("Type", ""))
            if path.lower() in held or kind == "worksheet":  # A missing sheet must raise an error.
                links[link.get("Id", "")] = kind, held.get(path.lower(), path)
        return links

    def _tree(self, path: str) -> Element:
        return ElementTree.fromstring(self._archive.read(path))

    def _elements(self, path: str, *tags: str) -> Iterator[Element]:
        """The elements with these `tags`. Each is emptied after use, so that a long sheet is never held as XML."""
        wanted = {self._prefix + tag for tag in tags}
        with self._archive.open(path) as file:
            for _, element in ElementTree.iterparse(file):
                if element.tag in wanted:
                    yield element
                    element.clear()


@functools.lru_cache(maxsize=2**14)
def _column_index(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError(f"{letters!r} is not a column")
    return functools.reduce(lambda index, letter: 26 * index + ord(letter) - ord("A") + 1, letters.upper(), 0) - 1


def _fill_merged(name: str, rows: list[list[Cell]], lines: list[int], merges: list[str]) -> None:
    """A merged cell holds for each row that it spans. Across columns it is one cell, such as a title."""
    covered = 0
    for match in filter(None, map(_RANGE.fullmatch, merges)):
        left, right, top = _column_index(match[1]), _column_index(match[3]), int(match[2])
        spanned = range(bisect.bisect_left(lines, top), bisect.bisect_right(lines, int(match[4])))
        has_value = spanned and lines[spanned[0]] == top and left < len(rows[spanned[0]])
        value = rows[spanned[0]][left] if has_value else ""
        for index in spanned:
            row = rows[index]
            beneath = len(row[left : right + 1])
            check_size(name, 0, covered := covered + beneath + 1)
            row[left : right + 1] = [""] * beneath  # Some writers keep values under a merged cell, unseen.
            if value != "" and (lines[index] == top or row.count("") < len(row)):
                row.extend([""] * (left + 1 - len(row)))
                row[left] = value


def _notes(rows: list[Row], lines: list[int], hidden_lines: list[int]) -> tuple[str, ...]:
    uncalculated = [line for line, row in zip(lines, rows, strict=True) if NO_RESULT in row]
    notes = (
        (hidden_lines, "hidden rows are read like the others", "Delete any that should not count"),
        (uncalculated, "rows hold a formula with no stored result", RECALCULATE),
    )
    return tuple(f"{what} ({len(on):,} in all, from line {on[0]}). {advice}." for on, what, advice in notes if on)
