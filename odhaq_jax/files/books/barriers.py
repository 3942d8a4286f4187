"""A row's barrier, from its columns and its payoff's name: its levels, what it does, and when it is watched."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.contracts.barrier import Barrier
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.knock_in import KnockIn
from odhaq_jax.files.books.clauses import Clause, of_field, only
from odhaq_jax.files.books.headings import words
from odhaq_jax.files.books.levels import MOVE_OR_LEVEL, Basis
from odhaq_jax.files.books.schedules import DAY, Scheduler, Times, parse_period
from odhaq_jax.files.books.wording import known_words

_AT_MATURITY, _ALWAYS, _ON_DATES, _AT_CLOSES = "at maturity", "always", "on dates", "at closes"
_PERIODS = ("daily", "weekly", "monthly", "quarterly", "semiannual", "annual")
_FACTS = {
    "in": r"(knock|kick|(up|down)(and)?)?in|[ea]?ki|[du]a?i[cp]?|pdi",
    "out": r"(knock|(up|down)(and)?)?out|[ea]?ko|[du]a?o[cp]?",
    "down": r"down(?!side)\w*|da?[io][cp]?|pdi|lower",
    "up": r"up\w*|ua?[io][cp]?",
    _AT_MATURITY: r"e|eu|euro|european|ek[io]|(at)?(maturity|expiry|expiration)|final|terminal",
    "american": r"a|am|american|ak[io]",
    _ALWAYS: r"continuous\w*|cont|intraday|anytime",
    _ON_DATES: r"bermudan|discrete\w*",
    _AT_CLOSES: r"closes?|closing|eod",
    **{period: f"{period}(ly)?" for period in _PERIODS},
    "": r"barriers?|knock|kick|and|at|on|only|the|of|initial|level|observ\w+|obs|monitor\w+|style|dates?|yes|y|true"
    r"|put|call|option|double|price|%",
}
_PHRASES = {
    "final": r"final (valuation|fixing|observation) date",
    "anytime": r"(at )?any ?time( (until|before|to) (maturity|expiry))?",
    "discrete": r"(on )?((each|every) )?observation dates?",
    "semiannual": r"semi annual(ly)?",
}
_PATTERNS = {fact: re.compile(pattern) for fact, pattern in _FACTS.items()}
_BEFORE_MATURITY = frozenset({"american", _ALWAYS, _ON_DATES, *_PERIODS})
_OPPOSITES = ({"in", "out"}, {"down", "up"}, {_AT_MATURITY, "american"})
_HOW_WATCHED = "Write At maturity, Daily, Continuous or a list of dates under Barrier observation"


class BarrierTerms(NamedTuple):
    """The levels and the rebate are in the units of the strike. `knocks` is "in" or "out".

    It is watched at the `times`, in years from the valuation date, or always if they are None, and `first` at that
    time. One that `is_european` is a plain condition on the last price, which `KnockIn` states.
    """

    down: float | None
    up: float | None
    knocks: str
    rebate: float
    times: Times | None
    first: float
    is_european: bool
    clause: Clause

    def around(self, option: Claim, origin: float, touched: bool) -> Claim:
        """`option` under this barrier, without the dates before `origin`, from which the option's times count."""
        try:
            if self.is_european:
                knocked_in = KnockIn(option, self.up if self.down is None else self.down)
                return knocked_in if self.knocks == "in" else option - knocked_in
            times = None if self.times is None else self.times[self.times >= origin] - origin
            terms = {"down": self.down, "up": self.up, "times": times, "rebate": self.rebate}
            return Barrier(option, knock=self.knocks, touched=touched, **terms)
        except ValueError as error:
            raise self.clause.fault(f"cannot be priced: {error}") from None


def may_be_watched(clause: Clause) -> bool:
    """Whether a cell could say that a barrier is watched before maturity."""
    return not _BEFORE_MATURITY.isdisjoint(_facts(f"{clause.heading} {_in_single_words(clause.said)}"))


