"""A book and its history, read against a market file."""

from typing import Any

from odhaq_jax.files.books.history import History, read_history
from odhaq_jax.files.books.reader import Book, read_book
from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.files.tables.sheets import Source


def spelling(reading: dict[str, Any]) -> dict[str, Any]:
    """The options for reading a book that hold for a history, or a table of scenarios, too."""
    return {key: reading[key] for key in ("encoding", "decimal", "date_order") if key in reading}


def history_for(market: MarketFile, source: "Source | None", reading: dict[str, Any]) -> History | None:
    return None if source is None else read_history(source, market.assets, **spelling(reading))


def book_on(market: MarketFile, book: Source, history: "Source | None", **reading: Any) -> Book:
    closes = history_for(market, history, reading)
    return read_book(book, market.assets, market.date, currencies=market.money, history=closes, **reading)
