"""An integral whose grid is made on the host: the adaptive grid, and fixed grids of any size.

The integrand is compiled once, and takes its nodes as an argument.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array, PerContract, PerNode, Points
from odhaq_jax.engine import figures
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.programs import program_of
from odhaq_jax.engine.stage import DONE, Outcome, Route, Stage
from odhaq_jax.methods.integral import Integral, Placed
from odhaq_jax.numerics.packing import Packing, pack, packing_of
from odhaq_jax.numerics.pytree import require
from odhaq_jax.numerics.xla import Build, on_cpu
from odhaq_jax.quadrature.base import Rule
from odhaq_jax.quadrature.cells import cells_of
from odhaq_jax.quadrature.grids import MAX_TRACED_NODES, AdaptiveSparseGrid, FixedGrid
from odhaq_jax.quadrature.sparse import SparseGrid

# Nodes in a call: enough to hide its cost, and few enough to waste little on padding.
_CPU_BATCH, _GPU_BATCH, _GREEKS_SHARE = 1024, 16384, 8
_PIECE_NUMBERS, _LARGEST_PIECE = 2**22, 2**15  # The most values, and the most nodes, in memory at once.
# After `_WARM_UP` evaluations, the error is assumed to fall no faster than this power of their number. A grid that
# would miss its tolerance even then is given up. Tuned: see `python -m benchmarks.constants host_integral`.
_FASTEST_ORDER, _WARM_UP = 2.5, 20_000
_PLANNED_GRIDS = 4  # A plan for a ladder keeps this many of its largest adaptive grids.


def on_host(route: Route) -> Route:
    """The `route` of a plain call. A grid that cannot converge in time stops early if a later stage follows."""

    def converted(stage: Stage, is_last: bool) -> Stage:
        if not (isinstance(stage, Integral) and isinstance(stage.rule, AdaptiveSparseGrid | FixedGrid)):
            return stage
        return HostIntegral(stage.formula, stage.axes, stage.rule, stage.options, not is_last, cap=stage.cap)

    return tuple(converted(stage, position == len(route) - 1) for position, stage in enumerate(route))


@dataclasses.dataclass(frozen=True)
class HostIntegral(Integral):
    """Each level is one more step of the adaptive grid. A fixed grid has one level."""

    may_give_up: bool = False

    on_host = True

    def prepare(self, problems: Problem) -> tuple["_Integrand", PerContract]:  # type: ignore[override]
        integrand = _Integrand(self, jax.tree.map(lambda leaf: leaf[0], problems))
        if integrand.axes and isinstance(self.rule, AdaptiveSparseGrid):
            integrand.grid = self.rule.start(integrand, int(integrand.problem.budget))
        can_start = integrand.grid is not None or (integrand.axes and isinstance(self.rule, FixedGrid))
        return integrand, np.array([0.0 if can_start else DONE])

    def evaluate(self, integrand: "_Integrand", problems: Problem, level: Array, chosen: PerContract) -> Outcome:  # type: ignore[override]
        problem, grid = integrand.problem, integrand.grid
        if grid is None:
            *sums, cost = self._on_fixed_grid(integrand)
        else:
            before = grid.evaluations if level else 0
            if level:
                allowed = figures.allowed(problem, integrand.placed.closed + grid.value, np) + 1e-300
                integrand.is_stuck = not grid.refine(allowed, int(problem.budget) - before)
            sums, cost = [grid.value, grid.error, grid.mass], grid.evaluations - before
        value, error, lasting = integrand.placed.assess(problem, sums[0], sums[1], sums[2], np)
        return Outcome(value[None], error[None], lasting[None], np.array([cost], float))

    def next_levels(
        self, integrand: "_Integrand", level: Array, shortfalls: PerContract, budgets: PerContract
    ) -> PerContract:
        if integrand.grid is None or integrand.is_stuck:
            return np.array([DONE])
        spent, budget = integrand.grid.evaluations, integrand.problem.budget
        at_best = shortfalls * (spent / budget) ** _FASTEST_ORDER
        return np.where(self.may_give_up & (spent > max(budget / 16, _WARM_UP)) & (at_best > 1), DONE, level + 1.0)

    def for_plan(self, levels: Array, states: Sequence["_Integrand"]) -> Stage:
        """The largest adaptive grids become tiers, so that they too run under `jit`."""
        rule = self.rule
        if grids := sorted((each.grid for each in states if each.grid), key=lambda grid: grid.evaluations):
            limit = f"a plan has a limit of {MAX_TRACED_NODES:,} nodes: loosen rtol"
            require(sum(grid.evaluations for grid in grids[-_PLANNED_GRIDS:]) <= MAX_TRACED_NODES, limit)
            rule = cells_of([grid.combination() for grid in grids[-_PLANNED_GRIDS:]], np.inf)
        return Integral(self.formula, self.axes, rule, self.options)

    def _on_fixed_grid(self, integrand: "_Integrand") -> tuple[Any, ...]:
        assert isinstance(self.rule, FixedGrid)
        grid = self.rule.combination(integrand.axes, int(integrand.problem.budget))
        sums, mass = grid.tensors.sums(integrand, grid.grids)
        value, *nulls = grid.coefficients @ sums
        return value, np.hypot.reduce(nulls), mass, sum(map(grid.tensors.count, grid.grids))


class _Integrand:
    """One contract's integrand, as the grids call it, and its adaptive `grid` if it has one."""

    def __init__(self, stage: Integral, problem: Problem) -> None:
        self.problem, self.is_stuck = problem, False
        self.grid: SparseGrid | None = None
        # The programs do not depend on the rule, so all rules share them.
        bare = Integral(stage.formula, (), Rule(), stage.options)
        self.placed = placed_on_host(bare, problem)
        self._values = program_of(_values, bare, packing_of(problem), label=f"a grid's integrand ({stage.name})")
        self._numbers = pack((problem, self.placed), np)

        self.batch = (_CPU_BATCH if on_cpu() else _GPU_BATCH) // (1 if problem.risk is None else _GREEKS_SHARE)
        self.piece = max(min(_PIECE_NUMBERS // figures.count_of(problem), _LARGEST_PIECE), self.batch)
        adapted = (self.placed.formula.adapted(stage.axes) if self.placed.floor[0] < np.inf else None) or ()
        self.axes = tuple(filter(None, adapted))
        self._rows, self._n_rows = [row for row, axis in enumerate(adapted) if axis], len(stage.axes)

    def __call__(self, points: Points) -> Array:
        count = points.shape[1]
        padded = np.zeros((self._n_rows, count + -count % self.batch))
        padded[self._rows, :count] = points
        batches = np.split(padded, padded.shape[1] // self.batch, axis=1)
        results = [self._values.start(Build(optimised=True), self._numbers, batch) for batch in batches]
        return np.concatenate(results)[:count].T


def placed_on_host(stage: Integral, problem: Problem) -> Placed:
    """`stage.place(problem)`, on NumPy's arrays."""
    packing = packing_of(problem)
    program = program_of(_placed, stage, packing, label=f"the layout of an integral ({stage.name})")
    return _packing_of_placed(stage, packing).unpack(program(Build(optimised=False), pack(problem, np)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _place(stage: Integral, problem: Packing, row: Array) -> Any:
    return stage.place(problem.unpack(row))


@functools.lru_cache(256)
def _packing_of_placed(stage: Integral, problem: Packing) -> Packing:
    return packing_of(_place.eval_shape(stage, problem, jax.ShapeDtypeStruct((problem.size,), float)))


def _placed(stage: Integral, problem: Packing, row: Array) -> Array:
    return pack(_place(stage, problem, row))


def _values(stage: Integral, problem: Packing, numbers: Array, points: Points) -> PerNode:
    def values(formula: Any, moved: Problem) -> PerNode:
        return formula.values(moved, points)

    placed = _packing_of_placed(stage, problem).unpack(numbers[problem.size :])
    return figures.figures(values, placed.formula, problem.unpack(numbers[: problem.size]), stage.formula.moved)
