"""Each row's payoff and side, from all the columns that state a part of them."""

import functools
import re
from typing import NamedTuple

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.headings import words
from odhaq_jax.files.books.terms import CASH
from odhaq_jax.files.books.unpriced import way_past
from odhaq_jax.files.books.wording import FURTHER_TERMS, Wording, advice_on, combine, is_side, parse_wording, payoff_of
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import is_missing
from odhaq_jax.files.tables.table import Table

_EXPECTED = {"side": "buy or sell", "right": "call or put", "style": "a known style of exercise"}
_NEEDED = {"side": {"side", "right"}, "right": {"right"}}  # In some books, "Side" holds call or put.
_CODES = {
    "side": {"1": "buy", "+1": "buy", "+": "buy", "-1": "sell"},
    "style": {"a": "american", "am": "american", "us": "american", "b": "bermudan", "e": "european"},
}
_ENDED = re.compile(
    r"cancell?ed|cxl|void(ed)?|deleted|rejected|terminated|unwound|exercised|(auto)?called|redeemed|closed"
    r"|knocked ?out"
)
_YES = frozenset({"yes", "y", "true", "x"})
# In these columns "American" or "Short" describes a party or a portfolio, not the option.
_ABOUT_OTHERS = re.compile(
    r"\b(trader|desk|book|portfolio|strategy|account|counterparty|cpty|broker|name|region|country|sector|market"
    r"|exchange|venue|bucket|horizon|rating|session|id)\b"
)


class Description(NamedTuple):
    """`payoff` is one of `PAYOFFS`. `side` is "long", "short", or None if only the quantity's sign tells.

    `more` has each further term that the payoff's name speaks of, with that name.
    """

    payoff: str
    digital: bool
    side: str | None
    more: tuple[tuple[str, str], ...] = ()
    style: str = "European"
    quanto: bool = False


def read_descriptions(table: Table, layout: Layout) -> list[Description | str]:
    """For each row its description, or the reason why it has none."""
    spoken = {at: field for field in ("payoff", "right", "side", "style") for at in layout.of(field)}
    asides = {at: found for at in layout.unused if (found := _asides(table, at))}
    texts = [_texts(table, at, field) for at, field in spoken.items()]
    texts += [[text if text in found else "" for text in table.text(at)] for at, found in asides.items()]

    @functools.cache
    def describe(*cells: str) -> Description | str:
        try:
            said = {at: (field, cell) for (at, field), cell in zip(spoken.items(), cells, strict=False)}
            whole = _read_together(table, said)
            for (at, found), cell in zip(asides.items(), cells[len(spoken) :], strict=True):
                if cell and (fault := _unheeded(found[cell], whole, has_side="side" in layout.fields)):
                    raise ValueError(f"{table.label(at)} {cell!r} {fault} {way_past(table, at)}")
            name = " ".join(text for _, text in said.values() if not is_missing(text))
            more = tuple((term, name) for term in FURTHER_TERMS if term in whole)
            style, quanto = whole.get("style", "European"), "quanto" in whole
            return Description(_payoff(whole, said), "digital" in whole, whole.get("side"), more, style, quanto)
        except ValueError as error:
            return str(error)

    return list(map(describe, *texts))


def spoken_wording(field: str, text: str) -> Wording | None:
    """What a cell says, in a column that has this `field`."""
    return parse_wording(_CODES.get(field, {}).get(text.lower(), text))


def _texts(table: Table, column: int, field: str) -> list[str]:
    texts = table.text(column)
    if field == "side" and ("+" in texts or table.label(column).lower() == "sign"):
        return ["sell" if text == "-" else text for text in texts]  # Elsewhere a dash is an empty cell.
    return texts


def _read_together(table: Table, said: dict[int, tuple[str, str]]) -> Wording:
    wordings = []
    for at, (field, text) in said.items():
        wording, cell = spoken_wording(field, text), repr(text)
        if wording is None and field == "payoff":
            raise ValueError(f"unknown payoff {cell}. {advice_on(text)}")
        if wording is None or (field in _NEEDED and not _NEEDED[field] & wording.keys() and not is_missing(text)):
            raise ValueError(f"{table.label(at)} {cell} is not {_EXPECTED[field]}. {way_past(table, at)}")
        if "unpriced" in wording:
            advice = "" if field == "payoff" else f". {way_past(table, at)}"
            raise ValueError(f"{table.label(at)} {cell} states {wording['unpriced']}, which is not priced{advice}")
        wordings.append(wording)
    if any("right" in wording for wording in wordings):
        # Beside a call or a put, "Exchange" is where it trades, and "Cash" how it settles.
        wordings = [wording for wording in wordings if wording not in ({"shape": "exchange"}, {"shape": CASH})]
    try:
        return combine(wordings)
    except ValueError as error:
        cells = " and ".join(f"{table.label(at)} {text!r}" for at, (_, text) in said.items() if parse_wording(text))
        raise ValueError(f"{cells} disagree: {error}") from None


def _payoff(whole: Wording, said: dict[int, tuple[str, str]]) -> str:
    if payoff := payoff_of(whole):
        return payoff
    text = " ".join(text for field, text in said.values() if field in ("payoff", "right") and not is_missing(text))
    if not text:
        raise ValueError("the payoff is missing")
    if "right" in whole:
        raise ValueError(f"unknown payoff {text!r}. {advice_on(text)}")
    raise ValueError(f"the payoff {text!r} does not say whether it is a call or a put")


def _asides(table: Table, column: int) -> dict[str, Wording]:
    """The cells of an unused column that are nothing but terms of a trade, such as "Sell" or "KI 60%".

    A cell that says yes stands for the name of its column, such as "Worst-of".
    """
    if _ABOUT_OTHERS.search(" ".join(words(table.label(column)))):
        return {}
    texts = {text for text in set(table.text(column)) if not is_missing(text)}
    only_sides = all(map(is_side, texts))
    found = {}
    for text in texts:
        if _ENDED.fullmatch(text.lower()):
            found[text] = {"ended": text}
        elif text.lower() in _YES:
            found[text] = parse_wording(table.label(column)) or {}
        elif not re.fullmatch(r"[\W\d]+|\w{1,3}\d*", text) or only_sides:  # A short code could mean anything.
            found[text] = parse_wording(re.sub(r"[\d%@.,]+", " ", text).strip()) or {}
    return {text: wording for text, wording in found.items() if wording}


def _unheeded(aside: Wording, whole: Wording, has_side: bool) -> str | None:
    if "unpriced" in aside:
        return f"states {aside['unpriced']}, which is not priced."
    for term in (aside[term] for term in FURTHER_TERMS if term in aside):
        return f"states {term}, in a column that is not read."
    if aside.get("style") not in (None, "European", whole.get("style")):
        return "states exercise before maturity, in a column that is not read."
    if "ended" in aside:
        return "says that the trade is over."
    if aside.get("side") == "short" and not has_side and "side" not in whole:
        return f"may be the trade's side. {settle_with('columns', 'side=NAME')}"
    differing = {value for aspect, value in aside.items() if whole.get(aspect) != value}
    return "describes another payoff." if differing & {"digital", "min", "max", "quanto"} else None
