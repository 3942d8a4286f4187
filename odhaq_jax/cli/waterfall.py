"""The parts of a book's change in value, each starting where the last one ended."""

from pathlib import Path

import numpy as np
import pandas
from matplotlib.figure import Figure

from odhaq_jax.books.explain import PARTS
from odhaq_jax.files.atomic import replacing

_GAIN, _LOSS, _TOTAL = "#2166ac", "#b2182b", "#555555"


def draw_waterfall(totals: pandas.DataFrame, title: str, path: Path) -> None:
    """It starts from zero, since beside the book's value a day's change would be too small to see."""
    names = [*PARTS, "change"]
    amounts = totals.set_index("part")["amount"][names].to_numpy()
    ends, places = np.cumsum(amounts[:-1]), np.arange(len(names))
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    axes = figure.subplots()
    axes.use_sticky_edges = False

    colours = [*np.where(amounts[:-1] < 0, _LOSS, _GAIN), _TOTAL]
    bars = axes.bar(places, amounts, bottom=np.r_[0.0, ends[:-1], 0.0], color=colours, width=0.7)
    style = "+,.0f" if np.abs(amounts).max() >= 100 else "+.3g"
    axes.bar_label(bars, [format(amount, style) if amount else "0" for amount in amounts], padding=2)
    axes.hlines(ends, places[:-1] - 0.35, places[1:] + 0.35, color="grey", linewidth=0.6)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_xticks(places, [name.replace("_", " ") for name in names])
    axes.margins(x=0.02, y=0.1)
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title, parse_math=False)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
