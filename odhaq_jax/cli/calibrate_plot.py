"""Market and model smiles over their residuals, with a panel for each expiry of one asset, or for each of several."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from odhaq_jax.cli.calibrate_report import Report, percent_inside, smiles
from odhaq_jax.files.atomic import replacing

_MOST_PANELS = 24
_MOST_EXPIRIES = 6
_COLUMNS = 4
_COLOURS = {"call": "tab:blue", "put": "tab:orange"}
_VOLATILITIES = "volatility", "bid_volatility", "ask_volatility", "model_volatility"
_Item = TypeVar("_Item")


def draw_smiles(report: Report, path: Path) -> None:
    with replacing(path) as file:
        figure_of(report).savefig(file, format=path.suffix[1:].lower(), dpi=110)


def figure_of(report: Report) -> Figure:
    found, panels = smiles(report), defaultdict(list)
    by_asset = len({asset for asset, _ in found}) > 1
    for (asset, maturity), quotes in found.items():
        panels[asset if by_asset else f"{asset}, {_days(quotes)}", by_asset or maturity].append(quotes)
    shown = list(panels.items()) if by_asset else _spread(list(panels.items()), _MOST_PANELS)
    columns = min(len(shown), max(_COLUMNS, math.isqrt(len(shown))))
    rows, (width, height) = math.ceil(len(shown) / columns), (4.2, 4.4) if by_asset else (3.4, 3.4)
    figure = Figure(figsize=(max(width * columns, 8), height * rows + 1.5), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[2, 1] * rows)

    legend, count = dict[str, Artist](), 0
    for position, ((title, _), group) in enumerate(shown):
        row, column = divmod(position, columns)
        smile = figure.add_subplot(grid[2 * row, column])
        residuals = figure.add_subplot(grid[2 * row + 1, column], sharex=smile)
        inside = percent_inside([quote for quotes in group for quote in quotes])
        smile.set_title(title + (inside and f": {inside} inside"), fontsize="medium", parse_math=False)
        smile.tick_params(labelbottom=False)
        residuals.axhline(0, color="black", linewidth=1)
        if column == 0:
            smile.set_ylabel("Black volatility, %")
            residuals.set_ylabel("less the model's")
        for number, quotes in enumerate(_spread(group, _MOST_EXPIRIES)):
            legend |= _draw(smile, residuals, quotes, f"C{number}" if by_asset else None)
            count += 1
        if by_asset:
            key = "dots: quotes, bars: bid to ask, lines: model"
            smile.legend(fontsize="small", frameon=False, title=key, title_fontsize="small")

    if not by_asset:
        figure.legend(legend.values(), legend.keys(), loc="outside right center", frameon=False)
    figure.suptitle(report["verdict"] + f" {count} of {len(found)} smiles." * (count < len(found)), wrap=True)
    figure.supxlabel("strike")
    return figure


def _draw(smile: Axes, residuals: Axes, quotes: list[Report], colour: str | None) -> dict[str, Artist]:
    """One expiry, and what its marks mean. With no `colour`, calls and puts have their own."""
    strike = np.array([quote["strike"] for quote in quotes])
    market, bid, ask, model = 100 * np.array([[quote[name] for quote in quotes] for name in _VOLATILITIES], float)
    marks = dict[str, Artist]()
    for side, own in _COLOURS.items():
        chosen = np.array([quote["side"] == side for quote in quotes])
        if not chosen.any():
            continue
        for panel, base in ((residuals, model), (smile, 0.0)):
            marks[f"{side}s"] = panel.plot(strike[chosen], (market - base)[chosen], ".", ms=3, color=colour or own)[0]
            if (barred := chosen & np.isfinite(ask - base)).any():
                # A bid at or below the intrinsic value has no volatility, so its bar starts at the quote.
                ends = (np.fmin(bid, market) - base)[barred], (ask - base)[barred]
                marks[f"{side}s, bid to ask"] = panel.vlines(strike[barred], *ends, color=colour or own, alpha=0.4)
    known = np.isfinite(model)
    style: dict[str, Any] = {
        "color": colour or "black",
        "marker": "_" if known.sum() == 1 else "",
        "label": _days(quotes),
    }
    return marks | {"model": smile.plot(strike[known], model[known], linewidth=1, **style)[0]}


def _days(quotes: list[Report]) -> str:
    return f"{365 * quotes[0]['maturity']:.0f} days"


def _spread(items: list[_Item], most: int) -> list[_Item]:
    """At most so many, evenly from the first to the last."""
    return [items[at] for at in np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]
