"""Terms of a trade that are not priced. A row that has one fails, and its reason names the column.

Barriers, caps, participations and averaging are here for the columns that `clauses.field_of` does not know.
"""

import re
from collections.abc import Callable, Container, Mapping
from typing import NamedTuple

from odhaq_jax.files.books.headings import in_percent, words
from odhaq_jax.files.books.sheet_columns import BARRIER_FIELDS, BERMUDAN_FIELDS, NOTE_FIELDS, sheet_field
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Cell, as_text, is_missing, name_key
from odhaq_jax.files.tables.numerals import parse_number
from odhaq_jax.files.tables.table import Table

AN_ASSET = "anasset"  # This word stands for any asset of the market, in a name such as "Weight ALDER".
SETTLEMENT_DAYS = 7  # A new trade may take this long to become effective, and a payoff this long to be paid.


class UnpricedTerm(NamedTuple):
    """`pattern` matches whole words of a column's name. A `neutral` number or word leaves the trade as it is.

    Some names are terms on a term sheet, but amounts of money in a broker's report. They count `only_in_percent`.
    """

    name: str
    pattern: str
    neutral: tuple[float | str, ...] = (0, "european", "atmaturity", "atexpiry")
    only_in_percent: bool = False


NOTIONAL = UnpricedTerm("a notional", r"noti?on+al|notl|ntl|nominal|principal|face|denomination|^amount$|^amt$")
CURRENCY = UnpricedTerm("a currency", r"currency|currencies|ccy|curr?|crncy|devise|wahrung")
QUANTO = UnpricedTerm("a quanto", r"^(is )?quanto( flag| y n| ccy| currency)?$")
_TERMS = (
    UnpricedTerm(
        "early redemption",
        r"auto ?call\w*|call?able|putt?able|redeemable|cancell?able|^(called|redeemed)$|kickout|lock ?out|break clause"
        r"|(early|automatic|optional|mandatory) (redemption|call|termination|exit)|step (down|up)|review dates"
        r"|(issuer|investor|holder)( s)? (call|put|redemption)|(soft|hard|non|no|first|next) call|(ac|express) level"
        r"|call ((settlement|valuation|determination|payment) )?(dates?|schedule)"
        r"|call (threshold|level|freq\w*|feature|observation\w*|period|provision|return|amount)"
        r"|phoenix|athena|snowball|tarn|kundigung\w*|tilgungs(level|schwelle)|rappel",
    ),
    UnpricedTerm("a maturity that can be extended", r"extend[ai]ble|extension option"),
    UnpricedTerm(
        "a coupon",
        r"coupons?|cpn|kupon|cupon|cedola|memory|contingent|range accrual|interest (payment|amount|freq\w*)",
    ),
    UnpricedTerm(
        "an adjustment of the underlying",
        r"decrement|synthetic div\w*|dividend (protect\w+|pass)|vol(atility)? (target|control)|risk control",
    ),
    UnpricedTerm(
        "a barrier of another kind",
        r"bar+i?er[ea]?s?|barr|knock\w*|kick (in|out)|[ea]?ki|ko|kiko|k[io]b|pdi|trigger|rebate|protect\w+|touch"
        r"|threshold|corridor|lock ?in|^(bonus|breached|schwelle)$|bonus (amount|return|rate|payment)"
        r"|(safety|bonus|airbag|sicherheits|downside|step|star|financing|di|do|ui|uo) ?level"
        r"|(upper|lower) (bound\w*|level)",
    ),
    UnpricedTerm("a buffer", r"buffer\w*|puffer|airbag|cushion|absolute return|twin win|dual directional"),
    UnpricedTerm(
        "a floor or a cap of another kind",
        r"cap|capped|floor|floored|ceiling|(capital|principal) guarantee\w*|guaranteed (amount|return|redemption)"
        r"|max(imum)? (\w+ )?settlement|m(ax|in)(imum)? (\w+ )?(pay\w+|return|redemption|gain)"
        r"|target (redemption|payo\w+)|(fixed|upside|step|jump) (return|payment)"
        r"|hochstbetrag|kapitalschutz|plafond|plancher",
    ),
    UnpricedTerm(
        "a second strike",
        r"(strike|k) [2-9]|strike (ii|b|upper|lower|high|low|call|put)"
        r"|(second|2 nd|upper|lower|high|low|short|long|call|put|downside|upside) strike",
    ),
    UnpricedTerm("a second maturity", r"(expiry|maturity|tenor) [2-9]|(second|far|near) (expiry|maturity)"),
    UnpricedTerm("a second quantity", r"(qty|quantity) [2-9]|(short|long|buy|sell|bought|sold) (qty|quantity)"),
    UnpricedTerm(
        "averaging of another kind",
        r"averag\w+|avg|asian\w*|(fixing|observation|obs) (dates|schedule|freq\w*)|past fixings",
    ),
    UnpricedTerm("a number of fixings", r"(num|number|no|n)( of)? (fixings|observations)", (0, 1)),
    UnpricedTerm(
        "exercise before maturity", r"american|bermudan|early exercise|exercise (dates|schedule|freq\w*|window)"
    ),
    UnpricedTerm(
        "a strike or a level that is set later",
        r"look ?back|cliquet|ratchet|reset|(forward|fwd) start\w*|(best|optimal|min) entry|shout|chooser|ladder",
    ),
    UnpricedTerm(
        "a further weight or fixing",
        rf"(rainbow|ranked|fixing|{AN_ASSET}) weights?|(weights?|fixings?|initial( \w+)?) {AN_ASSET}"
        rf"|{AN_ASSET} (initial|fixing)",
    ),
    UnpricedTerm(
        "a factor on the payoff",
        r"multiplier|parti[cz]ipation|partic|gearing|leverage|^ratio$|conversion|parity|bezugsverhaltnis|booster"
        r"|(upside|downside|adjustment) (factor|rate|multiple)|(cover|exercise|subscription) ratio"
        r"|^(option )?entitlement$|^exponent$|(geared|leveraged) put",
        (1,),
    ),
    UnpricedTerm("a redemption away from par", r"redemption (amount|price|level|value)", (0, 1, 100)),
    UnpricedTerm("a cash amount", r"pay ?out|(digital|binary|payoff) (amount|cash)|cash (amount|payoff)", (0, 1)),
    UnpricedTerm("a digital payoff", r"digital|binary"),
    QUANTO,
    UnpricedTerm("a conversion into another currency", r"compo"),
    UnpricedTerm("a fixed exchange rate", r"quanto|fixed fx", (0, 1)),
    UnpricedTerm("a link to a default", r"credit linked|credit event"),
    UnpricedTerm("a relative strike", r"strike (type|basis|unit|convention)", ("absolute", "abs", "fixed", "price")),
    UnpricedTerm(
        "a limit on the payoff or a fixed return",
        r"max(imum)? (loss|upside|downside)|(return|upside|downside|upper|lower) limit|hurdle|^guarantee$"
        r"|call (premium|value|price)|fixed (rate|interest)|^interest$",
        only_in_percent=True,
    ),
    NOTIONAL,
    CURRENCY,
)
_IN_A_NOTE = {
    "early redemption": "Autocall trigger, Step-down and Lock-out",
    "a coupon": "Coupon, Coupon barrier and Memory",
}
_REPORT = re.compile(
    r"\b((market|mkt|large|mid|small) cap|(avg|average) (\w+ )?(price|px|cost|volume|vol)|fee|commission"
    r"|(?<!call )(?<!contingent )premium|delta|gamma|vega|pnl|p l|report\w*|base|trading floor"
    r"|(?<!synthetic )dividend(?! protect| pass)|margin|collateral|csa|alert|tolerance|var|cash buffer)\b"
)
# Databases often run the words of a name together, as in ISSUERCALL.
_RUN_TOGETHER = re.compile(r"^(downside|upside|issuer|call|early|max|min)|(level|rate|amount|type|dates?|pct|flag)$")
_NOTHING = frozenset({"no", "n", "false", "f", "off", "none", "nil", "vanilla", "notapplicable", "uncapped"})
_NO_LIMIT = frozenset({"inf", "infinity", "unlimited", "nocap", "nofloor", "nobarrier"})


