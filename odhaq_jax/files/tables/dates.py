"""Dates as people and spreadsheets write them. The time of day is ignored."""

import datetime
import re
import unicodedata
from collections.abc import Iterable

from odhaq_jax.files.spelling import DATE_ORDERS
from odhaq_jax.files.tables.cells import Cell, as_text

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_YEAR = r"(?:\d{4}|\d\d)"
_NAMED = rf"{_DAY}[-/_ ]?{MONTH}[-/_, ]*{_YEAR}|{MONTH}[-_ ]?{_DAY}[-_, ]+'?{_YEAR}|\d{{4}}[-/ ]{MONTH}[-/ ]\d\d?"
_NUMERIC = r"(\d{4}|\d\d?)([-/._]) ?(\d\d?)\2 ?(\d{4}|\d\d?)"
_IN_TEXT = re.compile(rf"(?<!\d)(?:{_NUMERIC}|{_NAMED}|(?:19|20)\d{{6}})(?!\d)", re.IGNORECASE)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_TIME = r"(?:(?:T|,? +(?:at +|@ *)?)\d\d?:\d\d.*)?"
_NUMERIC_DATE = re.compile(rf"{_WEEKDAY}{_NUMERIC}\.?{_TIME}", re.IGNORECASE)
_NAMED_DATE = re.compile(rf"{_WEEKDAY}(?P<date>{_NAMED}){_TIME}", re.IGNORECASE)


def parse_date(cell: Cell, order: str = "dmy") -> datetime.date | None:
    """The date in a cell, or None. `order` matters only to dates in figures that do not start with a full year."""
    if isinstance(cell, datetime.date):
        return datetime.date(cell.year, cell.month, cell.day)
    text = unicodedata.normalize("NFKC", as_text(cell))
    try:
        if match := _NUMERIC_DATE.fullmatch(text):
            parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
            return datetime.date(_full_year(parts["y"]), int(parts["m"]), int(parts["d"]))
        if match := _NAMED_DATE.fullmatch(text):
            from dateutil import parser

            return parser.parse(" ".join(re.findall(r"\d+|[a-z]{3,}", match["date"].lower())), dayfirst=True).date()
        if match := re.fullmatch(r"(\d{5,10}|\d{13}|\d{16}|\d{19})(?:[.,]\d*)?", text):
            return _from_count(int(match[1]))
    except (ValueError, OverflowError):
        pass
    return None


def serial_from_1904(cell: Cell) -> Cell:
    """The date that a bare serial day means in a workbook that counts from 1904. Any other cell is left alone."""
    if re.fullmatch(r"\d{5}(?:[.,]\d*)?", as_text(cell)) and (date := parse_date(cell)):
        return date + (datetime.date(1904, 1, 1) - datetime.date(1899, 12, 30))
    return cell


def is_written_date(cell: Cell) -> bool:
    """Whether a cell is clearly a date. A serial day is not, since it could be a price."""
    if isinstance(cell, str):
        return bool(_NUMERIC_DATE.fullmatch(cell) or _NAMED_DATE.fullmatch(cell))
    return isinstance(cell, datetime.date)


def dates_in(text: str) -> list[str]:
    """The parts of a title or a file name that look like dates."""
    return [match[0] for match in _IN_TEXT.finditer(text)]


def likely_orders(cells: Iterable[Cell]) -> list[str]:
    """The orders of day, month and year that make dates of the most cells."""
    votes = dict.fromkeys(DATE_ORDERS, 0)
    for cell in cells:
        if isinstance(cell, str) and (match := _NUMERIC_DATE.fullmatch(cell)) and len(match[1]) < 4:
            # By custom, dots go with the day first, and only dashes with a short year first.
            for order in {".": ("dmy",), "-": DATE_ORDERS}.get(match[2], ("dmy", "mdy")):
                votes[order] += parse_date(cell, order) is not None
    return [order for order, count in votes.items() if count == max(votes.values())]


def _full_year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    return datetime.datetime.strptime(digits, "%y").year


def _from_count(count: int) -> datetime.date | None:
    """A spreadsheet's serial day, digits in the order yyyymmdd, or Unix time; their ranges do not overlap."""
    if 20_000 <= count < 80_000:
        return datetime.date(1899, 12, 30) + datetime.timedelta(days=count)
    if 1900_01_01 <= count < 2200_01_01:
        return datetime.date.fromisoformat(str(count))
    if count >= 10**9:
        seconds = int(str(count)[:10])  # Any more digits are milli-, micro- or nanoseconds.
        return datetime.datetime.fromtimestamp(seconds, datetime.UTC).date()
    return None
