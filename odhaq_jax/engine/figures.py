"""What a stage computes: a price alone, or a price and its Greeks, each as one more figure of the same function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Figures
from odhaq_jax.engine.estimate import CERTAIN, Estimate, full_error, unpriced
from odhaq_jax.engine.problem import Problem
from odhaq_jax.models.base import Law
from odhaq_jax.numerics.batching import choose
from odhaq_jax.numerics.packing import pack, packing_of


class Risk(NamedTuple):
    """`tangents` has a row for each first derivative, which says how the packed law moves.

    The figures are the price, those derivatives, and a triangle of gammas by the spots. `moves` has the typical move
    that turns each into an amount of money. `growth` has the first two derivatives of each log forward by its spot.
    """

    tangents: Array
    growth: Array
    moves: Array


def figures(
    function: Callable[[Any, Problem], Array],
    state: Any,
    problem: Problem,
    move: Callable[[Any, Problem], Any] = lambda state, problem: state,
) -> Array:
    """The discounted `function(state, problem)`, and its Greeks if the problem has a risk, on a new last axis.

    `state` is what a stage prepared. It is held fixed, unless `move` says how it follows the problem.
    """

    def discounted(state: Any, law: Law) -> Array:
        return law.discount * function(state, problem.replace(law=law))

    if problem.risk is None:
        return discounted(state, problem.law)[..., None]
    packing = packing_of(problem.law)

    def moved(law: Law) -> Any:
        return move(state, problem.replace(law=law))

    def of_law(vector: Array) -> tuple[Array, Array]:
        return (discounted(moved(packing.unpack(vector)), packing.unpack(vector)),) * 2

    second = gammas(function, moved(problem.law), problem)
    law, tangents = pack(problem.law), problem.risk.tangents
    if problem.has_dates:
        slopes, value = jax.jacfwd(lambda moves: of_law(law + moves @ tangents), has_aux=True)(0 * tangents[:, 0])
        return jnp.concatenate([value[..., None], slopes, second], axis=-1)
    slopes, value = jax.jacfwd(of_law, has_aux=True)(law)
    # A part of the law that nothing moves may have no derivative.
    slopes = jnp.where(jnp.any(tangents != 0, axis=0), slopes, 0.0)
    return jnp.concatenate([value[..., None], slopes @ tangents.T, second], axis=-1)


def gammas(function: Callable[[Any, Problem], Array], state: Any, problem: Problem) -> Array:
    """The last of the `figures`: the triangle of second derivatives by the spots."""
    count = problem.n_assets

    def of_spots(moves: Array) -> Array:
        law = problem.law_with_spots_moved(moves)
        return law.discount * function(state, problem.replace(law=law))

    def gamma(first: Array, second: Array) -> Array:
        return jax.jvp(lambda at: jax.jvp(of_spots, (at,), (first,))[1], (jnp.zeros(count),), (second,))[1]

    return jax.vmap(gamma, out_axes=-1)(*(np.eye(count)[index] for index in np.triu_indices(count)))


def count_of(problem: Problem) -> int:
    """How many figures a problem has, or each of a batch."""
    return 1 if problem.risk is None else 1 + problem.risk.moves.shape[-1]


def slack(problem: Problem, value: Figures, xp: Any = jnp) -> Figures:
    """What each figure may be off by, beyond `rtol` of itself: a Greek, what shifts the price by its tolerance.

    It takes one problem or a batch, as `allowed` does.
    """
    atol = problem.atol[..., None]
    if problem.risk is None:
        return atol
    return xp.concatenate([atol, (atol + problem.rtol[..., None] * abs(value[..., :1])) / problem.risk.moves], axis=-1)


def allowed(problem: Problem, value: Figures, xp: Any = jnp) -> Figures:
    """The largest error with which each figure meets the tolerance."""
    return slack(problem, value, xp) + problem.rtol[..., None] * abs(value)


def assess(
    problem: Problem, closed: Figures, integral: Figures, spread: Figures, mass: Figures, floor: Figures, xp: Any = jnp
) -> tuple[Figures, Figures, Figures]:
    """The value, error and lasting error of one problem's figures, each a `closed` form plus an `integral`.

    `spread` is a rule's own estimate of its error, `mass` the sum of its absolute terms, and `floor` any other error.
    """
    value = closed + integral
    error, lasting = (
        full_error(integral, own, mass, floor, allowed(problem, value, xp), xp) for own in (spread, 0 * spread)
    )
    return value, error, lasting


def price_only(problem: Problem, amount: Array) -> Array:
    """An `amount` for the price, and zero for any other figure."""
    return amount[None] if problem.risk is None else jnp.append(amount, jnp.zeros_like(problem.risk.moves))


def _certain_error(problem: Problem) -> Array:
    """The Greeks of a certain price are those of its payoff, if it has any."""
    none = price_only(problem, jnp.zeros(()))
    if problem.risk is None:
        return none
    return none.at[1:].set(jnp.where(problem.is_at_a_kink, jnp.inf, 0.0))


def intrinsic(problem: Problem) -> Figures:
    """The figures of a certain price."""
    return figures(lambda _, moved: moved.intrinsic, None, problem)


def if_certain(problem: Problem) -> Estimate:
    """The estimate of one problem that needs no stage. Any other is left unpriced."""
    value = intrinsic(problem)
    known = Estimate(value, _certain_error(problem), slack(problem, value), *jnp.array([0.0, CERTAIN, 0.0]))
    return choose(problem.is_certain & (problem.budget > 0), known, unpriced((), len(value), jnp))
