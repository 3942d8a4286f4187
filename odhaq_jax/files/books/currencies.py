"""The currency in which each trade is paid. A trade that states none is paid in that of its assets."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.descriptions import Description
from odhaq_jax.files.books.headings import words
from odhaq_jax.files.books.terms import Terms
from odhaq_jax.files.books.unpriced import CURRENCY, QUANTO, faults_by_cell, says_nothing, way_past
from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import is_missing, name_key
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.table import Table

if TYPE_CHECKING:
    from odhaq_jax.files.markets.currencies import Currencies

_SIGNS = {"€": "EUR", "$": "USD", "US$": "USD", "£": "GBP", "GBp": "GBX", "¥": "JPY"}
_NAMES = {"EURO": "EUR", "EUROS": "EUR", "YEN": "JPY", "STERLING": "GBP"}
_OF_THE_ASSET = re.compile(r"\b(underl\w*|undl?|asset|stock|index|spot|strike|fixing|initial)\b")
_YES = frozenset({"yes", "y", "true", "t", "x", "1", "quanto"})


class PaidIn(NamedTuple):
    """Each row's currency, or "" where the market names none. `problems` go by row."""

    codes: NDArray[np.str_]
    problems: dict[int, str]
    remarks: list[str]


def read_currencies(
    table: Table,
    layout: Layout,
    market: "Currencies | None",
    descriptions: Sequence[Description | str],
    terms: Sequence[Terms | str],
) -> PaidIn:
    stated = {at: _codes(table, at) for at, term in layout.unpriced.items() if term is CURRENCY}
    quantos, faults = _quantos(table, layout, descriptions, stated)
    if market is None or not market.home:
        lack = "states a quanto, but the market file names no currency"
        faults |= {row: f"{source} {lack}" for row, (is_quanto, source) in quantos.items() if is_quanto}
        return PaidIn(np.full(len(table), ""), _mixed(table, stated) | faults, [])

    of_assets = {at for at in stated if _OF_THE_ASSET.search(" ".join(words(table.label(at))))}
    held = [() if isinstance(own, str) else own.assets for own in terms]
    natives = {assets: sorted({market.of_assets[asset] for asset in assets}) for assets in set(held)}
    codes, problems, unsaid = [""] * len(table), dict[int, str](), list[int]()
    for row, assets in enumerate(held):
        if isinstance(terms[row], str):
            continue
        cells = {at: own[row] for at, own in stated.items() if own[row]}
        try:
            codes[row] = _paid_in(table, market, natives[assets], cells, of_assets)
            is_quanto = bool(assets) and natives[assets] != [codes[row]]
            if row in quantos and assets and quantos[row][0] != is_quanto:
                listed = " and ".join(natives[assets])
                raise ValueError(f"{quantos[row][1]} does not fit a trade in {codes[row]} on assets in {listed}")
            unsaid += [row] * (is_quanto and row not in quantos)
        except ValueError as error:
            problems[row] = str(error)

    problems = _settle_legs(table, layout, market, codes) | problems
    problems = _notionals_in_another(table, layout, market, codes) | problems | faults
    remarks = []
    if unsaid:
        where = f"{len(unsaid):,} in all, from line {table.lines[unsaid[0]]}"
        remark = "trades in another currency than their assets are priced as quantos, at a fixed exchange rate of 1"
        remarks.append(f"{remark} ({where}). A column Quanto that says yes confirms it")
    return PaidIn(np.array(codes, str), problems, remarks)


def _code(text: str) -> str:
    key = name_key(text).upper()
    return _SIGNS.get(text) or _NAMES.get(key, key) or text


def _codes(table: Table, column: int) -> list[str]:
    texts = table.text(column)
    codes = {text: "" if is_missing(text) or is_number(text) else _code(text) for text in set(texts)}
    return [codes[text] for text in texts]


