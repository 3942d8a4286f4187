"""The contract of each row that is more than a plain option, as it stands on the valuation date."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.contracts.claim import Claim
from odhaq_jax.files.books.barriers import may_be_watched
from odhaq_jax.files.books.clauses import CLAUSE_FIELDS, Clause, read_clauses
from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.descriptions import Description
from odhaq_jax.files.books.exotics import draft_option
from odhaq_jax.files.books.fixings import strike_date_column
from odhaq_jax.files.books.history import History
from odhaq_jax.files.books.holdings import HeldAssets
from odhaq_jax.files.books.levels import Basis
from odhaq_jax.files.books.lives import Life
from odhaq_jax.files.books.maturities import Maturities
from odhaq_jax.files.books.notes import read_note
from odhaq_jax.files.books.replay import Replay
from odhaq_jax.files.books.schedules import Period, Remark, Scheduler
from odhaq_jax.files.books.seasoning import Draft, seasoned
from odhaq_jax.files.books.term_sheets import NoteName, TermSheets
from odhaq_jax.files.books.terms import CASH, Terms
from odhaq_jax.files.tables.maturities import years_between
from odhaq_jax.files.tables.table import Table


class Structures(NamedTuple):
    """By row, the contracts, their lives so far, and the reasons why there is none. `remarks` say what was assumed."""

    claims: dict[int, Claim]
    lives: dict[int, Life]
    problems: dict[int, str]
    remarks: list[str]


class _Row(NamedTuple):
    """All that a row states. Equal rows share one contract. It `is_dated` if its maturity is a day of the calendar."""

    trade: Description
    terms: Terms
    basis: Basis
    maturity: float
    is_dated: bool
    clauses: tuple[Clause, ...]
    start: float | None
    note: NoteName | None


def read_structures(
    table: Table,
    layout: Layout,
    descriptions: Sequence[Description | str],
    holdings: HeldAssets,
    maturities: Maturities,
    sheets: TermSheets,
    history: History | None,
    today: np.datetime64,
) -> Structures:
    columns = [read_clauses(table, field, at, today) for field in CLAUSE_FIELDS for at in layout.of(field)]
    described = (trade for trade in set(descriptions) if not isinstance(trade, str))
    named = {trade for trade in described if trade.more or trade.style != "European" or trade.payoff == CASH}
    found, remarks = Structures({}, {}, {}, []), dict[str, str]()
    if not (columns or named or sheets.notes or history):
        return found
    stated = set(filter(None, set().union(*columns)))
    has_schedules = sheets.notes or any(trade.style == "Bermudan" for trade in named)
    has_schedules = has_schedules or any(clause.times or may_be_watched(clause) for clause in stated)
    starts, bad_starts = _starts(table, layout, today) if has_schedules else ([None] * len(table), {})
    years, dated = maturities.years.tolist(), maturities.dated.tolist()
    contract = functools.cache(functools.partial(_contract, remarks.setdefault, history, today))

    for row, (trade, terms, *cells) in enumerate(zip(descriptions, holdings.terms, *columns, strict=True)):
        clauses, note = (*filter(None, cells), *sheets.clauses.get(row, ())), sheets.notes.get(row)
        if isinstance(trade, str) or isinstance(terms, str) or (row in maturities.expired and not history):
            continue
        if not (clauses or trade in named or note or (history and years[row] <= 0)):
            continue
        if row in maturities.problems:
            continue
        if row in bad_starts and (note or trade.style == "Bermudan" or any(map(may_be_watched, clauses))):
            found.problems[row] = bad_starts[row]
            continue
        if starts[row] == 0 and dated[row]:
            clauses = tuple(clause.by_calendar(today.item()) for clause in clauses)
        try:
            own = _Row(trade, terms, holdings.basis(row), years[row], dated[row], clauses, starts[row], note)
            if structure := contract(own):
                found.claims[row], found.lives[row] = structure
        except ValueError as error:
            found.problems[row] = str(error)
    return found._replace(remarks=list(remarks.values()))


def _starts(table: Table, layout: Layout, today: np.datetime64) -> tuple[list[float | None], dict[int, str]]:
    """Each row's start, in years from the valuation date, and why any is unreadable. A strike date comes first.

    A start is NaN if there is no valuation date.
    """
    days, problems = np.full(len(table), "NaT", "datetime64[D]"), dict[int, str]()
    for column in (at for at in (strike_date_column(table, layout), layout.first("start")) if at is not None):
        own, unreadable = table.dates(column)
        problems |= {row: reason for row, reason in unreadable.items() if np.isnat(days[row])}
        days = np.where(np.isnat(days), own, days)
    pairs = zip(np.isnat(days).tolist(), years_between(today, days).tolist(), strict=True)
    return [None if is_empty else years for is_empty, years in pairs], problems


def _contract(remark: Remark, history: History | None, today: np.datetime64, row: _Row) -> tuple[Claim, Life] | None:
    """None for a plain option that is still alive."""
    scheduler = Scheduler(today, row.start, row.clauses, remark)
    replay = Replay.of(history, today, row.terms.assets) if history else None
    if row.note:
        draft: Draft | None = _draft_note(row, row.note, scheduler)
    else:
        draft = draft_option(row.trade, row.terms, row.basis, row.maturity, row.clauses, scheduler, replay)
    return draft and seasoned(draft, row.clauses, replay, scheduler)


def _draft_note(row: _Row, name: NoteName, scheduler: Scheduler) -> Draft:
    if row.trade.style != "European":
        raise ValueError(f"a note has no {row.trade.style} exercise. If that is its barrier, write Barrier style")
    maturity, clauses = row.maturity, row.clauses
    if not (row.is_dated or math.isnan(maturity)) and row.start is None and round(12 * maturity, 9) % 1 == 0:
        # A tenor with no start runs from today, and a note's dates follow the calendar.
        scheduler.start, maturity = 0.0, scheduler.later(0.0, Period(round(12 * maturity)))
        clauses = tuple(clause.by_calendar(scheduler.date(0.0)) for clause in clauses)
    note = read_note(name, row.terms, row.basis, maturity, clauses, scheduler)
    first = min(note.dates.times[0], note.barrier.first if note.barrier else math.inf)
    return Draft(note.contract, first, note.barrier, note)
