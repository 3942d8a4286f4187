"""Columns whose names are not in the table of synonyms, but are phrases that say what they hold."""

import dataclasses
import re
from collections.abc import Callable, Collection

import numpy as np

from odhaq_jax.files.quotes.context import has_titled_date
from odhaq_jax.files.quotes.moments import first_cells, holds_dates, holds_moments
from odhaq_jax.files.quotes.symbols import symbol_columns
from odhaq_jax.files.tables.cells import name_key
from odhaq_jax.files.tables.maturities import tenor_years
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.reader import bare_key
from odhaq_jax.files.tables.table import Table

# These match a name without its case, spaces and punctuation.
_UNDERLYING = (
    "underlying|underlier|underly|undrlyg|under|undl|und|ul|spot|stock|stk|share|equity|index|asset|base|cash|"
    "reference|ref|basiswert"
)
_LEVEL = "price|pric|prc|px|last|close|closing|settlement|settle|value|level|mid|mark|quote|ltp|spot|kurs"
_FILLER = "of|the|security|current|active|latest|market|adjusted|unadjusted|adj|opt|trade|traded|eod|usd|eur|1545"
_EXPIRY = "expiration|expiry|expires|expire|expir|exp|maturity|mat"
_UNITS = "days|weeks|months|years|yrs"
_TO_EXPIRY = f"(to|till|til|until|before|2)({_EXPIRY}|go)(date)?"
_LEFT = "left|remaining|remain|residual|rem"
_COUNT = "calendar|cal|number|num|no|n|of|in"
_DEALING = (
    "trade|trading|trad|business|biz|market|snapshot|snap|observation|obs|report|price|quote|eod|cob|asof|valuation"
)

_SPOT_TICK = 0.002  # From one row of a download to the next, a spot moves by less than this share.


def _phrase(needed: list[str], optional: str) -> str:
    """A pattern for words in any order: one from each of the `needed` sets, and any of the `optional` ones."""
    word = "|".join([*needed, optional])
    return "".join(f"(?=({word})*({words})({word})*$)" for words in needed) + ".*"


def _holds_numbers(table: Table, position: int) -> bool:
    cells = first_cells(table, position)
    return 2 * sum(is_number(cell) or tenor_years(cell) is not None for cell in cells) > len(cells)


def _holds_levels(table: Table, position: int) -> bool:
    """An underlying's price repeats down its column, or barely moves. A "Base Price" may be each option's own."""
    prices = table.numbers(position).values
    prices = prices[prices > 0]
    if len(prices) < 2:
        return len(prices) == 1
    return 2 * len(set(prices)) <= len(prices) or np.median(np.abs(np.diff(np.log(prices)))) < _SPOT_TICK


def _holds_days_of_quotes(table: Table, position: int) -> bool:
    """If a title gives the day of the quotes, a trade date is more likely that of each contract's last trade."""
    return holds_dates(table, position) and not has_titled_date(table)


_PHRASES: dict[str, tuple[list[str], Callable[[Table, int], bool]]] = {
    "spot": ([_phrase([_UNDERLYING, _LEVEL], _FILLER), "s|underlier|basiswert"], _holds_levels),
    "bid_of_underlying": ([_phrase([_UNDERLYING, "bid"], f"price|px|{_FILLER}")], _holds_levels),
    "ask_of_underlying": ([_phrase([_UNDERLYING, "ask|offer"], f"price|px|{_FILLER}")], _holds_levels),
    "time": (
        [
            _phrase([f"{_UNITS}|day|time|life|term", f"{_LEFT}|{_TO_EXPIRY}"], f"{_EXPIRY}|{_COUNT}"),
            _phrase([_UNITS], f"{_EXPIRY}|{_LEFT}|{_COUNT}|life|dte|dtm"),
            "dtx|yte|restlaufzeit(tage)?",
        ],
        _holds_numbers,
    ),
    "expiry": ([_phrase([_EXPIRY], "date|time|stamp|ts|dt|unix|epoch|utc|ms|at")], holds_dates),
    "date": ([_phrase([_DEALING, "date|day|dt"], "of|time|utc"), "handelstag"], _holds_days_of_quotes),
}
_LONGEST_NAME = 40  # A longer name is a sentence, and would be slow to match.


def with_phrases_as_fields(table: Table, named: Collection[str]) -> Table:
    """The table with a column for each field that it lacks, where a name and the cells under it both fit.

    `named` has the fields whose columns the user chose.
    """
    fields = list(table.fields)
    for position, field in enumerate(table.fields):
        if field not in named:
            # "Time" heads the time of a quote as often as a time to expiry.
            if name_key(table.header[position]) == "time" and _is_time_of_quote(table, position):
                fields[position] = None
            elif table.header[position] == "Price~":  # Barchart marks the underlying's price with the tilde.
                fields[position] = "spot"
    for field, (patterns, fits) in _PHRASES.items():
        for position, name in enumerate(table.header):
            if field in fields or fields[position] is not None:
                continue
            keys = [key for key in {name_key(name), bare_key(name)} if len(key) <= _LONGEST_NAME]
            if any(re.fullmatch(pattern, key) for pattern in patterns for key in keys) and fits(table, position):
                fields[position] = field
    return dataclasses.replace(table, fields=fields)


def _is_time_of_quote(table: Table, position: int) -> bool:
    """Dates under that name are the expiries, unless another column gives those."""
    if holds_dates(table, position):
        return "expiry" in table or bool(symbol_columns(table))
    return holds_moments(table, position)
