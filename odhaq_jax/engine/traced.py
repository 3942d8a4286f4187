"""The engine under a user's `jit`, `vmap` or `grad`: the whole route as one pure function, with derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from odhaq_jax import progress
from odhaq_jax.arrays import Array, PerContract
from odhaq_jax.engine import blocks, figures
from odhaq_jax.engine.estimate import CERTAIN, UNPRICED, Estimate, unpriced
from odhaq_jax.engine.jets import Jet
from odhaq_jax.engine.leg import Leg, problem_of
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.refinement import follow, refine
from odhaq_jax.engine.stage import DONE, Route, Stage
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.autodiff import product
from odhaq_jax.numerics.batching import choose, deferred, each, in_blocks
from odhaq_jax.numerics.packing import packing_of
from odhaq_jax.numerics.precision import with_usual_settings
from odhaq_jax.numerics.xla import kept


class TracedPricer(NamedTuple):
    """Prices the legs of one kind, in the program that is being traced."""

    route: Route
    greeks: bool

    @property
    def is_cold(self) -> bool:
        return False

    def estimate(self, setting: tuple[Model, Market], legs: Leg) -> Estimate:
        """`strike` and `budget` have a row for each of the `legs`, whose law is found once. NaN is passed over."""
        shape = legs.strike.shape
        laws = each(
            lambda leg: problem_of(*setting, leg, self.greeks),
            legs.replace(strike=jnp.zeros(shape[0]), budget=jnp.zeros(shape[0])),
        )
        problems = jax.tree.map(lambda leaf: leaf.repeat(shape[1], 0) if shape[0] > 1 else leaf, laws)
        problems = problems.replace(
            strike=(laws.strike[:, None] + legs.strike).ravel(),  # An Asian's past has moved it from zero.
            budget=jnp.where(jnp.isnan(legs.strike), 0.0, legs.budget).ravel(),
        )
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), estimate(self.route, problems))


def estimate(route: Route, problems: Problem) -> Estimate:
    """For a batch of `problems`. It works under `jit` and `vmap`, and its values have derivatives of every order."""
    found, zeros = _differentiable(route, Jet())(problems)
    return found._replace(value=found.value + zeros)


@functools.lru_cache(256)
def _differentiable(route: Route, jet: Jet) -> Callable[[Problem], tuple[Estimate, Array]]:
    """Reverse mode cannot pass through the engine's loops. So a derivative is found with its price, in a longer jet."""

    def block_size(problems: Problem) -> int:
        numbers = packing_of(problems, batch_axes=1).size + jet.width(problems)
        return blocks.block_size(numbers, max((stage.bulk for stage in route), default=1))

    @jax.jit
    def when_lowered(problems: Problem) -> tuple[Estimate, Array]:
        with progress.task("Tracing a price"):
            return price_block(route, jet, problems)

    def on_block(problems: Problem) -> tuple[Estimate, Array]:
        size, count = len(problems.budget), figures.count_of(problems)
        shapes = jax.eval_shape(lambda: (unpriced((size,), count, jnp), jnp.zeros((size, jet.width(problems)))))
        return deferred(when_lowered, shapes, problems)

    function = jax.custom_jvp(jax.jit(in_blocks(on_block, block_size)))

    @with_usual_settings
    def jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Any, Any]:
        leaves = jax.tree.leaves(tangents[0])
        moving = {k: leaf for k, leaf in enumerate(leaves) if not isinstance(leaf, SymbolicZero)}
        found, jets = _differentiable(route, Jet((*jet.orders, tuple(moving))))(*primals)
        width = jet.width(*primals)
        slopes, change = jets[:, width:].reshape(len(jets), width, -1), jnp.zeros((len(jets), width))
        for leaf in moving.values():
            size = math.prod(leaf.shape[1:])
            change += product(slopes[..., :size], leaf.reshape(len(leaf), 1, size)).sum(axis=-1)
            slopes = slopes[..., size:]
        found = jax.lax.stop_gradient(found)
        still = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), found)
        return (found, jets[:, :width]), (still, change)

    function.defjvp(jvp, symbolic_zeros=True)
    return function


def price_block(route: Route, jet: Jet, problems: Problem) -> tuple[Estimate, Array]:
    """The estimates, and each contract's jet, with zeros in place of its figures."""
    jets_by_stage = {}

    def attempt(position: int, budgets: PerContract) -> Estimate:
        def skip() -> tuple[Estimate, Array]:
            return unpriced(budgets.shape, count, jnp), jnp.zeros((len(budgets), jet.width(problems)))

        run = functools.partial(_attempt, route[position], jet, problems.replace(budget=budgets))
        found, jets_by_stage[position] = jax.lax.cond((budgets > 0).any(), run, skip)
        return found

    count, certain = figures.count_of(problems), kept(each(figures.if_certain, problems))
    best = follow(route, attempt, certain, problems.rtol, problems.budget, jnp)
    if not jet.orders:
        return best, jnp.zeros_like(best.value)
    jets_by_stage[CERTAIN] = each(functools.partial(jet.of, figures.intrinsic), problems)
    jets = jnp.where(problems.budget[:, None] > 0, jnp.nan, jnp.zeros_like(jets_by_stage[CERTAIN]))
    for position, own in jets_by_stage.items():
        jets = choose(best.stage == position, own, jets)
    return best, jets.at[:, :count].set(0.0)


def _attempt(stage: Stage, jet: Jet, problems: Problem) -> tuple[Estimate, Array]:
    found, states = refine(stage, problems)
    if not jet.orders:
        return found, found.value
    return found, stage.differentiate(states, problems, jnp.where(found.stage == UNPRICED, DONE, found.level), jet)
