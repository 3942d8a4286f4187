"""What the conditioned formulas share: given the clock, the log prices are normal."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.clock_axis import clock_times
from odhaq_jax.methods.formula import Formula
from odhaq_jax.numerics.xla import kept

STILL = 1e-16  # Used in place of a standard deviation of zero, to avoid dividing by it.
# Below this `Clock.shape`, very short times are so likely that no rule covers the clock's left tail.
# Tuned: see `python -m benchmarks.constants conditioning.conditioned._MOSTLY_STILL`.
_MOSTLY_STILL = 2.0
_FURTHEST = 30.0
# A digital on a minimum or maximum that is more than this many standard deviations in the money is priced as cash less
# the opposite digital. Its own terms add up to one only when every axis is resolved, and the clock's weights at short
# times would magnify the shortfall. Tuned: see `python -m benchmarks.constants conditioning.conditioned._NEARLY_SURE`.
_NEARLY_SURE = 1.5


class Normals(NamedTuple):
    """Given the clock, log prices are `centre + deviation * N(0, corr)`. Both have shape (assets, nodes or 1)."""

    centre: Array
    deviation: Array


class Conditioned(Formula):
    """The option on this `side`, which for a basket is the one out of the money. A random clock is the last axis.

    `distance` is how many standard deviations the underlying must move before the integrand matters. If `anchored` is
    1, the payoff at a clock time of zero is subtracted from the integrand, which then vanishes at short times.
    """

    factors: Any
    side: Scalar
    distance: Scalar
    anchored: Scalar

    method = "conditioning"

    @classmethod
    def place(cls, problem: Problem) -> Self:
        law, payoff, side = problem.law, problem.payoff, problem.payoff.side
        clock, covariance = law.returns.clock, law.returns.moments()[1]
        if not payoff.rainbow:
            side = jnp.where(payoff.level(law.forward) > problem.strike, -1.0, 1.0)
        if not clock.random:
            return cls(cls.factorise(problem), side, None, None)
        if payoff.rainbow and payoff.digital:
            side = jnp.where(side * problem.score(law.forward, covariance) < -_NEARLY_SURE, -side, side)
        anchored = clock.shape < _MOSTLY_STILL
        score = side * problem.score(jnp.where(anchored, jnp.exp(law.location), law.forward), covariance)
        # For an option in the money, only a digital keeps its value at time zero until the strike comes in reach.
        distance = jnp.clip(jnp.where(anchored & payoff.digital, jnp.abs(score), score), 0.0, _FURTHEST)
        return cls(cls.factorise(problem), side, distance, anchored.astype(float))

    @classmethod
    def factorise(cls, problem: Problem) -> Any:
        """The normal variables to integrate over."""
        return None

    def moved(self, problem: Problem) -> Self:
        return self.replace(factors=self.factors and self.factors.moved(problem.law.returns))

    def closed(self, problem: Problem) -> Scalar:
        if problem.payoff.rainbow and not problem.payoff.digital:
            return jnp.zeros(())
        return jnp.where(self.side == problem.payoff.side, 0.0, problem.parity())

    def values(self, problem: Problem, points: Points) -> PerNode:
        law, payoff = problem.law, problem.payoff
        clock, weights = law.returns.clock, 1.0
        times = clock.mean
        # Near time zero an option's value changes like the root of the time, but a digital's may jump.
        if clock.random:
            times, weights = kept(
                clock_times(clock, self.distance, points[-1], 0.5 * self.anchored * (not payoff.digital))
            )
        location = problem.log_legs[:-1] if payoff.rainbow else law.location
        centre = location[:, None] + law.returns.skew[:, None] * times
        values = self.given(Normals(centre, law.returns.volatility[:, None] * jnp.sqrt(times)), problem, points)
        if clock.random:
            at_rest = self.anchored * payoff.replace(side=self.side).at(
                payoff.level(jnp.exp(law.location)), problem.strike
            )
            values = at_rest + weights * (values - at_rest)
        return jnp.broadcast_to(values * (self.side * payoff.side if payoff.digital else 1.0), points.shape[1:])

    def given(self, normals: Normals, problem: Problem, points: Points) -> PerNode:
        """The option's value, given the clock and the `points`. A rainbow's `normals` include its weights."""
        raise NotImplementedError
