"""Dates together with their times of day and their time zones."""

import datetime
import math
import re
from typing import Any, NamedTuple

import numpy as np

from odhaq_jax.files.tables.cells import Cell, Stamped, as_text, is_missing
from odhaq_jax.files.tables.dates import is_written_date, parse_date
from odhaq_jax.files.tables.table import Table

MINUTE, HOUR, DAY = 60, 3600, 86_400
NO_DAY = np.datetime64("NaT", "D")

# Hours ahead of UTC. Names such as ET, CST and IST stand for several offsets, so they count as no zone.
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "hkt": 8, "sgt": 8, "jst": 9,
    "edt": -4, "est": -5, "cdt": -5, "pdt": -7, "pst": -8,
}  # fmt: skip
TIME_OF_DAY = re.compile(
    r"(?<![\d:])(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?(?: ?(?P<zone>[a-z]{1,4})\b)?"
    r"(?: ?(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_SERIAL_DAY = re.compile(r"\d{5}[.,](\d+)")
_UNIX_TIME = re.compile(r"(\d{10})(?:\d{3}){0,3}(?:[.,]\d*)?")
_NAMES_A_TIME = re.compile("dat|time|day|stamp|unix|epoch|snap|(?<![a-z])(ts|dt)(?![a-z])", re.IGNORECASE)
_SAMPLE_ROWS = 20


class Moments(NamedTuple):
    """One moment, or an array of them, as written.

    Attributes:
        day: The date, or NaT.
        clock: The seconds since midnight, or NaN if no time of day is given.
        zone: The seconds by which the clock is ahead of UTC, or NaN if no zone is given.
    """

    day: Any = NO_DAY
    clock: Any = math.nan
    zone: Any = math.nan

    def take(self, rows: Any) -> "Moments":
        return Moments(*(part[rows] for part in self))

    def seconds_since(self, start: "Moments") -> Any:
        """If either moment lacks a zone, both are taken to be in the same one. Likewise for a missing day."""
        days = (self.day - start.day) / np.timedelta64(1, "D")
        return DAY * np.nan_to_num(days) + self.clock - start.clock - np.nan_to_num(self.zone - start.zone)

    def text(self) -> str:
        """One moment, written so that it can be passed as `date`."""
        day = "" if np.isnat(self.day) else str(self.day)
        return day if np.isnan(self.clock) else f"{day} {clock_text(self.clock)}".strip() + " UTC" * int(self.zone == 0)


def clock_text(clock: float) -> str:
    minutes, seconds = divmod(int(clock), MINUTE)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")


def time_of_day(cell: Cell) -> tuple[float, float]:
    """The clock and the zone of `Moments`, from a cell that holds a date, a time or both."""
    moment = cell.moment if isinstance(cell, Stamped) else cell
    if isinstance(moment, datetime.datetime):
        offset = moment.utcoffset()
        clock = HOUR * moment.hour + MINUTE * moment.minute + moment.second
        return clock, math.nan if offset is None else offset.total_seconds()
    text = as_text(cell)
    if match := TIME_OF_DAY.search(text):
        hour = int(match["hour"])
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].lower() == "p")
        return HOUR * hour + MINUTE * int(match["minute"]) + int(float(match["second"] or 0)), _zone(match)
    if match := _UNIX_TIME.fullmatch(text):
        return int(match[1]) % DAY, 0.0
    if (match := _SERIAL_DAY.fullmatch(text)) and int(match[1]):
        return round(float(f"0.{match[1]}") * DAY), math.nan
    return math.nan, math.nan


def _zone(match: re.Match[str]) -> float:
    if match["sign"]:
        offset = HOUR * int(match["zone_hours"]) + MINUTE * int(match["zone_minutes"] or 0)
        return -offset if match["sign"] == "-" else offset
    return HOUR * _ZONES.get((match["zone"] or "").lower(), math.nan)


def read_clocks(table: Table, position: int) -> Moments:
    """The times of day in a column, without their days."""
    cells = table.cells(position)
    times = {cell: time_of_day(cell) for cell in set(cells)}
    clock, zone = np.array([times[cell] for cell in cells], dtype=float).reshape(-1, 2).T
    return Moments(np.full(len(cells), NO_DAY), clock, zone)


def read_moments(table: Table, position: int) -> Moments:
    return read_clocks(table, position)._replace(day=table.dates(position).values)


def holds_dates(table: Table, position: int) -> bool:
    """A bare number counts as a date only under a name that says so. Under any other, 45000 is a volume."""
    may_count = _NAMES_A_TIME.search(table.label(position))
    cells = first_cells(table, position)
    return bool(cells) and all(is_written_date(cell) or (may_count and parse_date(cell)) for cell in cells)


def holds_moments(table: Table, position: int) -> bool:
    """Whether a column holds dates, or times of day alone."""
    cells = first_cells(table, position)
    return holds_dates(table, position) or (bool(cells) and all(TIME_OF_DAY.fullmatch(as_text(cell)) for cell in cells))


def first_cells(table: Table, position: int) -> list[Cell]:
    """A sample of a column, without its missing cells."""
    return [row[position] for row in table.rows[:_SAMPLE_ROWS] if not is_missing(row[position])]
