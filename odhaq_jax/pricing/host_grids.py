"""The stages that the host drives, on the same integrand: the adaptive grid, and fixed grids of any size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points
from odhaq_jax.engine import figures as measures
from odhaq_jax.engine.estimate import CERTAIN, Estimate
from odhaq_jax.methods.formula import Stage
from odhaq_jax.numerics.packing import pack, packing_of
from odhaq_jax.numerics.xla import compile_for_host, kept
from odhaq_jax.pricing import tiers
from odhaq_jax.pricing.engine import price_block
from odhaq_jax.pricing.programs import Programs
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid, FixedGrid

HOST_RULES = AdaptiveSparseGrid, FixedGrid

_FIXED_GRID_BUDGET = 10**8
_BATCH, _GREEKS_BATCH = 1024, 128  # nodes to a call: enough to hide its cost, and few enough to waste little on padding
_FASTEST_ORDER, _WARM_UP = 2.5, 20_000  # past so many evaluations, the error falls no faster than this power of them


class HostGrid:
    """One contract on one stage. It is the integrand that the grids call."""

    def __init__(self, programs: Programs, stage: Stage, setting: Array, ticket: Array) -> None:
        self.batch, self._stage = _GREEKS_BATCH if programs.greeks else _BATCH, stage
        key: tuple[Any, ...] = "grid", stage.formula, stage.options, len(stage.axes)
        place, self._values, packing = programs.compiled(key, lambda: self._compile(programs))
        self._placed = place(setting, ticket)
        self._formula, self._closed, self._floor, self._contract, self.estimate = packing.unpack(
            np.asarray(self._placed)
        )
        self.piece = max(min(2**22 // len(self._closed), 2**15), self.batch)
        adapted = self._formula.adapted(stage.axes) if self._floor[0] < np.inf else None
        self.axes = tuple(filter(None, adapted or ()))
        self._rows = [row for row, axis in enumerate(adapted or ()) if axis]
        self.evaluations = 0

    def integrate(self, budget: int | None, may_give_up: bool) -> Estimate:
        """`budget` is `None` where the user set none."""
        rule: Any = self._stage.rule
        if self.estimate.stage == CERTAIN or not self.axes:
            return self.estimate
        if isinstance(rule, FixedGrid):
            grid = rule.combination(self.axes, budget or _FIXED_GRID_BUDGET)
            sums, mass = grid.tensors.sums(self, grid.grids)
            value, *nulls = grid.coefficients @ sums
            return self._review(value, np.hypot.reduce(nulls), mass, sum(map(grid.tensors.count, grid.grids)))[0]
        limit = int(self._contract.budget)
        if (sparse := rule.start(self, limit)) is None:
            return self.estimate
        while True:
            estimate, allowed, short = self._review(sparse.value, sparse.error, sparse.mass, sparse.evaluations)
            hope = short * (sparse.evaluations / limit) ** _FASTEST_ORDER
            hopeless = may_give_up and sparse.evaluations > max(limit / 16, _WARM_UP) and hope > 1
            if hopeless or not 1 < short < np.inf or not sparse.refine(allowed, limit - sparse.evaluations):
                self._sparse, self.evaluations = sparse, sparse.evaluations
                return estimate

    def nodes(self) -> tuple[Array, Array]:
        """The points and the weights of the adaptive grid, as it ended."""
        points, weights = self._sparse.combination().nodes()
        return self._in_full(points, points.shape[1]), weights

    def __call__(self, points: Points) -> Array:
        count = points.shape[1]
        padded = self._in_full(points, count + -count % self.batch)
        results = [
            self._values(self._placed, batch) for batch in np.split(padded, padded.shape[1] // self.batch, axis=1)
        ]
        return np.concatenate(results)[:count].T

    def _in_full(self, points: Points, count: int) -> Array:
        full = np.zeros((len(self._stage.axes), count))
        full[self._rows, : points.shape[1]] = points
        return full

    def _review(self, integral: Array, spread: Array, mass: Array, evaluations: int) -> tuple[Estimate, Array, Array]:
        """The estimate, what it is allowed, and by how much refinement could still improve it."""
        sums = integral, spread, mass
        value, error, slack, short = tiers.review(self._formula, self._contract, self._closed, self._floor, sums, np)
        estimate = Estimate(value[None], error[None], slack[None], np.array([evaluations]), np.zeros(1), np.zeros(1))
        return estimate, slack + self._contract.rtol * np.abs(value) + 1e-300, short

    def _compile(self, programs: Programs) -> tuple[Any, ...]:
        stage = self._stage

        @jax.jit
        def place(setting: Array, ticket: Array) -> tuple[Any, ...]:
            problem = kept(programs.problem(setting, ticket))
            certain = price_block((), (), jax.tree.map(lambda leaf: leaf[None], problem))[0]
            return *tiers.place(stage, problem), problem, certain

        def values(placed: Array, points: Points) -> PerNode:
            formula, _, _, problem, _ = packing.unpack(placed)
            return measures.figures(lambda each, moved: each.values(moved, points), formula, problem)

        examples = np.zeros(programs.setting.size), np.zeros(programs.ticket.size)
        packing = packing_of(place.eval_shape(*examples))
        placed = compile_for_host(lambda *packed: pack(place(*packed)), *examples)
        return (
            placed,
            compile_for_host(values, np.zeros(packing.size), jnp.zeros((len(stage.axes), self.batch)), whole=False),
            packing,
        )
