"""The optimal damping against others: the integrand's shape, and the convergence that follows."""

import functools

import jax
import numpy as np

import odhaq_jax as oj
from benchmarks.harness import table
from benchmarks.study import figures, fixed_rule
from benchmarks.study.curves import ADAPTIVE, DEFAULT, PLOTTED, TENSOR, convergence, example, solved
from benchmarks.study.figures import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY
from benchmarks.study.report import Findings, show_reach, verdict

_ERROR = 1e-3
_SHIFTS = {-2: GREY, -1: GREEN, -0.5: SKY, 0: ORANGE, 0.5: PINK, 1: RED, 2: "black"}
_LABELS = {shift: f"Shift {shift:+g}" if shift else "Optimal" for shift in _SHIFTS}
_PUT_MODELS = oj.GBM(0.4), oj.VarianceGamma(0.4, -0.3, 0.257), oj.NIG(15, -3, 0.2)
_MULTIPLES = {0.25: SKY, 0.5: GREEN, 1: ORANGE, 1.25: RED}
_compiled_integrand = jax.jit(fixed_rule.integrand, static_argnums=4)


def run():
    _draw_puts()
    _draw_surfaces()
    _draw_shifts()
    rows = [
        (
            *(number, _rule(number)),
            *(show_reach(_shifted(number)[s], _ERROR) if s in _shifted(number) else "outside" for s in _SHIFTS),
            show_reach(convergence(example(number), DEFAULT), _ERROR),
        )
        for number in PLOTTED
    ]
    claims = [_every_shift_is_worse(), _share(6, 1, 0.3), _misses(6, 2, 0.1, 5000), _misses(20, -1, 0.01, 500)]
    return Findings(
        [*claims, _share(30, -2, 0.22)], {"damping": table(rows, ("Example", "Rule", *_LABELS.values(), DEFAULT))}
    )


def _rule(number):
    return TENSOR if isinstance(example(number).contract[0], oj.NIG) else ADAPTIVE


@functools.cache
def _shifted(number):
    """The convergence at each shift that stays inside both strips."""
    problem = example(number)
    model, option, _ = problem.contract
    best = oj.optimal_damping(*problem.contract)
    return {
        shift: convergence(problem, _rule(number), tuple((best + shift).tolist()))
        for shift in _SHIFTS
        if (model.strip(best + shift, option.maturity) > 0).all() and _suits_payoff(best + shift, option)
    }


def _suits_payoff(damping, option):
    return (damping > 0).all() if isinstance(option, oj.BasketPut) else (damping < 0).all() and damping.sum() < -1


def _every_shift_is_worse():
    pairs = [(_shifted(n)[0], curve) for n in PLOTTED for shift, curve in _shifted(n).items() if shift]
    first = [best.first(_ERROR) < other.first(_ERROR) for best, other in pairs]
    settled = [best.settled(_ERROR) < other.settled(_ERROR) for best, other in pairs]
    return (
        "Shifting the damping either way slows convergence",
        f"Of {len(pairs)} admissible shifts, {sum(first)} reach {_ERROR:.1%} later than the optimum, and "
        f"{sum(settled)} settle there later",
        verdict(first),
    )


def _share(number, shift, printed):
    best, other = _shifted(number)[0], _shifted(number)[shift]
    share = best.first(_ERROR) / other.first(_ERROR)
    return (
        f"Example {number}, to {_ERROR:.1%}: the optimum takes {printed:.0%} of the work of a shift by {shift:+d}",
        f"{share:.0%}: {show_reach(best, _ERROR)} evaluations against {show_reach(other, _ERROR)}",
        verdict([share <= 2 * printed, share < 1]),
    )


def _misses(number, shift, error, points):
    curve, reflected = _shifted(number)[shift], points * 2 ** (example(number).n_assets - 1)
    return (
        f"Example {number}: shifted by {shift:+d}, {points:,} points ({reflected:,} evaluations) miss {error:.0%}",
        f"Evaluations to reach it: {show_reach(curve, error)}",
        verdict([curve.first(error) > reflected, curve.settled(error) > reflected]),
    )


def _integrand(problem, damping, points):
    return _compiled_integrand(*problem.contract, points, False, np.asarray(damping))


def _draw_puts():
    figure, grid = figures.panels(2, 3)
    for (above, below), model in zip(grid.T, _PUT_MODELS, strict=True):
        problem = solved(model, oj.Put(100, 1.0), oj.Market(100))
        best = oj.optimal_damping(*problem.contract)
        frequencies = np.linspace(-2, 2, 401) * best
        for multiple, colour in _MULTIPLES.items():
            label = "Optimal" if multiple == 1 else f"{multiple} times optimal"
            above.plot(frequencies, _integrand(problem, multiple * best, frequencies[None]), color=colour, label=label)
            figures.draw(
                below, convergence(problem, TENSOR, tuple((multiple * best).tolist())), label, colour, marker=""
            )
        above.set(title=f"{figures.describe(problem)}: optimal damping {best[0]:.2f}", xlabel="Frequency")
        figures.finish(below, "", (1e-12, 1))
    grid[0, 0].set_ylabel("Integrand")
    figures.shared_legend(figure)
    figures.save(figure, "damping-put")


def _draw_surfaces():
    figure, grid = figures.panels(1, 4, height=2.5, sharey=True)
    axis = np.linspace(-4, 4, 161)
    points = np.reshape(np.meshgrid(axis, axis), (2, -1))
    for axes, damping in zip(grid.flat, (0.2, 1.0, 2.0, 3.0), strict=True):
        values = np.reshape(_integrand(example(13), [damping] * 2, points), (len(axis), -1))
        axes.contourf(axis, axis, values / values.max(), np.linspace(-1.05, 1.05, 22), cmap="RdBu_r")
        axes.set(title=f"Damping {damping:g}: peak {values.max():.3g}", xlabel="First frequency", aspect=1)
    grid[0, 0].set_ylabel("Second frequency")
    figures.save(figure, "damping-basket")


def _draw_shifts():
    figure, grid = figures.panels(2, 3, sharey=True)
    for axes, number in zip(grid.flat, PLOTTED, strict=True):
        for shift, curve in _shifted(number).items():
            figures.draw(axes, curve, _LABELS[shift], _SHIFTS[shift], linewidth=1.0 if shift else 2.2, marker="")
        figures.draw(axes, convergence(example(number), DEFAULT), DEFAULT, BLUE, marker="")
        figures.finish(axes, f"Example {number}: {figures.describe(example(number))}", (1e-8, 100))
    figures.shared_legend(figure, [*_LABELS.values(), DEFAULT])
    figures.save(figure, "damping-shifts")
