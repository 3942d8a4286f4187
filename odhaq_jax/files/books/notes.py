"""A note's row as an `Autocall`: its triggers, its coupons, and what it loses at maturity."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.contracts.autocall import Autocall
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.files.books.barriers import BarrierTerms, read_barrier
from odhaq_jax.files.books.calendars import parse_day_count
from odhaq_jax.files.books.clauses import Clause, of_field, only
from odhaq_jax.files.books.headings import in_percent
from odhaq_jax.files.books.levels import Basis, Level
from odhaq_jax.files.books.note_dates import NoteDates, read_note_dates
from odhaq_jax.files.books.schedules import WEEK, Scheduler, parsed
from odhaq_jax.files.books.sheet_columns import name_features
from odhaq_jax.files.books.term_sheets import SHAPES, NoteName
from odhaq_jax.files.books.terms import Terms
from odhaq_jax.files.tables.cells import is_missing

Floats = NDArray[np.float64]

# What the words about a coupon say, in its cell, its heading or a column of its kind.
_COUPON_WORDS = {
    "paid monthly": r"(paid|payable) monthly",
    "paid quarterly": r"(paid|payable) quarterly",
    "paid semi-annually": r"(paid|payable) semi ?annually",
    "paid annually": r"(paid|payable) annually",
    "year": r"p ?a|annual(i[sz]ed)?|yearly|(per|a) (annum|year)",
    "period": r"periodic|(per|each) (period|observation)",
    "month": r"per month|p ?m",
    "quarter": r"per quarter|p ?q",
    "fixed": r"fixed|guaranteed|unconditional",
    "conditional": r"contingent|conditional",
    "memory": r"(with )?memory",
    "on call": r"(paid )?(on|at) (auto)?call",
    "": r"coupons?|cpn|interest|rate|%|pct|percent|in|as|of|the|initial|notional|nominal",
}
_SPANS = {"year", "period", "month", "quarter"}
_MONTHS = {"month": 1, "quarter": 3}
_MONTHS |= {"paid monthly": 1, "paid quarterly": 3, "paid semi-annually": 6, "paid annually": 12}
_OF_INITIAL = re.compile(r"(of )?(the )?initial( level| price| value| fixing)?")
_LARGEST_FRACTION = 0.2  # A bare rate below this is a fraction. Above it, one under a heading in percent is percent.


class NoteSheet(NamedTuple):
    """A note over its whole life. Levels and amounts are in the units of its strike, in which its notional is `par`.

    The holder is short `put_amount` of the put with these `terms` and this `strike`, under any `barrier`.
    """

    dates: NoteDates
    triggers: Floats
    coupons: Floats
    coupon_barriers: Floats
    memory: bool
    redemptions: Floats
    par: float
    terms: Terms
    strike: float
    put_amount: float
    barrier: BarrierTerms | None

    def contract(self, origin: float, touched: bool = False, owed: float = 0.0) -> Claim:
        """The note without its observations before `origin`, and with its times counted from then."""
        dates, left = self.dates, self.dates.times >= origin
        maturity = dates.times[-1] - origin
        put: Claim = self.terms.at(self.strike, maturity)
        put = self.barrier.around(put, origin, touched) if self.barrier else put
        return Autocall(
            Cash(self.par, maturity) - self.put_amount * put,
            dates.times[left] - origin,
            trigger=self.triggers[left],
            coupon=self.coupons[left],
            coupon_barrier=self.coupon_barriers[left],
            memory=self.memory,
            redemption=self.redemptions[left],
            owed=owed,
            payments=dates.payments[left] - origin,
            settlement=dates.payments[-1] - origin,
        )


def read_note(
    name: NoteName, terms: Terms, basis: Basis, maturity: float, clauses: Sequence[Clause], scheduler: Scheduler
) -> NoteSheet:
    _check_underlying(name, terms, basis, clauses)
    for clause in of_field(clauses, "participation", "cap", "past", "count", "averaging", "other term"):
        raise clause.fault("is not priced on a note")
    dates = read_note_dates(clauses, scheduler, maturity)
    triggers = _triggers(name, clauses, basis, dates)
    said = _coupon_words(clauses)
    coupons = basis.level * _coupons(clauses, said, scheduler, dates)
    said |= name.features & {"memory", "on call", "phoenix", "convertible"}
    said |= {"memory"} if _has_memory(clauses, said) else set()
    barriers, redemptions = _coupon_barriers(clauses, said, basis, dates), np.full(len(triggers), basis.level)
    if barriers is None:  # Each call pays the coupons of all the periods so far.
        if triggers[-1] == np.inf:
            raise ValueError("the coupons are paid on a call, so list the last observation among the call dates too")
        redemptions, coupons, barriers = redemptions + np.cumsum(coupons), 0 * coupons, 0 * coupons

    own = [clause._replace(field="barrier") if clause.field == "knock-in" else clause for clause in clauses]
    named = name.text if "barrier" in name.features else ""
    barrier = read_barrier(own, named, False, dates.times[-1], basis, False, scheduler, dates.times)
    if barrier and not barrier.is_european and scheduler.start is None and dates.times[0] < 0 <= barrier.first:
        raise barrier.clause.fault("is watched from the note's start. Give that under Strike date")
    if barrier and (barrier.down or 0.0) > basis.level:
        raise barrier.clause.fault("is above the initial level, so the note would be knocked in from its start")
    amount = 0.0 if _is_protected(name, clauses, barrier) else basis.level / basis.strike
    memory = "memory" in said and bool(barriers.any())
    return NoteSheet(
        dates, triggers, coupons, barriers, memory, redemptions, basis.level, terms, basis.strike, amount, barrier
    )


def rate_of(clause: Clause, level: Level) -> float:
    """A share of the notional or of the initial level, such as a coupon or a step."""
    if not level.value or "%" in clause.text:
        is_clear = level.is_percentage or not level.value
    elif in_percent(clause.heading):
        is_clear = 100 * abs(level.value) > _LARGEST_FRACTION
    else:
        is_clear = abs(level.value) < _LARGEST_FRACTION
    if not is_clear:
        raise clause.fault("could be a percentage, a fraction or money. Write it with a percent sign")
    if abs(level.value) > 1 and clause.field not in ("owed", "paid", "due"):
        raise clause.fault("is over 100%")
    return level.value


def _check_underlying(name: NoteName, terms: Terms, basis: Basis, clauses: Sequence[Clause]) -> None:
    for clause in of_field(clauses, "shape"):
        if not (said := name_features(clause.text)) and (said is None or len(terms.assets) > 1):
            raise clause.fault("is not Worst-of, Best-of or Basket")
    if len(terms.assets) > 1 and name.features.isdisjoint(SHAPES):
        advice = f"Write 'worst-of {name.text}' or 'basket {name.text}'"
        raise ValueError(f"the payoff {name.text!r} does not say how its assets are combined. {advice}")
    if not (basis.level > 0 and basis.strike > 0):
        raise ValueError("a note needs positive weights, and its strike as a percentage of the initial fixings")


def _levels(clause: Clause, basis: Basis, *counts: int) -> Floats:
    """One level, or a list of any of these lengths."""
    _check_no_gaps(clause)
    if not clause.levels or (clause.said and not _OF_INITIAL.fullmatch(clause.said)):
        raise clause.fault("is not a level or a list of levels, such as 100%;95%")
    if len(clause.levels) not in (1, *counts):
        raise clause.fault(f"has {len(clause.levels)} levels for {counts[0]} dates")
    return np.array([level.value and basis.in_units(level, clause.fault, "level") for level in clause.levels])


def _check_no_gaps(clause: Clause) -> None:
    """The one number of "-;-;100%" must not be taken for that of every date."""
    entries = re.split(r"[;|]|\s/\s|,(?!\d)", clause.text.removesuffix(";"))
    if any(is_missing(entry.strip()) for entry in entries):
        raise clause.fault("has an empty entry. Give a number for each date, and any dates with no call as a Lock-out")


def _triggers(name: NoteName, clauses: Sequence[Clause], basis: Basis, dates: NoteDates) -> Floats:
    """A trigger for each observation, which is infinite where the note cannot be called."""
    triggers = np.full(len(dates.times), np.inf)
    own, step, floor = of_field(clauses, "trigger"), only(clauses, "step"), only(clauses, "lowest trigger")
    if not (clause := only([each for each in own if each.levels or not each.is_yes], "trigger")):
        for stray in of_field(clauses, "trigger", "step", "lowest trigger", "lock-out", "first call", "call dates"):
            raise stray.fault("comes with no trigger. Give its level under Autocall trigger")
        if name.features & {"callable", "step", "on call"} or "convertible" not in name.features:
            advice = "Give its level under Autocall trigger, or call the note a reverse convertible"
            raise ValueError(f"the payoff {name.text!r} has no trigger. {advice}")
        return triggers

    slots = np.flatnonzero(dates.call_dates)
    levels = _levels(clause, basis, len(slots) - dates.locked, len(slots))[dates.locked - len(slots) :]
    slots = slots[dates.locked :]
    if len(levels) == 1 and (step.is_yes if step else "step" in name.features):
        raise clause.fault("is one level, but the note steps down. List the levels, or give the Step-down")
    if step and not step.is_yes:
        if len(clause.levels) > 1 or len(step.levels) != 1 or step.said not in ("", "per period", "per observation"):
            raise step.fault("is not one step for each observation, beside one trigger")
        levels = levels - basis.level * abs(rate_of(step, step.levels[0])) * np.arange(len(slots))
    if floor:
        levels = np.maximum(levels, _levels(floor, basis, 1))
    if levels.min() <= 0:
        raise (step or clause).fault("takes the trigger to zero")
    triggers[slots] = levels
    return triggers


def _coupon_words(clauses: Sequence[Clause]) -> set[str]:
    said = set()
    for clause in of_field(clauses, "coupon", "coupon kind"):
        rest = f"{clause.heading} {clause.said}" if clause.field == "coupon" else clause.said
        for meaning, pattern in _COUPON_WORDS.items():
            rest, count = re.subn(rf"(?<!\S)(?:{pattern})(?!\S)", "", rest)
            said |= {meaning} if count else set()
        if rest.strip():
            raise clause.fault("is not a known way to state a coupon. Write it as 8% p.a. or as 2% per period")
    return said


def _coupons(clauses: Sequence[Clause], said: set[str], scheduler: Scheduler, dates: NoteDates) -> Floats:
    """Each observation's coupon, as a share of the notional."""
    count = len(dates.times)
    if not (clause := only(clauses, "coupon")):
        for stray in of_field(clauses, "coupon barrier"):
            if any(level.value for level in stray.levels):
                raise stray.fault("comes with no coupon")
        return np.zeros(count)
    _check_no_gaps(clause)
    rates = [rate_of(clause, level) for level in clause.levels]
    if len(spans := said & _SPANS) != 1:
        fault = "must say only once" if spans else "does not say"
        raise clause.fault(f"{fault} whether it is for a year or for a period. Write 8% p.a. or 2% per period")
    if len(rates) not in (1, count):
        raise clause.fault(f"has {len(rates)} coupons for {count} dates")
    if min(rates) < 0:
        raise clause.fault("is negative")
    for months in (_MONTHS[words] for words in said if words in _MONTHS):
        if (np.abs(np.diff(dates.scheduled) - months / 12) > 2 * WEEK).any():
            raise clause.fault("is for another period than that of the observations")
    years = _accruals(clause, only(clauses, "day count"), scheduler, dates) if "year" in said else np.ones(count)
    return np.multiply(rates, years)


