"""Payoffs as sums of transforms and closed forms.

A transform's integrand is smooth where its payoff is out of the money, and oscillates where it is deep in it.
So where parity offers a choice, it goes to the side that is out of the money.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.fourier.transforms import Orthant, Simplex, Transform
from odhaq_jax.numerics.reductions import add_rows

# A minimum or maximum that is more than this many standard deviations in the money is priced by parity from its twin,
# the option on the other side of the strike. Tuned: see `python -m benchmarks.constants fourier.parity`.
_IN_THE_MONEY = 0.75

NO_TRANSFORM = (
    "a basket has a Fourier transform only if, of its weights and minus its strike, just one is positive or just "
    "one is negative; use method=Conditioning() or MonteCarlo() for these weights"
)


class Expansion(NamedTuple):
    """The sum of `factors` times `transforms`, which are stacked, and of a closed form if it is `by_parity`."""

    transforms: Transform
    factors: Array
    by_parity: Array
    suits: Array


def sides(weights: Array, strike: Array) -> tuple[Array, Array]:
    """How many legs a basket call receives, and how many it pays."""
    return (weights > 0).sum() + (strike < 0), (weights < 0).sum() + (strike > 0)


def closed_part(problem: Problem) -> Array:
    """What parity adds to the transforms."""
    if problem.payoff.rainbow and not problem.payoff.digital:
        return -problem.payoff.side * problem.strike
    return problem.parity()


def no_slope_if_absent(problem: Problem) -> Array:
    """Zero, with a NaN derivative by any leg of zero weight. The transform omits such a leg, so zero would be wrong."""
    return 0.0 if problem.payoff.rainbow else 0 * add_rows(jnp.sqrt(problem.legs**2))


def basket(problem: Problem, n_legs: int, cheapest: bool) -> Expansion:
    """A basket as a put on the sum of the other legs, in units of the only long leg or the only short one.

    With two legs, either can be the unit. The user's damping then decides. Without one, the choice is the side out of
    the money if `cheapest` is true, and otherwise the long leg.
    """
    payoff, order = problem.payoff, int(not problem.payoff.digital)
    legs = payoff.side * problem.legs[:n_legs]
    one_long, one_short = add_rows(1.0 * (legs > 0)) == 1, add_rows(1.0 * (legs < 0)) == 1
    prefers_long = payoff.side * (payoff.level(problem.law.forward) - problem.strike) <= 0 if cheapest else True
    if problem.damping is not None:
        prefers_long = legs[jnp.argmax(exponent_of(problem.damping, order)[:n_legs])] > 0
    own = one_long & (prefers_long | ~one_short)
    unit = jnp.argmax(jnp.where(own, legs > 0, legs < 0))
    others = np.arange(n_legs - 1) + (np.arange(n_legs - 1) >= unit)
    every, present = np.arange(problem.n_assets + 1), legs[others] != 0
    basis = ((every[:, None] == others) - 1.0 * (every[:, None] == unit)) * present
    transform = Simplex(basis, 1.0 * order * (every == unit), -1.0 * present, order)
    suits = (one_long | one_short) & ((n_legs > problem.n_assets) | (problem.strike == 0))
    return Expansion(_stacked(transform), jnp.where(own, 1.0, 2.0 * order - 1)[None], ~own, suits)


def rainbow(problem: Problem, joint: bool, twin: bool, cheapest: bool, apart: bool) -> Expansion:
    """A minimum or maximum, either directly or by parity from its `twin` on the other side of the strike.

    A `joint` option pays only if every asset ends beyond the strike, and has a single transform. That side is used
    unless `cheapest` asks for the one out of the money. The other side is a sum over which asset is the extreme one.
    With `apart` the joint side is such a sum too, which keeps the poles apart for bent lines.
    """
    payoff, covariance = problem.payoff, jnp.diag(problem.law.variance)
    side = -payoff.side if twin else payoff.side
    whole = joint != twin and not apart
    transforms = _stacked(own_rainbow(problem)) if whole else _by_extreme(problem, side, paid=False)
    factors = jnp.full(len(transforms.signs), (-1.0 if twin and payoff.digital else 1.0) * (problem.strike > 0))
    if twin and not payoff.digital:
        transforms = jax.tree.map(
            lambda *each: jnp.concatenate(each), transforms, _by_extreme(problem, side, paid=True)
        )
        factors = jnp.append(factors, jnp.full(problem.n_assets, payoff.side))
    deep = -payoff.side * problem.score(problem.law.forward, covariance) > _IN_THE_MONEY if cheapest else not joint
    return Expansion(transforms, factors, jnp.array(twin), (deep | (problem.strike <= 0)) == twin)


def own_rainbow(problem: Problem) -> Orthant:
    """The call on the minimum, or the put on the maximum."""
    n, order, flip = problem.n_assets, float(not problem.payoff.digital), problem.payoff.flip
    basis, origin = jnp.vstack([np.eye(n), -np.ones(n)]), order * jnp.eye(n + 1)[n]
    return Orthant(basis, origin, flip * jnp.ones(n), jnp.full(n, order), flip if order else -jnp.ones(()))


def exponent_of(damping: Array, order: int) -> Array:
    """The exponents of the assets, and then of the strike, at this `damping`."""
    return jnp.append(-damping, order + add_rows(damping))


def _by_extreme(problem: Problem, side: Array, paid: bool) -> Orthant:
    """A transform for each asset being the extreme one. It pays the option on this `side`, or the asset if `paid`.

    That asset's own variable comes first in each, so that the adaptive grid can treat it apart from the others.
    """
    n, has_pole = problem.n_assets, not (paid or problem.payoff.digital)
    legs, own = np.eye(n + 1), np.arange(n) == 0

    def on_asset(k: int) -> Orthant:
        others = np.delete(legs[:-1], k, axis=0) - legs[k]
        basis = np.column_stack([(legs[k] - legs[-1]) * (not paid), *others])
        signs = jnp.where(own, side * (not paid), problem.payoff.flip)
        origin = legs[k] if paid else legs[-1] * has_pole
        return Orthant(basis, origin, signs, 1.0 * own * has_pole, side if has_pole else -jnp.ones(()))

    return jax.tree.map(lambda *each: jnp.stack(each), *map(on_asset, range(n)))


def _stacked(transform: Transform) -> Transform:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], transform)
