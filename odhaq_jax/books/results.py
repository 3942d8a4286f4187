"""Gather the tasks' outcomes into one table of trades, and sum its columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas

from odhaq_jax.books.currencies import exchange_rates
from odhaq_jax.books.parts import Floats, asset_sets, exposures, split
from odhaq_jax.books.revaluation import WORST_ERROR
from odhaq_jax.books.risk import ASSET_RISKS, POINT_VEGA, TENORS, Key
from odhaq_jax.books.tasks import TaskOutcome
from odhaq_jax.books.valuation import FAILED, STATUSES, Figures, Job
from odhaq_jax.files.books.reader import Book
from odhaq_jax.files.scenarios.shocks import Scenario


class Ledger:
    """A row for each trade. Outcomes may be entered in any order, and give the same table."""

    def __init__(self, book: Book, assets: Sequence[str], job: Job, scenarios: Sequence[Scenario]) -> None:
        size, self._book, self._job, self._scenarios = len(book.ids), book, job, scenarios
        self._checks = ["check_price", "check_error"] if job.check else []
        risks = _risk_keys(book, job)
        self._risks = {key: _column_name(key, assets) for key in risks}
        self._columns: Figures = {name: np.full(size, np.nan) for name in ("price", "error", *self._checks)}
        self._columns |= {key: np.zeros(size) for key in (*risks, WORST_ERROR, *(("pnl", s.name) for s in scenarios))}
        self._columns["method"] = np.full(size, "", object)

        # A trade shows its most serious fault. Among equally serious ones, it shows that of the earliest task.
        self._ranks, self._reasons = np.zeros((size, 2), int), np.full(size, "", object)
        for row, reason in book.problems.items():
            self._ranks[row, 0], self._reasons[row] = STATUSES.index(FAILED), reason

    def enter(self, order: int, outcome: TaskOutcome) -> None:
        """`order` is the place of the outcome's task in the run."""
        for key, values in outcome.figures.items():
            if key == WORST_ERROR:
                self._columns[key][outcome.rows] = np.maximum(self._columns[key][outcome.rows], values)
            elif key in self._columns:  # Cash is an option on the first asset, which the book may not hold.
                self._columns[key][outcome.rows] = values
        for where, status, reason in outcome.faults:
            rows, gravity = outcome.rows[where], STATUSES.index(status)
            old_gravity, old_order = self._ranks[rows].T
            rows = rows[(gravity > old_gravity) | ((gravity == old_gravity) & (order < old_order))]
            self._ranks[rows], self._reasons[rows] = (gravity, order), reason

    def frame(self) -> pandas.DataFrame:
        """Prices and errors are for one unit, in the trade's currency.

        The value and the risks are for the position, and in the reporting currency, so they add up.
        """
        book, statuses = self._book, np.array(STATUSES, object)[self._ranks[:, 0]]
        failed = statuses == FAILED

        def unit(key: Any) -> Floats:
            return np.where(failed, np.nan, self._columns[key])

        currencies, reporting = self._job.currencies, self._job.reporting
        today = exchange_rates(book, currencies, reporting)

        def position(per_unit: Floats, rates: Floats | float = today) -> Floats:
            return per_unit * book.quantities * rates + 0.0  # Adding zero turns a short position's -0.0 into 0.0.

        table = {"id": book.ids, "line": book.lines, "quantity": book.quantities}
        table |= {"price": unit("price"), "error": unit("error"), "value": position(unit("price"))}
        table |= {"method": np.where(failed, "", self._columns["method"]), "status": statuses, "reason": self._reasons}
        if currencies.home:
            table |= {"currency": book.currencies, "local_value": position(unit("price"), 1.0), "exchange_rate": today}
        table |= {name: unit(name) for name in self._checks}
        table |= {name: position(unit(key)) for key, name in self._risks.items()}
        if self._scenarios:
            pnl, most = {}, np.ones(len(today))
            for name, fx in ((each.name, each.fx) for each in self._scenarios):
                gain = exchange_rates(book, currencies.shocked(0.0, fx), reporting) / today if fx else 1.0
                pnl[f"pnl_{name}"], most = position(gain * unit(("pnl", name)) - unit("price")), np.maximum(most, gain)
            table |= {WORST_ERROR: np.abs(position(most * unit(WORST_ERROR) + unit("error")))} | pnl
        return pandas.DataFrame(table)


def _risk_keys(book: Book, job: Job) -> list[Key]:
    if job.risk is None:
        return []
    n_assets = job.model.n_assets
    held = np.hstack([np.zeros((2, 0)), *(exposures(part, n_assets)[1:] for part in split(book, len(book.ids) + 1))])
    return job.risk.for_options(asset_sets(book, n_assets), held[0].astype(int), held[1]).keys


def _column_name(key: Key, assets: Sequence[str]) -> str:
    risk, names = key[0], [assets[asset] for asset in key[1]]
    return "_".join([POINT_VEGA, *names, risk] if risk in TENORS else [risk, *names])


def risk_by_asset(trades: pandas.DataFrame) -> pandas.DataFrame:
    """Sum the delta, gamma and vega of `price_book(..., greeks=True)`, or of some of its rows, for each asset.

    Failed trades have no risk, and add nothing.

    >>> import pandas as pd
    >>> market = oj.MarketFile(["ABC"], oj.Market(100.0), oj.GBM(0.2))
    >>> book = pd.DataFrame({"payoff": ["call", "put"], "strike": 100, "maturity": 1, "quantity": 10})
    >>> oj.risk_by_asset(oj.price_book(book, market, greeks=True)).round(2).loc["ABC"].to_dict()
    {'delta': 0.8, 'gamma': 0.4, 'vega': 793.91}
    """
    if "theta" not in trades:
        raise ValueError("trades has no risk to sum: pass greeks=True to price_book")
    sums = {risk: found for risk in ASSET_RISKS if (found := _column_sums(trades, risk))}
    return pandas.DataFrame(sums).rename_axis("asset")


