"""Normal jumps at the ticks of a Poisson clock: a price is the mean of the prices given each number of them."""

import math
from typing import Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import NO_VARIANCE, Problem
from odhaq_jax.methods.conditioning.conditioned import Conditioned
from odhaq_jax.methods.formula import Formula, rounding
from odhaq_jax.methods.fourier.contour import Contour
from odhaq_jax.models.clocks import Clock
from odhaq_jax.models.jumps import Sum
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics import elementary
from odhaq_jax.numerics.pytree import static
from odhaq_jax.numerics.xla import kept

MOST_COUNTS = 400
"""Numbers of jumps that one price may add up, which serves until about 500 jumps are expected."""

# The omitted counts may cost this share of `atol`, and at least this share of the price level.
_LEFT_OUT, _LEAST_LEFT_OUT = 1e-3, 1e-17
# The width of a bell whose integral the coarsest trapezoid rule gets to rounding: it spans six nodes, and falls to
# exp(-50) at the ends.
_BELL = 0.1
_FEW_NODES = 50_000  # One rule serves all counts, so a count whose formula needs more nodes than this is refused.


class GivenJumps(Formula):
    """The formula `inner`, on each count from `first` to `last`. Those outside have the chance `left_out`.

    It is placed for each count in turn, so a count that it does not suit makes the integrand NaN.
    """

    first: Array
    last: Array
    left_out: Array
    side: Array
    inner: type[Formula] = static()
    moving: bool = static(default=False)

    method = "conditioning"
    reversible = False

    @classmethod
    def place(cls, problem: Problem, inner: type[Formula] = Contour) -> Self:  # type: ignore[override]
        """With each asset as numeraire, the mean count differs. Chernoff's bound covers the tails of all these."""
        jumps, payoff = problem.law.returns.parts[-1], problem.payoff
        means = jumps.clock.mean + jnp.append(jumps.log_growth(), 0.0)
        left_out = jnp.clip(_LEFT_OUT * problem.atol / _stake(problem), _LEAST_LEFT_OUT, 1e-9)
        first, last = _tail_count(means.min(), left_out, -1.0), _tail_count(means.max(), left_out, 1.0)
        side = (
            payoff.side if payoff.rainbow else jnp.where(payoff.level(problem.law.forward) > problem.strike, -1.0, 1.0)
        )
        return cls(jnp.floor(first), jnp.maximum(jnp.floor(last), 2.0), left_out, side, inner)

    closed = Conditioned.closed  # type: ignore[assignment]

    def floor(self, problem: Problem) -> Scalar:
        floor = 2 * self.left_out * _stake(problem) + 8 * rounding(problem)
        return jnp.where(self.last - self.first < MOST_COUNTS, floor, jnp.inf)

    def moved(self, problem: Problem) -> Self:
        return self.replace(moving=True)

    def values(self, problem: Problem, points: Points) -> PerNode:
        def add(step: Array, total: Array) -> Array:
            count = self.first + step
            chance = jnp.exp(problem.law.returns.parts[-1].clock.log_chance(count))
            return total + chance * self._given(kept(given_count(problem, count)), points)

        counts = jax.lax.stop_gradient(jnp.minimum(self.last - self.first + 1, MOST_COUNTS)).astype(int)
        return jax.lax.fori_loop(0, counts, add, jnp.zeros(points.shape[1]))

    def _given(self, problem: Problem, points: Points) -> Array:
        fixed, payoff = jax.lax.stop_gradient(problem), problem.payoff
        formula = kept(self.inner.place(fixed).replace(side=self.side))
        suits = (formula.floor(fixed) < jnp.inf) & (formula.least_nodes() < _FEW_NODES)
        values = (formula.moved(problem) if self.moving else formula).values(problem, points)
        at_rest = payoff.replace(side=self.side).at(payoff.level(problem.law.forward), problem.strike)
        at_rest *= self.side * payoff.side if payoff.digital else 1.0
        return jnp.where(fixed.is_still, at_rest, jnp.where(suits, values, jnp.nan))


class ContoursGivenJumps(GivenJumps):
    """One asset's Fourier integral for each count. Given the count, jumps no longer keep the contour from bending."""

    method = "fourier"

    closed = Formula.closed  # type: ignore[assignment]

    def _given(self, problem: Problem, points: Points) -> Array:
        """The residues depend on this count's contour, so they are added to the integrand as a bell of unit area."""
        contour = kept(Contour.place(jax.lax.stop_gradient(problem)))
        bell = jnp.exp(-0.5 * (points[0] / _BELL) ** 2) / (_BELL * math.sqrt(2 * math.pi))
        return contour.values(problem, points) + bell * contour.closed(problem)


def given_count(problem: Problem, count: Array) -> Problem:
    """The `problem`, if there are exactly so many jumps. They merge with a normal diffusion."""
    law, (diffusion, jumps) = problem.law, problem.law.returns.parts
    is_normal = isinstance(diffusion, Mixture)
    covariance = count * jumps.covariance + (diffusion.clock.mean * diffusion.covariance if is_normal else 0.0)
    variance = jnp.diagonal(covariance)
    deviation = jnp.sqrt(variance + 0.01 * NO_VARIANCE)
    corr = jnp.where(jnp.eye(len(variance), dtype=bool), 1.0, covariance / deviation / deviation[:, None])
    normals = Mixture(0 * variance, deviation, corr, Clock(jnp.ones(()), jnp.zeros(())))
    returns, location = normals if is_normal else Sum((diffusion, normals)), law.location + count * jumps.skew
    forward, variance = jnp.exp(location + returns.log_growth()), returns.variances(len(variance))
    return problem.replace(law=law.replace(returns=returns, location=location, forward=forward, variance=variance))


def _stake(problem: Problem) -> Array:
    """The most that the payoff can be worth."""
    return 1.0 if problem.payoff.digital else jnp.abs(problem.legs * jnp.append(problem.law.forward, 1.0)).sum()


def _tail_count(mean: Array, chance: Array, side: float) -> Array:
    """A count below which, or above which, a Poisson variable has at most this `chance`, by Newton's method."""
    mean, level = mean + 1e-100, -elementary.log(chance)
    count = mean + side * jnp.sqrt(2 * level * mean) + (side > 0) * level
    for _ in range(3 * (side > 0)):
        count = (level + count - mean) / elementary.log(count / mean)
    return jnp.maximum(count, 0.0)