def _quantos(
    table: Table, layout: Layout, descriptions: Sequence[Description | str], stated: dict[int, list[str]]
) -> tuple[dict[int, tuple[bool, str]], dict[int, str]]:
    """By row, whether it says that it is a quanto, and where it says so; and the faults of cells that are unclear.

    A column such as "Quanto ccy" holds the currency of the quantos, and is added to those `stated`.
    """
    said, faults = dict[int, tuple[bool, str]](), dict[int, str]()
    for at in (at for at, term in layout.unpriced.items() if term is QUANTO):
        label, texts = table.label(at), table.text(at)
        if {"ccy", "currency"} & set(words(label)):
            stated[at] = _codes(table, at)
            continue
        answers = {text: False for text in set(texts) if says_nothing(text, label, (0,))}
        answers |= {text: True for text in set(texts) if name_key(text) in _YES}
        said |= {row: (answers[text], f"{label} {text!r}") for row, text in enumerate(texts) if text in answers}
        unclear = (row for row, text in enumerate(texts) if text not in answers and not is_missing(text))
        faults |= {row: f"{label} {texts[row]!r} is neither yes nor no. {way_past(table, at)}" for row in unclear}
    for row, trade in enumerate(descriptions):
        if not isinstance(trade, str) and trade.quanto and said.setdefault(row, (True, "the payoff"))[0] is False:
            faults[row] = f"the payoff states a quanto, but {said[row][1]} does not"
    return said, faults


def _paid_in(table: Table, market: "Currencies", natives: list[str], cells: dict[int, str], of_assets: set[int]) -> str:
    """The currency of one row whose assets are in the `natives`. It is "" for cash that states none."""
    paying = {}
    for at, code in cells.items():
        if at in of_assets:
            if any(native not in code for native in natives):  # The cell may list several.
                known = " and ".join(natives)
                raise ValueError(f"{table.label(at)} is {code}, but the market has the assets in {known}")
        elif code not in market.codes:
            raise ValueError(f"{table.label(at)} {code!r} is not in the market file. {suggest(code, market.codes)}")
        else:
            paying[code] = at
    if len(paying) > 1:
        listed = " and ".join(f"{table.label(at)} {code}" for code, at in paying.items())
        raise ValueError(f"{listed} differ, but a trade has one currency. {way_past(table, max(paying.values()))}")
    if not paying and len(natives) > 1:
        raise ValueError(f"the assets are in {' and '.join(natives)}, so the trade needs a column Currency")
    return next(iter(paying or natives), "")


def _settle_legs(table: Table, layout: Layout, market: "Currencies", codes: list[str]) -> dict[int, str]:
    """Give cash that states no currency that of its trade's other rows. Legs that are joined must have one."""
    ids, legs = (table.text(at) if (at := layout.first(field)) is not None else None for field in ("id", "leg"))
    by_id, faults = defaultdict(set), {}
    for name, code in zip(ids or (), codes, strict=False):
        if code and not is_missing(name):
            by_id[name].add(code)
    for row, code in enumerate(codes):
        own = by_id.get(ids[row], set()) if ids else set()
        if len(own) > 1 and legs and not is_missing(legs[row]):
            faults[row] = f"its legs are in {' and '.join(sorted(own))}, but a trade has one currency"
        elif not code and len(choices := own or set(market.codes)) == 1:
            (codes[row],) = choices
        elif not code:
            faults[row] = "the currency is missing, and the market has several"
    return faults


def _notionals_in_another(table: Table, layout: Layout, market: "Currencies", codes: list[str]) -> dict[int, str]:
    """A notional may name a currency in its cell or its heading, as in "Notional (USD)"."""

    def named(text: str) -> set[str]:
        return {code for word in words(text) if (code := _code(word)) in market.codes or word in _SIGNS}

    faults = {}
    for at in layout.of("notional"):
        texts, above = table.text(at), named(table.label(at))
        found = {text: named(text) or above for text in set(texts) if not is_missing(text)}
        for row, text in enumerate(texts):
            if codes[row] and (others := found.get(text, set()) - {codes[row]}):
                fault = f"is in {min(others)}, but the trade is in {codes[row]}. Give the trade's in a column Currency"
                faults[row] = f"{table.label(at)} {text!r} {fault}"
    return faults


def _mixed(table: Table, stated: dict[int, list[str]]) -> dict[int, str]:
    """If the market names no currency, then in a book with several, no row is known to be in the right one."""
    codes = sorted({code for own in stated.values() for code in own if code})
    fault = f"is one of several currencies ({', '.join(codes[:5])}), but the market file names none"
    faults: dict[int, str] = {}
    for column in stated if len(codes) > 1 else ():
        faults = faults_by_cell(table, column, lambda cell: None if is_number(cell) else fault) | faults
    return faults
