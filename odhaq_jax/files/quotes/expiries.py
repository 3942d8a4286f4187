"""Expiries that are written short of a full date: April 2026, 202604, 260417, Apr 17."""

import calendar
import datetime
import re
from collections.abc import Callable, Collection

import numpy as np

from odhaq_jax.files.spelling import DATE_ORDERS, settle_with
from odhaq_jax.files.tables.cells import Cell, as_text, is_missing
from odhaq_jax.files.tables.dates import MONTH, parse_date
from odhaq_jax.files.tables.table import Table

Reading = Callable[[str], datetime.date | None]

MONTH_OF_YEAR = re.compile(rf"{MONTH}[-/_, ]*20\d\d|20\d\d[-/_ ]?(?:0[1-9]|1[0-2]|{MONTH})|\d\d?[-/]20\d\d", re.I)
_MONTH_AND_NUMBER = re.compile(rf"{MONTH}[-/_ ]?'?\d\d?|\d\d?[-/_ ]?{MONTH}", re.I)
_SIX_DIGITS = re.compile(r"\d{6}")
_LONGEST_LISTING = datetime.timedelta(days=15 * 365)  # No exchange lists options further out.
_THIRD_FRIDAY = "the third Friday of that month"


def is_abbreviated(cell: Cell) -> bool:
    return any(pattern.fullmatch(_text(cell)) for pattern in (MONTH_OF_YEAR, _MONTH_AND_NUMBER, _SIX_DIGITS))


def mostly_abbreviated(cells: Collection[Cell]) -> bool:
    distinct = [cell for cell in set(cells) if not is_missing(cell)]
    return 2 * sum(map(is_abbreviated, distinct)) > len(distinct)


def spelled_out(table: Table, position: int, today: np.datetime64 | None, notes: list[str]) -> list[Cell]:
    """A column's cells with a date for each abbreviation, under the one reading that gives live contracts."""
    cells, label = table.cells(position), table.label(position)
    short = {cell: _text(cell) for cell in dict.fromkeys(cells) if is_abbreviated(cell)}
    if not short or (all(map(str.isdigit, short.values())) and not mostly_abbreviated(cells)):
        return cells
    day = None if today is None else today.astype(datetime.date)
    first = next(iter(short))
    readings, advice = _readings(short.values(), day, table.spelling.date_order)
    fitting = {}
    for meaning, read in readings.items():
        dates = [read(text) for text in short.values()]
        if all(dates) and (len(readings) == 1 or day is None or all(_is_live(date, day) for date in dates)):
            fitting[tuple(dates)] = meaning
    if len(fitting) != 1:
        meanings = " or ".join(fitting.values() or readings)
        raise table.error(table.lines[cells.index(first)], f"{label} {short[first]!r} could be {meanings}. {advice}")
    ((found, meaning),) = fitting.items()
    notes.append(f"{label} {short[first]!r} is taken as {found[0]} ({meaning}), and the other expiries likewise.")
    written = dict(zip(short, found, strict=True))
    return [written.get(cell) or cell for cell in cells]


def _text(cell: Cell) -> str:
    return re.sub(r"[.,]0+$", "", as_text(cell))  # A data frame with a gap saves 202604 as 202604.0.


def _readings(texts: Collection[str], today: datetime.date | None, order: str | None) -> tuple[dict[str, Reading], str]:
    """What the abbreviations could mean, and what the user can do if that is unclear."""
    in_full = "Write the expiries in full, as YYYY-MM-DD."
    if all(map(MONTH_OF_YEAR.fullmatch, texts)):
        return {_THIRD_FRIDAY: _monthly_expiry}, in_full
    if all(map(_SIX_DIGITS.fullmatch, texts)):
        orders = [order] if order else DATE_ORDERS
        readings = {"".join(2 * letter for letter in each): _six_digits(each) for each in orders}
        return readings, in_full if order else settle_with("date_order", *DATE_ORDERS)
    if today is None:
        return {"a day with no year or a month with no day": lambda _: None}, f"{settle_with('date', 'YYYY-MM-DD')}"
    return {_THIRD_FRIDAY: _monthly_expiry, "the next such day": lambda text: _next_such_day(text, today)}, in_full


def _is_live(date: datetime.date | None, today: datetime.date) -> bool:
    return date is not None and today <= date <= today + _LONGEST_LISTING and date.weekday() != calendar.SUNDAY


def _six_digits(order: str) -> Reading:
    return lambda text: parse_date(f"{text[:2]}-{text[2:4]}-{text[4:]}", order)


def _monthly_expiry(text: str) -> datetime.date | None:
    year = re.search(r"20\d\d", text) or re.search(r"\d\d$", text)
    if year is None:
        return None
    month = re.sub(r"[\W_]", "", text.replace(year[0], "", 1))
    earliest = parse_date(f"15-{month}-20{year[0][-2:]}")
    return earliest and earliest + datetime.timedelta(days=(calendar.FRIDAY - earliest.weekday()) % 7)


def _next_such_day(text: str, today: datetime.date) -> datetime.date | None:
    dates = (parse_date(f"{text} {year}") for year in (today.year, today.year + 1))
    return next((date for date in dates if date and date >= today), None)
