"""Bring a trade from its start to the valuation date, by a history of closes or by the facts that its row states."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.autocall import Autocall
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.files.books.barriers import BarrierTerms
from odhaq_jax.files.books.clauses import Clause, only
from odhaq_jax.files.books.history import agrees
from odhaq_jax.files.books.lives import LIVE, Event, Life
from odhaq_jax.files.books.notes import NoteSheet, rate_of
from odhaq_jax.files.books.replay import Replay
from odhaq_jax.files.books.schedules import DAY, Remark, Scheduler
from odhaq_jax.market.passage import CALLED, COUPON, KNOCKED, MATURED, Course, legs_of, underlying_of

_PASS_HISTORY = "pass --history (history= in Python)"
_SHARE_DECIMALS = 4  # A share of the notional, such as 2.25%, is written to a hundredth of a percent.


class Draft(NamedTuple):
    """A row's contract before its past is known. Times are in years from the valuation date.

    `build(origin, touched)` leaves out the dates before `origin`, and counts the others from then. `first` is the
    earliest time at which anything is observed or paid, but for the fixings of a mean, which are among the `events`.
    """

    build: Callable[[float, bool], Claim]
    first: float
    barrier: BarrierTerms | None = None
    note: NoteSheet | None = None
    events: tuple[Event, ...] = ()


def seasoned(
    draft: Draft, clauses: Sequence[Clause], replay: Replay | None, scheduler: Scheduler
) -> tuple[Claim, Life]:
    """What is left of the trade today, and its life so far."""
    touch = only(clauses, "touched")
    if touch and not (touch.is_yes or touch.is_no or touch.dated):
        raise touch.fault("is not Yes, No or a date")
    is_touched = bool(touch and not touch.is_no)
    has_begun = (
        draft.barrier and not draft.barrier.is_european and (scheduler.start is None or draft.barrier.first <= 0)
    )
    if touch and is_touched and not has_begun:
        raise touch.fault("says that a barrier was touched, but none has been watched yet")
    origin = min(draft.first, 0.0) - DAY
    if replay and replay.has_passed(draft.first):
        claim, life = _replayed(draft, clauses, dataclasses.replace(replay, years=-origin), scheduler)
    else:
        claim, life = _as_stated(draft, clauses, is_touched, scheduler.remark)
    as_agreed = functools.partial(draft.build, origin, False)
    return claim, life.after(draft.events)._replace(origin=origin, as_agreed=as_agreed)


def _as_stated(draft: Draft, clauses: Sequence[Clause], is_touched: bool, remark: Remark) -> tuple[Claim, Life]:
    barrier, note = draft.barrier, draft.note
    if barrier and barrier.first < 0 and not only(clauses, "touched"):
        advice = f"Write Yes or No under Barrier hit, or {_PASS_HISTORY}"
        raise ValueError(f"{barrier.clause.quoted} has been watched before the valuation date. {advice}")
    state = KNOCKED[barrier.knocks] if barrier and is_touched else LIVE
    if note is None:
        return draft.build(0.0, is_touched), Life(state)

    dates, called, owing, due = note.dates, only(clauses, "called"), only(clauses, "owed"), only(clauses, "due")
    past = dates.times < 0
    if past.all():
        raise ValueError(f"the note was last observed before the valuation date. To settle it, {_PASS_HISTORY}")
    if called and not called.is_no:
        raise called.fault(f"says that the note has ended. To settle it, {_PASS_HISTORY}")
    if not called and np.isfinite(note.triggers[past]).any():
        advice = f"Write No under Called, or {_PASS_HISTORY}"
        remark("called", f"a note whose call dates have begun is taken not to have been called. {advice}")
    if note.memory and past.any() and not owing:
        advice = f"State those that it has missed under Coupons owed, or {_PASS_HISTORY}"
        raise ValueError(f"the note has a memory, and coupons before the valuation date. {advice}")
    owed = _stated_amount(owing, note, past) if owing else 0.0
    if owing and owed and not (note.memory and agrees(min(owed, note.coupons[past].sum()), owed, _SHARE_DECIMALS)):
        raise owing.fault("is more than the note can have missed and remembered")

    claim = note.contract(0.0, is_touched, owed)
    unpaid = np.flatnonzero(past & (dates.payments >= 0) & (note.coupons > 0))
    amounts = note.coupons[unpaid]
    if due and len(unpaid) == 1 and note.coupon_barriers[unpaid].any():
        amounts = np.array([_stated_amount(due, note)])
    elif note.coupon_barriers[unpaid].any():
        advice = f"State what it pays under Coupon due, or {_PASS_HISTORY}"
        raise ValueError(f"the note has a coupon that has been observed, but not yet paid. {advice}")
    elif due and not agrees(_stated_amount(due, note) / note.par, amounts.sum() / note.par, _SHARE_DECIMALS):
        raise due.fault(f"disagrees with the schedule, by which {amounts.sum() / note.par:.4%} is due")
    for amount, time in zip(amounts, dates.payments[unpaid], strict=True):
        claim = claim + Cash(amount, time) if amount else claim
    return claim, Life(state, owed=owed)


def _replayed(draft: Draft, clauses: Sequence[Clause], replay: Replay, scheduler: Scheduler) -> tuple[Claim, Life]:
    barrier, touch = draft.barrier, only(clauses, "touched")
    if barrier and barrier.times is None:
        replay = dataclasses.replace(replay, open_days=lambda: scheduler.business_days(barrier.first, 0.0))
    if touch:
        # A "No" may be out of date, so it stands in only for the days before the history begins.
        replay = dataclasses.replace(replay, excused=replay.history.days[0] if touch.is_no else replay.today + 1)
    claim = draft.build(-replay.years, False)
    course = replay.follow(claim)
    seen = next((each for each in course.happened if each.kind in KNOCKED.values()), None)
    is_touched = seen is not None
    is_complete = bool(barrier and touch and _shows_every_touch(replay, barrier, claim, scheduler.start))

    if barrier and touch and not touch.is_no and not seen:
        if is_complete:
            raise touch.fault(f"disagrees with {replay.history.name}, in which no close touches the barrier")
        course, is_touched = replay.follow(draft.build(-replay.years, True)), True
    elif touch and seen and (touch.is_no or _is_another_day(touch, seen.time - replay.years, is_complete)):
        where = f"{replay.history.name}, in which the barrier is touched on {replay.days(seen.time)}"
        raise touch.fault(f"disagrees with {where}")
    elif barrier and barrier.times is None and not (touch or seen):
        advice = "State any touch during a day under Barrier hit"
        doubt = f"{barrier.clause.quoted} is always watched, but a history shows only closes"
        scheduler.remark("intraday", f"{doubt}. {advice}")

    life = _life_of(course, replay, KNOCKED[barrier.knocks] if barrier and is_touched else LIVE)
    if draft.note:
        _check_note(draft.note, clauses, life, replay)
    return course.remaining or Cash(0.0, 0.0), life


def _shows_every_touch(replay: Replay, barrier: BarrierTerms, claim: Claim, start: float | None) -> bool:
    """Whether a history has the close of every day on which the barrier has been watched."""
    if barrier.times is None or (start is None and barrier.first >= 0):
        return False
    times = barrier.times + replay.years
    return bool(np.isfinite(replay.levels(underlying_of(claim), times[replay.has_passed(times)])).all())


def _is_another_day(stated: Clause, seen: float, is_complete: bool) -> bool:
    """A history that is not complete may have missed an earlier touch than the one that it has `seen`."""
    return any(time > seen + DAY / 2 or (is_complete and time < seen - DAY / 2) for time in stated.times)


def _life_of(course: Course, replay: Replay, state: str) -> Life:
    """`state` is the one that the trade's barrier has left it in."""
    events, paid = [], 0.0
    for each in course.happened:
        date, due = replay.days([each.time, each.due]).tolist()
        events.append(Event(date, each.kind, each.level, each.amount, due if each.amount else None))
        paid += each.amount * bool(replay.has_passed(each.due))
        state = each.kind if each.kind in (CALLED, MATURED) else state
    notes = [leg for leg in legs_of(course.remaining) if isinstance(leg, Autocall)] if course.remaining else []
    return Life(state, tuple(events), paid, float(sum(note.owed for note in notes)))


