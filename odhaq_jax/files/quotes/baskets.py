"""Quotes on options on several assets, written as the trades of a book with a column for the quote."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from odhaq_jax.calibration.quote import Quote
from odhaq_jax.contracts.options import Option
from odhaq_jax.files.books.reader import parse_book, read_book_table
from odhaq_jax.files.tables.cells import name_key
from odhaq_jax.files.tables.sheets import Source

_COLUMNS = {"price": "price", "premium": "price", "mid": "price", "bid": "bid", "ask": "ask", "offer": "ask"}
_COLUMNS |= dict.fromkeys(("volatility", "vol", "iv", "impliedvolatility", "impliedvol"), "volatility")


def read_basket_quotes(
    source: Source, assets: Sequence[str], date: datetime.date | None, **reading: Any
) -> dict[int, Quote]:
    """Each quote, by its line. An unreadable row is an error, because each of these few quotes sets a correlation."""
    table = read_book_table(source, **reading)
    found = [(_COLUMNS[key], at) for at, name in enumerate(table.header) if (key := name_key(name)) in _COLUMNS]
    columns = dict(found)
    if len(columns) < len(found) or not ({"price", "volatility"} & columns.keys() or {"bid", "ask"} <= columns.keys()):
        raise table.error(
            table.header_line, "basket quotes need one column of price or volatility, or a bid and an ask."
        )
    # The reader of books refuses a file with a bid and an ask, so those columns are renamed.
    hidden = ["quote" if at in columns.values() else name for at, name in enumerate(table.header)]
    book = parse_book(replace(table, header=hidden), assets, date, None, ["quote"])
    numbers, quotes = {field: table.numbers(at) for field, at in columns.items()}, {}
    for trade, line in enumerate(book.lines.tolist()):
        row = int(np.searchsorted(table.lines, line))
        try:
            if fault := book.problems.get(trade) or next((p[row] for _, p in numbers.values() if row in p), ""):
                raise ValueError(fault)
            option, given = book.claim(trade), {field: values[row] for field, (values, _) in numbers.items()}
            if not isinstance(option, Option) or len(option.legs(len(assets))[0]) < 2:
                raise ValueError("a basket quote must be on one option on several assets, with no barrier or cap")
            if book.quantities[trade] != 1:
                raise ValueError("a quote is for one option, so leave out its quantity, side and multiplier")
            quotes[line] = Quote(option, **{field: value for field, value in given.items() if not np.isnan(value)})
        except ValueError as error:
            raise table.error(line, str(error)) from None
    return quotes
