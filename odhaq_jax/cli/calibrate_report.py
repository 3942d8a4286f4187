"""A fit as plain data, which `--json` prints and the plot draws, and as tables for people."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np
from rich.cells import cell_len

from odhaq_jax.calibration.entries import parameters
from odhaq_jax.calibration.quote import Quote
from odhaq_jax.calibration.result import Calibration
from odhaq_jax.calibration.targets import gather
from odhaq_jax.calibration.verdict import inside_spread, share_inside
from odhaq_jax.cli.calibrate_correlation import Evidence
from odhaq_jax.cli.calibrate_names import with_asset_names
from odhaq_jax.cli.calibrate_surface import given_up_notes
from odhaq_jax.contracts.options import CALL
from odhaq_jax.files.quotes.reader import QuoteFile
from odhaq_jax.market import Market
from odhaq_jax.models.copula import Copula
from odhaq_jax.models.factor import FactorModel

Report = dict[str, Any]

_MOST_LINES = 20
_MOST_CORRELATED = 6  # assets, past which the tables leave out the correlations that were not fitted


def describe(fit: Calibration, quotes: QuoteFile, evidence: Evidence, from_market_file: bool) -> Report:
    """Nothing but what JSON can hold: a figure that is not finite is None."""
    pairs = {
        name: index
        for leaf in parameters(fit.model)
        for name, index, _ in leaf.entries()
        if leaf.kind and index[0] != index[1]
    }
    rows = []
    for name, value, error, status in zip(*fit._rows().values(), strict=True):
        figures = {"value": _plain(value), "standard_error": _plain(error)}
        is_kept = name in pairs and (not evidence.baskets or not _is_quoted(pairs[name], evidence, len(quotes.assets)))
        label = with_asset_names(name, quotes.assets)
        if isinstance(fit.model, Copula) and name in pairs:
            label = f"corr({', '.join(quotes.assets[at] for at in pairs[name])})"
        rows.append({"name": name, "label": label, **figures, "status": "kept" if is_kept else status})

    notes, correlations = [*quotes.notes, *evidence.notes], [row["value"] for row in rows if row["status"] == "kept"]
    if correlations and evidence.baskets:
        notes.append("The correlation of a pair that no basket holds is kept as it was.")
    elif correlations and evidence.corr is None and (from_market_file or any(correlations)):
        notes.append("Correlation is kept as it was given: options on one asset say nothing about it.")
    elif correlations and evidence.corr is None:
        notes.append(
            "Correlation is left at 0: options on one asset say nothing about it. Before pricing baskets, "
            "pass --closes FILE, --baskets FILE or --set corr=VALUE, or put it in the market file."
        )
    if isinstance(fit.model, FactorModel):
        notes.append("The common factors and their loadings are kept: options on one asset hardly tell them apart.")
    entries = [_quote(fit, at, quotes[at], line, quotes.assets) for at, line in enumerate(quotes.lines)]
    numbered = enumerate(evidence.baskets.items(), len(quotes))
    baskets = [_quote(fit, at, quote, line, quotes.assets) for at, (line, quote) in numbered]
    _add_spreads([*entries, *baskets], [*quotes, *evidence.baskets.values()], quotes.market, fit)
    notes += given_up_notes(given_up := [entries[at] for at in fit.given_up])
    quoted = {entry["asset"] for entry in entries}
    if idle := [name for name in quotes.assets if name not in quoted]:
        shared = "" if isinstance(fit.model, Copula) else ", though any parameters that assets share have been fitted"
        notes.append(f"There are no quotes on {', '.join(idle)}{shared}.")
    return {
        "model": type(fit.model).__name__,
        "converged": fit.converged,
        "verdict": with_asset_names(fit.verdict, quotes.assets),
        "explained": _plain(fit.explained),
        "inside": _plain(fit.inside),
        "at_bounds": list(fit.at_bounds),
        "rmse": fit.rmse,
        "volatility_rmse": _root_mean_square(fit.volatility_residuals),
        "steps": fit.steps,
        "date": quotes.date and quotes.date.isoformat(),
        "assets": list(quotes.assets),
        "spot": quotes.market.spot.tolist(),
        "parameters": rows,
        "notes": notes,
        "dropped": [
            each._asdict() | {"file": file} for each, file in zip(quotes.dropped, quotes.dropped_from, strict=True)
        ],
        "stale": list(quotes.stale),
        "given_up": given_up,
        "quotes": entries,
        "baskets": baskets,
    }


def _is_quoted(pair: tuple[int, ...], evidence: Evidence, n_assets: int) -> bool:
    return any(set(pair) <= set(quote.option.legs(n_assets)[0]) for quote in evidence.baskets.values())


def _quote(fit: Calibration, at: int, quote: Quote, line: int, assets: Sequence[str]) -> Report:
    figures = {
        "maturity": quote.option.maturity,
        "strike": quote.option.strike,
        "bid": quote.bid,
        "ask": quote.ask,
        "price": fit.prices[at] - fit.residuals[at] if quote.price is None else quote.price,
        "model_price": fit.prices[at],
        "volatility": fit.quoted_volatilities[at],
        "model_volatility": fit.quoted_volatilities[at] + fit.volatility_residuals[at],
    }
    side = "call" if quote.option.side == CALL else "put"
    labels = {"line": line, "asset": ";".join(assets[k] for k in quote.option.legs(len(assets))[0]), "side": side}
    return labels | {name: _plain(figure) for name, figure in figures.items()}


def _add_spreads(entries: list[Report], quotes: list[Quote], market: Market, fit: Calibration) -> None:
    """Give each entry the volatilities of its bid and its ask, and whether the model's price is between them."""
    targets = gather(quotes, market)
    columns = targets.implied(targets.bid), targets.implied(targets.ask), inside_spread(targets, fit.prices)
    for entry, bid, ask, inside in zip(entries, *columns, strict=True):
        entry["bid_volatility"], entry["ask_volatility"] = _plain(bid), _plain(ask)
        entry["inside"] = None if np.isnan(inside) else bool(inside)


