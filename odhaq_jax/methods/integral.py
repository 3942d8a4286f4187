"""The stage that integrates a formula by a rule. Its levels are the rule's tiers."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, Figures, PerContract
from odhaq_jax.engine import blocks, figures
from odhaq_jax.engine.jets import Jet
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import Outcome, Stage, by_level
from odhaq_jax.methods.formula import Formula
from odhaq_jax.numerics.batching import each
from odhaq_jax.numerics.xla import kept, masked_sum
from odhaq_jax.quadrature.axes import Axis
from odhaq_jax.quadrature.base import Rule, Tiers
from odhaq_jax.quadrature.even import SingleNode
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid, FixedGrid, ReadyMade
from odhaq_jax.quadrature.sobol import Sobol

_FIXED_GRID_BUDGET = 1e8  # The user has chosen the grid's size, so only a far larger one is refused.

_Chunk = tuple[Array, Array]


class Placed(NamedTuple):
    """A `formula` that is laid out for one contract, its `closed` part, and the `floor` of its error."""

    formula: Formula
    closed: Figures
    floor: Figures

    def assess(
        self,
        problem: Problem,
        integral: Figures,
        spread: Figures,
        mass: Figures,
        xp: Any,
    ) -> tuple[Figures, Figures, Figures]:
        floor = self.floor + self.formula.blur() * abs(integral)
        return figures.assess(problem, self.closed, integral, spread, mass, floor, xp)


@dataclasses.dataclass(frozen=True)
class Integral(Stage):
    """A `formula`, which is placed with some `options`, and integrated over its `axes` by a `rule`."""

    formula: type[Formula]
    axes: tuple[Axis, ...]
    rule: Rule
    options: tuple[Any, ...] = ()

    @property
    def name(self) -> str:
        return "exact" if isinstance(self.rule, SingleNode) else self.formula.method

    @property
    def tiers(self) -> Tiers:
        return self.rule.tiers(self.axes)

    @property
    def costs(self) -> Array:
        return self.tiers.sizes

    @property
    def gain(self) -> float:
        return self.tiers.gain

    @property
    def default_budget(self) -> float:
        return _FIXED_GRID_BUDGET if isinstance(self.rule, FixedGrid) else super().default_budget

    @property
    def differentiable(self) -> bool:
        return self.formula.movable

    @property
    def bulk(self) -> int:
        return self.formula.bulk

    def place(self, problem: Problem) -> Placed:
        """The floor is infinite if the formula does not suit the contract."""
        formula = self.formula.place(problem, *self.options)
        floor = problem.law.discount * formula.floor(problem)
        closed = figures.figures(self.formula.closed, formula, problem, self.formula.moved)
        return Placed(formula, closed, figures.price_only(problem, jnp.where(floor >= 0, floor, jnp.inf)))

    def prepare(self, problems: Problem) -> tuple[Placed, PerContract]:
        def with_least_cost(problem: Problem) -> tuple[Placed, Array]:
            placed = self.place(problem)
            return placed, jnp.where(placed.floor[0] < jnp.inf, placed.formula.least_nodes(), jnp.inf)

        states, least_costs = kept(each(with_least_cost, problems))
        return states, self.first_levels(least_costs, problems.budget)

    def evaluate(self, states: Placed, problems: Problem, level: Array, chosen: PerContract) -> Outcome:
        n_rules = len(jax.eval_shape(self.tiers.chunk, level, level)[1])
        shape = n_rules + 1, figures.count_of(problems)
        sums = self._add_up(self._weighted_sums, level, shape, chosen, states.formula, problems)
        value, error, lasting = each(self._conclude, states, problems, sums)
        return Outcome(value, error, lasting, jnp.asarray(self.costs, float)[level])

    def differentiate(self, states: Placed, problems: Problem, levels: PerContract, jet: Jet) -> Array:
        formulas = each(lambda formula, problem: formula.prepared(problem, len(jet.orders)), states.formula, problems)
        width, move = jet.width(problems), self.formula.moved

        def jet_of(function: Any, formula: Formula, problem: Problem) -> Array:
            return jet.of(lambda moved: figures.figures(function, formula, moved, move), problem, formula.reversible)

        def on_chunk(formula: Formula, problem: Problem, chunk: _Chunk) -> Array:
            def integral(formula: Formula, problem: Problem) -> Array:
                return masked_sum(formula.moved(problem).values(problem, chunk[0]), chunk[1][0])

            return jet_of(integral, formula, problem)

        def at_level(level: Array, chosen: PerContract) -> Array:
            return self._add_up(on_chunk, level, (width,), chosen, formulas, problems)

        closed = each(functools.partial(jet_of, self.formula.closed), formulas, problems)
        return closed + by_level(at_level, levels, width)

    def _add_up(
        self, kernel: Any, level: Array, shape: tuple[int, ...], chosen: Array, formulas: Formula, problems: Problem
    ) -> Array:
        tiers = self.tiers
        lanes = blocks.lanes_for(problems, tiers.length, -(-tiers.sizes // tiers.length))
        return lanes.add_up(kernel, functools.partial(tiers.chunk, level), level, shape, chosen, formulas, problems)

    def _weighted_sums(self, formula: Formula, problem: Problem, chunk: _Chunk) -> Array:
        """A row for each rule, and a last row for the sum of absolute terms. Each figure has a column."""
        points, weights = chunk

        def sums(formula: Formula, problem: Problem) -> Array:
            values = kept(formula.values(problem, points))
            sizes = values * jax.lax.stop_gradient(jnp.sign(values))
            return jnp.append(masked_sum(values, weights), masked_sum(sizes, jnp.abs(weights[0])))

        totals = figures.figures(sums, formula, problem, self.formula.moved)
        return totals if problem.risk is None else totals.at[-1].set(jnp.abs(totals[-1]))

    def _conclude(self, placed: Placed, problem: Problem, sums: Array) -> tuple[Array, ...]:
        integral, nulls, mass = sums[0], sums[1:-1], sums[-1]
        largest = mass + 1e-300  # The squares of tiny prices would underflow.
        spread = largest * jnp.sqrt(((nulls / largest) ** 2).sum(axis=0))
        if isinstance(self.rule, ReadyMade):  # Derivatives are rougher than the prices that it was measured on.
            spread *= jnp.maximum(placed.formula.caution(problem), problem.risk is not None)
        return placed.assess(problem, integral, spread, mass, jnp)


Integrals = tuple[Integral, ...]


def with_rule(stages: Integrals, rule: Rule | None) -> Integrals:
    """The `stages` that use the user's kind of `rule`, now with that rule. A fixed grid takes the first formula."""
    if rule is None or not stages[0].axes:
        return stages
    if not isinstance(rule, Sobol | AdaptiveSparseGrid):
        return (dataclasses.replace(next(stage for stage in stages if not stage.reserve), rule=rule),)
    alike = [stage for stage in stages if isinstance(stage.rule, type(rule))] or stages[:1]
    return tuple(dataclasses.replace(stage, rule=rule, reserve=k > 0) for k, stage in enumerate(alike))
