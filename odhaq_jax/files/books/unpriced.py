"""Terms of a trade that are not priced. A row that has one fails, and its reason names the column.

Barriers, caps, participations and averaging are here for the columns that `clauses.field_of` does not know.
"""

import re
from collections.abc import Callable, Container, Mapping
from typing import NamedTuple

from odhaq_jax.files.books.headings import in_percent, words
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Cell, as_text, is_missing, name_key
from odhaq_jax.files.tables.numerals import is_number, parse_number
from odhaq_jax.files.tables.table import Table


class UnpricedTerm(NamedTuple):
    """`pattern` matches whole words of a column's name. A `neutral` number or word leaves the trade as it is."""

    name: str
    pattern: str
    neutral: tuple[float | str, ...] = (0, "european", "atmaturity", "atexpiry")


NOTIONAL = UnpricedTerm("a notional", r"noti?on+al|notl|ntl|nominal|principal|face|denomination|^amount$|^amt$")
CURRENCY = UnpricedTerm("a currency", r"currency|currencies|ccy|curr?|crncy|devise|wahrung")
_TERMS = (
    UnpricedTerm("early redemption", r"auto ?call\w*|callable|early redemption|call (dates|schedule)"),
    UnpricedTerm(
        "a barrier of another kind",
        r"bar+iere?s?|barr|knock\w*|kick (in|out)|[ea]?ki|ko|kiko|trigger|rebate|protection|touch",
    ),
    UnpricedTerm(
        "a floor or a cap of another kind", r"cap|capped|floor|floored|ceiling|m(ax|in)\w* (payo\w+|return|redemption)"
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
    UnpricedTerm("a coupon", r"coupons?|cpn"),
    UnpricedTerm("a strike or a level that is set later", r"look ?back|cliquet|reset|(forward|fwd) start\w*"),
    UnpricedTerm(
        "a factor on the payoff", r"multiplier|participation|partic|gearing|leverage|^ratio$|conversion|parity", (1,)
    ),
    UnpricedTerm("a cash amount", r"pay ?out|(digital|binary|payoff) (amount|cash)|cash (amount|payoff)", (0, 1)),
    UnpricedTerm("a digital payoff", r"digital|binary"),
    UnpricedTerm("payment in another currency", r"quanto|compo", (0, 1)),
    UnpricedTerm("a relative strike", r"strike (type|basis|unit|convention)", ("absolute", "abs", "fixed", "price")),
    NOTIONAL,
    CURRENCY,
)
# What a trade cost, what it is worth and how its stock is classed are not terms of it.
_NOT_A_TERM = re.compile(
    r"\b((market|mkt|large|mid|small) cap|(avg|average) (\w+ )?(price|px|cost|volume|vol)|premium|fee|commission"
    r"|delta|gamma|vega|pnl|p l|report\w*|base|trading floor|dividend)\b"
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


def unpriced_faults(table: Table, columns: Mapping[int, UnpricedTerm]) -> dict[int, str]:
    """The leftmost column that is at fault gives a row its reason."""
    faults = _mixed_currencies(table, [column for column, term in columns.items() if term is CURRENCY])
    for column, term in reversed(list(columns.items())):
        if term is not CURRENCY:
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


def _mixed_currencies(table: Table, columns: list[int]) -> dict[int, str]:
    """The market has one currency and does not name it, so among several none can be called the right one."""
    texts = {text for column in columns for text in table.text(column)}
    stated = {text for text in texts if not is_missing(text) and not is_number(text)}
    codes = sorted({_CURRENCY_CODES.get(text) or name_key(text).upper() or text for text in stated})
    fault = f"is one of several currencies ({', '.join(codes[:5])}), but a market has one. Give each its own book"
    faults: dict[int, str] = {}
    for column in columns if len(codes) > 1 else ():
        faults = faults_by_cell(table, column, lambda cell: fault if cell in stated else None) | faults
    return faults
