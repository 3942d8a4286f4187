"""The sheets that a workbook of prices has for its readers, beside the tables that every format has."""

from collections.abc import Mapping

import pandas

from odhaq_jax.books.results import total_error
from odhaq_jax.books.valuation import OK, STATUSES
from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.installation import VERSION


def with_readers_sheets(
    tables: Mapping[str, pandas.DataFrame], inputs: Mapping[str, str], market: MarketFile, currency: str
) -> dict[str, pandas.DataFrame]:
    """`inputs` names the files of the run. The trades stay first, which is where programs look for them."""
    trades = tables["trades"]
    failed = trades.loc[trades["status"] != OK, ["id", "line", "status", "reason"]]
    return {"trades": trades, "summary": _summary(trades, inputs, market, currency), **tables, "failed": failed}


def _summary(
    trades: pandas.DataFrame, inputs: Mapping[str, str], market: MarketFile, currency: str
) -> pandas.DataFrame:
    counts = trades["status"].value_counts()
    rows = {**inputs, "valuation date": market.date, "model": type(market.model).__name__, "currency": currency}
    rows |= {"trades": len(trades)} | {status: int(counts[status]) for status in STATUSES if status in counts}
    rows |= {"total value": float(trades["value"].sum()), "its error": total_error(trades)}
    rows |= {f"total {name}": float(trades[name].sum()) for name in ("theta", "rho") if name in trades}
    rows |= {"priced by": f"odhaq-jax {VERSION}"}
    stated = [(item, value) for item, value in rows.items() if value not in (None, "")]
    return pandas.DataFrame(stated, columns=["item", "value"], dtype=object)
