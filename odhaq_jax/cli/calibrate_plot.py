"""Market and model smiles, with a panel for each expiry of one asset, or for each of several assets."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from odhaq_jax.cli.calibrate_report import Report, smiles
from odhaq_jax.files.atomic import replacing

_MOST_PANELS = 24
_MOST_EXPIRIES = 6
_COLUMNS = 4
_COLOURS = {"call": "tab:blue", "put": "tab:orange"}
_Item = TypeVar("_Item")


def draw_smiles(report: Report, path: Path) -> None:
    found, panels = smiles(report), defaultdict(list)
    by_asset = len({asset for asset, _ in found}) > 1
    for (asset, maturity), quotes in found.items():
        panels[asset if by_asset else f"{asset}, {_days(quotes)}", by_asset or maturity].append(quotes)
    shown = list(panels.items()) if by_asset else _spread(list(panels.items()), _MOST_PANELS)
    columns = min(len(shown), max(_COLUMNS, math.isqrt(len(shown))))
    rows, (width, height) = math.ceil(len(shown) / columns), (4.2, 3.2) if by_asset else (3.4, 2.5)
    figure = Figure(figsize=(max(width * columns, 8), height * rows + 1.5), layout="constrained")

    legend, count = dict[str, Line2D](), 0
    for position, ((title, _), group) in enumerate(shown, 1):
        panel = figure.add_subplot(rows, columns, position)
        panel.set_title(title, fontsize="medium", parse_math=False)
        for number, quotes in enumerate(_spread(group, _MOST_EXPIRIES)):
            legend |= _draw(panel, quotes, f"C{number}" if by_asset else None)
            count += 1
        if by_asset:
            panel.legend(fontsize="small", frameon=False, title="dots: quotes, lines: model", title_fontsize="small")

    if not by_asset:
        figure.legend(legend.values(), legend.keys(), loc="outside right center", frameon=False)
    figure.suptitle(report["verdict"] + f" {count} of {len(found)} smiles." * (count < len(found)), wrap=True)
    figure.supxlabel("strike")
    figure.supylabel("Black volatility, %")
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _draw(panel: Axes, quotes: list[Report], colour: str | None) -> dict[str, Line2D]:
    """One smile, and what its marks mean. With no `colour`, calls and puts have their own."""
    strike, market, model = np.array([(q["strike"], q["volatility"], q["model_volatility"]) for q in quotes], float).T
    marks, known = {}, np.isfinite(model)
    for side, own in _COLOURS.items():
        if any(chosen := [quote["side"] == side for quote in quotes]):
            marks[f"{side}s"] = panel.plot(strike[chosen], 100 * market[chosen], ".", color=colour or own)[0]
    style: dict[str, Any] = {
        "color": colour or "black",
        "marker": "_" if known.sum() == 1 else "",
        "label": _days(quotes),
    }
    return marks | {"model": panel.plot(strike[known], 100 * model[known], linewidth=1, **style)[0]}


def _days(quotes: list[Report]) -> str:
    return f"{365 * quotes[0]['maturity']:.0f} days"


def _spread(items: list[_Item], most: int) -> list[_Item]:
    """At most so many, evenly from the first to the last."""
    return [items[at] for at in np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]
