"""The interface between the engine and a method. A stage is one way to price, at levels of rising cost and accuracy."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Figures, PerContract
from odhaq_jax.engine import blocks, figures
from odhaq_jax.engine.jets import Jet
from odhaq_jax.engine.problem import Problem
from odhaq_jax.numerics.batching import each

DONE = np.inf
"""In place of a level, for a contract on which a stage has nothing more to do."""

# The most levels that a contract advances at once. Tuned: see `python -m benchmarks.constants engine.stage`.
_LONGEST_STRIDE = 3


class Outcome(NamedTuple):
    """What a stage finds at one level, for a `cost` in evaluations. No level removes the error's `lasting` part.

    A stage that knows more than the size of its errors says which levels to take `onward`, given the budgets left.
    """

    value: Figures
    error: Figures
    lasting: Figures
    cost: PerContract
    onward: Callable[[PerContract], PerContract] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stage:
    """A stage is static, and selects a compiled program. Its methods take a block of `problems`, with a row for each.

    A stage in `reserve` serves rare contracts. Plain calls compile it when they meet one, and traced calls do without.
    A `stand_in` takes only contracts that have no price yet: under a trace, say, where a stage on the host is left out.
    A stage spends at most its `cap` of evaluations on one contract, however large the route's budget is.

    No contract starts below the level `first`. The work of a `fixed` stage is the user's choice, and a tolerance only
    judges the result. So each strike of a ladder is priced by it, and the legs of a sum are priced only once.
    """

    reserve: bool = False
    stand_in: bool = False
    cap: float = np.inf
    first: int = 0
    fixed: bool = False

    on_host: ClassVar[bool] = False
    """Whether Python drives the stage, on NumPy's arrays, one contract at a time. Such a stage cannot be traced."""
    shares_work: ClassVar[bool] = False
    """Whether even one contract is long work, which those of a block share if they have the same law."""

    @property
    def name(self) -> str:
        """What `Result.method` says of its prices."""
        raise NotImplementedError

    @property
    def costs(self) -> Array:
        """The evaluations that each level takes."""
        raise NotImplementedError

    @property
    def gain(self) -> float:
        """The most by which one level is expected to cut the error of the last."""
        return np.inf

    @property
    def margin(self) -> float:
        """How many times its error must fit within the tolerance. Only a `fixed` stage may need more than one."""
        return 1.0

    @property
    def default_budget(self) -> float:
        """The evaluations that a price may take, unless the user says otherwise."""
        return 5e6

    @property
    def differentiable(self) -> bool:
        """Whether `differentiate` gives a price all its derivatives."""
        return True

    @property
    def bulk(self) -> int:
        """How many times the usual memory `prepare` takes for one contract. Blocks on a GPU shrink by as much."""
        return 1

    def prepare(self, problems: Problem) -> tuple[Any, PerContract]:
        """What all the levels share, such as a damping or a table, and the level on which each contract starts."""
        raise NotImplementedError

    def evaluate(self, states: Any, problems: Problem, level: Array, chosen: PerContract) -> Outcome:
        """The outcome of the `chosen` contracts at one `level`. The rows of the others are not read."""
        raise NotImplementedError

    def differentiate(self, states: Any, problems: Problem, levels: PerContract, jet: Jet) -> Array:
        """The `jet` of each contract's figures, at the level on which it ended."""
        raise NotImplementedError

    def first_levels(self, least_costs: PerContract, budgets: PerContract) -> PerContract:
        """The first level that costs at least so much. An infinite cost says that the stage does not suit."""
        coarsest = self._count_levels(jnp.less, least_costs)
        return self._affordable(jnp.maximum(coarsest, self.first), coarsest, budgets)

    def next_levels(self, states: Any, level: Array, shortfalls: PerContract, budgets: PerContract) -> PerContract:
        """For contracts whose errors are still so many times too large. One that is far off skips some levels."""
        skipped = sum(shortfalls > self.gain**stride for stride in range(2, _LONGEST_STRIDE + 1))
        return self._affordable(level + 1.0 + skipped, level + 1, budgets)

    def for_plan(self, levels: Array, states: Sequence[Any]) -> "Stage":
        """The stage that a plan keeps, after some contracts ended on these `levels`. On the host they left `states`."""
        return dataclasses.replace(self, reserve=False, first=int(levels.min()))

    def _affordable(self, wanted: PerContract, least: PerContract, budgets: PerContract) -> PerContract:
        levels = jnp.minimum(wanted, self._count_levels(jnp.less_equal, budgets) - 1)
        return jnp.where(levels >= least, levels, DONE)

    def _count_levels(self, compare: Callable[[Array, Array], Array], limits: PerContract) -> PerContract:
        return compare(np.asarray(self.costs, float)[:, None], limits).sum(axis=0, dtype=float)


Route = tuple[Stage, ...]
"""Each stage takes the contracts that have not converged on those before it."""


def margin_of(route: Route) -> float:
    return max((stage.margin for stage in route), default=1.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SimpleStage(Stage):
    """A stage that is written for one contract. The engine spreads it over a block, and differentiates it."""

    reversible: ClassVar[bool] = True
    """Whether reverse mode can pass through `outcome`."""

    def place(self, problem: Problem) -> tuple[Any, Array]:
        """The state, as a pytree of numbers, and whether the stage suits this contract."""
        raise NotImplementedError

    def outcome(self, state: Any, problem: Problem, level: Array) -> tuple[Figures, Figures, Figures]:
        """The value, its error and the lasting part of that. `figures.figures` adds the Greeks to a price."""
        raise NotImplementedError

    def prepare(self, problems: Problem) -> tuple[Any, PerContract]:
        states, suits = each(self.place, problems)
        return states, self.first_levels(jnp.where(suits, 0.0, np.inf), problems.budget)

    def evaluate(self, states: Any, problems: Problem, level: Array, chosen: PerContract) -> Outcome:
        def of_one(state: Any, problem: Problem) -> Array:
            return jnp.stack(self.outcome(state, problem, level))

        found = self._for_chosen(of_one, (3, figures.count_of(problems)), chosen, states, problems)
        return Outcome(found[:, 0], found[:, 1], found[:, 2], jnp.asarray(self.costs, float)[level])

    def differentiate(self, states: Any, problems: Problem, levels: PerContract, jet: Jet) -> Array:
        width = jet.width(problems)

        def at_level(level: Array, chosen: PerContract) -> Array:
            def of_one(state: Any, problem: Problem) -> Array:
                return jet.of(lambda moved: self.outcome(state, moved, level)[0], problem, self.reversible)

            return self._for_chosen(of_one, (width,), chosen, states, problems)

        return by_level(at_level, levels, width)

    def _for_chosen(
        self, function: Callable[..., Array], shape: tuple[int, ...], chosen: Array, states: Any, problems: Problem
    ) -> Array:
        lanes = blocks.lanes_for(problems, int(self.costs[0]), np.ones(1, int))
        return lanes.add_up(lambda *given: function(*given[:2]), lambda index: (), 0, shape, chosen, states, problems)


def by_level(function: Callable[[Array, PerContract], Array], levels: PerContract, width: int) -> Array:
    """The sum of `function(level, chosen)` over the levels that occur. It must be zero for the rows not chosen."""

    def add_lowest(state: tuple[Array, PerContract]) -> tuple[Array, PerContract]:
        total, left = state
        chosen = left == left.min()
        return total + function(left.min().astype(int), chosen), jnp.where(chosen, DONE, left)

    start = jnp.zeros((len(levels), width)), levels
    return jax.lax.while_loop(lambda state: state[1].min() < DONE, add_lowest, start)[0]
