"""A book's profit and loss over a grid of spots and volatilities."""

from pathlib import Path

import numpy as np
import pandas
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from odhaq_jax.files.atomic import replacing
from odhaq_jax.files.scenarios.reader import ShockGrid

_MOST_LABELS = 11  # along an axis; a finer grid has no room for its figures


def draw_grid(grid: ShockGrid, totals: pandas.DataFrame, title: str, path: Path) -> None:
    """A heat map, and beside it a curve against the spot for each volatility."""
    pnl = totals["pnl"][list(grid.shocks())].to_numpy().reshape(len(grid.spots), -1).T
    spots, volatilities = ([f"{100 * size + 0.0:+.4g}" for size in axis] for axis in grid)
    figure = Figure(figsize=(13, 4.8), layout="constrained")
    heat, curves = figure.subplots(1, 2, width_ratios=(3, 2))

    norm = CenteredNorm(halfrange=np.abs(pnl).max() or 1.0)
    figure.colorbar(heat.imshow(pnl, cmap="RdBu", norm=norm, origin="lower", aspect="auto"), ax=heat)
    for axis, labels in ((heat.xaxis, spots), (heat.yaxis, volatilities)):
        axis.set_ticks(ticks := _some(len(labels)), [labels[at] for at in ticks])
    if max(pnl.shape) <= _MOST_LABELS:
        for (row, column), amount in np.ndenumerate(pnl):
            text = f"{amount:,.0f}" if norm.halfrange >= 100 else f"{amount:.3g}"
            colour = "white" if abs(amount) > 0.6 * norm.halfrange else "black"
            heat.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    heat.set(xlabel="spots, %", ylabel="volatilities, points")

    for row in _some(len(volatilities)):
        curves.plot(100 * np.array(grid.spots), pnl[row], marker=".", label=volatilities[row])
    curves.axhline(0, color="grey", linewidth=0.5)
    curves.legend(title="volatilities, points", frameon=False)
    curves.set(xlabel="spots, %", ylabel="profit and loss")
    figure.suptitle(title, parse_math=False)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _some(count: int) -> list[int]:
    return list(range(0, count, -(-count // _MOST_LABELS)))
