"""The sheets that a workbook of prices has for its readers, beside the tables that every format has."""

from collections.abc import Mapping

import pandas

from odhaq_jax.books.diary import coming_table
from odhaq_jax.books.results import total_error
from odhaq_jax.books.valuation import OK, STATUSES
from odhaq_jax.files.books.book import Book
from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.files.tables.output import check_rows
from odhaq_jax.installation import VERSION


def with_readers_sheets(
    tables: Mapping[str, pandas.DataFrame], inputs: Mapping[str, str], book: Book, market: MarketFile, currency: str
) -> dict[str, pandas.DataFrame]:
    """`inputs` names the files of the run. The trades stay first, which is where programs look for them."""
    trades = tables["trades"]
    failed = trades.loc[trades["status"] != OK, ["id", "line", "status", "reason"]]
    sheets = {"trades": trades, "summary": _summary(trades, inputs, market, currency), **tables}
    if "events" in sheets:
        sheets["events"] = _with_dates(sheets["events"], "date", "due")
    if len(coming := coming_table(book, market)):
        sheets["observations"] = (
            _with_dates(coming, "date").sort_values("date", kind="stable") if market.date else coming
        )
    for sheet in sheets.values():
        check_rows("xlsx", len(sheet))
    return sheets | {"failed": failed}


def _with_dates(table: pandas.DataFrame, *names: str) -> pandas.DataFrame:
    """A spreadsheet can sort and filter by dates, but not by text that looks like them."""
    return table.assign(**{name: pandas.to_datetime(table[name], format="%Y-%m-%d") for name in names})


def _summary(
    trades: pandas.DataFrame, inputs: Mapping[str, str], market: MarketFile, currency: str
) -> pandas.DataFrame:
    counts = trades["status"].value_counts()
    rows: dict[str, object] = {**inputs, "valuation date": market.date}
    rows |= {"model": type(market.model).__name__, "currency": currency}
    rows |= {"trades": len(trades)} | {status: int(counts[status]) for status in STATUSES if status in counts}
    rows |= {"total value": float(trades["value"].sum()), "its error": total_error(trades)}
    rows |= {f"total {name}": float(trades[name].sum()) for name in ("theta", "rho") if name in trades}
    rows |= {"priced by": f"odhaq-jax {VERSION}"}
    stated = [(item, value) for item, value in rows.items() if value not in (None, "")]
    return pandas.DataFrame(stated, columns=["item", "value"], dtype=object)