def unpriced_term(column_name: str, assets: Container[str]) -> UnpricedTerm | None:
    """`assets` has the case-folded names of the market's assets."""
    spaced = " ".join(words(column_name))
    if is_report(spaced):
        return None
    names = (
        spaced,
        " ".join(words(re.sub(r"[(\[].*", "", column_name))),
        _RUN_TOGETHER.sub(r" \g<0> ", spaced).strip().replace("  ", " ") if spaced.isalpha() else "",
        " ".join(AN_ASSET if word in assets else word for word in re.split(r"[\s._()\[\]:]+", column_name.casefold())),
    )
    return next((term for term in _TERMS for name in names if re.search(rf"\b(?:{term.pattern})\b", name)), None)


def is_report(spaced_name: str) -> bool:
    """Whether a column has a trade's cost, value, risk or margin, or its stock's class. None changes what it pays."""
    return bool(_REPORT.search(spaced_name))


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
    faults: dict[int, str] = {}
    for column, term in reversed(list(columns.items())):
        if term not in (CURRENCY, QUANTO):  # `read_currencies` reads those.
            faults |= _stated(table, column, term)
    return faults


def says_nothing(cell: Cell, label: str, neutral: Container[float | str]) -> bool:
    """Whether a cell leaves the trade as it is, by a word such as "No" or a `neutral` number or word."""
    if numbers := [number for mark in ".," if (number := parse_number(cell, mark)) is not None]:
        lacks_sign = in_percent(label) and "%" not in str(cell) and numbers[0] != 1
        return (numbers[0] / 100 if lacks_sign else numbers[0]) in neutral
    key = name_key(cell)
    return key in neutral or key in _NO_LIMIT or key in _NOTHING


def _where_priced(term: UnpricedTerm, field: str | None) -> str:
    if field in BARRIER_FIELDS - NOTE_FIELDS or field == "touched":
        return " unless the row is an option with a barrier"
    if field in BERMUDAN_FIELDS:
        return " unless the style is Bermudan"
    if field:
        return " unless the payoff names a note, such as 'worst-of autocall'"
    return f" under that name. A note's columns include {_IN_A_NOTE[term.name]}" if term.name in _IN_A_NOTE else ""


def _stated(table: Table, column: int, term: UnpricedTerm) -> dict[int, str]:
    label = table.label(column)

    def fault(cell: Cell) -> str | None:
        is_money = term.only_in_percent and not (in_percent(label) or "%" in str(cell))
        if is_money or says_nothing(cell, label, term.neutral):
            return None
        return f"states {term.name}, which is not priced{_where_priced(term, sheet_field(label))}"

    return faults_by_cell(table, column, fault)
