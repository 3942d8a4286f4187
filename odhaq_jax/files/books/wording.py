"""A trade in words: "Short European Put", or "Worst-of", "P" and "Sell" in three columns."""

import difflib
import functools
import re
from collections.abc import Iterable

from odhaq_jax.files.books.headings import words
from odhaq_jax.files.books.terms import CASH, PAYOFFS
from odhaq_jax.files.tables.cells import is_missing

Wording = dict[str, str]
"""What some words settle: "right", "shape", "side", "style", "digital", `FURTHER_TERMS` and any "unpriced" term."""

FURTHER_TERMS = ("barrier", "cap", "averaging")

_VOCABULARY = {
    ("right", "call"): "call calls c ce",
    ("right", "put"): "put puts p pe",
    ("shape", "basket"): "basket bskt",
    ("shape", "spread"): "spread",
    ("shape", "exchange"): "exchange margrabe",
    ("shape", "cash"): "cash zcb zerocoupon zerocouponbond",
    ("shape", "min"): "min minimum worst wo leastperforming",
    ("shape", "max"): "max maximum best bo",
    ("digital", "digital"): "digital binary digi cashornothing",
    ("side", "long"): "long buy bought bot purchase purchased b l bto btc kauf achat",
    ("side", "short"): "short sell sold sld sale written write s sto stc verkauf vente",
    ("style", "American"): "american amer",
    ("style", "European"): "european",
    ("style", "Bermudan"): "bermudan bermuda",
    ("averaging", "averaging"): "asian asianout average averageprice averagerate averaging",
    ("unpriced", "averaging of another kind"): "geometric averagestrike asianstrike floatingstrike",
    ("cap", "a cap"): "capped",
    ("barrier", "a barrier"): "barrier knock knockin knockout ki ko eki eko aki ako dip pdi uoc "
    "downandin downandout upandin upandout downin downout upin upout",
    ("unpriced", "a barrier of another kind"): "kiko touch",
    ("unpriced", "a floor"): "floored",
    ("unpriced", "early redemption"): "autocall autocallable callable issuercall issuercallable phoenix",
    ("unpriced", "a buffer"): "buffer buffered airbag twinwin",
    ("unpriced", "a strike or a level that is set later"): "lookback cliquet forwardstart",
    ("quanto", "quanto"): "quanto",
    ("unpriced", "a conversion into another currency"): "compo",
    ("unpriced", "payment in the asset"): "assetornothing",
    ("", ""): "euro eur eu e vanilla plain standard style option options opt otc listed exchangetraded equity "
    "index stock single margin performing performer on of in at the to open close",
}
_MEANINGS = {word: meaning for meaning, listed in _VOCABULARY.items() for word in listed.split()}
_JOINABLE = sorted((word for word in _MEANINGS if len(word) > 2 or word in ("on", "of")), key=len, reverse=True)
_JOINED = re.compile("|".join(_JOINABLE))
_SEVERAL_LEGS = re.compile(r"(call|put)s?spread|straddle|strangle|collar|fly|condor|riskreversal|calendar|vertical")
_TYPING_SLIP = 0.75  # The likeness, from 0 to 1, of a word with a letter or so wrong.


def known_words(text: str) -> list[str] | None:
    """The known words that make up a text, however they are spaced, or None."""
    spaced = words(text)
    for parts in (["".join(spaced)], spaced):
        split = [[part] if part in _MEANINGS else _JOINED.findall(part) for part in parts]
        if spaced and list(map("".join, split)) == parts:
            return [word for part in split for word in part]
    return None


@functools.lru_cache(maxsize=4096)
def parse_wording(text: str) -> Wording | None:
    """None unless every word is known, and together they describe one option."""
    if is_missing(text):
        return {}
    terms = known_words(text)
    # A minus sign may mean a short position, or be a mere dash.
    if terms is None or text.startswith(("-", "\u2212")) or _SEVERAL_LEGS.search("".join(terms)):
        return None
    meanings = [_MEANINGS[term] for term in terms]
    if sum(aspect == "right" for aspect, _ in meanings) > 1:  # Such as a call on a call.
        return None
    try:
        return combine({aspect: value} for aspect, value in meanings if aspect)
    except ValueError:
        return None


def combine(wordings: Iterable[Wording]) -> Wording:
    whole: Wording = {}
    for wording in wordings:
        for aspect, value in wording.items():
            known = whole.setdefault(aspect, value)
            if known == "basket":  # Desks call the assets of any rainbow a basket.
                whole[aspect] = value
            elif value not in (known, "basket") and aspect != "unpriced":
                raise ValueError(f"it is both {known} and {value}")
    return whole


def is_known_wording(text: str) -> bool:
    return parse_wording(text) is not None


def is_side(text: str) -> bool:
    return set(parse_wording(text) or ()) == {"side"}


def payoff_of(wording: Wording) -> str | None:
    """One of `PAYOFFS`, or None if the words leave it open."""
    shape = wording.get("shape", "")
    right = wording.get("right", "call" if shape == "spread" else "")
    name = f"{right} on {shape}" if shape in ("min", "max") else f"{shape} {right}".strip()
    return name if name in PAYOFFS and not (name == CASH and "digital" in wording) else None


def advice_on(text: str) -> str:
    """What to tell the writer of an unknown payoff. A suggestion only corrects spelling, never the trade."""
    if _SEVERAL_LEGS.search("".join(words(text))):
        return "Write each of its legs as a row, with its own strike and quantity."
    mended = " ".join(
        word if known_words(word) else next(iter(difflib.get_close_matches(word, _JOINABLE, 1, _TYPING_SLIP)), word)
        for word in words(text)
    )
    wording = parse_wording(mended)
    if (
        wording
        and wording.keys().isdisjoint(("unpriced", *FURTHER_TERMS))
        and payoff_of(wording)
        and mended.split() != words(text)
    ):
        return f"Did you mean {mended!r}?"
    notes = "notes such as 'worst-of autocall' or 'reverse convertible'"
    return f"The payoffs that are priced are {', '.join(PAYOFFS)}, the options' digitals, and {notes}."
