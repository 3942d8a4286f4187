"""A call, a put or a digital under a `Surface`, in closed form."""

from typing import Self

import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import Route
from odhaq_jax.methods.formula import Formula, rounding
from odhaq_jax.methods.integral import Integral
from odhaq_jax.methods.method import Kind, Method
from odhaq_jax.models.surface.cells import LAST_SCORE
from odhaq_jax.numerics import normal
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.quadrature.even import SingleNode


class SurfaceVanilla(Formula):
    """The option on the `wing` of its strike, which is 1 above the forward and -1 below. Parity gives its twin."""

    wing: Scalar

    method = "conditioning"

    @classmethod
    def place(cls, problem: Problem) -> Self:
        return cls(jnp.where(_moneyness(problem) > 1, 1.0, -1.0))

    def closed(self, problem: Problem) -> Scalar:
        return jnp.where(self._is_own(problem), 0.0, problem.parity())

    def values(self, problem: Problem, points: Points) -> PerNode:
        law = problem.law.returns
        score = law.score(_moneyness(problem))
        if problem.payoff.digital:
            value = jnp.where(self._is_own(problem), 1.0, -1.0) * normal.below(-self.wing * score)
        else:
            value = jnp.abs(problem.legs[0]) * problem.law.forward[0] * law.option(score, self.wing)
        # Beyond the last score the option is worth less than its `floor`, and counts as nothing.
        return jnp.broadcast_to(jnp.where(jnp.abs(score) < LAST_SCORE, value, 0.0), points.shape[1:])

    def floor(self, problem: Problem) -> Scalar:
        law = problem.law.returns
        score = law.score(_moneyness(problem))
        if problem.payoff.digital:  # The last digit of the strike moves its score.
            density = jnp.exp(-0.5 * score**2) * law.quantile(score) / law.slope(score)
            return rounding(problem) * (1 + jnp.where(jnp.abs(score) < LAST_SCORE, density, 0.0))
        furthest = jnp.where(self.wing > 0, law.levels[-1], 1.0) * normal.below(-LAST_SCORE)
        left_out = jnp.where(jnp.abs(score) < LAST_SCORE, 0.0, furthest)
        return super().floor(problem) + problem.notional * (4 * EPSILON + left_out)

    def _is_own(self, problem: Problem) -> Array:
        return self.wing == problem.payoff.side * jnp.sign(problem.legs[0])


def surface_stages(kind: Kind, method: Method) -> Route:
    return (Integral(SurfaceVanilla, (), SingleNode()),)


def _moneyness(problem: Problem) -> Array:
    return problem.strike / (problem.legs[0] * problem.law.forward[0])
