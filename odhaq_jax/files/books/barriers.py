"""A row's barrier, from its columns and its payoff's name. Only one that is observed at maturity is priced."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from odhaq_jax.files.books.clauses import Clause, of_field
from odhaq_jax.files.books.headings import words
from odhaq_jax.files.books.levels import MOVE_OR_LEVEL, Basis
from odhaq_jax.files.books.wording import known_words
from odhaq_jax.files.tables.tenors import TIME_UNITS

_FACTS = {
    "in": r"(knock|kick|(up|down)(and)?)?in|[ea]?ki|[du]a?i[cp]?|pdi",
    "out": r"(knock|(up|down)(and)?)?out|[ea]?ko|[du]a?o[cp]?",
    "down": r"down\w*|da?[io][cp]?|pdi",
    "up": r"up\w*|ua?[io][cp]?",
    "at maturity": r"e|eu|euro|european|ek[io]|(at)?(maturity|expiry|expiration)|final|terminal",
    "before maturity": r"a|am|american|ak[io]|bermudan|continuous\w*|cont|discrete|intraday|daily|weekly|monthly"
    r"|quarterly|annual\w*|any(time)?|every|until|before|during|throughout|life|path|touch",
    "": r"barriers?|knock|kick|and|at|on|only|the|of|initial|level|observ\w+|obs|monitor\w+|style|date|yes|y|true|put"
    r"|call|option",
}
_OPPOSITES = ({"in", "out"}, {"down", "up"}, {"at maturity", "before maturity"})
_SAME_DAY = TIME_UNITS["days"] / 2


class Barrier(NamedTuple):
    """`level` is in the units of the strike. `knocks` is "in", "out", or "" if the row does not say."""

    level: float
    knocks: str
    clause: Clause


def read_barrier(
    clauses: Sequence[Clause], name: str, is_call: bool, maturity: float, basis: Basis, is_averaged: bool
) -> Barrier | None:
    """`name` is the payoff's name, if that speaks of a barrier."""
    # A column that is only called "Observation" may be about the averaging.
    own = of_field(clauses, "barrier") if is_averaged else of_field(clauses, "barrier", "watch", "averaging")
    stated = {clause: _facts_of(clause, maturity) for clause in own}
    # "European" in a payoff's name is its exercise, and says nothing of the barrier.
    named = (word for word in known_words(name) or words(name) if word not in ("e", "eu", "euro", "european"))
    facts = _facts(" ".join(named)).union(*stated.values())
    with_level = [clause for clause in own if clause.levels]
    if not with_level:
        for clause in (clause for clause in own if {"at maturity"} not in (stated[clause], _facts(clause.said))):
            is_dates = clause.field == "averaging"
            raise clause.fault(
                "does not say whether it is for averaging" if is_dates else "comes with no barrier level"
            )
        if name:
            raise ValueError(f"the payoff {name!r} has a barrier, but no column gives its level")
        return None

    first, *others = with_level
    if others or len(first.levels) > 1:
        raise with_level[-1].fault("states a second barrier, which is not priced")
    for clause in (clause for clause in own if "before maturity" in stated[clause]):
        raise clause.fault("states a barrier that is watched before maturity, which is not priced")
    for clause in of_field(clauses, "frequency") if not is_averaged else ():
        if "at maturity" not in _facts(clause.said):
            raise clause.fault("could say that the barrier is watched before maturity, which is not priced")
    if "at maturity" not in facts or "before maturity" in facts:
        advice = "Only one at maturity is priced: if it is that, write European under Barrier observation"
        raise first.fault(f"states a barrier, but not when it is observed. {advice}")
    if is_averaged:
        raise first.fault("could be a barrier on the average or on the last price, so it is not priced")
    if {"in", "out"} <= facts:
        raise first.fault("is said to knock both in and out")
    if ("down" if is_call else "up") in facts:
        kind = "a down barrier on a call" if is_call else "an up barrier on a put"
        raise first.fault(f"is {kind}, which is not priced")
    # "Down 30%" may mean a barrier at 70%, whereas "Down-and-in 70%" names the kind of barrier.
    in_cell = _facts(first.said)
    if first.levels[0].is_percentage and in_cell & {"down", "up"} and not in_cell & {"in", "out"}:
        raise first.fault(MOVE_OR_LEVEL)
    level = basis.in_units(first.levels[0], first.fault, "level")
    return Barrier(level, "".join(facts & {"in", "out"}), first)


def _facts_of(clause: Clause, maturity: float) -> set[str]:
    if clause.levels and (clause.field != "barrier" or re.search(r"obs|monitor|freq|date|type|style", clause.heading)):
        raise clause.fault("is a number, which does not say what the barrier is")
    for word in clause.said.split() if "before maturity" not in _facts(clause.said) else ():
        if not any(re.fullmatch(pattern, word) for pattern in _FACTS.values()):
            raise clause.fault("is not a known term of a barrier")
    # A name such as "In/Out" lists the choices, and in "Barrier in %" nothing knocks in.
    heading = _facts(re.sub(r"(?<!knock )(?<!kick )(?<!and )\bin\b(?! (or )?out)", "", clause.heading))
    facts = _facts(clause.said) | heading.difference(*(pair for pair in _OPPOSITES if pair <= heading))
    if clause.times:
        at_maturity = all(abs(time - maturity) < _SAME_DAY for time in clause.times)
        facts.add("at maturity" if at_maturity else "before maturity")
    return facts


def _facts(text: str) -> set[str]:
    return {fact for fact, pattern in _FACTS.items() for word in text.split() if fact and re.fullmatch(pattern, word)}
