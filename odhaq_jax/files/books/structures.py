"""The contract of a row that is more than a plain option."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.contracts.american import American
from odhaq_jax.contracts.asian import Asian
from odhaq_jax.contracts.capped import Capped
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.knock_in import KnockIn
from odhaq_jax.contracts.options import Call, Put
from odhaq_jax.files.books.averaging import is_averaged, read_schedule
from odhaq_jax.files.books.barriers import read_barrier
from odhaq_jax.files.books.clauses import CLAUSE_FIELDS, Clause, only, read_clauses
from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.descriptions import Description
from odhaq_jax.files.books.holdings import HeldAssets
from odhaq_jax.files.books.levels import Basis, Role
from odhaq_jax.files.books.maturities import Maturities
from odhaq_jax.files.books.terms import CASH, Terms
from odhaq_jax.files.tables.maturities import years_between
from odhaq_jax.files.tables.table import Table

_LARGEST_PARTICIPATION = 10  # Anything above is more likely a percentage that lacks its sign.


class Structures(NamedTuple):
    """By row, the contracts and the reasons why there is none. `remarks` say what had to be assumed."""

    claims: dict[int, Claim]
    problems: dict[int, str]
    remarks: list[str]


def read_structures(
    table: Table,
    layout: Layout,
    descriptions: Sequence[Description | str],
    holdings: HeldAssets,
    maturities: Maturities,
    today: np.datetime64,
) -> Structures:
    columns = [read_clauses(table, field, at, today) for field in CLAUSE_FIELDS for at in layout.of(field)]
    described = (trade for trade in set(descriptions) if not isinstance(trade, str))
    named = {trade for trade in described if trade.more or trade.american or trade.payoff == CASH}
    found, remarks = Structures({}, {}, []), dict[str, str]()
    if not (columns or named):
        return found
    has_times = any(clause and clause.times for column in columns for clause in column)
    starts = _starts(table, layout.first("start") if has_times else None, today)
    years = maturities.years.tolist()
    contract = functools.cache(functools.partial(_contract, remarks.setdefault))

    for row, (trade, terms, *cells) in enumerate(zip(descriptions, holdings.terms, *columns, strict=True)):
        clauses = tuple(filter(None, cells))
        if isinstance(trade, str) or isinstance(terms, str) or not (clauses or trade in named):
            continue
        if row in maturities.expired:
            continue
        if starts[row] == 0 and maturities.dated[row]:
            clauses = tuple(clause.by_calendar(today.item()) for clause in clauses)
        try:
            if claim := contract(trade, terms, holdings.basis(row), years[row], clauses, starts[row]):
                found.claims[row] = claim
        except ValueError as error:
            found.problems[row] = str(error)
    return found._replace(remarks=list(remarks.values()))


def _starts(table: Table, column: int | None, today: np.datetime64) -> list[float | None]:
    """Each row's start, in years from the valuation date. It is NaN if there is no valuation date."""
    if column is None:
        return [None] * len(table)
    days = table.dates(column).values
    pairs = zip(np.isnat(days).tolist(), years_between(today, days).tolist(), strict=True)
    return [None if is_empty else years for is_empty, years in pairs]


def _contract(
    remark: Callable[[str, str], str],
    trade: Description,
    terms: Terms,
    basis: Basis,
    maturity: float,
    clauses: tuple[Clause, ...],
    start: float | None,
) -> Claim | None:
    """None if the clauses leave a plain option. `remark` keeps the first remark of each kind."""
    names, factor = dict(trade.more), _participation(only(clauses, "participation"))
    is_call = "call" in trade.payoff or trade.payoff == "exchange"
    averaged = is_averaged(clauses, names.get("averaging", ""))
    barrier = read_barrier(clauses, names.get("barrier", ""), is_call, maturity, basis, averaged)
    schedule = read_schedule(clauses, names.get("averaging", ""), basis, start, maturity) if averaged else None
    cap, count = only(clauses, "cap"), only(clauses, "count")
    if "cap" in names and cap is None:
        raise ValueError(f"the payoff {names['cap']!r} has a cap, but no column gives it")
    if count and not averaged and count.level().value != 1:
        raise count.fault("states averaging, but no dates")
    if trade.payoff == CASH:
        for clause in filter(None, (barrier and barrier.clause, schedule and schedule.clause, cap)):
            raise clause.fault("is a term of an option, but the payoff is cash")
        return Cash(factor, maturity)
    if trade.american:
        if barrier or schedule or cap or trade.digital or len(terms.assets) > 1 or terms.weights[0] <= 0:
            raise ValueError("exercise before maturity is priced only for a plain call or put on one asset")
        amount = factor * terms.weights[0]
        option = American((Call if is_call else Put)(basis.strike / terms.weights[0], maturity, terms.assets[0]))
        return option if amount == 1 else amount * option
    if not (barrier or schedule or cap or factor != 1):
        return None

    claim: Claim = terms.at(basis.strike, maturity)
    if schedule:
        claim = _built(schedule.clause, Asian, claim, schedule.times, schedule.past)
    if cap:
        if trade.digital:
            raise cap.fault("is a cap on a digital, which pays a fixed amount")
        claim = _built(cap, Capped, claim, _most_paid(cap, is_call, basis, factor, remark))
    if barrier:
        if not barrier.knocks:
            remark("barrier", f"{barrier.clause.quoted} is read as a knock-in. Say In or Out under Barrier type")
        knocked_in = _built(barrier.clause, KnockIn, claim, barrier.level)
        claim = claim - knocked_in if barrier.knocks == "out" else knocked_in
    return claim if factor == 1 else factor * claim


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


def _most_paid(clause: Clause, is_call: bool, basis: Basis, factor: float, remark: Callable[[str, str], str]) -> float:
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