def _check_note(note: NoteSheet, clauses: Sequence[Clause], life: Life, replay: Replay) -> None:
    """The facts in a note's row must be those that the history shows."""
    source = f"disagrees with {replay.history.name}, in which"
    day = next((event.date for event in life.events if event.kind == CALLED), None)
    if called := only(clauses, "called"):
        days = replay.days(np.add(called.times, replay.years)).tolist()
        ends = [each for event in life.events if event.kind == CALLED for each in (event.date, event.due)]
        if not (called.is_no if day is None else called.is_yes or (len(days) == 1 and days[0] in ends)):
            raise called.fault(f"{source} the note is {f'called on {day}' if day else 'not called'}")

    earned = [event for event in life.events if event.kind == COUPON and event.due]
    paid = sum(event.amount for event in earned if np.datetime64(event.due) < replay.today + replay.is_over)
    past = replay.has_passed(note.dates.times + replay.years)
    for field, found in (("owed", life.owed), ("paid", paid), ("due", sum(event.amount for event in earned) - paid)):
        if clause := only(clauses, field):
            stated = _stated_amount(clause, note, past if field == "owed" else None)
            if not agrees(stated / note.par, found / note.par, _SHARE_DECIMALS):
                raise clause.fault(f"{source} {found / note.par:.4%} of the notional is {field}")


def _stated_amount(clause: Clause, note: NoteSheet, past: Array | None = None) -> float:
    """A share of the notional. Given the dates that are `past`, a whole number counts the last of their coupons."""
    if clause.is_no:
        return 0.0
    level = clause.level()
    if level.value < 0:
        raise clause.fault("is negative")
    if past is None or level.is_percentage or level.value % 1:
        return note.par * rate_of(clause, level)
    if level.value > past.sum():
        raise clause.fault(f"counts more coupons than the {past.sum()} that have passed")
    return float(note.coupons[past][-int(level.value) :].sum())
