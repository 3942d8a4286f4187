"""The engine: from a batch of contracts and their route to estimates, as one pure function with derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from odhaq_jax.arrays import Array, Points, Scalar
from odhaq_jax.engine import figures as measures
from odhaq_jax.engine.estimate import CERTAIN, UNPRICED, Estimate
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.formula import Formula, Route, Stage
from odhaq_jax.numerics.batching import in_blocks
from odhaq_jax.numerics.packing import pack, packing_of
from odhaq_jax.numerics.xla import kept
from odhaq_jax.pricing import tiers

Orders = tuple[tuple[int, ...], ...]
"""For each derivative that has been taken so far, the positions of the contract's leaves that it is by."""


def estimate(route: Route, problems: Problem) -> Estimate:
    """For a batch of `problems`. It works under `jit` and `vmap`, and its values have derivatives of every order."""
    found, jet = _differentiable(route, ())(problems)
    return found._replace(value=found.value + jet)


def price_block(route: Route, orders: Orders, problems: Problem) -> tuple[Estimate, Array]:
    """The estimates, and a row of each contract's jet: a zero for each figure, and then their derivatives."""
    best, jets = kept(jax.vmap(functools.partial(_if_certain, orders))(problems))
    for position, stage in enumerate(route):
        wanted = best.shortfall(problems.rtol, jnp) > 1
        left = problems.replace(budget=wanted * (best.stage != CERTAIN) * (problems.budget - best.evaluations))
        skipped = tiers.unpriced(best.value), jets
        attempt = functools.partial(_attempt, stage, orders, left)
        found, found_jets = jax.lax.cond((left.budget > 0).any(), attempt, lambda skipped=skipped: skipped)
        found = found._replace(stage=jnp.where(found.stage == UNPRICED, UNPRICED, position))
        best = best.or_better(found, problems.rtol, jnp)
        jets = jnp.where((best.stage == position)[:, None], found_jets, jets)
    return best, jets.at[:, : best.value.shape[1]].set(0.0)


def _if_certain(orders: Orders, problem: Problem) -> tuple[Estimate, Array]:
    value = measures.figures(lambda _, each: each.intrinsic, None, problem)
    certain = problem.is_certain & (problem.budget > 0)
    known = Estimate(value, measures.certain_error(problem), measures.slack(problem, value[0]), 0.0, CERTAIN, 0.0)
    blank = jax.tree.map(lambda leaf: leaf[0], tiers.unpriced(value[None]))
    jet = _jet(orders, lambda _, each: each.intrinsic, None, problem)
    jet = jnp.where(certain, jet, jnp.where(problem.budget > 0, jnp.nan, 0.0))
    return jax.tree.map(lambda *pair: jnp.where(certain, *pair), known, blank), jet


def _attempt(stage: Stage, orders: Orders, problems: Problem) -> tuple[Estimate, Array]:
    """The derivatives take a second pass, over the one tier on which each contract ended."""
    found, formulas = tiers.refine(stage, problems)
    if orders:
        formulas = jax.vmap(lambda formula, each: formula.prepared(each, len(orders)))(formulas, problems)

    def closed(formula: Formula, problem: Problem) -> Scalar:
        return _jet(orders, stage.formula.closed, formula, problem)

    def kernel(formula: Formula, problem: Problem, points: Points, weights: Array) -> Array:
        def integral(formula: Formula, each: Problem) -> Array:
            return tiers.weighted(formula.moved(each).values(each, points), weights[0])

        return _jet(orders, integral, formula, problem)

    def add_tier(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jets, pending = state
        tier = jnp.where(pending, found.tier, jnp.inf).min()
        chosen = pending & (found.tier == tier)
        rules = stage.rule.tiers(stage.axes)
        return jets + tiers.add_chunks(kernel, rules, tier.astype(int), chosen, formulas, problems), pending & ~chosen

    start = jax.vmap(closed)(formulas, problems), found.stage != UNPRICED
    return found, jax.lax.while_loop(lambda state: state[1].any(), add_tier, start)[0] if orders else start[0]


def _jet(orders: Orders, function: Callable[..., Array], formula: Formula | None, problem: Problem) -> Array:
    """The figures of `function`, to which each order appends the derivatives of all that came before it."""
    if not orders:
        return measures.figures(function, formula, problem)
    leaves, structure = jax.tree.flatten(problem)
    moving = {position: leaves[position] for position in orders[-1]}

    def of_moving(vector: Array) -> tuple[Array, Array]:
        given = packing_of(moving).unpack(vector)
        moved = jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
        return (_jet(orders[:-1], function, formula, moved),) * 2

    one_figure = len(orders) == 1 and problem.risk is None and (formula or Formula).reversible
    slopes, values = (jax.jacrev if one_figure else jax.jacfwd)(of_moving, has_aux=True)(pack(moving))
    return jnp.concatenate([values, slopes.ravel()])


@functools.lru_cache(256)
def _differentiable(route: Route, orders: Orders) -> Callable[[Problem], tuple[Estimate, Array]]:
    """Reverse mode cannot pass through the loops. So a derivative is found with its price, as the next order's jet."""
    function = jax.custom_jvp(jax.jit(in_blocks(functools.partial(price_block, route, orders))))

    def jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Any, Any]:
        leaves = jax.tree.leaves(tangents[0])
        moving = {k: leaf for k, leaf in enumerate(leaves) if not isinstance(leaf, SymbolicZero)}
        found, jets = _differentiable(route, (*orders, tuple(moving)))(*primals)
        sizes = [math.prod(leaf.shape[1:]) for leaf in moving.values()]
        width = jets.shape[1] // (1 + sum(sizes))
        slopes, change = jets[:, width:].reshape(len(jets), width, -1), 0.0
        for size, leaf in zip(sizes, moving.values(), strict=True):
            change += (slopes[..., :size] * leaf.reshape(len(leaf), 1, size)).sum(axis=-1)
            slopes = slopes[..., size:]
        found = jax.lax.stop_gradient(found)
        still = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), found)
        return (found, jets[:, :width]), (still, change)

    function.defjvp(jvp, symbolic_zeros=True)
    return function
