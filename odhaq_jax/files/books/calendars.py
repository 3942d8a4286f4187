"""Business days, the conventions that move a date onto one, and day counts. The holidays come from `holidays`."""

import calendar
import datetime
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.headings import words
from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import name_key

Days: TypeAlias = NDArray[np.datetime64]

UNADJUSTED, FOLLOWING = "unadjusted", "following"
_CONVENTIONS = {
    FOLLOWING: "f|foll?|following|next",
    "modifiedfollowing": "mf|mod(ified)?foll?(ow(ing)?)?",
    "preceding": "p|prec|preceding|previous",
    "modifiedpreceding": "mp|mod(ified)?prec(eding)?",
    UNADJUSTED: "u|unadj(usted)?|noadjustment",
}
# Any code of the library's financial markets is understood too.
_MARKETS = {
    "XNYS": "New York, NY, NYC, New York Stock Exchange, US, Cboe, Arca",
    "XNAS": "Nasdaq",
    "XECB": "TARGET, TARGET2, T2, EUTA",
    "XLON": "London, London Stock Exchange, UK, GBLO",
    "XETR": "Xetra, Frankfurt",
    "XSWX": "Zurich, SIX Swiss Exchange",
    "ENX": "Euronext",
    "XPAR": "Paris, Euronext Paris",
    "XAMS": "Amsterdam, Euronext Amsterdam",
    "XMIL": "Milan",
    "XMAD": "Madrid",
    "XJPX": "Tokyo, XTKS",
    "XHKG": "Hong Kong",
    "XKRX": "Seoul",
    "XSES": "Singapore",
    "XTSE": "Toronto",
    "XASX": "Sydney",
}
_CODES = {name_key(name): code for code, names in _MARKETS.items() for name in names.split(", ")}
_NO_HOLIDAYS = ("weekdays", "weekends", "weekendsonly")


class BusinessDays(NamedTuple):
    """The days on which all of the `markets` are open. With no market, those are the weekdays."""

    markets: tuple[str, ...] = ()

    def roll(self, days: Days, convention: Any) -> Days:
        if convention == UNADJUSTED:
            return days
        return np.busday_offset(days, 0, convention, busdaycal=self._over(days))

    def advance(self, days: Days, count: int) -> Days:
        """So many business days later. The first business day after a holiday is one day later."""
        return np.busday_offset(days, count, "backward" if count else "forward", busdaycal=self._over(days))

    def between(self, first: np.datetime64, last: np.datetime64) -> Days:
        """The business days from `first` to `last`, with both."""
        days = np.arange(first, last + 1)
        return days[np.is_busday(days, busdaycal=self._over(np.array([first, last])))]

    def _over(self, days: Days) -> np.busdaycalendar:
        return _calendar(self.markets, days.min().item().year, days.max().item().year)


@functools.lru_cache(maxsize=256)
def parse_calendar(text: str) -> BusinessDays:
    """Several names, as in "NYSE+TARGET", mean the days on which all are open."""
    import holidays  # A book without a calendar should not wait for it.

    supported, markets = holidays.list_supported_financial(), set()
    for name in filter(None, map(str.strip, re.split(r"[;,+&|/]|\band\b", text))):
        code = _CODES.get(name_key(name), name.upper())
        if code in supported:
            markets.add(code)
        elif name_key(name) not in _NO_HOLIDAYS:
            known = ["NYSE", "Weekdays", *", ".join(_MARKETS.values()).split(", "), *supported]
            raise ValueError(f"names the unknown calendar {name!r}. {suggest(name, known).rstrip('.')}")
    return BusinessDays(tuple(sorted(markets)))


def parse_convention(text: str) -> str:
    said = "".join(word for word in words(text) if word not in ("business", "day", "convention"))
    for convention, pattern in _CONVENTIONS.items():
        if re.fullmatch(pattern, said):
            return convention
    raise ValueError("is not Following, Modified following, Preceding, Modified preceding or Unadjusted")


@functools.cache
def _calendar(markets: tuple[str, ...], first: int, last: int) -> np.busdaycalendar:
    closed, weekend = [], set() if markets else {calendar.SATURDAY, calendar.SUNDAY}
    for market in markets:
        known = _holidays(market, last)
        if first < known.start_year or last > known.end_year:
            raise ValueError(f"the holidays of {market} are known only from {known.start_year} to {known.end_year}")
        weekend |= known.weekend
        # A date may be moved into the year before or the year after.
        closed += [day for year in range(first - 1, last + 2) for day in _holidays(market, year)]
    return np.busdaycalendar([day not in weekend for day in range(7)], closed)


@functools.cache
def _holidays(market: str, year: int) -> Any:
    import holidays

    return holidays.financial_holidays(market, years=year, expand=False)


def _thirty(start: datetime.date, end: datetime.date, european: bool) -> float:
    first = min(start.day, 30)
    last = min(end.day, 30) if european or first == 30 else end.day
    return end.year - start.year + (end.month - start.month) / 12 + (last - first) / 360


def _actual_by_year(start: datetime.date, end: datetime.date) -> float:
    def share(day: datetime.date) -> float:
        return (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))

    return end.year - start.year + share(end) - share(start)


DayCount: TypeAlias = Callable[[datetime.date, datetime.date], float]
_DAY_COUNTS: dict[str, DayCount] = {
    "30360(bond(basis)?|isda)?|bondbasis": functools.partial(_thirty, european=False),
    "30e360|30360(icma|isma)|eurobond(basis)?": functools.partial(_thirty, european=True),
    "a(ct(ual)?)?360": lambda start, end: (end - start).days / 360,
    "a(ct(ual)?)?365(f(ixed)?)?": lambda start, end: (end - start).days / 365,
    "act(ual)?act(ual)?isda": _actual_by_year,
}


def parse_day_count(text: str) -> DayCount:
    for pattern, count in _DAY_COUNTS.items():
        if re.fullmatch(pattern, name_key(text)):
            return count
    raise ValueError("is not one of the day counts 30/360, 30E/360, Act/360, Act/365 and Act/Act ISDA")
