"""Gather the ladders' results into one table of trades, and sum its risk by asset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas
from numpy.typing import NDArray

from odhaq_jax.books.ladders import Holders, Ladder
from odhaq_jax.books.valuation import FAILED, Columns, Job
from odhaq_jax.files.books.reader import Book

ASSET_RISKS = ("delta", "gamma", "vega")


class Ledger:
    """A row for each trade, which may be filled in any order."""

    def __init__(self, book: Book, assets: Sequence[str], job: Job) -> None:
        size = len(book.ids)
        used = sorted({asset for terms in set(book.terms) if terms for asset in terms.assets})
        self._book, self._names = book, [assets[asset] for asset in used]
        self._slots = {asset: slot for slot, asset in enumerate(used)}

        numbers = ["price", "error"]
        numbers += ["check_price", "check_error"] if job.check else []
        numbers += ["theta", "rho"] if job.greeks else []
        self._columns: dict[str, NDArray[Any]] = {name: np.full(size, np.nan) for name in numbers}
        self._columns |= {name: np.full(size, "", dtype=object) for name in ("method", "status", "reason")}
        self._risks = {name: np.zeros((size, len(used))) for name in job.asset_risks}
        for row, reason in book.problems.items():
            self._columns["status"][row], self._columns["reason"][row] = FAILED, reason

    def enter(self, ladder: Ladder, holders: Holders, results: Columns) -> None:
        slots = np.array([self._slots[asset] for asset in ladder.terms.assets])
        for name, values in results.items():
            if name in self._risks:
                self._risks[name][np.ix_(holders.rows, slots)] = values[holders.rungs]
            else:
                self._columns[name][holders.rows] = values[holders.rungs]

    def frame(self) -> pandas.DataFrame:
        """Prices and errors are for one unit. The value and the risks are for the position, so they add up."""
        book, found = self._book, self._columns
        held = np.where(found["status"] == FAILED, np.nan, book.quantities)

        def position(per_unit: NDArray[np.float64]) -> NDArray[np.float64]:
            return per_unit * held + 0.0  # Adding zero turns a short position's -0.0 into 0.0.

        table = {"id": book.ids, "line": book.lines, "quantity": book.quantities}
        table |= {"price": found["price"], "error": found["error"], "value": position(found["price"])}
        table |= {name: found[name] for name in ("method", "status", "reason")}
        table |= {name: found[name] for name in ("check_price", "check_error") if name in found}
        table |= {name: position(found[name]) for name in ("theta", "rho") if name in found}
        for risk, values in self._risks.items():
            table |= {f"{risk}_{name}": position(values[:, slot]) for slot, name in enumerate(self._names)}
        return pandas.DataFrame(table)


def risk_by_asset(trades: pandas.DataFrame) -> pandas.DataFrame:
    """Sum the risk of `price_book(..., greeks=True)`, or of some of its rows, with a row for each asset.

    Failed trades have no risk, and add nothing.
    """
    if "theta" not in trades:
        raise ValueError("trades has no risk to sum: pass greeks=True to price_book")
    sums: dict[str, dict[str, float]] = {}
    for column in trades:
        risk, _, asset = str(column).partition("_")
        if risk in ASSET_RISKS and asset:
            sums.setdefault(risk, {})[asset] = trades[column].sum()
    return pandas.DataFrame(sums).rename_axis("asset")
