"""Curves, dividends and surfaces whose `times` a market file gives as `dates`.

Everything here works on the file's plain tables, in which a schedule is any table with `times` or `dates`.
"""

import datetime
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeAlias

Place: TypeAlias = tuple[str | int, ...]
"""The keys and positions that lead to a table."""

Entries: TypeAlias = dict[str, Any]

# Whole numbers of ticks are exact, so a date gives the same time whichever way it is reached.
_TICK = datetime.timedelta(microseconds=1)
_TICKS_A_DAY = datetime.timedelta(days=1) // _TICK
_TICKS_A_YEAR = 365 * _TICKS_A_DAY
_NOW = datetime.timedelta(seconds=1) // _TICK  # Up to this, a time is today's, and has passed.
_LONGEST_YEARS = 200  # Beyond this, a float no longer holds each tick.
_BY_DATE = ("zero_rates", "amounts", "prices", "volatilities", "shapes")


def schedules(value: Any, place: Place = ()) -> Iterator[tuple[Place, Entries]]:
    if isinstance(value, dict) and place and place[-1] != "corr" and value.keys() & {"times", "dates"}:
        yield place, value
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(item, dict | list):
                yield from schedules(item, (*place, key))


def in_years(document: Entries, today: datetime.date | None) -> frozenset[Place]:
    """Turn each schedule's `dates` into `times`, in place, and say which schedules had dates."""
    dated = frozenset(place for place, table in schedules(document) if "dates" in table)

    def counted(table: Entries) -> Entries:
        if "times" in table:
            raise ValueError("give dates or times, not both")
        if today is None:
            raise ValueError("dates need the file's own, in a line such as date = 2025-01-31")
        if not isinstance(table["dates"], list):
            raise ValueError(f"dates must be a list, such as [2025-01-31], got {table['dates']}")
        ticks = [(_moment(date) - _moment(today)) // _TICK for date in table["dates"]]
        for (earlier, later), date in zip(itertools.pairwise(ticks), table["dates"][1:], strict=False):
            if later < earlier or (later == earlier and "amounts" not in table):
                raise ValueError(f"dates must increase, but {date} does not")
        return _still_to_come(_renamed(table, "dates", "times", ticks), ticks)

    _change(document, dated, counted)
    return dated


def in_dates(document: Entries, today: datetime.date, places: Collection[Place]) -> None:
    """Turn the `times` at these `places` into `dates`, in place, wherever that keeps their meaning."""

    def dated(table: Entries) -> Entries:
        ticks = _ticks(table)
        passed = sum(tick <= _NOW for tick in ticks)
        room = (datetime.datetime.max - _moment(today)) // _TICK
        is_too_far = max(ticks, default=0) > min(room, _LONGEST_YEARS * _TICKS_A_YEAR)
        if is_too_far or not _is_padding(table, passed) or len(set(ticks[passed:])) < len(set(table["times"][passed:])):
            return table
        moments = [_moment(today) + tick * _TICK for tick in ticks[passed:]]
        dates = [moment if moment.time() != datetime.time() else moment.date() for moment in moments]
        rows = {key: table[key][passed:] for key in _BY_DATE if key in table}
        return _renamed(table, "times", "dates", dates) | rows

    _change(document, places, dated)


def bring_closer(document: Entries, days: int, places: Collection[Place]) -> None:
    """Count the `times` at these `places` from a day that is so many `days` later, in place."""
    _change(document, places, lambda table: _still_to_come(table, [t - days * _TICKS_A_DAY for t in _ticks(table)]))


def _still_to_come(table: Entries, ticks: list[int]) -> Entries:
    """What falls on the valuation date has passed.

    A dividend or a curve's point that has passed keeps its place, with no effect, so that nothing compiles again.
    """
    lists = {key: table[key] for key in _BY_DATE if key in table}
    for key, values in lists.items():
        if not isinstance(values, list) or len(values) != len(ticks):
            raise ValueError(f"{key} must be a list with an entry for each of the {len(ticks)} dates")
    passed = sum(tick <= _NOW for tick in ticks)
    times = [tick / _TICKS_A_YEAR for tick in ticks[passed:]]
    if "amounts" in lists:
        return table | {"times": [0.0] * passed + times, "amounts": [0.0] * passed + lists["amounts"][passed:]}
    if passed and not times:
        raise ValueError("all the dates have passed. Give later ones")
    if "zero_rates" in lists:  # The zero rate is flat before the first time, so more points there change nothing.
        rates = lists["zero_rates"][passed:]
        padding = [(1 + tick) / _TICKS_A_YEAR for tick in range(passed)]
        return table | {"times": padding + times, "zero_rates": rates[:1] * passed + rates}
    return table | {"times": times} | {key: values[passed:] for key, values in lists.items()}


def _is_padding(table: Entries, count: int) -> bool:
    """Whether the first `count` entries have no effect."""
    if "amounts" in table:
        return not any(table["amounts"][:count])
    rates = table.get("zero_rates", [])
    return not count or (len(rates) > count and len(set(rates[: count + 1])) == 1)


def _ticks(table: Entries) -> list[int]:
    return [round(min(time, 2 * _LONGEST_YEARS) * _TICKS_A_YEAR) for time in table["times"]]


def _moment(date: Any) -> datetime.datetime:
    """A time of day is that part of a day more."""
    text = date.isoformat() if isinstance(date, datetime.date) else date
    try:
        if not (isinstance(text, str) and re.match(r"\d{4}-\d\d-\d\d", text)):
            raise ValueError
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"dates must be written as 2025-01-31, got {date!r}. Years go under times") from None
    if moment.tzinfo:
        raise ValueError(f"dates take no time zone, got {text}")
    return moment


def _renamed(table: Entries, old: str, new: str, value: Any) -> Entries:
    return dict((new, value) if key == old else (key, item) for key, item in table.items())


def _change(document: Entries, places: Collection[Place], change: Callable[[Entries], Entries]) -> None:
    for place, table in list(schedules(document)):
        if place in places:
            try:
                changed = dict(change(table))
            except ValueError as error:
                keys = ".".join(key for key in place if isinstance(key, str))
                entry = f" number {place[-1] + 1}" if isinstance(place[-1], int) else ""
                raise ValueError(f"in [{keys}]{entry}, {error}") from None
            table.clear()
            table.update(changed)
