"""A row's averaging: the times of the fixings to come, and the values of those that have been."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from odhaq_jax.files.books.clauses import Clause, of_field, only
from odhaq_jax.files.books.levels import Basis
from odhaq_jax.files.books.maturities import NEEDS_DATE

_PLAIN_MEAN = re.compile(
    r"yes|y|true|x|asian|average|averaging|arithmetic|mean|out|price|rate|discrete|daily|weekly|monthly|quarterly"
)
_NO_DATES = "states averaging, but no dates. List them under Averaging dates, as 2027-01-15;2027-02-15"


class FixingDates(NamedTuple):
    """The arguments of `Asian`."""

    times: tuple[float, ...]
    past: tuple[float, ...]
    clause: Clause


def is_averaged(clauses: Sequence[Clause], name: str) -> bool:
    """Dates of observation alone could be those of a barrier or an autocall."""
    said = (clause for clause in of_field(clauses, "averaging", "past") if not clause.heading.startswith("obs"))
    return bool(name) or any(said)


def read_schedule(clauses: Sequence[Clause], name: str, basis: Basis, is_seasoned: bool) -> FixingDates:
    """`name` is that of the payoff, if it speaks of averaging."""
    own = of_field(clauses, "averaging")
    for clause in own:
        is_yes = [level.value for level in clause.levels] == [1] and not clause.said
        if not (is_yes or (not clause.levels and all(map(_PLAIN_MEAN.fullmatch, clause.said.split())))):
            raise clause.fault("is neither a list of dates nor a plain mean, and no other averaging is priced")
    dates, known = only([clause for clause in own if clause.times], "averaging"), only(clauses, "past")
    if dates is None:
        for clause in of_field(clauses, "averaging", "past"):
            raise clause.fault(_NO_DATES)
        raise ValueError(f"the payoff {name!r} {_NO_DATES}")
    if any(map(math.isnan, dates.times)):
        raise dates.fault(f"holds dates, {NEEDS_DATE}, and all must have day and month in one order")
    if is_seasoned and not dates.dated:
        raise dates.fault("could count from the trade's start or from the valuation date. Write them as dates")
    if list(dates.times) != sorted(set(dates.times)):
        raise dates.fault("is not in increasing order")
    if known and known.said:
        raise known.fault("is not a list of numbers, such as 98.5;101")
    past = tuple(basis.in_units(level, known.fault, is_price=True) for level in known.levels) if known else ()

    # The dates may leave out those that have passed, and today's fixing may or may not be known yet.
    passed, up_to_today = sum(time < 0 for time in dates.times), sum(time <= 0 for time in dates.times)
    if (passed or (past and up_to_today)) and len(past) not in (passed, up_to_today):
        raise dates.fault(f"has {passed} dates before the valuation date, but Past fixings has {len(past)} values")
    times = dates.times[len(past) if up_to_today else 0 :]
    if (count := only(clauses, "count")) and count.level().value != len(past) + len(times):
        raise count.fault(f"disagrees with the {len(past) + len(times)} fixings that are listed")
    return FixingDates(times, past, dates)
