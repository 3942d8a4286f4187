"""The parts of a column's name: `Underlying 2` has a number, and `Qty (000s)` or `Strike pct` has a unit."""

import re
import unicodedata
from typing import NamedTuple

PERCENT_WORDS = frozenset({"%", "pct", "pc", "perc", "percent", "percentage", "moneyness", "relative", "rel"})
CURRENCY_WORDS = frozenset(
    re.findall(
        r"\S+",
        "$ € £ ¥ us usd eur gbp gbx chf jpy inr cad aud nzd hkd sgd cny krw sek nok dkk pln czk zar brl mxn "
        "dollar dollars euro euros pounds yen ccy currency",
    )
)
SCALE_WORDS = {
    **dict.fromkeys(("100", "00"), 1e2),
    **dict.fromkeys(("k", "000", "1000", "thousand", "thousands", "ths", "tsd"), 1e3),
    **dict.fromkeys(("mm", "mn", "mln", "mio", "mil", "million", "millions", "000000", "1000000"), 1e6),
    **dict.fromkeys(("bn", "billion", "billions"), 1e9),
}
TIME_WORDS = {
    **dict.fromkeys(("d", "day", "days", "dte"), "days"),
    **dict.fromkeys(("w", "wk", "wks", "week", "weeks"), "weeks"),
    **dict.fromkeys(("m", "mo", "mos", "mon", "mth", "mths", "mnth", "mnths", "month", "months"), "months"),
    **dict.fromkeys(("y", "yr", "yrs", "year", "years"), "years"),
}
_FILLERS = frozenset({"in", "x", "s", "of", "as", "the"})
_UNIT_WORDS = PERCENT_WORDS | CURRENCY_WORDS | _FILLERS | {*SCALE_WORDS, *TIME_WORDS}
_BRACKETED = re.compile(r"[(\[]([^(\[]*)[)\]]")
_ORDINALS = {"first": 1, "second": 2, "third": 3, "fourth": 4, "fifth": 5}


class Heading(NamedTuple):
    """`name` is in lower case, with single spaces, and without the `number` and the words of the `unit`."""

    name: str
    number: int | None
    unit: frozenset[str]


def words(text: str) -> list[str]:
    """In lower case and without accents. `KnockIn`, `knock_in` and `Knock-in` have the same words."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", plain)
    return re.findall(r"[^\W\d_]+|\d+|[%$€£¥]", re.sub(r"(?<=\d)[,.' ](?=000)", "", spaced).casefold())


def in_percent(label: str) -> bool:
    return not PERCENT_WORDS.isdisjoint(words(label))


def parse_heading(label: str) -> Heading:
    name = words(_BRACKETED.sub(" ", label))
    unit = words(" ".join(_BRACKETED.findall(label)))
    if len(unit) == 1 and _is_count(unit[0]):
        name, unit = name + unit, []
    number = None
    while len(name) > 1:
        if name[-1] in _UNIT_WORDS:
            unit.append(name.pop())
        elif number is None and _is_count(name[-1]):
            number = int(name.pop())
        elif number is None and name[0] in _ORDINALS:
            number = _ORDINALS[name.pop(0)]
        else:
            break
    return Heading(" ".join(name), number, frozenset(unit) - _FILLERS)


def _is_count(word: str) -> bool:
    return bool(re.fullmatch(r"0?[1-9]\d?", word))
