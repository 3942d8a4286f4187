"""A row's dates, from a list or from a frequency, on its calendar. Times are in years from the valuation date."""

import datetime
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from dateutil.relativedelta import relativedelta
from numpy.typing import NDArray

from odhaq_jax.files.books.calendars import FOLLOWING, BusinessDays, Days, parse_calendar, parse_convention
from odhaq_jax.files.books.clauses import Clause, only
from odhaq_jax.files.books.maturities import MAX_YEARS, NEEDS_DATE
from odhaq_jax.files.books.unpriced import SETTLEMENT_DAYS
from odhaq_jax.files.tables.cells import name_key
from odhaq_jax.files.tables.maturities import years_between
from odhaq_jax.files.tables.tenors import DAYS_A_YEAR, parse_tenor

T = TypeVar("T")
Times: TypeAlias = NDArray[np.float64]
Remark: TypeAlias = Callable[[str, str], str]
"""Takes a kind of remark and its text, and keeps the first of each kind."""

DAY = 1 / DAYS_A_YEAR
WEEK = (SETTLEMENT_DAYS + 0.5) * DAY


class Period(NamedTuple):
    """The time from one date to the next. `DAILY` stands for every business day."""

    months: int
    days: int = 0

    def after(self, day: datetime.date, count: int) -> datetime.date:
        return day + relativedelta(months=count * self.months, days=count * self.days)

    @property
    def years(self) -> float:
        return self.months / 12 + self.days * DAY


DAILY = Period(0, 1)
_PERIODS = {
    DAILY: "d|daily",
    Period(0, 7): "w|weekly",
    Period(1): "m|monthly|mthly",
    Period(3): "q|quarterly|qtr(ly)?",
    Period(6): "s|sa|semi(annual(ly)?)?|halfyearly",
    Period(12): "a|y|annual(ly)?|yearly",
}


def parse_period(text: str) -> Period:
    for period, pattern in _PERIODS.items():
        if re.fullmatch(pattern, name_key(text)):
            return period
    tenor = parse_tenor(text.lower().removeprefix("every "))
    if tenor and DAY <= tenor.years <= MAX_YEARS and (tenor.months or round(tenor.days, 9) % 7 == 0):
        return Period(tenor.months, round(tenor.days))
    raise ValueError("is not Daily, Weekly, Monthly, Quarterly, Semi-annual, Annual or a tenor such as 2M")


def parsed(clause: Clause, parse: Callable[[str], T]) -> T:
    try:
        return parse(clause.text)
    except ValueError as error:
        raise clause.fault(str(error)) from None


def _check_span(first: float, last: float) -> None:
    if abs(last - first) > MAX_YEARS:
        raise ValueError(f"its schedule runs for {abs(last - first):,.0f} years, and the limit is {MAX_YEARS}")


class Scheduler:
    """Puts the dates of one row on its calendar. `start` is None if the row gives none.

    The calendar is read only when a date needs it, so a row with no schedule may hold anything in that column.
    """

    def __init__(self, today: np.datetime64, start: float | None, clauses: Sequence[Clause], remark: Remark) -> None:
        self.start, self._today, self._clauses, self.remark = start, today, clauses, remark

    def days(self, times: Any) -> Days:
        if np.isnat(self._today):
            raise ValueError(f"its schedule follows the calendar, {NEEDS_DATE}")
        return self._today + np.rint(np.asarray(times) * DAYS_A_YEAR).astype("timedelta64[D]")

    def date(self, time: float) -> datetime.date:
        return self.days([time]).tolist()[0]

    def times(self, days: Any) -> Times:
        return years_between(self._today, np.asarray(days, "datetime64[D]"))

    def later(self, time: float, period: Period, count: int = 1) -> float:
        return float(self.times(period.after(self.date(time), count)))

    def listed(self, clause: Clause, frequency: Clause | None = None) -> Times:
        """The times in a cell, as they are written. A `frequency` beside them must agree."""
        times = np.array(clause.times)
        if not times.size:
            raise clause.fault("is not a date or a list of dates, such as 2027-01-15;2027-04-15")
        if np.isnan(times).any():
            is_undated = np.isnat(self._today)
            raise clause.fault(f"holds dates, {NEEDS_DATE}" if is_undated else "mixes the orders of day and month")
        if np.abs(times).max() > MAX_YEARS:
            raise clause.fault(f"is over the limit of {MAX_YEARS} years")
        if self.start not in (None, 0) and not clause.dated:
            raise clause.fault("could count from the trade's start or from the valuation date. Write them as dates")
        if (np.diff(times) <= 0).any():
            raise clause.fault("is not in increasing order")
        if self.start is not None and times[0] < self.start:
            raise clause.fault(f"has a date before the trade's start, {self.days(self.start)}")
        if frequency and (np.abs(np.diff(times) - parsed(frequency, parse_period).years) > 2 * WEEK).any():
            raise frequency.fault(f"disagrees with {clause.quoted}")
        return times

    def regular(self, period: Period, first: float, end: float, clause: Clause) -> Times:
        """The times every `period` after `first`, not yet moved to business days. The last is the nearest to `end`."""
        if period == DAILY:
            return self.business_days(first + DAY, end)
        _check_span(first, end)
        count, anchor = round((end - first) / period.years), self.date(first)
        times = self.times([period.after(anchor, step) for step in range(1, count + 1)])
        if count < 1:
            raise clause.fault(f"gives no date from {anchor} to {self.days(end)}")
        return times

    def until_maturity(self, period: Period, maturity: float, clause: Clause) -> Times:
        """An option's dates, which end at its maturity. With no start, they are counted back from there."""
        if period == DAILY:
            return self.business_days(0.0 if self.start is None else self.start + DAY, maturity)
        if self.start is None:
            steps = range(-int(maturity / period.years) - 1, 0)
            times = self.rolled(np.array([self.later(maturity, period, step) for step in steps]), always=True)
            return np.append(times[(times > 0) & (times < maturity)], maturity)
        times = self.regular(period, self.start, maturity, clause)
        if abs(times[-1] - maturity) > WEEK:
            raise clause.fault(f"does not lead from the start to the maturity, but to {self.days(times[-1])}")
        return np.unique(np.append(np.minimum(self.rolled(times, always=True)[:-1], maturity), maturity))

    def business_days(self, first: float, last: float) -> Times:
        _check_span(first, last)
        times = self.times(self._calendar.between(*self.days([first, last])))
        return times[times <= last + 1e-9]

    def rolled(self, times: Times, always: bool = False) -> Times:
        """On business days. Dates that a row lists stay as they are, unless it has a calendar or a convention."""
        convention = only(self._clauses, "convention")
        if not (always or convention or only(self._clauses, "calendar")):
            return times
        rule = parsed(convention, parse_convention) if convention else FOLLOWING
        return self.times(self._calendar.roll(self.days(times), rule))

    def paid_after(self, times: Times, business_days: int) -> Times:
        own = only(self._clauses, "payment calendar")
        if not (business_days or own):
            return times
        calendar = parsed(own, parse_calendar) if own else self._calendar
        return self.times(calendar.advance(self.days(times), business_days))

    @functools.cached_property
    def _calendar(self) -> BusinessDays:
        if clause := only(self._clauses, "calendar"):
            return parsed(clause, parse_calendar)
        advice = "Name the exchange under Calendar, as NYSE, or write Weekdays"
        self.remark("calendar", f"a schedule with no calendar counts every weekday as a business day. {advice}")
        return BusinessDays()
