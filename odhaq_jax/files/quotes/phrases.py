"""Columns whose names are not in the table of synonyms, but are phrases that say what they hold."""

import dataclasses
import re
from collections.abc import Callable

from odhaq_jax.files.quotes.context import has_titled_date
from odhaq_jax.files.quotes.moments import first_cells, holds_dates, holds_moments
from odhaq_jax.files.quotes.symbols import symbol_columns
from odhaq_jax.files.tables.cells import name_key
from odhaq_jax.files.tables.maturities import tenor_years
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.reader import bare_key
from odhaq_jax.files.tables.table import Table

# These match a name without its case, spaces and punctuation.
_UNDERLYING = "underlying|underlier|underly|undrlyg|under|undl|und|ul|spot|stock|stk|share|equity|index|basiswert"
_LEVEL = "price|pric|prc|px|last|close|closing|value|level|mid|mark|quote|ltp|spot|kurs"
_FILLER = "of|the|asset|security|current|active|latest|market|ref|reference|trade|traded|eod|usd|eur|1545"
_EXPIRY = "expiration|expiry|expires|expire|expir|exp|maturity|mat"
_UNITS = "days|weeks|months|years|yrs"
_TO_EXPIRY = f"(to|till|til|until|before|2)({_EXPIRY}|go)(date)?"
_LEFT = "left|remaining|remain|residual|rem"
_COUNT = "calendar|cal|number|num|no|n|of|in"
_DEALING = "trade|trading|trad|business|biz|market|snapshot|snap|observation|obs|report|price|quote|eod|cob"


def _phrase(needed: list[str], optional: str) -> str:
    """A pattern for words in any order: one from each of the `needed` sets, and any of the `optional` ones."""
    word = "|".join([*needed, optional])
    return "".join(f"(?=({word})*({words})({word})*$)" for words in needed) + ".*"


def _holds_numbers(table: Table, position: int) -> bool:
    cells = first_cells(table, position)
    return 2 * sum(is_number(cell) or tenor_years(cell) is not None for cell in cells) > len(cells)


def _holds_days_of_quotes(table: Table, position: int) -> bool:
    """If a title gives the day of the quotes, a trade date is more likely that of each contract's last trade."""
    return holds_dates(table, position) and not has_titled_date(table)


_PHRASES: dict[str, tuple[list[str], Callable[[Table, int], bool]]] = {
    "spot": ([_phrase([_UNDERLYING, _LEVEL], _FILLER), "s|underlier|basiswert"], _holds_numbers),
    "bid_of_underlying": ([_phrase([_UNDERLYING, "bid"], f"price|px|{_FILLER}")], _holds_numbers),
    "ask_of_underlying": ([_phrase([_UNDERLYING, "ask|offer"], f"price|px|{_FILLER}")], _holds_numbers),
    "time": (
        [
            _phrase([f"{_UNITS}|day|time|life|term", f"{_LEFT}|{_TO_EXPIRY}"], f"{_EXPIRY}|{_COUNT}"),
            _phrase([_UNITS], f"{_EXPIRY}|{_COUNT}|life|dte|dtm"),
            "dtx|yte|restlaufzeit(tage)?",
        ],
        _holds_numbers,
    ),
    "expiry": ([_phrase([_EXPIRY], "date|time|stamp|ts|dt|unix|epoch|utc|ms|at")], holds_dates),
    "date": ([_phrase([_DEALING, "date|day|dt"], "of|time|utc"), "handelstag"], _holds_days_of_quotes),
}
_LONGEST_NAME = 40  # A longer name is a sentence, and would be slow to match.


def with_phrases_as_fields(table: Table) -> Table:
    """The table with a column for each field that it lacks, where a name and the cells under it both fit."""
    fields = list(table.fields)
    # "Time" heads the time of a quote as often as a time to expiry.
    for position in table.positions("time"):
        if name_key(table.header[position]) == "time" and _is_time_of_quote(table, position):
            fields[position] = None
    names = [bare_key(name) or name_key(name) for name in table.header]
    for field, (patterns, fits) in _PHRASES.items():
        for position, name in enumerate(names):
            if field in fields or fields[position] is not None or len(name) > _LONGEST_NAME:
                continue
            if any(re.fullmatch(pattern, name) for pattern in patterns) and fits(table, position):
                fields[position] = field
    return dataclasses.replace(table, fields=fields)


def _is_time_of_quote(table: Table, position: int) -> bool:
    """Dates under that name are the expiries, unless another column gives those."""
    if holds_dates(table, position):
        return "expiry" in table or bool(symbol_columns(table))
    return holds_moments(table, position)
