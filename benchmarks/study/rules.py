"""Tensor product against Smolyak against the adaptive grid, and all of them against Monte Carlo."""

import functools

import numpy as np

import odhaq_jax as oj
from benchmarks.harness import show_number, table
from benchmarks.study import figures
from benchmarks.study.curves import (
    ADAPTIVE,
    DEFAULT,
    PAPER_RULES,
    PLOTTED,
    SMOLYAK,
    TENSOR,
    cases,
    convergence,
    example,
)
from benchmarks.study.report import Findings, show_count, show_error, show_list, show_reach, verdict

_TENSOR_IS_BEST = {13, 14, 16, *range(25, 33), 34}  # in the paper's last table; elsewhere the adaptive grid is
_PATHS = 4_000_000
_HEADER = ("Example", "Error", "Printed rule", "Printed N", "N reflected", *PAPER_RULES, DEFAULT, "Monte Carlo paths")


def run():
    _draw_rules()
    _draw_headline()
    claims = [
        _adaptive_beats(SMOLYAK, list(cases()), "The adaptive grid always beats Smolyak"),
        _adaptive_beats(TENSOR, [5, 6, 7, 8, 17, 18, 19, 20], "It beats the tensor product on four GBM or VG assets"),
        _tensor_wins_under_nig(),
        _adaptive_mostly_wins_on_six(),
        _share(6, 1e-2, ADAPTIVE, TENSOR, 0.133),
        _share(18, 1e-3, ADAPTIVE, TENSOR, 0.25),
        _share(30, 1e-3, TENSOR, ADAPTIVE, 0.1),
        _printed_counts(),
        _monte_carlo(),
    ]
    return Findings(claims, {"rules": table(map(_row, cases()), _HEADER)})


def _target(number):
    return cases()[number]["printed"]["best_rel_error"]


def _first(number, rule):
    return convergence(example(number), rule).first(_target(number))


def _printed_rule(number):
    return TENSOR if number in _TENSOR_IS_BEST else ADAPTIVE


def _reflected(number):
    """The printed points in every orthant, less the half that symmetry saves."""
    return cases()[number]["printed"]["best_points"] * 2 ** (example(number).n_assets - 1)


@functools.cache
def _one_path_error(number):
    """The relative 95% error of plain Monte Carlo, times the root of its paths."""
    result = example(number).run(oj.MonteCarlo(_PATHS, key=number, antithetic=False))
    return result.error / example(number).value * np.sqrt(result.evaluations)


def _paths(number):
    return (_one_path_error(number) / _target(number)) ** 2


def _row(number):
    printed = show_count(cases()[number]["printed"]["best_points"]), show_count(_reflected(number))
    reaches = (show_reach(convergence(example(number), rule), _target(number)) for rule in (*PAPER_RULES, DEFAULT))
    return number, show_error(_target(number)), _printed_rule(number), *printed, *reaches, show_error(_paths(number))


def _wins(rule, rival, numbers):
    return [_first(number, rule) < _first(number, rival) for number in numbers]


def _adaptive_beats(rival, numbers, claim):
    wins = _wins(ADAPTIVE, rival, numbers)
    return claim, f"It reaches the paper's error first in {sum(wins)} of {len(wins)} examples", verdict(wins)


def _tensor_wins_under_nig():
    wins = _wins(TENSOR, ADAPTIVE, range(29, 33))
    return "On four NIG assets the tensor product wins", f"It does in {sum(wins)} of {len(wins)}", verdict(wins)


def _adaptive_mostly_wins_on_six():
    wins = _wins(ADAPTIVE, TENSOR, [number for number in cases() if example(number).n_assets == 6])
    claim = "On six assets the adaptive grid mostly beats the tensor product"
    return claim, f"It does in {sum(wins)} of {len(wins)}", verdict([np.mean(wins) > 0.5])


def _share(number, error, rule, rival, printed):
    ours, theirs = (convergence(example(number), each) for each in (rule, rival))
    share = ours.first(error) / theirs.first(error)
    return (
        f"Example {number}, to {error:.1%}: {rule.lower()} takes {printed:.0%} of the work of {rival.lower()}",
        f"{share:.0%}: {show_reach(ours, error)} evaluations against {show_reach(theirs, error)}",
        verdict([share <= 2 * printed, share < 1]),
    )


def _printed_counts():
    ratios = {number: _first(number, _printed_rule(number)) / _reflected(number) for number in cases()}
    far = [number for number, ratio in ratios.items() if ratio > 2]
    return (
        "The printed rule reaches the printed error with N points",
        f"Only if N leaves out the reflections. With them, we need a median of {np.median(list(ratios.values())):.2f} "
        f"times as many, and over twice as many in Examples {show_list(far)}",
        verdict(number not in far for number in cases()),
    )


def _monte_carlo():
    def settled(number, rules):
        return min(convergence(example(number), rule).settled(_target(number)) for rule in rules)

    paper, default = ([_paths(n) / settled(n, rules) for n in cases()] for rules in (PAPER_RULES, [DEFAULT]))
    return (
        "Quadrature beats Monte Carlo in all 36 examples",
        f"To stay within the paper's error, its best rule needs fewer evaluations than Monte Carlo needs paths in "
        f"{np.sum(np.greater(paper, 1))}, by a median factor of {show_number(np.median(paper))}; the default does in "
        f"{np.sum(np.greater(default, 1))}, by {show_number(np.median(default))}",
        verdict(np.greater(paper, 1)),
    )


def _draw_panel(axes, number, labels, title):
    for rule, label in labels.items():
        width = {"linewidth": 2.2, "zorder": 3} if rule == DEFAULT else {}
        figures.draw(axes, convergence(example(number), rule), label, figures.COLOURS[rule], **width)
    paths = np.array([60, 1.5 * example(number).limit])
    axes.loglog(paths, _one_path_error(number) / np.sqrt(paths), "--", color=figures.GREY, label="Monte Carlo (95%)")
    axes.set_xlim(paths)
    figures.finish(axes, title, (1e-9, 1))


def _draw_rules():
    figure, grid = figures.panels(2, 3, sharey=True)
    for axes, number in zip(grid.flat, PLOTTED, strict=True):
        labels = {rule: rule for rule in (*PAPER_RULES, DEFAULT)}
        _draw_panel(axes, number, labels, f"Example {number}: {figures.describe(example(number))}")
    figures.shared_legend(figure)
    figures.save(figure, "rules")


def _draw_headline():
    figure, grid = figures.panels(1, 3, height=3.2, sharey=True)
    labels = {DEFAULT: "odhaq-jax, Fourier()", ADAPTIVE: "The paper's adaptive grid", TENSOR: "The paper's tensor grid"}
    for axes, number in zip(grid.flat, (6, 18, 32), strict=True):
        _draw_panel(axes, number, labels, f"{figures.describe(example(number))} on four assets")
    figures.shared_legend(figure)
    figures.save(figure, "convergence")