def vega_by_expiry(trades: pandas.DataFrame) -> pandas.DataFrame:
    """Sum what one point of implied volatility earns, from `price_book(..., greeks=True)` or from some of its rows.

    There is a row for each asset. The columns are the `total`, and its parts at each expiry that the book reaches.

    >>> import pandas as pd
    >>> market = oj.MarketFile(["ABC"], oj.Market(100.0), oj.GBM(0.2))
    >>> book = pd.DataFrame({"payoff": "call", "strike": 100, "maturity": [0.25, 1.0], "quantity": [-10, 10]})
    >>> oj.vega_by_expiry(oj.price_book(book, market, greeks=True)).round(2).loc["ABC"].to_dict()
    {'total': 1.98, '3M': -1.99, '1Y': 3.97}
    """
    if "theta" not in trades:
        raise ValueError("trades has no risk to sum: pass greeks=True to price_book")
    sums = {tuple(name.rsplit("_", 1)): total for name, total in _column_sums(trades, POINT_VEGA).items()}
    assets, reached = list(dict.fromkeys(asset for asset, _ in sums)), {tenor for _, tenor in sums}
    parts = {tenor: [sums.get((asset, tenor), 0.0) for asset in assets] for tenor in TENORS if tenor in reached}
    table = pandas.DataFrame(parts, pandas.Index(assets, name="asset"))
    table.insert(0, "total", table.sum(axis=1))
    return table


def pnl_by_scenario(trades: pandas.DataFrame) -> pandas.DataFrame:
    """Sum the profit and loss of `price_book(..., scenarios=...)`, or of some of its rows, for each scenario.

    The columns are `pnl`, the book's `value` in the scenario, and an `error` that bounds that of any `pnl`. Failed
    trades add nothing.

    >>> import pandas as pd
    >>> market = oj.MarketFile(["ABC"], oj.Market(100.0), oj.GBM(0.2))
    >>> book = pd.DataFrame({"payoff": ["call", "put"], "strike": 100, "maturity": 1, "quantity": [10, -10]})
    >>> trades = oj.price_book(book, market, scenarios={"crash": {"spot": "-20%", "volatility": 0.1}})
    >>> oj.pnl_by_scenario(trades)["pnl"].round(2).to_dict()
    {'crash': -200.0}
    """
    if WORST_ERROR not in trades:
        raise ValueError("trades has no profit and loss to sum: pass scenarios= to price_book")
    pnl = pandas.Series(_column_sums(trades, "pnl"))
    totals = {"pnl": pnl, "value": trades["value"].sum() + pnl, "error": trades[WORST_ERROR].sum()}
    return pandas.DataFrame(totals).rename_axis("scenario")


def value_by_currency(trades: pandas.DataFrame) -> pandas.DataFrame:
    """Sum the values of `price_book`, or of some of its rows, for each currency that trades are paid in.

    The columns are the `local_value` in that currency, its `exchange_rate`, and the `value` in the reporting one.
    Failed trades add nothing.

    >>> import pandas as pd
    >>> euro = {"EUR": oj.Currency("EURUSD", 1.25, rate=0.0)}
    >>> market = oj.MarketFile(["ABC"], oj.Market(100.0), oj.GBM(0.2), currency="USD", currencies=euro)
    >>> book = pd.DataFrame({"payoff": "cash", "strike": 0, "maturity": 1, "quantity": 100, "currency": ["USD", "EUR"]})
    >>> oj.value_by_currency(oj.price_book(book, market))["value"].to_dict()
    {'EUR': 125.0, 'USD': 100.0}
    """
    if "currency" not in trades:
        raise ValueError('trades has no currencies: give the market file a line such as currency = "USD"')
    groups = trades[trades["status"] != FAILED].groupby("currency")
    return groups.agg({"local_value": "sum", "exchange_rate": "first", "value": "sum"})


def total_error(trades: pandas.DataFrame) -> float:
    """A bound on the error of the trades' total value."""
    return float((trades["error"] * trades["quantity"].abs() * trades.get("exchange_rate", 1.0)).sum())


def summaries(trades: pandas.DataFrame) -> dict[str, pandas.DataFrame]:
    """Each table of sums that the trades have columns for, by its name in an output file."""
    tables = {"assets": risk_by_asset(trades)} if "theta" in trades else {}
    if _column_sums(trades, POINT_VEGA):
        tables["expiries"] = vega_by_expiry(trades)
    if "currency" in trades:
        tables["currencies"] = value_by_currency(trades)
    if pairs := _column_sums(trades, "corr"):
        tables["pairs"] = pandas.DataFrame({"corr": pairs}).rename_axis("pair")
    return tables | ({"scenarios": pnl_by_scenario(trades)} if WORST_ERROR in trades else {})


def _column_sums(trades: pandas.DataFrame, prefix: str) -> dict[str, float]:
    """The sum of each column that is named `prefix_NAME`, by its `NAME`."""
    names = [str(column) for column in trades if str(column).startswith(f"{prefix}_")]
    return {name[len(prefix) + 1 :]: total for name, total in trades[names].sum().items()}