def _accruals(coupon: Clause, day_count: Clause | None, scheduler: Scheduler, dates: NoteDates) -> Floats:
    """The years of each period, from the start or the observation before."""
    if scheduler.start is None:
        raise coupon.fault("is for a year, so its first period needs a start. Give it under Strike date")
    if day_count:
        unadjusted = re.search(r",?\s*\(?unadj\w*\)?$", day_count.text, re.IGNORECASE)
        count = parsed(day_count._replace(text=day_count.text[: unadjusted and unadjusted.start()]), parse_day_count)
        days = scheduler.days(np.append(scheduler.start, dates.scheduled if unadjusted else dates.times)).tolist()
        return np.array([count(*pair) for pair in itertools.pairwise(days)])
    years = np.diff(dates.scheduled, prepend=scheduler.start)
    months = np.rint(12 * years)
    if not months.all() or (np.abs(years - months / 12) > WEEK).any():
        raise coupon.fault("is for a year, and the periods are not whole months. Give a Day count, such as 30/360")
    return months / 12


def _coupon_barriers(clauses: Sequence[Clause], said: set[str], basis: Basis, dates: NoteDates) -> Floats | None:
    """None if the coupons are paid only on a call."""
    clause, coupon, count = only(clauses, "coupon barrier"), only(clauses, "coupon"), len(dates.times)
    if clause and not clause.is_no and not re.fullmatch(_COUPON_WORDS["fixed"], clause.said):
        levels = np.broadcast_to(_levels(clause, basis, count), count)
        if "fixed" in said and levels.any():
            raise clause.fault("is a condition on a coupon that is said to be fixed")
        return levels
    if clause or not coupon or "fixed" in said:
        return np.zeros(count)
    if said & {"conditional", "phoenix"} or ("memory" in said and "on call" not in said):
        raise coupon.fault("is conditional, but the note has no Coupon barrier")
    if "on call" in said:
        return None
    if "convertible" in said:
        return np.zeros(count)
    advice = "Give a Coupon barrier, or write Fixed or On call under Coupon type"
    raise coupon.fault(f"does not say when it is paid. {advice}")


def _has_memory(clauses: Sequence[Clause], said: set[str]) -> bool:
    if not (clause := only(clauses, "memory")):
        return "memory" in said
    if clause.is_yes or re.fullmatch(_COUPON_WORDS["memory"], clause.said):
        return True
    if not clause.is_no:
        raise clause.fault("is neither Yes nor No")
    if "memory" in said:
        raise clause.fault("disagrees with the rest of the row, which states a memory")
    return False


def _is_protected(name: NoteName, clauses: Sequence[Clause], barrier: BarrierTerms | None) -> bool:
    if clause := only(clauses, "protection"):
        if barrier or not (clause.is_yes or (clause.level().value == 1 and not clause.level().is_doubtful)):
            raise clause.fault("is priced only if it is 100%, with no barrier")
        return True
    if not (barrier or name.has_strike or "convertible" in name.features):
        advice = "Give a Knock-in level, a Strike, or a Capital protection of 100%"
        raise ValueError(f"the payoff {name.text!r} does not say what is lost at maturity. {advice}")
    return False