def percent_inside(quotes: list[Report]) -> str:
    """The share of these quotes that the model prices between bid and ask, or nothing if they have none."""
    share = share_inside(np.array([quote["inside"] for quote in quotes], float))
    return "" if np.isnan(share) else f"{share:.0%}"


def smiles(report: Report) -> dict[tuple[str, float], list[Report]]:
    """The quotes of each asset and maturity, by strike."""
    groups = defaultdict(list)
    for quote in sorted(
        report["quotes"], key=lambda q: (report["assets"].index(q["asset"]), q["maturity"], q["strike"])
    ):
        groups[quote["asset"], quote["maturity"]].append(quote)
    return groups


def print_report(report: Report, screen: TextIO, several_files: bool) -> None:
    rows = [("asset", "days", "quotes", "price RMSE", "largest error", "volatility RMSE", "inside bid and ask")]
    for (asset, maturity), quotes in smiles(report).items():
        errors = np.array([quote["model_price"] - quote["price"] for quote in quotes])
        model, market = np.array([(quote["model_volatility"], quote["volatility"]) for quote in quotes], float).T
        in_volatility = _root_mean_square(model - market)
        figures = f"{_root_mean_square(errors):#.4g}", f"{errors[np.abs(errors).argmax()]:+#.4g}"
        days, count = f"{365 * maturity:.0f}", str(len(quotes))
        shares = "" if in_volatility is None else f"{in_volatility:.2%}", percent_inside(quotes)
        rows.append((asset, days, count, *figures, *shares))
    _print_table([row[:-1] for row in rows] if report["inside"] is None else rows, screen)

    if report["baskets"]:
        cells = [
            (each["asset"], str(each["line"]), f"{each['price']:#.6g}", f"{each['model_price']:#.6g}")
            for each in report["baskets"]
        ]
        _print_table([("basket", "line", "price", "model price"), *cells], screen)

    is_short = report["model"] == "Copula" and len(report["assets"]) <= _MOST_CORRELATED
    shown = [row for row in report["parameters"] if row["status"] != "kept" or is_short]
    parameter_cells = [(row["label"], f"{row['value']:#.6g}", _error(row)) for row in shown]
    _print_table([("parameter", "value", "standard error"), *parameter_cells], screen)

    lines = defaultdict(list)
    for dropped in report["dropped"]:
        lines[dropped["reason"], f" of {dropped['file']}" * several_files].append(str(dropped["line"]))
    for (reason, file), numbers in lines.items():
        more = f" and {len(numbers) - _MOST_LINES:,} more, which --json lists" * (len(numbers) > _MOST_LINES)
        where = f"line{'s' * (len(numbers) > 1)} {', '.join(numbers[:_MOST_LINES])}{more}"
        print(_printable(f"Dropped {len(numbers):,}{file} ({reason}): {where}."), file=screen)
    for line in (*report["notes"], report["verdict"]):
        print(_printable(line), file=screen)


def _error(row: Report) -> str:
    error = "" if row["standard_error"] is None else f"{row['standard_error']:.2g}"
    return {"fitted": error, "fixed": "fixed", "kept": "", "on a bound": "on a bound"}.get(
        row["status"], f"not identified {error and f'({error})'}".strip()
    )


def _print_table(rows: Sequence[Sequence[str]], screen: TextIO) -> None:
    """The first column is text, and the others are figures."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for label, *figures in rows:
        cells = [label + " " * (widths[0] - cell_len(label)), *map(str.rjust, figures, widths[1:])]
        print(_printable("  ".join(cells).rstrip()), file=screen)
    print(file=screen)


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


def _plain(figure: Any) -> float | None:
    return float(figure) if figure is not None and math.isfinite(figure) else None


def _root_mean_square(errors: Any) -> float | None:
    known = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(known**2))) if known.size else None
