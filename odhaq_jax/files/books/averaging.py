"""A row's averaging: the times of the fixings to come, and the values of those that have passed."""

import itertools
import math
import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.contracts.options import Option
from odhaq_jax.files.books.clauses import Clause, of_field, only
from odhaq_jax.files.books.headings import words
from odhaq_jax.files.books.history import agrees
from odhaq_jax.files.books.levels import Basis
from odhaq_jax.files.books.lives import Event
from odhaq_jax.files.books.maturities import NEEDS_DATE
from odhaq_jax.files.books.replay import Replay
from odhaq_jax.files.books.unpriced import SETTLEMENT_DAYS
from odhaq_jax.files.tables.tenors import DAYS_A_YEAR

# The fewest and the most days from one fixing to the next, allowing for weekends and holidays.
_FREQUENCIES = {
    "continuous": (0, 0),
    "daily": (0, 4),
    "weekly": (3, 11),
    "monthly": (23, 38),
    "quarterly": (80, 102),
    "semiannual": (170, 195),
    "annual": (355, 375),
}
_FREQUENCY = re.compile("|".join(_FREQUENCIES))
_LONG_HOLIDAY = 7  # The days by which a rare gap may be longer still.
_EARLY_LIFE = 1 / 3  # Averaging that is over within this share of a trade's life is more likely to set its strike.
_PLAIN_MEAN = re.compile(
    "yes|y|true|x|asian|average|averaging|arithmetic|mean|out|price|rate|discrete"
    "|daily|weekly|monthly|quarterly|semi|(semi)?annual(ly)?"
)
_NO_DATES = "states averaging, but no dates. List them under Averaging dates, as 2027-01-15;2027-02-15"


class FixingDates(NamedTuple):
    """The arguments of `Asian`, and the `events` that a history has shown."""

    times: tuple[float, ...]
    past: tuple[float, ...]
    clause: Clause
    events: tuple[Event, ...]


def is_averaged(clauses: Sequence[Clause], name: str) -> bool:
    """Observation dates alone do not make a trade averaged, as they could be those of a barrier or an autocall."""
    said = (clause for clause in of_field(clauses, "averaging", "past") if not clause.heading.startswith("obs"))
    return bool(name) or any(said)


def read_schedule(
    clauses: Sequence[Clause],
    name: str,
    basis: Basis,
    start: float | None,
    option: Option,
    maturity: float,
    replay: Replay | None,
) -> FixingDates:
    """`name` is the payoff's name, if that speaks of averaging. `start` is in years from the valuation date.

    `option` names the underlying, for the fixings that a history can give.
    """
    if "in" in words(name):
        raise ValueError(f"the payoff {name!r} averages its strike, which is not priced")
    dates = _listed_dates(clauses, name)
    if start not in (None, 0) and not dates.dated:
        raise dates.fault("could count from the trade's start or from the valuation date. Write them as dates")
    past = _past_fixings(only(clauses, "past"), dates, basis)
    events: tuple[Event, ...] = ()
    if replay:
        past, events = _from_history(replay, option, dates, past, only(clauses, "past"))

    # The dates may leave out those that have passed, and today's fixing may or may not be known yet.
    passed, up_to_today = sum(time < 0 for time in dates.times), sum(time <= 0 for time in dates.times)
    times = dates.times[max(passed, min(len(past), up_to_today)) :]
    if not (name or _states_averaging(clauses)) and _may_fix_the_strike(dates, times, past, basis, start):
        advice = "If the payoff is their mean, name the column Averaging dates"
        raise dates.fault(f"could hold the day of the initial fixing, and not only days that are averaged. {advice}")
    if (passed or (past and up_to_today)) and len(past) not in (passed, up_to_today):
        raise dates.fault(f"has {passed} dates before the valuation date, but Past fixings has {len(past)} values")
    if (count := only(clauses, "count")) and count.level().value != len(past) + len(times):
        raise count.fault(f"disagrees with the {len(past) + len(times)} fixings that are listed")
    _check_frequency(clauses, dates, len(past) + len(times))
    if _ends_early(dates, start, maturity) and not _says_out(clauses, name):
        advice = "If it is the payoff that is averaged, name the column Averaging-out dates"
        raise dates.fault(f"ends so long before the maturity that it could average the strike. {advice}")
    return FixingDates(times, past, dates, events)


