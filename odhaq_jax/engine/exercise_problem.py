"""An American as the engine sees it."""

import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.engine.problem import Problem
from odhaq_jax.models.exercise import ExerciseLaw


class ExerciseProblem(Problem):
    """Even with no volatility, its holder has a time to choose. So it is certain only if it is over, or worthless."""

    law: ExerciseLaw

    has_dates = True

    @property
    def is_still(self) -> Array:
        return self.law.times[-1, 0] <= 0

    @property
    def is_certain(self) -> Array:
        return self.is_still | ((self.payoff.side < 0) & (self.strike <= 0))

    @property
    def intrinsic(self) -> Array:
        """A call is exercised before a dividend that is due today, and a put after it."""
        level = self.law.mean[0] + jnp.where(self.payoff.side > 0, self.law.cash.sum(), 0.0)
        return self.payoff.at(level, self.strike)