def read_barrier(
    clauses: Sequence[Clause],
    name: str,
    is_call: bool,
    maturity: float,
    basis: Basis,
    is_averaged: bool,
    scheduler: Scheduler,
    note_dates: Times | None = None,
) -> BarrierTerms | None:
    """`name` is the payoff's name, if that speaks of a barrier. That of a note, which has `note_dates`, knocks in."""
    # A column that is only called "Observation" may be about the averaging.
    own = of_field(clauses, "barrier") if is_averaged else of_field(clauses, "barrier", "watch", "averaging")
    stated = {clause: _facts_of(clause, maturity) for clause in own}
    with_level, rebate = [clause for clause in own if clause.levels], only(clauses, "rebate")
    if not with_level:
        for clause in (clause for clause in own if {_AT_MATURITY} not in (stated[clause], _facts(clause.said))):
            is_dates = clause.field == "averaging"
            raise clause.fault(
                "does not say whether it is for averaging" if is_dates else "comes with no barrier level"
            )
        if rebate:
            raise rebate.fault("comes with no barrier level")
        if name:
            raise ValueError(f"the payoff {name!r} has a barrier, but no column gives its level")
        return None

    first = with_level[0]
    if is_averaged:
        raise first.fault("could be a barrier on the average or on the last price, so it is not priced")
    stated |= {clause: _facts_of(clause, maturity) for clause in of_field(clauses, "frequency")}
    # "European" in a payoff's name is its exercise, and says nothing of the barrier.
    named = (word for word in known_words(name) or words(name) if word not in ("e", "eu", "euro", "european"))
    facts = _facts(" ".join(named)).union(*stated.values(), () if note_dates is None else ("in", "down"))
    times = _watch_times(first, stated, facts, maturity, scheduler, note_dates)
    is_final = times is not None and times.tolist() == [maturity]
    if {"in", "out"} <= facts:
        raise first.fault("is said to knock both in and out")
    down, up = _levels(with_level, stated, facts, basis, ("up" if is_call else "down") if is_final else None)
    is_european = is_final and not rebate and (down if is_call else up) is None

    if not (knocks := "".join(facts & {"in", "out"})):
        if not is_european:
            raise first.fault("does not say whether it knocks in or out. Say In or Out under Barrier type")
        scheduler.remark("barrier", f"{first.quoted} is read as a knock-in. Say In or Out under Barrier type")
    amount = basis.in_units(rebate.level(), rebate.fault, "amount") if rebate else 0.0
    if times is not None:
        begins = times[0]
    elif scheduler.start is None:
        begins = 0.0
    else:
        begins = min(scheduler.start + DAY, max(scheduler.start, 0.0))
    if scheduler.start is None and not is_final and not (only(clauses, "touched") or any(each.times for each in own)):
        advice = "For an older trade, give its Start date, or write Yes or No under Barrier hit"
        scheduler.remark("watched", f"{first.quoted} has no start, so it is watched from today. {advice}")
    return BarrierTerms(down, up, knocks or "in", amount, times, begins, is_european, first)


def _watch_times(
    first: Clause,
    stated: dict[Clause, set[str]],
    facts: set[str],
    maturity: float,
    scheduler: Scheduler,
    note_dates: Times | None,
) -> Times | None:
    listed = only([clause._replace(field="dates") for clause in stated if clause.times], "dates")
    periods = [period for period in _PERIODS if period in facts]
    # "American" is any barrier that is watched throughout: always, or at each close if the row says so.
    if not periods and not listed and _AT_CLOSES in facts and facts & {"american", _ALWAYS}:
        periods = ["daily"]
    is_always = bool(facts & {"american", _ALWAYS}) and not (periods or listed)
    is_mixed = _ALWAYS in facts and _AT_CLOSES not in facts and not is_always
    if len(periods) > 1 or is_mixed or (_AT_MATURITY in facts and facts & _BEFORE_MATURITY):
        cells = [clause.quoted for clause, own in stated.items() if own & {_AT_MATURITY, *_BEFORE_MATURITY}]
        raise ValueError(f"the row has two ways to watch its barrier, in {' and '.join(cells)}. {_HOW_WATCHED}")
    if _AT_MATURITY in facts:
        return np.array([maturity])
    if listed:
        times = scheduler.rolled(scheduler.listed(listed))
        for period in periods:
            if (np.abs(np.diff(times) - parse_period(period).years) > 11 * DAY).any() or len(times) < 2:
                raise listed.fault(f"is not a list of {period} dates. List every date on which the barrier is watched")
        return np.unique(times)
    if periods:
        times = scheduler.until_maturity(parse_period(periods[0]), maturity, first)
        return times if times.size else np.array([maturity])
    if _ON_DATES in facts and not is_always and note_dates is not None:
        return note_dates
    if not is_always or _ON_DATES in facts:
        raise first.fault(f"states a barrier, but not when it is observed. {_HOW_WATCHED}")
    return None