def _from_history(
    replay: Replay, option: Option, dates: Clause, stated: tuple[float, ...], column: Clause | None
) -> tuple[tuple[float, ...], tuple[Event, ...]]:
    """The past fixings. The row may state the earliest of them, and those need no close."""
    times = np.array(dates.times)
    times = times[replay.has_passed(times)]
    if len(stated) > len(times):  # Some of them are for dates that are not listed, or for today.
        return stated, ()
    replay.need(option, times[len(stated) :])
    levels, days = replay.levels(option, times).tolist(), replay.days(times).tolist()
    for at, fixing in enumerate(stated):
        if math.isnan(levels[at]):
            levels[at] = fixing
        elif column and not agrees(fixing, levels[at]):
            found = f"the underlying closed at {levels[at]:.10g} on {days[at]}"
            raise column.fault(f"disagrees with {replay.history.name}, in which {found}")
    return tuple(levels), tuple(Event(day, "averaged", level) for day, level in zip(days, levels, strict=True))


def _listed_dates(clauses: Sequence[Clause], name: str) -> Clause:
    own = of_field(clauses, "averaging")
    for clause in own:
        is_yes = [level.value for level in clause.levels] == [1] and not clause.said
        if not (is_yes or (not clause.levels and all(map(_PLAIN_MEAN.fullmatch, clause.said.split())))):
            raise clause.fault("is neither a list of dates nor a plain mean, and no other averaging is priced")
    dates = only([clause for clause in own if clause.times], "averaging")
    if dates is None:
        for clause in of_field(clauses, "averaging", "past"):
            raise clause.fault(_NO_DATES)
        raise ValueError(f"the payoff {name!r} {_NO_DATES}")
    if any(map(math.isnan, dates.times)):
        raise dates.fault(f"holds dates, {NEEDS_DATE}, and all must have day and month in one order")
    if list(dates.times) != sorted(set(dates.times)):
        raise dates.fault("is not in increasing order")
    return dates


def _past_fixings(known: Clause | None, dates: Clause, basis: Basis) -> tuple[float, ...]:
    """If the values are labelled with their dates, those must be the averaging dates that have passed."""
    if known is None:
        return ()
    if known.said:
        raise known.fault("is not a list of numbers, such as 98.5;101")
    listed = [time for time in dates.times if time < 0]
    labelled = sorted(time for time in known.times if time != 0)
    if known.times and (not all(time <= 0 for time in known.times) or (listed and labelled != listed)):
        raise known.fault("is labelled with other days than the averaging dates that have passed")
    return tuple(basis.in_units(level, known.fault, "price") for level in known.levels)


def _states_averaging(clauses: Sequence[Clause]) -> bool:
    """Whether a column says in so many words that the trade is averaged. "Fixing dates" does not."""
    named = (re.search("averag|avg|asian", clause.heading) for clause in of_field(clauses, "averaging", "past"))
    return any(named) or any(of_field(clauses, "count"))


def _may_fix_the_strike(
    dates: Clause, times: Sequence[float], past: Sequence[float], basis: Basis, start: float | None
) -> bool:
    """A plain option has fixing dates too: the day that set its initial level, and the day that sets its payoff."""
    first = dates.times[0]
    if max(len(dates.times), len(past) + len(times)) <= 2:
        return bool(past) or first == start or round(first * DAYS_A_YEAR) <= SETTLEMENT_DAYS
    return first == start or (start is None and first == 0 and bool(basis.level) and not past)


def _ends_early(dates: Clause, start: float | None, maturity: float) -> bool:
    origin, last = min(start or 0, dates.times[0]), dates.times[-1]
    return last - origin < _EARLY_LIFE * (maturity - origin) and (maturity - last) * DAYS_A_YEAR > 2 * SETTLEMENT_DAYS


def _says_out(clauses: Sequence[Clause], name: str) -> bool:
    texts = [name, *(f"{clause.heading} {clause.said}" for clause in of_field(clauses, "averaging"))]
    return "out" in words(" ".join(texts))


def _check_frequency(clauses: Sequence[Clause], dates: Clause, count: int) -> None:
    """A list of two dates beside "Daily" is more likely the two ends of a period than all of the fixings."""
    gaps = [round((later - earlier) * DAYS_A_YEAR) for earlier, later in itertools.pairwise(dates.times)]
    for clause in of_field(clauses, "averaging", "watch", "frequency"):
        stated = _FREQUENCY.findall(clause.said.replace(" ", ""))
        if not stated and (clause.field == "frequency" or "freq" in clause.heading) and not clause.times:
            raise clause.fault(f"is not one of the frequencies {', '.join(_FREQUENCIES)}")
        for fewest, most in map(_FREQUENCIES.__getitem__, stated):
            is_regular = not gaps or (
                fewest <= statistics.median_low(gaps) <= most and max(gaps) <= most + _LONG_HOLIDAY
            )
            if count == 1 or not is_regular:
                raise clause.fault(f"disagrees with {dates.quoted}. List every date that is averaged")
