"""When a note is observed, when it may be called, and when it pays."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.contracts.path import MAX_DATES
from odhaq_jax.files.books.clauses import Clause, of_field, only
from odhaq_jax.files.books.maturities import MAX_YEARS, NO_MATURITY
from odhaq_jax.files.books.schedules import DAILY, DAY, WEEK, Period, Scheduler, Times, parse_period, parsed
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.tenors import parse_tenor

MAX_LAG = 30
"""In business days."""

_LATEST_PAYMENT = 45 * DAY  # The longest lag, with its weekends and holidays.
_LONG_WEEKEND = 4.5 * DAY  # A tenor may end this long before the business day that is listed for it.
_LAG = re.compile(r"(?:t ?\+ ?)?(\d+)(?:[.,]0+)? ?(?:b|bd|d|days?|(?:business|bus|trading|working) days?)?")
_NEEDS_START = "needs the day from which it runs. Give it under Strike date"


class NoteDates(NamedTuple):
    """The observations: as `scheduled`, at the `times` to which the calendar moves them, and their `payments`.

    `call_dates` marks those of the autocall's schedule, of which the first `locked` are in the lock-out.
    """

    scheduled: Times
    times: Times
    payments: Times
    call_dates: NDArray[np.bool_]
    locked: int


def read_note_dates(clauses: Sequence[Clause], scheduler: Scheduler, maturity: float) -> NoteDates:
    """`maturity` is NaN if the row has none. It may be the last observation, or the day of the last payment."""
    final, lag = _one_date(clauses, "final date", scheduler), _lag(only(clauses, "lag"))
    stated = _one_date(clauses, "settlement", scheduler)
    maturity = stated if stated is not None and math.isnan(maturity) else maturity
    coupons = _schedule(clauses, "dates", "period", scheduler, maturity if final is None else final)
    calls = _schedule(clauses, "call dates", "call period", scheduler, maturity if final is None else final)
    if not (main := coupons or calls):
        raise ValueError("the note has no dates. List them under Observation dates, or give a Frequency")
    for own, clause in filter(None, (coupons, calls)):
        if len(own) > MAX_DATES:
            raise clause.fault(f"gives {len(own):,} dates, and the limit is {MAX_DATES:,}")
    scheduled, source = main
    is_regular = source.field.endswith("period")
    times = scheduler.rolled(scheduled, always=is_regular)

    end = maturity if final is None else final
    if is_regular and final is not None and abs(final - scheduled[-1]) < WEEK:
        times[-1] = scheduler.rolled(np.array([final]))[0]
    elif is_regular and not _is_among(end, [scheduled[-1], times[-1], *scheduler.paid_after(times[-1:], lag or 0)]):
        advice = "List the dates under Observation dates, or give the last one under Final valuation date"
        ends = f"{scheduler.days(times[-1])}, and not on {scheduler.days(end)}"
        raise source.fault(f"ends on {ends}. {advice}")
    elif not is_regular and end - times[-1] > (WEEK if final is not None else _month_or_gap(times)):
        # Term sheets often list only the dates of early redemption, and the last observation apart.
        if final is None:
            advice = "Add the last observation to the list, or give it under Final valuation date"
            raise source.fault(f"ends long before the maturity, {scheduler.days(end)}. {advice}")
        scheduled, times = np.append(scheduled, final), np.append(times, scheduler.rolled(np.array([final])))
    elif not is_regular and final is not None and not _is_among(final, [scheduled[-1], times[-1]]):
        raise source.fault(f"does not end on the final valuation date, {scheduler.days(final)}")
    if (np.diff(times) <= 0).any():
        raise source.fault("has two dates that fall on one business day")
    if maturity < min(scheduled[-1], times[-1]) - _LONG_WEEKEND:
        raise source.fault(f"ends after the maturity, {scheduler.days(maturity)}")

    if stated is None and maturity > max(scheduled[-1], times[-1]) + DAY / 2:
        stated = maturity
    payments = _payments(clauses, scheduler, times, lag, stated)
    call_dates = _call_dates(calls, scheduled, times, scheduler) if calls else np.ones(len(times), bool)
    locked = _locked(clauses, scheduler, scheduled[call_dates], times[call_dates])
    return NoteDates(scheduled, times, payments, call_dates, locked)


def _month_or_gap(times: Times) -> float:
    """The most by which a maturity can follow the last listed date, and be its payment and not another observation."""
    return min(3 * WEEK, 0.75 * np.diff(times).min(initial=math.inf))


def _is_among(time: float, times: Sequence[float] | Times) -> bool:
    return bool((np.abs(np.asarray(times) - time) < DAY / 2).any())


def _one_date(clauses: Sequence[Clause], field: str, scheduler: Scheduler) -> float | None:
    if not (clause := only(clauses, field)):
        return None
    if len(times := scheduler.listed(clause)) > 1:
        raise clause.fault("is not one date")
    return float(times[0])


def _schedule(
    clauses: Sequence[Clause], list_field: str, period_field: str, scheduler: Scheduler, end: float
) -> tuple[Times, Clause] | None:
    """The dates as scheduled, and the cell that gives them."""
    listed, regular = only(clauses, list_field), _frequency(clauses, period_field)
    if listed:
        return scheduler.listed(listed, regular), listed
    if not regular:
        return None
    if math.isnan(end):
        raise ValueError(NO_MATURITY)
    period = parsed(regular, parse_period)
    if list_field == "dates" and (first := _one_date(clauses, "first date", scheduler)) is not None:
        later = scheduler.regular(period, first, end, regular) if end - first > WEEK else ()
        return np.append(first, later), regular
    if scheduler.start is None:
        raise regular.fault(_NEEDS_START)
    times = scheduler.regular(period, scheduler.start, end, regular)
    if period == DAILY and not times.size:
        raise regular.fault("gives no date between the start and the maturity")
    return times, regular


def _frequency(clauses: Sequence[Clause], field: str) -> Clause | None:
    """A term sheet often states one frequency twice: for the observations, and for the coupons."""
    own = of_field(clauses, field)
    for other in own[1:]:
        if parsed(other, parse_period) != parsed(own[0], parse_period):
            raise other.fault(f"disagrees with {own[0].quoted}. Give that of the calls under Autocall frequency")
    return next(iter(own), None)


def _lag(clause: Clause | None) -> int | None:
    if clause is None:
        return None
    if not (match := _LAG.fullmatch(clause.text.lower())) or len(match[1]) > 3 or int(match[1]) > MAX_LAG:
        raise clause.fault(f"is not a number of business days up to {MAX_LAG}, such as 5 or T+5")
    return int(match[1])


def _payments(
    clauses: Sequence[Clause], scheduler: Scheduler, times: Times, lag: int | None, last: float | None
) -> Times:
    """`last` is the day of the last payment, if the row states it apart."""
    listed = only(clauses, "payment dates")
    payments = scheduler.listed(listed) if listed else scheduler.paid_after(times, lag or 0).copy()
    if listed and len(payments) != len(times):
        raise listed.fault(f"has {len(payments)} dates for {len(times)} observations")
    if listed and not ((payments >= times) & (payments <= times + _LATEST_PAYMENT)).all():
        raise listed.fault("has a date that is before its observation, or over 45 days after it")
    if last is None:
        return payments
    if not 0 <= last - times[-1] <= _LATEST_PAYMENT or (listed and not _is_among(last, payments[-1:])):
        days = scheduler.days([last, payments[-1]])
        raise ValueError(f"the note is redeemed on {days[0]}, but its schedule ends on {days[1]}")
    if lag is None and not listed and last > times[-1] and len(times) > 1:
        days = scheduler.days([times[-1], last])
        advice = "Give the lag of the earlier payments under Payment lag, in business days"
        raise ValueError(f"the note is last observed on {days[0]} and redeemed on {days[1]}. {advice}")
    payments[-1] = last
    return payments


def _call_dates(calls: tuple[Times, Clause], scheduled: Times, times: Times, scheduler: Scheduler) -> NDArray[np.bool_]:
    own, clause = calls
    nearest = np.abs(own[:, None] - scheduled).argmin(axis=1)
    slack = WEEK if clause.field.endswith("period") else DAY / 2
    apart = np.minimum(np.abs(own - scheduled[nearest]), np.abs(own - times[nearest])) > slack
    if apart.any() or len(set(nearest)) < len(own):
        day = scheduler.days(own[apart.argmax()])
        raise clause.fault(f"has the date {day}, which is not one of the coupon's observations")
    return np.isin(np.arange(len(times)), nearest)


def _locked(clauses: Sequence[Clause], scheduler: Scheduler, scheduled: Times, times: Times) -> int:
    """How many of the call dates are in the lock-out."""
    counts = {}
    if clause := only(clauses, "first call"):
        first = _one_date(clauses, "first call", scheduler) or 0.0
        if not _is_among(first, np.append(scheduled, times)):
            raise clause.fault("is not one of the observation dates")
        counts[clause] = int(np.minimum(np.abs(scheduled - first), np.abs(times - first)).argmin())
    if clause := only(clauses, "lock-out"):
        counts[clause] = _lock_out(clause, scheduler, scheduled)
    for clause, count in counts.items():
        if count >= len(times):
            raise clause.fault("leaves no date on which the note can be called")
        if count != min(counts.values()):
            raise clause.fault(f"disagrees with {min(counts, key=counts.__getitem__).quoted}")
    return max(counts.values(), default=0)


def _lock_out(clause: Clause, scheduler: Scheduler, scheduled: Times) -> int:
    """A number of observations, or a time from the start. The note can be called on the day that such a time ends."""
    unit = re.search(r"periods|observations|months|years", clause.heading)
    text = clause.text.lower().removeprefix("nc").strip()
    text = f"{text} {unit[0]}" if unit and is_number(text) else text
    if counted := re.fullmatch(r"(\d{1,6}) ?(periods?|observations?|obs|dates?)", text):
        return int(counted[1])
    if not (tenor := parse_tenor(text)) or tenor.years > MAX_YEARS:
        raise clause.fault("could be a time or a number of observations. Write it as 6M or as 2 periods")
    if scheduler.start is None:
        raise clause.fault(_NEEDS_START)
    end = scheduler.later(scheduler.start, Period(tenor.months, round(tenor.days)))
    # A listed date may stand a few days before the one that it is meant for.
    slack = min(WEEK, np.diff(scheduled).min(initial=math.inf) / 4)
    return int(np.count_nonzero(scheduled < end - slack))
