"""The contract of a row that is an option with further terms, or cash."""

from collections.abc import Callable, Sequence

import numpy as np

from odhaq_jax.contracts.american import American
from odhaq_jax.contracts.asian import Asian
from odhaq_jax.contracts.bermudan import Bermudan
from odhaq_jax.contracts.capped import Capped
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Call, Put
from odhaq_jax.files.books.averaging import is_averaged, read_schedule
from odhaq_jax.files.books.barriers import read_barrier
from odhaq_jax.files.books.clauses import Clause, only
from odhaq_jax.files.books.descriptions import Description
from odhaq_jax.files.books.levels import Basis, Role
from odhaq_jax.files.books.replay import Replay
from odhaq_jax.files.books.schedules import Remark, Scheduler, Times, parse_period, parsed
from odhaq_jax.files.books.seasoning import Draft
from odhaq_jax.files.books.terms import CASH, Terms

_LARGEST_PARTICIPATION = 10  # Anything above is more likely a percentage that lacks its sign.


def draft_option(
    trade: Description,
    terms: Terms,
    basis: Basis,
    maturity: float,
    clauses: Sequence[Clause],
    scheduler: Scheduler,
    replay: Replay | None,
) -> Draft | None:
    """None if the clauses leave a plain option that is still alive."""
    names, factor = dict(trade.more), _participation(only(clauses, "participation"))
    is_call = "call" in trade.payoff or trade.payoff == "exchange"
    averaged = is_averaged(clauses, names.get("averaging", ""))
    barrier = read_barrier(clauses, names.get("barrier", ""), is_call, maturity, basis, averaged, scheduler)
    cap, count, schedule = only(clauses, "cap"), only(clauses, "count"), None
    if averaged:
        option = Call(0.0, 0.0) if trade.payoff == CASH else terms.at(basis.strike, 0.0)
        schedule = read_schedule(clauses, names.get("averaging", ""), basis, scheduler.start, option, maturity, replay)
    if "cap" in names and cap is None:
        raise ValueError(f"the payoff {names['cap']!r} has a cap, but no column gives it")
    if count and not averaged and count.level().value != 1:
        raise count.fault("states averaging, but no dates")
    if trade.payoff == CASH:
        for clause in filter(None, (barrier and barrier.clause, schedule and schedule.clause, cap)):
            raise clause.fault("is a term of an option, but the payoff is cash")
        return Draft(lambda origin, _: Cash(factor, maturity - origin), maturity)
    if trade.style != "European":
        if barrier or schedule or cap or trade.digital or len(terms.assets) > 1 or terms.weights[0] <= 0:
            raise ValueError("exercise before maturity is priced only for a plain call or put on one asset")
        times = _exercise_times(clauses, maturity, scheduler) if trade.style == "Bermudan" else None
        return _exercisable(Call if is_call else Put, terms, basis.strike, maturity, factor, times)
    if not (barrier or schedule or cap or factor != 1 or (replay and replay.has_passed(maturity))):
        return None
    if cap and trade.digital:
        raise cap.fault("is a cap on a digital, which pays a fixed amount")
    most = _most_paid(cap, is_call, basis, factor, scheduler.remark) if cap else 0.0
    barrier = barrier and barrier._replace(rebate=barrier.rebate / factor)  # No participation applies to a rebate.

    def build(origin: float, touched: bool) -> Claim:
        claim: Claim = terms.at(basis.strike, maturity - origin)
        if schedule:
            claim = _built(schedule.clause, Asian, claim, np.subtract(schedule.times, origin), schedule.past)
        if cap:
            claim = _built(cap, Capped, claim, most)
        claim = barrier.around(claim, origin, touched) if barrier else claim
        return claim if factor == 1 else factor * claim

    first = min(barrier.first, maturity) if barrier else maturity
    return Draft(build, first, barrier, events=schedule.events if schedule else ())


def _exercisable(
    kind: type[Call | Put], terms: Terms, strike: float, maturity: float, factor: float, times: Times | None
) -> Draft:
    """A Bermudan with these `times`, or else an American."""
    amount = factor * terms.weights[0]

    def build(origin: float, _: bool) -> Claim:
        option = kind(strike / terms.weights[0], maturity - origin, terms.assets[0])
        claim = American(option) if times is None else Bermudan(option, times[times >= origin] - origin)
        return claim if amount == 1 else amount * claim

    return Draft(build, maturity)


def _exercise_times(clauses: Sequence[Clause], maturity: float, scheduler: Scheduler) -> Times:
    listed, regular = only(clauses, "exercise dates"), only(clauses, "exercise period")
    if listed:
        times = scheduler.listed(listed, regular)
        if times[-1] > maturity:
            raise listed.fault("has a date after the maturity")
        return np.unique(np.minimum(scheduler.rolled(times), maturity))
    if not regular:
        advice = "List them under Exercise dates, or give an Exercise frequency"
        raise ValueError(f"the Style Bermudan needs its dates. {advice}")
    return scheduler.until_maturity(parsed(regular, parse_period), maturity, regular)


def _built(clause: Clause, kind: Callable[..., Claim], *arguments: object) -> Claim:
    try:
        return kind(*arguments)
    except ValueError as error:
        raise clause.fault(f"cannot be priced: {error}") from None


def _participation(clause: Clause | None) -> float:
    if clause is None:
        return 1.0
    level = clause.level()
    if level.is_doubtful or (level.value > _LARGEST_PARTICIPATION and not level.is_percentage):
        raise clause.fault("could be a percentage or a factor. Write it with a percent sign")
    if level.value <= 0:
        raise clause.fault("is not positive")
    return level.value


def _most_paid(clause: Clause, is_call: bool, basis: Basis, factor: float, remark: Remark) -> float:
    """The most that a unit pays before any participation. A cap states that amount, or the level that reaches it."""
    heading, strike = set(clause.heading.split()), basis.strike
    is_amount = bool(heading & {"payoff", "payout", "return", "gain", "amount"})
    is_level = bool(heading & {"level", "strike", "price"})
    role: Role = "level" if is_level else "return" if "return" in heading else "amount" if is_amount else "cap"
    cap = basis.in_units(clause.level(), clause.fault, role)
    advice = "Name the column Max payoff or Cap level"
    if cap < 0 and not (is_level and basis.is_spread):
        raise clause.fault("is negative")
    if is_amount == is_level:
        # On a put, a cap level and a cap amount are both below the strike, so a large one could be either.
        is_level = cap > (strike if is_call else strike / 2)
        if is_level and (basis.is_spread or not is_call):
            raise clause.fault(f"could be the most that is paid, or the level at which it is reached. {advice}")
        if is_level:
            remark("cap", f"{clause.quoted} is above the strike, so it is read as a level. {advice}")
        elif factor != 1:
            raise clause.fault(f"could apply before or after the participation. {advice}")
    if not is_level:
        return cap / factor
    if (most := cap - strike if is_call else strike - cap) <= 0:
        raise clause.fault(f"is a level, so it must be {'above' if is_call else 'below'} the strike")
    return most
