"""One stage on one block of contracts: all start on its first tier, and only those that miss go on to finer ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, Points
from odhaq_jax.engine import figures as measures
from odhaq_jax.engine.estimate import UNPRICED, Estimate, full_error, shortfall
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.formula import Formula, Stage
from odhaq_jax.numerics.batching import size_of
from odhaq_jax.numerics.packing import pack, packing_of
from odhaq_jax.numerics.reductions import add_rows
from odhaq_jax.numerics.xla import kept, on_cpu
from odhaq_jax.quadrature.base import Tiers
from odhaq_jax.quadrature.grids import ReadyMade

_CPU_STEP, _DEVICE_STEP = 2048, 1 << 18  # nodes: enough to hide the cost of a loop's turn, and few enough for the cache
_LONGEST_STRIDE = 3  # tiers

Kernel = Callable[[Formula, Problem, Array, Array], Array]
"""From one contract's formula, and a chunk's points and weights, to what the chunk adds."""


def place(stage: Stage, problem: Problem) -> tuple[Formula, Array, Array]:
    """The formula, its discounted closed form, and its floor: infinite if the stage is not for this contract."""
    formula = stage.formula.place(problem, *stage.options)
    closed = measures.figures(type(formula).closed, formula, problem)
    floor = problem.law.discount * formula.floor(problem)
    return formula, closed, measures.price_only(problem, jnp.where(floor >= 0, floor, jnp.inf))


def review(
    formula: Formula, problem: Problem, closed: Array, floor: Array, sums: tuple[Array, Array, Array], xp: Any
) -> tuple[Array, ...]:
    """The value, its error, its slack, and the factor by which refinement should still cut the error.

    `sums` are a rule's: the integral, its own estimate of the error, and the sum of its absolute terms.
    """
    integral, spread, mass = sums
    value, floor = closed + integral, floor + formula.blur() * xp.abs(integral)
    slack = measures.slack(problem, value[0], xp)
    allowed = slack + problem.rtol * xp.abs(value)
    error, lasting = (full_error(integral, each, mass, floor, allowed, xp) for each in (spread, 0 * spread))
    return value, error, slack, shortfall(error, xp.maximum(allowed, 2 * lasting), xp)


def refine(stage: Stage, problems: Problem) -> tuple[Estimate, Formula]:
    """Each contract's estimate from the first tier that meets its tolerance, or the last within its budget."""
    tiers = stage.rule.tiers(stage.axes)
    formulas, closed, floor = kept(jax.vmap(lambda problem: place(stage, problem))(problems))
    sizes, done = jnp.asarray(tiers.sizes, float), len(tiers.sizes)

    def judge(formula: Formula, problem: Problem, sums: Array, closed: Array, floor: Array) -> tuple[Array, ...]:
        largest = jnp.abs(sums[-1]) + 1e-300  # the squares of tiny prices would underflow
        spread = largest * jnp.sqrt(add_rows((sums[1:-1] / largest) ** 2))
        if isinstance(stage.rule, ReadyMade):  # derivatives are rougher than the prices that it was measured on
            spread *= jnp.maximum(formula.caution(problem), problem.risk is not None)
        return review(formula, problem, closed, floor, (sums[0], spread, sums[-1]), jnp)

    def affordable(wanted: Array, after: Array, evaluations: Array) -> Array:
        """The tier nearest to the one `wanted` that the budget allows, if it lies `after` the last."""
        highest = add_rows(1.0 * (sizes[:, None] <= problems.budget - evaluations)) - 1
        return jnp.where(jnp.minimum(wanted, highest) > after, jnp.minimum(wanted, highest), done)

    def step(state: tuple[Estimate, Array]) -> tuple[Estimate, Array]:
        old, upcoming = state
        tier = upcoming.min()
        chosen = upcoming == tier
        sums = add_chunks(_weighted_sums, tiers, tier.astype(int), chosen, formulas, problems)
        value, error, slack, short = jax.vmap(judge)(formulas, problems, sums, closed, floor)
        evaluations = old.evaluations + chosen * sizes[tier.astype(int)]
        stride = 1 + add_rows(jnp.stack([1.0 * (short > tiers.gain**k) for k in range(2, _LONGEST_STRIDE + 1)]))
        onward = jnp.where((short > 1) & (short < jnp.inf), affordable(tier + stride, tier, evaluations), done)
        new = Estimate(value, error, slack, evaluations, 0 * upcoming, upcoming), onward
        return jax.tree.map(lambda fresh, stale: jnp.where(chosen, fresh.T, stale.T).T, new, state)

    needed = jax.vmap(stage.formula.least_nodes, axis_size=len(floor))(formulas)
    coarsest = add_rows(1.0 * (sizes[:, None] < needed))
    first = affordable(jnp.maximum(coarsest, stage.first), coarsest - 1, 0.0)
    start = unpriced(closed), jnp.where(floor[:, 0] < jnp.inf, first, done)
    return jax.lax.while_loop(lambda state: state[1].min() < done, step, start)[0], formulas


