"""A fit as plain data, which `--json` prints and the plot draws, and as tables for people."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np
from rich.cells import cell_len

from odhaq_jax.calibration.entries import parameters
from odhaq_jax.calibration.fit import Calibration
from odhaq_jax.contracts.options import CALL
from odhaq_jax.files.quotes.reader import QuoteFile
from odhaq_jax.models.factor import FactorModel

Report = dict[str, Any]

_MOST_LINES = 20


def describe(fit: Calibration, quotes: QuoteFile, from_market_file: bool) -> Report:
    """Nothing but what JSON can hold: a figure that is not finite is None."""
    rows, correlations = [], []
    for leaf, errors in zip(parameters(fit.model), parameters(fit.standard_errors), strict=True):
        for name, index, _ in leaf.entries():
            if is_pair := bool(leaf.kind) and index[0] != index[1]:
                correlations.append(leaf.value[index])
            status = "fixed" if errors.value[index] == 0 else "not identified" if name in fit.unidentified else "fitted"
            figures = {"value": _plain(leaf.value[index]), "standard_error": _plain(errors.value[index])}
            rows.append({"name": name, **figures, "status": "kept" if is_pair else status})

    notes = list(quotes.notes)
    if correlations and (from_market_file or any(correlations)):
        notes.append("Correlation is kept as it was given: options on one asset say nothing about it.")
    elif correlations:
        notes.append(
            "Correlation is left at 0: options on one asset say nothing about it. Before pricing baskets, "
            "put it in the market file or pass --set corr=VALUE."
        )
    if isinstance(fit.model, FactorModel):
        notes.append("The common factors and their loadings are kept: options on one asset hardly tell them apart.")
    entries = [_quote(fit, quotes, at) for at in range(len(quotes))]
    quoted = {entry["asset"] for entry in entries}
    if idle := [name for name in quotes.assets if name not in quoted]:
        notes.append(
            f"There are no quotes on {', '.join(idle)}, though any parameters that assets share have been fitted."
        )
    return {
        "model": type(fit.model).__name__,
        "converged": fit.converged,
        "verdict": fit.verdict,
        "explained": _plain(fit.explained),
        "rmse": fit.rmse,
        "volatility_rmse": _root_mean_square(fit.volatility_residuals),
        "steps": fit.steps,
        "date": quotes.date and quotes.date.isoformat(),
        "assets": list(quotes.assets),
        "spot": quotes.market.spot.tolist(),
        "parameters": rows,
        "notes": notes,
        "dropped": [dropped._asdict() for dropped in quotes.dropped],
        "stale": list(quotes.stale),
        "quotes": entries,
    }


def _quote(fit: Calibration, quotes: QuoteFile, at: int) -> Report:
    quote = quotes[at]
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
    labels = {"line": quotes.lines[at], "asset": quotes.assets[quote.option.asset], "side": side}
    return labels | {name: _plain(figure) for name, figure in figures.items()}


def smiles(report: Report) -> dict[tuple[str, float], list[Report]]:
    """The quotes of each asset and maturity, by strike."""
    groups = defaultdict(list)
    for quote in sorted(
        report["quotes"], key=lambda q: (report["assets"].index(q["asset"]), q["maturity"], q["strike"])
    ):
        groups[quote["asset"], quote["maturity"]].append(quote)
    return groups


def print_report(report: Report, screen: TextIO) -> None:
    rows = [("asset", "days", "quotes", "price RMSE", "largest error", "volatility RMSE")]
    for (asset, maturity), quotes in smiles(report).items():
        errors = np.array([quote["model_price"] - quote["price"] for quote in quotes])
        model, market = np.array([(quote["model_volatility"], quote["volatility"]) for quote in quotes], float).T
        in_volatility = _root_mean_square(model - market)
        figures = f"{_root_mean_square(errors):#.4g}", f"{errors[np.abs(errors).argmax()]:+#.4g}"
        days, count = f"{365 * maturity:.0f}", str(len(quotes))
        rows.append((asset, days, count, *figures, "" if in_volatility is None else f"{in_volatility:.2%}"))
    _print_table(rows, screen)

    shown = [row for row in report["parameters"] if row["status"] != "kept"]
    cells = [(row["name"], f"{row['value']:#.6g}", _error(row)) for row in shown]
    _print_table([("parameter", "value", "standard error"), *cells], screen)

    lines = defaultdict(list)
    for dropped in report["dropped"]:
        lines[dropped["reason"]].append(str(dropped["line"]))
    for reason, numbers in lines.items():
        more = f" and {len(numbers) - _MOST_LINES:,} more, which --json lists" * (len(numbers) > _MOST_LINES)
        where = f"line{'s' * (len(numbers) > 1)} {', '.join(numbers[:_MOST_LINES])}{more}"
        print(f"Dropped {len(numbers):,} ({reason}): {where}.", file=screen)
    for line in (*report["notes"], report["verdict"]):
        print(_printable(line), file=screen)


def _error(row: Report) -> str:
    error = "" if row["standard_error"] is None else f"{row['standard_error']:.2g}"
    return {"fitted": error, "fixed": "fixed"}.get(row["status"], f"not identified {error and f'({error})'}".strip())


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
