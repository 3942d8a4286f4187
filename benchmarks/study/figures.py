"""The look that the figures share."""

import io

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.harness import ROOT
from benchmarks.study.curves import ADAPTIVE, DEFAULT, SMOLYAK, TENSOR

FOLDER = ROOT / "docs" / "figures"

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, RED, SKY, GREY = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#777777"
COLOURS = {TENSOR: GREEN, SMOLYAK: PINK, ADAPTIVE: ORANGE, DEFAULT: BLUE}

_MODELS = {"GBM": "GBM", "VarianceGamma": "VG", "NIG": "NIG"}
_OPTIONS = {"BasketPut": "basket put", "CallOnMin": "call on min", "Put": "put"}
_PALETTE_SIZE = 256

mpl.rcParams.update(
    {
        "font.size": 9,
        "axes.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "grid.color": "#e6e6e6",
        "legend.frameon": False,
        "lines.linewidth": 1.3,
        "lines.markersize": 3,
    }
)


def describe(problem):
    model, option, _ = problem.contract
    return f"{_MODELS[type(model).__name__]} {_OPTIONS[type(option).__name__]}"


def panels(rows, columns, height=2.7, **sharing):
    figure = Figure(figsize=(9.6, height * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def draw(axes, curve, label, colour, **style):
    style = {"marker": "o", "linewidth": 2.2 if label == DEFAULT else 1.3} | style
    axes.loglog(curve.evaluations, np.maximum(curve.errors, 1e-16), label=label, color=colour, **style)


def finish(axes, title, errors):
    """Label a panel of errors against evaluations, which shows this range of `errors`."""
    axes.set(title=title, ylim=errors)
    axes.grid(True)
    axes.minorticks_off()
    place = axes.get_subplotspec()
    axes.set(xlabel="Evaluations" * place.is_last_row(), ylabel="Relative error" * place.is_first_col())


def shared_legend(figure, order=None):
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    labels = order or [label for label in lines if not label.startswith("_")]
    figure.legend([lines[label] for label in labels], labels, loc="outside upper center", ncols=len(labels))


def save(figure, name):
    """With a palette, the file is a third of the size."""
    figure.savefig(buffer := io.BytesIO(), dpi=120)
    FOLDER.mkdir(parents=True, exist_ok=True)
    image = Image.open(buffer).convert("RGB").quantize(_PALETTE_SIZE, Image.Quantize.MAXCOVERAGE)
    image.save(FOLDER / f"{name}.png", optimize=True)
