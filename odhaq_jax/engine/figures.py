"""What is integrated: a price alone, or a price and its Greeks, each as one more figure of the same integrand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.formula import Formula
from odhaq_jax.models.base import Law
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics.packing import pack, packing_of

_AT_THE_KINK = 1e-12  # of the price level


class Risk(NamedTuple):
    """`tangents` has a row for each first derivative, which says how the packed law moves.

    The figures are the price, those derivatives, and a triangle of gammas by the spots. `moves` has the typical move
    that turns each into an amount of money. `growth` has the first two derivatives of each log forward by its spot.
    """

    tangents: Array
    growth: Array
    moves: Array


def figures(function: Callable[[Formula, Problem], Array], formula: Formula | None, problem: Problem) -> Array:
    """The discounted `function`, and its derivatives if the contract has a risk. The figures are on the last axis."""

    def discounted(formula: Formula, law: Law) -> Array:
        return law.discount * function(formula, problem.replace(law=law))

    if problem.risk is None:
        return discounted(formula, problem.law)[..., None]  # type: ignore[arg-type]
    packing, (slope, bend), count = packing_of(problem.law), problem.risk.growth, problem.n_assets

    def moved(law: Law) -> Formula:
        return formula and formula.moved(problem.replace(law=law))  # type: ignore[return-value]

    def of_law(vector: Array) -> tuple[Array, Array]:
        return (discounted(moved(packing.unpack(vector)), packing.unpack(vector)),) * 2

    def gamma(first: Array, second: Array) -> Array:
        def of_spots(moves: Array) -> Array:
            return discounted(moved(problem.law), grown(problem.law, moves * (slope + 0.5 * bend * moves)))

        return jax.jvp(lambda at: jax.jvp(of_spots, (at,), (first,))[1], (jnp.zeros(count),), (second,))[1]

    gammas = jax.vmap(gamma, out_axes=-1)(*(np.eye(count)[index] for index in np.triu_indices(count)))
    law, tangents = pack(problem.law), problem.risk.tangents
    if slope.ndim > 1:  # a law at many dates has far more numbers than there are Greeks
        slopes, value = jax.jacfwd(lambda moves: of_law(law + moves @ tangents), has_aux=True)(0 * tangents[:, 0])
        return jnp.concatenate([value[..., None], slopes, gammas], axis=-1)
    slopes, value = jax.jacfwd(of_law, has_aux=True)(law)
    # A part of the law that nothing moves may have no derivative.
    slopes = jnp.where(jnp.any(tangents != 0, axis=0), slopes, 0.0)
    return jnp.concatenate([value[..., None], slopes @ tangents.T, gammas], axis=-1)


def grown(law: Law, log_factor: Array) -> Law:
    return law.replace(location=law.location + log_factor, forward=law.forward * jnp.exp(log_factor))


def slack(problem: Problem, price: Array, xp: Any = jnp) -> Array:
    """What each figure may be off by, beyond `rtol` of itself: a Greek, what shifts the price by its tolerance."""
    if problem.risk is None:
        return problem.atol[None]
    return xp.append(problem.atol, (problem.atol + problem.rtol * xp.abs(price)) / problem.risk.moves)


def price_only(problem: Problem, amount: Array) -> Array:
    """An `amount` for the price, and zero for any other figure."""
    return amount[None] if problem.risk is None else jnp.append(amount, jnp.zeros_like(problem.risk.moves))


def certain_error(problem: Problem) -> Array:
    """The Greeks of a certain price are those of its payoff, unless it is at a kink, or a jump is about to move it."""
    none = price_only(problem, jnp.zeros(()))
    if problem.risk is None:
        return none
    payoff, returns = problem.payoff, problem.law.returns
    legs, level = payoff.weights * problem.law.mean, payoff.level(problem.law.mean)
    near = _AT_THE_KINK * jnp.abs(legs).sum()
    tied = payoff.rainbow & ((jnp.abs(legs - level) <= near).sum() > 1) & (problem.intrinsic > 0)
    diffuses = isinstance(returns, Mixture) and not returns.clock.random
    unknown = problem.is_still & (near > 0) & ((jnp.abs(level - problem.strike) <= near) | tied | (not diffuses))
    return none.at[1:].set(jnp.where(unknown, jnp.inf, 0.0))
