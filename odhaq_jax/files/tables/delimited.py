"""Text files: find the encoding and the separator, then split the lines."""

import codecs
import csv
import io
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from odhaq_jax.files.spelling import Spelling, settle_with
from odhaq_jax.files.tables.cells import HEADER_DEPTH, HeaderScore, Row, Sheet, check_size

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS = "\t;|,"  # A tie goes to the one least likely to occur inside a cell.
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")
_SAMPLE = 1 << 18


def read_delimited(name: str, data: bytes, spelling: Spelling, header_score: HeaderScore) -> Sheet:
    check_size(name, max(data.count(b"\n"), data.count(b"\r")) - 1)
    text = decode(name, data, spelling.encoding, settle_with("encoding", "cp1251", "cp932", "the like"))
    if not text.strip(_SEPARATORS + " \r\n"):
        return Sheet(name, [], [])
    separator = "\t" if spelling.separator == "tab" else spelling.separator
    if declared := _SEPARATOR_LINE.match(text):
        text, separator = text[declared.end() :], separator or declared[1]
    separator = separator or _find_separator(text[:_SAMPLE], header_score)
    check_size(name, 0, text.count(separator))

    rows: list[Row] = []
    lines: list[int] = []
    try:
        for line, row in _split(text, separator):
            rows.append(row)
            lines.append(line)
    except csv.Error:
        line = lines[-1] + 1 if lines else 1
        raise ValueError(f"{name}, line {line}: a cell is too long. Is a quotation mark left open?") from None
    if text.count('"') % 2:
        for line, row in zip(lines, rows, strict=True):
            if re.search("[\r\n]", "".join(map(str, row))):
                raise ValueError(f"{name}, line {line}: a quotation mark is left open, and swallows the next lines.")
    return Sheet(name, rows, lines, separator)


def decode(name: str, data: bytes, encoding: str | None, remedy: str) -> str:
    """The text of a file, without the marks that Windows and DOS put at its ends. `remedy` ends any complaint."""
    return _decode(name, data, encoding, remedy).lstrip("\ufeff").rstrip("\x1a")


def _decode(name: str, data: bytes, encoding: str | None, remedy: str) -> str:
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:_SAMPLE])
    codec = encoding or "utf-8"
    try:
        if _CONTROL_CHARACTER.search(data[:_SAMPLE].decode(codec, "replace")):
            raise ValueError(f"{name} is a binary file of an unknown kind, not text.")
        return data.decode(codec)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; usual ones are utf-8, cp1252 and cp1250") from None
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        problem = f"{name}, line {line}: {data[error.start : error.start + 12]!r} is not {codec}"

    # Western text has accents among plain letters; other scripts make long runs of high bytes.
    if encoding or re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        raise ValueError(f"{problem}. {remedy}")
    if re.search(rb"[\xc0-\xff]", data):
        warnings.warn(f"{problem}, so it is read as cp1252. Wrong accents? {remedy}", stacklevel=2)
    return data.decode("cp1252")


def _unmarked_utf16(sample: bytes) -> str | None:
    """In UTF-16, every other byte of a table of digits and Latin letters is zero."""
    even, odd = (sample[start::2].count(0) / max(len(sample) // 2, 1) for start in (0, 1))
    if abs(even - odd) < 0.7:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _find_separator(sample: str, header_score: HeaderScore) -> str:
    """The separator that gives the best header and, after that, the most rows of one width."""

    def merit(separator: str) -> tuple[float, int]:
        try:
            rows = [row for _, row in islice(_split(sample, separator), HEADER_DEPTH)]
        except csv.Error:
            return 0, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max((header_score(row) for row in rows if len(row) > 1), default=0), max(widths.values(), default=0)

    best = max(_SEPARATORS, key=merit)
    return " " if not merit(best)[0] and merit(" ")[0] else best


def _split(text: str, separator: str) -> Iterator[tuple[int, Row]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    line = 1
    for record in reader:
        # Most cells of a long table repeat; interning stores each once.
        row = tuple(map(sys.intern, map(str.strip, record)))
        if any(row):
            yield line, row
        line = reader.line_num + 1
