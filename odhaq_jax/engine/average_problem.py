"""An Asian as the engine sees it."""

from odhaq_jax.arrays import Array
from odhaq_jax.engine.problem import Problem
from odhaq_jax.models.averages import AverageLaw


class AverageProblem(Problem):
    """What the past fixings add to the mean has been taken off the `strike`."""

    law: AverageLaw

    has_dates = True

    @property
    def intrinsic(self) -> Array:
        return self.payoff.at(self.payoff.level(self.law.forward.T) @ self.law.shares, self.strike)
