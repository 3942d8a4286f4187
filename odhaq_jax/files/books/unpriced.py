"""Terms of a trade that are not priced. A row that has one fails, and its reason names the column.

Barriers, caps, participations and averaging are here for the columns that `clauses.field_of` does not know.
"""

import datetime
import re
from collections.abc import Callable, Container, Mapping
from typing import NamedTuple

from odhaq_jax.files.books.headings import in_percent, words
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Cell, as_text, is_missing, name_key
from odhaq_jax.files.tables.dates import is_written_date, parse_date
from odhaq_jax.files.tables.numerals import is_number, parse_number
from odhaq_jax.files.tables.table import Table

LastDays = Mapping[int, datetime.date]
"""By row, the day on which an option matures."""

SETTLEMENT_DAYS = 7  # A new trade may take this long to become effective, and a payoff this long to be paid.


class UnpricedTerm(NamedTuple):
    """`pattern` matches whole words of a column's name. A `neutral` number or word leaves the trade as it is."""

    name: str
    pattern: str
    neutral: tuple[float | str, ...] = (0, "european", "atmaturity", "atexpiry")


NOTIONAL = UnpricedTerm("a notional", r"noti?on+al|notl|ntl|nominal|principal|face|denomination|^amount$|^amt$")
CURRENCY = UnpricedTerm("a currency", r"currency|currencies|ccy|curr?|crncy|devise|wahrung")
LAST_DAY = UnpricedTerm(
    "another last day than the maturity",
    r"final (fixing|valuation|observation|determination|payment)( date| day)?$|^(determination|redemption) date$",
)
_TERMS = (
    UnpricedTerm(
        "early redemption",
        r"auto ?call\w*|call?able|putt?able|(early|automatic|optional|mandatory) (redemption|call|termination)"
        r"|(issuer|soft|hard|non|no|first|next) call|step (down|up)|review dates|kundigung\w*"
        r"|call (dates?|schedule|threshold|level|freq\w*|feature|observation\w*|period|provision|return|amount)",
    ),
    UnpricedTerm("a coupon", r"coupons?|cpn|kupon|memory|contingent|range accrual|interest (payment|amount|freq\w*)"),
    UnpricedTerm(
        "a barrier of another kind",
        r"bar+iere?s?|barr|knock\w*|kick (in|out)|[ea]?ki|ko|kiko|trigger|rebate|protect\w+|touch|threshold"
        r"|(safety|bonus|airbag|sicherheits) ?level|bonus|lock ?in|corridor|(upper|lower) (bound\w*|level)",
    ),
    UnpricedTerm("a buffer", r"buffer\w*|puffer|airbag|cushion|absolute return|twin win|dual directional"),
    UnpricedTerm(
        "a floor or a cap of another kind",
        r"cap|capped|floor|floored|ceiling|guarantee\w*|hochstbetrag|target (redemption|payo\w+)"
        r"|m(ax|in)(imum)? (\w+ )?(pay\w+|return|redemption|settlement|gain)|(fixed|upside) (return|payment)",
    ),
    UnpricedTerm("a second strike", r"(strike|k) [2-9]|(second|2 nd|upper|lower|high|low|short|long|call|put) strike"),
    UnpricedTerm("a second maturity", r"(expiry|maturity|tenor) [2-9]|(second|far|near) (expiry|maturity)"),
    UnpricedTerm("a second quantity", r"(qty|quantity) [2-9]|(short|long|buy|sell|bought|sold) (qty|quantity)"),
    UnpricedTerm(
        "averaging of another kind",
        r"averag\w+|avg|asian\w*|(fixing|observation|obs) (dates|schedule|freq\w*)|past fixings",
    ),
    UnpricedTerm("a number of fixings", r"(num|number|no|n)( of)? (fixings|observations)", (0, 1)),
    UnpricedTerm("exercise before maturity", r"american|bermudan|early exercise|exercise (dates|schedule)"),
    UnpricedTerm("a strike or a level that is set later", r"look ?back|cliquet|reset|(forward|fwd) start\w*"),
    UnpricedTerm(
        "a factor on the payoff",
        r"multiplier|parti[cz]ipation|partic|gearing|leverage|^ratio$|conversion|parity|bezugsverhaltnis|booster"
        r"|(upside|downside) (factor|rate|multiple)",
        (1,),
    ),
    UnpricedTerm("a redemption away from par", r"redemption (amount|price|level|value)", (0, 1, 100)),
    UnpricedTerm("a deduction from the underlying", r"decrement|synthetic div\w*"),
    UnpricedTerm("a cash amount", r"pay ?out|(digital|binary|payoff) (amount|cash)|cash (amount|payoff)", (0, 1)),
    UnpricedTerm("a digital payoff", r"digital|binary"),
    UnpricedTerm("payment in another currency", r"quanto|compo", (0, 1)),
    UnpricedTerm("a relative strike", r"strike (type|basis|unit|convention)", ("absolute", "abs", "fixed", "price")),
    LAST_DAY,
    NOTIONAL,
    CURRENCY,
)
# A trade's cost, its value, its risk, its margin and the class of its stock do not change what it pays.
_NOT_A_TERM = re.compile(
    r"\b((market|mkt|large|mid|small) cap|(avg|average) (\w+ )?(price|px|cost|volume|vol)|premium|fee|commission"
    r"|delta|gamma|vega|pnl|p l|report\w*|base|trading floor|(?<!synthetic )dividend"
    r"|margin|collateral|csa|alert|tolerance|var|cash buffer)\b"
)
_NOTHING = frozenset({"no", "n", "false", "f", "off", "none", "nil", "vanilla", "notapplicable", "uncapped"})
_NO_LIMIT = frozenset({"inf", "infinity", "unlimited", "nocap", "nofloor", "nobarrier"})
_CURRENCY_CODES = {"€": "EUR", "Euro": "EUR", "$": "USD", "US$": "USD", "£": "GBP", "GBp": "GBX", "¥": "JPY"}


