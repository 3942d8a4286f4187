"""The spot, the valuation date and the expiry, from wherever a file states them."""

import re
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.cells import Cell, as_text
from odhaq_jax.files.dates import dates_in, likely_orders, parse_date
from odhaq_jax.files.maturities import DAYS_A_YEAR
from odhaq_jax.files.numerals import is_number
from odhaq_jax.files.table import Table

_SPOT = re.compile(
    r"\b(spot|underlying|index level|stock price)\b(?: (?:price|level|value|index|last))*|^(last|close|s0)\b", re.I
)
_DATE = re.compile(r"\bas o[fn]\b|^date\b|\b(valo|valuation|value|quote|pricing|trade|market)[ _]?date\b", re.I)
_EXPIRY = re.compile(r"\b(expiry|expiration|expires|expiring|maturity)\b( date)?", re.I)
_NUMBER_AFTER_NAME = re.compile(r"(?:[\w^&]*[^\W\d][\w^&]*:? )*(\S*\d)(?:,? [^\W\d].*)?")
_NOTE_SHEET_ROWS = 30  # A longer sheet is a table of its own, not a note on this one.


def stated_spot(table: Table, rows: NDArray[np.bool_]) -> float | None:
    """The spot in a column, over the given rows, or in a title."""
    for position in table.positions("spot"):
        spots = table.numbers(position).values[rows]
        if np.any(spots > 0):
            return float(np.median(spots[spots > 0]))  # It drifts while a chain is being downloaded.
    for line, cell in _labelled(table, _SPOT, _number_in):
        if (spot := table.parse_numbers([cell], [line], "the spot").values[0]) > 0:
            return float(spot)
    return None


def titled_date(table: Table) -> np.datetime64 | None:
    return _labelled_date(table, _DATE, "the date")


def titled_expiry(table: Table) -> np.datetime64 | None:
    return _labelled_date(table, _EXPIRY, "the expiry")


def date_in_name(table: Table) -> np.datetime64 | None:
    """The date in the file's name, if there is just one and just one way to read it."""
    texts = dates_in(table.name)
    orders = [table.spelling.date_order] if table.spelling.date_order else likely_orders(texts)
    dates = {parse_date(text, order) for text in texts for order in orders} - {None}
    return np.datetime64(dates.pop()) if len(dates) == 1 else None


def implied_date(expiry: NDArray[np.datetime64], years: NDArray[np.float64]) -> np.datetime64 | None:
    """The day from which every time to expiry was counted, if they agree on one."""
    known = ~np.isnat(expiry) & np.isfinite(years)
    starts = np.unique(expiry[known] - np.rint(years[known] * DAYS_A_YEAR).astype("timedelta64[D]"))
    return starts[0] if len(starts) == 1 else None


def _labelled_date(table: Table, label: re.Pattern[str], what: str) -> np.datetime64 | None:
    for line, cell in _labelled(table, label, _date_in):
        if not np.isnat(date := table.parse_dates([cell], [line], what).values[0]):
            return date
    return None


def _labelled(
    table: Table, label: re.Pattern[str], extract: Callable[[Cell], Cell | None]
) -> Iterator[tuple[int, Cell]]:
    """The values that follow a label in the titles or on a sheet of notes: in its cell, on its right or under it."""
    for sheet in (table.titles, *(sheet for sheet in table.other_sheets if len(sheet.rows) <= _NOTE_SHEET_ROWS)):
        for line, row, below in zip(sheet.lines, sheet.rows, [*sheet.rows[1:], ()], strict=False):
            for position, cell in enumerate(row):
                if isinstance(cell, str) and (match := label.search(cell)):
                    rest = cell[match.end() :].strip(" :=")
                    beside = row[position + 1 : position + 2]
                    # An unquoted "October 1, 2025" falls into two cells.
                    rejoined = [f"{rest}, {as_text(beside[0])}"] if rest and beside else []
                    for candidate in (rest, *rejoined, *beside, *below[position : position + 1]):
                        if isinstance(candidate, str) and ":" in candidate[:12] and not candidate[0].isdigit():
                            continue  # It has a label of its own.
                        if value := extract(candidate):
                            yield line, value
                            break


def _number_in(cell: Cell) -> Cell | None:
    if is_number(cell):
        return cell
    match = _NUMBER_AFTER_NAME.fullmatch(as_text(cell))
    return match[1] if match and is_number(match[1]) and re.search(r"[.,]", match[1]) else None


def _date_in(cell: Cell) -> Cell | None:
    return cell if parse_date(cell) else next(iter(dates_in(as_text(cell))), None)