def unpriced(like: Array) -> Estimate:
    """For contracts and figures in the shape of `like`."""
    none = jnp.zeros(len(like))
    return Estimate(
        jnp.full_like(like, jnp.nan), jnp.full_like(like, jnp.inf), jnp.zeros_like(like), none, none + UNPRICED, none
    )


def add_chunks(kernel: Kernel, tiers: Tiers, tier: Array, chosen: Array, formulas: Formula, problems: Problem) -> Array:
    """The sum of `kernel` over the chunks of one tier, for each of the `chosen` contracts.

    Each step takes a fixed number of pairs of a contract and a chunk. So many contracts on a small tier and one
    contract on a large tier keep the processor equally busy, and the kernel is compiled once.
    """
    size, packing = size_of(problems), packing_of((formulas, problems), batch_axes=1)
    rows = kept(jax.vmap(pack)((formulas, problems)))
    n_chunks = jnp.asarray(-(-tiers.sizes // tiers.length))[tier]

    def on_chunk(row: Array, index: Array) -> Array:
        return kernel(*packing.unpack(row), *kept(tiers.chunk(tier, index)))

    on_chunk = jax.jit(on_chunk)  # traced once, for its shape and for its use
    sums = jnp.zeros((size, *on_chunk.eval_shape(rows[0], n_chunks).shape))
    if size == 1:
        return jax.lax.fori_loop(0, n_chunks * chosen[0], lambda k, sums: sums + on_chunk(rows[0], k), sums)
    lanes = max(
        min(
            (_CPU_STEP if on_cpu() else _DEVICE_STEP) // (tiers.length * sums.shape[-1] ** (problems.risk is not None)),
            size,
        ),
        1,
    )
    ranks, n_items = jnp.cumsum(chosen), chosen.sum() * n_chunks
    queue = jnp.searchsorted(ranks, jnp.arange(size), side="right", method="compare_all")

    def step(count: Array, sums: Array) -> Any:
        items = count * lanes + jnp.arange(lanes)
        owners = queue[jnp.minimum(items, n_items - 1) // n_chunks]
        parts = kept(jax.vmap(on_chunk)(*kept((rows[owners], items % n_chunks))))
        return sums.at[jnp.where(items < n_items, owners, size)].add(parts, mode="drop")

    return jax.lax.fori_loop(0, -(-n_items // lanes), step, sums)


def weighted(values: Array, weights: Array) -> Array:
    """Sum over the last axis. The mask keeps the sum from a library call, which costs more than the work."""
    return jnp.where(weights != 0, values * weights, 0.0).sum(axis=-1)


def _weighted_sums(formula: Formula, problem: Problem, points: Points, weights: Array) -> Array:
    """A row for each of the rules, and a last one for the absolute terms. A column for each figure."""

    def sums(formula: Formula, problem: Problem) -> Array:
        values = kept(formula.values(problem, points))
        sizes = values * jax.lax.stop_gradient(jnp.sign(values))
        return jnp.append(weighted(values, weights), weighted(sizes, jnp.abs(weights[0])))

    totals = measures.figures(sums, formula, problem)
    return totals if problem.risk is None else totals.at[-1].set(jnp.abs(totals[-1]))
