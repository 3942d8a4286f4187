"""The six two-asset races against the COS method, each side at the least work that holds an error of 1e-3."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import odhaq_jax as oj
from benchmarks.harness import best_time, show_number, show_time, table
from benchmarks.study import cos, figures, fixed_rule
from benchmarks.study.curves import DEFAULT, Convergence, convergence, solved
from benchmarks.study.report import Findings, show_count, verdict
from odhaq_jax.numerics import xla
from odhaq_jax.numerics.packing import packing_of

_MODELS = (
    oj.GBM([0.2, 0.8]),
    oj.VarianceGamma([0.2, 0.8], [-0.3, -0.1], 0.5),
    oj.NIG(15, [-3, -3], 0.5, drift="marginal"),
)
_OPTIONS = oj.CallOnMin(100, 1.0), oj.BasketPut(100, 1.0)
_ERROR = 1e-3
_RUN = 3  # settings in a row that must meet the error, so that neither side wins by a lucky crossing
_SIZES, _MODES = range(1, 41), 200
_PAPER_SAMPLES = 1000
_SAMPLES = (48, 64, 80, 96, 128, 160, 200, 256, 320, 400, 500, 640, 800, _PAPER_SAMPLES, 1280)
_ROUNDS = 15

PAPER_COS, TUNED_COS, PAPER_RULE, WHITENED, FOURIER, PRICE = (
    "COS, Q = 1000",
    "COS, tuned",
    "Paper's rule",
    "Whitened rule",
    "`price`, `Fourier()`",
    "`price`",
)


@dataclass(frozen=True)
class Runner:
    price: Callable
    evaluations: int
    setting: str = ""


def run():
    problems = [solved(model, option, oj.Market([100, 100])) for option in _OPTIONS for model in _MODELS]
    runners = {figures.describe(problem): _runners(problem) for problem in problems}
    times = {name: _times(each) for name, each in runners.items()}
    _draw(problems)
    rows = [
        (name, *(f"{show_time(times[name][key])}; {show_count(r.evaluations)}{r.setting}" for key, r in each.items()))
        for name, each in runners.items()
    ]
    pairs = [(ours, theirs) for theirs in (PAPER_COS, TUNED_COS) for ours in (PAPER_RULE, WHITENED, FOURIER, PRICE)]
    ratios = {(ours, theirs): [each[theirs] / each[ours] for each in times.values()] for ours, theirs in pairs}
    tables = {
        "cos": table(rows, ("Contract", PAPER_COS, TUNED_COS, PAPER_RULE, WHITENED, FOURIER, PRICE)),
        "cos ratios": table([(*pair, *map(show_number, ratios[pair])) for pair in pairs], ("Ours", "Against", *times)),
    }
    return Findings([_fewer_evaluations(runners), _faster(ratios)], tables)


def _fewer_evaluations(runners):
    ratios = [each[PAPER_COS].evaluations / each[PAPER_RULE].evaluations for each in runners.values()]
    quoted = runners["VG call on min"]
    return (
        "COS needs far more characteristic functions: 25,538 against 108 for the VG call on min",
        f"{show_count(quoted[PAPER_COS].evaluations)} against {show_count(quoted[PAPER_RULE].evaluations)} there, and "
        f"{_span(ratios)} times as many over the six",
        verdict(ratio > 2 for ratio in ratios),
    )


def _faster(ratios):
    specified, tuned = ratios[PAPER_RULE, PAPER_COS], ratios[PAPER_RULE, TUNED_COS]
    return (
        "The tensor product, damping included, is 2.5 to 29.5 times as fast as COS",
        f"{_span(specified)} times with the paper's Q = 1000, but {_span(tuned)} times once Q is tuned too",
        verdict(ratio >= 2.5 for ratio in specified + tuned),
    )


def _span(numbers):
    return f"{show_number(min(numbers))} to {show_number(max(numbers))}"


def _runners(problem):
    within = _cos_errors(problem) <= _ERROR
    # With the paper's Q, one case meets the error only in passing, so there a single crossing counts.
    specified = _cos_runner(problem, int(within[_SAMPLES.index(_PAPER_SAMPLES)].argmax()) + 1, _PAPER_SAMPLES)
    holding = np.argwhere(sliding_window_view(within, (_RUN, _RUN)).all(axis=(2, 3))).tolist()
    tuned = (_cos_runner(problem, column + 1, _SAMPLES[row]) for row, column in holding)
    price = functools.partial(oj.price, *problem.contract, rtol=_ERROR)
    fourier = functools.partial(price, method=oj.Fourier())
    runners = {
        PAPER_COS: specified,
        TUNED_COS: next(tuned, specified),
        PAPER_RULE: _fixed_runner(problem, whitened=False),
        WHITENED: _fixed_runner(problem, whitened=True),
        FOURIER: Runner(lambda: fourier().value, fourier().evaluations),
        PRICE: Runner(lambda: price().value, price().evaluations),
    }
    for name, runner in runners.items():
        if not problem.error(runner.price()) <= _ERROR:
            raise RuntimeError(f"{name} misses the error on the {figures.describe(problem)}")
    return runners


def _compiled(function, problem, *settings):
    """Called as `price` is: from the model, the option and the market on the host, to a number on the host.

    It takes the faster of our way to compile and the usual one. The contract is an argument of either.
    """
    packing = packing_of(problem.contract)

    def packed():
        return np.frombuffer(b"".join(each._numbers for each in problem.contract))

    @functools.cache
    def program():
        def priced(vector):
            return function(*packing.unpack(vector), *settings)

        build = xla.Build(optimised=True, whole=True)
        candidates = build.compile(build.lower(priced, [packed()])), jax.jit(priced)
        return min(candidates, key=lambda each: best_time(lambda: each(packed()), seconds=0.05))

    return lambda: float(program()(packed()))


def _cos_runner(problem, modes, samples):
    price = _compiled(cos.cos_price, problem, modes, samples)
    return Runner(price, cos.cos_evaluations(modes), "" if samples == _PAPER_SAMPLES else f"; Q = {samples}")


def _fixed_runner(problem, whitened):
    curve = _fixed_convergence(problem, whitened)
    size = _SIZES[np.flatnonzero(sliding_window_view(curve.errors <= _ERROR, _RUN).all(axis=1))[0]]
    return Runner(_compiled(fixed_rule.fixed_price, problem, size, whitened), curve.evaluations[size - 1])


@functools.cache
def _cos_errors(problem):
    """A row for each number of samples, and a column for each number of modes, which may not exceed the samples."""
    model, option, market = problem.contract
    density, interval = jax.device_get(_density(model, market, option.maturity, _MODES))
    terms = np.array([density * cos.payoff_coefficients(option, interval, _MODES, each, np) for each in _SAMPLES])
    errors = problem.error(terms.cumsum(axis=1).cumsum(axis=2).diagonal(axis1=1, axis2=2))
    return np.where(np.arange(_MODES) < np.array(_SAMPLES)[:, None], errors, np.inf)


_density = jax.jit(cos.density_coefficients, static_argnums=3)


@functools.cache
def _fixed_convergence(problem, whitened):
    points, weights = zip(*(fixed_rule.grid(size, whitened) for size in _SIZES), strict=True)
    values = jax.jit(fixed_rule.integrand, static_argnums=4)(*problem.contract, np.hstack(points), whitened)
    counts = np.array([len(each) for each in weights])
    sums = np.add.reduceat(np.asarray(values) * np.hstack(weights), np.cumsum(counts) - counts)
    return Convergence(counts.astype(float), problem.error(sums))


def _times(runners):
    """The runners take turns, so that a busy spell of the machine slows them all."""
    rounds = [[best_time(runner.price, seconds=0.02) for runner in runners.values()] for _ in range(_ROUNDS)]
    return dict(zip(runners, np.min(rounds, axis=0), strict=True))


def _draw(problems):
    figure, grid = figures.panels(2, 3, sharex=True, sharey=True)
    counts = cos.cos_evaluations(np.arange(1, _MODES + 1))
    for axes, problem in zip(grid.flat, problems, strict=True):
        errors = _cos_errors(problem)[_SAMPLES.index(_PAPER_SAMPLES)]
        figures.draw(axes, Convergence(counts, errors), PAPER_COS, figures.GREY, marker="", linewidth=1.0)
        figures.draw(axes, _fixed_convergence(problem, False), PAPER_RULE, figures.GREEN, marker="")
        figures.draw(axes, _fixed_convergence(problem, True), WHITENED, figures.PINK, marker="")
        figures.draw(axes, convergence(problem, DEFAULT), DEFAULT, figures.BLUE)
        axes.axhline(_ERROR, color="black", linewidth=0.6, linestyle=":")
        figures.finish(axes, figures.describe(problem), (1e-8, 10))
    figures.shared_legend(figure)
    figures.save(figure, "cos")
