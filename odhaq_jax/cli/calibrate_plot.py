"""Market and model smiles, with a panel for each asset and maturity."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from odhaq_jax.cli.calibrate_report import Report, smiles
from odhaq_jax.files.atomic import replacing

_MOST_PANELS = 24
_COLUMNS = 4
_COLOURS = {"call": "tab:blue", "put": "tab:orange"}


def draw_smiles(report: Report, path: Path) -> None:
    every = list(smiles(report).items())
    shown = [every[at] for at in np.linspace(0, len(every) - 1, min(len(every), _MOST_PANELS)).round().astype(int)]
    columns = min(len(shown), _COLUMNS)
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(max(3.4 * columns, 8), 2.5 * rows + 1.5), layout="constrained")

    legend = {}
    for position, ((asset, maturity), quotes) in enumerate(shown, 1):
        panel = figure.add_subplot(rows, columns, position)
        strike, market, model = np.array(
            [(q["strike"], q["volatility"], q["model_volatility"]) for q in quotes], float
        ).T
        for side, colour in _COLOURS.items():
            if any(chosen := [quote["side"] == side for quote in quotes]):
                legend[f"{side}s"] = panel.plot(strike[chosen], 100 * market[chosen], ".", color=colour)[0]
        known = np.isfinite(model)
        marker = "_" if known.sum() == 1 else ""
        legend["model"] = panel.plot(strike[known], 100 * model[known], color="black", linewidth=1, marker=marker)[0]
        panel.set_title(f"{asset}, {365 * maturity:.0f} days", fontsize="medium", parse_math=False)

    figure.legend(legend.values(), legend.keys(), loc="outside right center", frameon=False)
    figure.suptitle(report["verdict"] + f" {len(shown)} of {len(every)} smiles." * (len(shown) < len(every)), wrap=True)
    figure.supxlabel("strike")
    figure.supylabel("Black volatility, %")
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