def _levels(
    clauses: list[Clause], stated: dict[Clause, set[str]], facts: set[str], basis: Basis, usual: str | None
) -> tuple[float | None, float | None]:
    """The lower and the upper barrier. A lone one is on the `usual` side, if the row does not say which."""
    levels = []
    for clause in clauses:
        # "Down 30%" may mean a barrier at 70%, whereas "Down-and-in 70%" names the kind of barrier.
        in_cell = _facts(clause.said)
        if clause.levels[0].is_percentage and in_cell & {"down", "up"} and not in_cell & {"in", "out"}:
            raise clause.fault(MOVE_OR_LEVEL)
        levels += [(basis.in_units(level, clause.fault, "level"), clause) for level in clause.levels]
    if len(levels) == 1:
        ((level, clause),) = levels
        sides = facts & {"down", "up"} or ({usual} if usual else set())
        if not sides and basis.level not in (0, level):
            sides = {"down" if level < basis.level else "up"}
        if len(sides) != 1:
            advice = "Write one kind, such as Down-and-out, under Barrier type"
            raise clause.fault(f"does not say whether it is touched from above or from below. {advice}")
        return (level, None) if sides == {"down"} else (None, level)

    (low, lower), (high, upper), *more = sorted(levels, key=lambda pair: pair[0])
    is_named = ("down" in stated[lower] and "up" in stated[upper]) or any("double" in each.said for each in stated)
    is_alike = stated[lower] & {"in", "out"} == stated[upper] & {"in", "out"} and len(facts & {"down", "up"}) != 1
    if more or not (is_alike and (is_named or low < basis.level < high)):
        advice = "Two barriers that both knock in, or both knock out, go under Lower barrier and Upper barrier"
        raise clauses[-1].fault(f"states a second barrier, which is not understood. {advice}")
    return low, high


def _facts_of(clause: Clause, maturity: float) -> set[str]:
    if clause.levels and (clause.field != "barrier" or re.search(r"obs|monitor|freq|date|type|style", clause.heading)):
        raise clause.fault("is a number, which does not say what the barrier is")
    said = _in_single_words(clause.said)
    for word in said.split():
        if not any(pattern.fullmatch(word) for pattern in _PATTERNS.values()):
            raise clause.fault("is not a known term of a barrier")
    # A name such as "In/Out" lists the choices, and in "Barrier in %" nothing knocks in.
    heading = _facts(re.sub(r"(?<!knock )(?<!kick )(?<!and )\bin\b(?! (or )?out)", "", clause.heading))
    facts = _facts(said) | heading.difference(*(pair for pair in _OPPOSITES if pair <= heading))
    if clause.times:
        facts.add(_AT_MATURITY if all(abs(time - maturity) < DAY / 2 for time in clause.times) else _ON_DATES)
    return facts


def _in_single_words(text: str) -> str:
    for word, phrase in _PHRASES.items():
        text = re.sub(rf"\b(?:{phrase})\b", word, text)
    return text


def _facts(text: str) -> set[str]:
    return {fact for fact, pattern in _PATTERNS.items() for word in text.split() if fact and pattern.fullmatch(word)}