def unpriced_term(column_name: str) -> UnpricedTerm | None:
    spaced = " ".join(words(column_name))
    if _NOT_A_TERM.search(spaced):
        return None
    names = (spaced, " ".join(words(re.sub(r"[(\[].*", "", column_name))))
    return next((term for term in _TERMS for name in names if re.search(rf"\b(?:{term.pattern})\b", name)), None)


def way_past(table: Table, column: int) -> str:
    name = table.label(column)
    return f"If it does not apply, {settle_with('ignore_columns', repr(name)).replace('Pass', 'pass', 1)}"


def faults_by_cell(table: Table, column: int, fault: Callable[[Cell], str | None]) -> dict[int, str]:
    """By row, a reason that names the column and the cell, for each cell that `fault` has something to say about."""
    cells, label, advice = table.cells(column), table.label(column), way_past(table, column)
    faults = {cell: fault(cell) for cell in set(cells) if not is_missing(cell)}
    reasons = {cell: f"{label} {as_text(cell)!r} {why}. {advice}" for cell, why in faults.items() if why}
    return {row: reasons[cell] for row, cell in enumerate(cells) if cell in reasons} if reasons else {}


def unpriced_faults(table: Table, columns: Mapping[int, UnpricedTerm], last_days: LastDays) -> dict[int, str]:
    """The leftmost column that is at fault gives a row its reason."""
    faults = _mixed_currencies(table, [column for column, term in columns.items() if term is CURRENCY])
    for column, term in reversed(list(columns.items())):
        if term is LAST_DAY:
            faults |= _other_last_days(table, column, last_days)
        elif term is not CURRENCY:
            faults |= _stated(table, column, term)
    return faults


def says_nothing(cell: Cell, label: str, neutral: Container[float | str]) -> bool:
    """Whether a cell leaves the trade as it is, by a word such as "No" or a `neutral` number or word."""
    if numbers := [number for mark in ".," if (number := parse_number(cell, mark)) is not None]:
        lacks_sign = in_percent(label) and "%" not in str(cell) and numbers[0] != 1
        return (numbers[0] / 100 if lacks_sign else numbers[0]) in neutral
    key = name_key(cell)
    return key in neutral or key in _NO_LIMIT or key in _NOTHING


def _stated(table: Table, column: int, term: UnpricedTerm) -> dict[int, str]:
    label, fault = table.label(column), f"states {term.name}, which is not priced"
    return faults_by_cell(table, column, lambda cell: None if says_nothing(cell, label, term.neutral) else fault)


def _other_last_days(table: Table, column: int, last_days: LastDays) -> dict[int, str]:
    """A term sheet fixes the payoff a few days before it is paid. A longer wait would change the price."""

    def is_far(cell: Cell, last_day: datetime.date) -> bool:
        readings = [day for order in ("dmy", "mdy") if is_written_date(cell) and (day := parse_date(cell, order))]
        return bool(readings) and all(abs((day - last_day).days) > SETTLEMENT_DAYS for day in readings)

    cells, label = table.cells(column), table.label(column)
    fault = f"is over a week from the maturity, and a trade is priced with one last day. {way_past(table, column)}"
    return {
        row: f"{label} {as_text(cells[row])!r} {fault}" for row, day in last_days.items() if is_far(cells[row], day)
    }


def _mixed_currencies(table: Table, columns: list[int]) -> dict[int, str]:
    """A market file does not name its currency, so in a book with several, no row is known to be in the right one."""
    texts = {text for column in columns for text in table.text(column)}
    stated = {text for text in texts if not is_missing(text) and not is_number(text)}
    codes = sorted({_CURRENCY_CODES.get(text) or name_key(text).upper() or text for text in stated})
    fault = f"is one of several currencies ({', '.join(codes[:5])}), but a market has one. Give each its own book"
    faults: dict[int, str] = {}
    for column in columns if len(codes) > 1 else ():
        faults = faults_by_cell(table, column, lambda cell: fault if cell in stated else None) | faults
    return faults
