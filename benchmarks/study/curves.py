"""True errors against real evaluations, through the public interface."""

import functools
import warnings
from dataclasses import dataclass

import numpy as np

import odhaq_jax as oj
from benchmarks.harness import build, load_cases
from odhaq_jax.quadrature.axes import MAX_GAUSS_NODES

PAPER_RULES = TENSOR, SMOLYAK, ADAPTIVE = "Tensor product", "Smolyak", "Adaptive"
DEFAULT = "Default"
PAPER_ADAPTIVE = oj.AdaptiveSparseGrid(nodes="laguerre", doubling=True)

PLOTTED = (6, 18, 30, 8, 20, 32)
"""The four-asset examples of the paper's figures."""

_LIMITS = {1: 300, 2: 10_000, 4: 400_000, 6: 1_000_000}  # of evaluations, by the number of assets
_GROWTH = 1.3  # of the budget, from run to run
_TOP_SMOLYAK_LEVEL = 8
_UNREACHABLE = {"rtol": 1e-14, "atol": 0.0}


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, option and market, their true `value`, and the relative error at which a sweep has seen enough."""

    contract: tuple
    value: float
    floor: float = 1e-12

    @property
    def n_assets(self):
        return self.contract[0].n_assets

    @property
    def limit(self):
        return _LIMITS[self.n_assets]

    def run(self, method, **settings):
        with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
            return oj.price(*self.contract, method=method, **settings)

    def error(self, value):
        return np.abs(value / self.value - 1)


@dataclass(frozen=True)
class Convergence:
    """Increasing `evaluations`, and the relative `errors` of the runs that took them."""

    evaluations: np.ndarray
    errors: np.ndarray

    def first(self, error):
        """The least evaluations that give this `error`, if only by luck: the paper's measure."""
        return self.evaluations[self.errors <= error].min(initial=np.inf)

    def settled(self, error):
        """The evaluations from which every run stays within `error`."""
        worst_ahead = np.maximum.accumulate(self.errors[::-1])[::-1]
        return Convergence(self.evaluations, worst_ahead).first(error)


@functools.cache
def cases():
    """The paper's examples, by number."""
    return dict(enumerate(load_cases("paper"), 1))


@functools.cache
def example(number):
    case = cases()[number]
    return Problem(build(case), case["value"], 1e-9 if number in PLOTTED else case["printed"]["best_rel_error"] / 30)


def solved(model, option, market):
    """A problem whose value comes from conditioning, which shares no transform with the methods under test."""
    reference = oj.price(model, option, market, rtol=1e-10, method=oj.Conditioning())
    if not reference.converged:
        raise RuntimeError(f"there is no reference value for {model} and {option}")
    return Problem((model, option, market), float(reference.value))


@functools.cache
def convergence(problem, rule, damping=None):
    """For `DEFAULT`, or for one of the `PAPER_RULES` in the paper's set-up. `damping` is a tuple."""
    sweep = {TENSOR: _by_size, SMOLYAK: _by_level, ADAPTIVE: _by_budget, DEFAULT: _by_tolerance}[rule]
    return _follow(problem, sweep(problem, damping))


def tensor_convergence(problem, damping, nodes, tuned=False):
    return _follow(problem, _by_size(problem, damping, nodes, tuned))


def _follow(problem, runs):
    """`runs` yields evaluations and a value. Two in a row below the problem's floor end the sweep."""
    errors = {}
    for evaluations, value in runs:
        errors[float(evaluations)] = problem.error(value)
        if len(errors) > 1 and max(list(errors.values())[-2:]) < problem.floor:
            break
    return Convergence(*np.transpose(sorted(errors.items())))


def _by_size(problem, damping, nodes="laguerre", tuned=False):
    """Counts the rule alone, without the two coarser grids that `price` adds for its error estimate."""
    for size in np.unique(np.geomspace(1, MAX_GAUSS_NODES, 70).astype(int)):
        count = ((2 * size if nodes == "laguerre" else size) ** problem.n_assets + 1) // 2
        if count > problem.limit:
            return
        yield count, problem.run(oj.Fourier(oj.TensorProduct(size - 1, nodes=nodes), damping, tuned)).value


def _by_level(problem, damping):
    for level in range(_TOP_SMOLYAK_LEVEL + 1):
        result = problem.run(oj.Fourier(oj.Smolyak(level, nodes="laguerre"), damping, tuned=False))
        yield result.evaluations, result.value
        if 3 * result.evaluations > problem.limit:  # a level costs about three times the last, or more
            return


def _by_budget(problem, damping):
    method = oj.Fourier(PAPER_ADAPTIVE, damping, tuned=False)
    steps = np.log(problem.limit / 2**problem.n_assets) / np.log(_GROWTH)
    for budget in problem.limit / _GROWTH ** np.arange(steps)[::-1]:
        result = problem.run(method, max_evaluations=budget, **_UNREACHABLE)
        yield result.evaluations, result.value


def _by_tolerance(problem, damping):
    """The default picks its formula by the tolerance, so it is asked for ever more digits, as a user would ask."""
    for rtol in 0.3 * 0.5 ** np.arange(32):
        result = problem.run(oj.Fourier(damping=damping), rtol=rtol, atol=0.0)
        yield result.evaluations, result.value
        if not result.converged or _GROWTH * result.evaluations > problem.limit:
            return
