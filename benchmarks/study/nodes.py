"""Gauss-Laguerre against Gauss-Hermite nodes, on the paper's three puts."""

import odhaq_jax as oj
from benchmarks.harness import table
from benchmarks.study import figures
from benchmarks.study.curves import DEFAULT, convergence, solved, tensor_convergence
from benchmarks.study.report import Findings, show_reach, verdict

_MODELS = oj.GBM(0.4), oj.VarianceGamma(0.4, -0.3, 0.257), oj.NIG(10, -3, 0.2)
_DAMPINGS = {1.0: ":", 2.0: "--", 4.0: "-"}
_NODES = {"laguerre": figures.ORANGE, "hermite": figures.GREEN}
_ERROR = 1e-4
_HEADER = ("Contract", "Damping", "Laguerre", "Hermite", "Whitened Hermite", DEFAULT)


def run():
    figure, grid = figures.panels(1, 3, height=3.0, sharey=True)
    rows, pairs = [], {}
    for axes, model in zip(grid.flat, _MODELS, strict=True):
        problem = solved(model, oj.Put(100, 1.0), oj.Market(100))
        for damping, dashes in _DAMPINGS.items():
            pair = pairs[type(model), damping] = [tensor_convergence(problem, (damping,), nodes) for nodes in _NODES]
            for curve, (nodes, colour) in zip(pair, _NODES.items(), strict=True):
                label = nodes.title() if dashes == "-" else "_"
                figures.draw(axes, curve, label, colour, linestyle=dashes, marker="")
            rows.append((figures.describe(problem), f"{damping:g}", *(show_reach(c, _ERROR) for c in pair), "", ""))
        plain = [tensor_convergence(problem, None, nodes) for nodes in _NODES]
        whitened, default = tensor_convergence(problem, None, "hermite", tuned=True), convergence(problem, DEFAULT)
        rows.append(
            (figures.describe(problem), "optimal", *(show_reach(c, _ERROR) for c in (*plain, whitened, default)))
        )
        figures.draw(axes, whitened, "Whitened Hermite", figures.PINK, marker="")
        figures.finish(axes, figures.describe(problem), (1e-11, 1))
    figures.shared_legend(figure)
    figures.save(figure, "nodes")
    return Findings([_laguerre_wins(pairs.values()), _share(*pairs[oj.GBM, 4.0])], {"nodes": table(rows, _HEADER)})


def _laguerre_wins(pairs):
    wins = [laguerre.first(_ERROR) < hermite.first(_ERROR) for laguerre, hermite in pairs]
    measured = f"It reaches {_ERROR:.2%} first in {sum(wins)} of {len(wins)} pairs of a model and a damping"
    return "Laguerre beats Hermite at any damping", measured, verdict(wins)


def _share(laguerre, hermite, printed=0.12):
    share = laguerre.first(_ERROR) / hermite.first(_ERROR)
    return (
        f"GBM put at damping 4, to {_ERROR:.2%}: Laguerre takes {printed:.0%} of the work of Hermite",
        f"{share:.0%}: {show_reach(laguerre, _ERROR)} evaluations against {show_reach(hermite, _ERROR)}",
        verdict([share <= 2 * printed, share < 1]),
    )
