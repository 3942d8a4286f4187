"""A price as a closed form plus an integral. Most methods are one of these, with a rule to integrate it."""

from typing import ClassVar, Self

import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.quadrature.axes import Axis


class Formula(Pytree):
    """A price is the discount times `closed` plus the integral of `values`.

    The fields are the numerical choices that `place` makes for one contract, such as the damping and the scale of the
    axes. The exact price does not depend on them, so autodiff holds them fixed.
    """

    method: ClassVar[str] = "exact"
    movable: ClassVar[bool] = True
    """Whether `moved` gives a price all its derivatives."""
    reversible: ClassVar[bool] = True
    """Whether reverse mode can pass through `values`."""
    bulk: ClassVar[int] = 1
    """See `Stage.bulk`."""

    @classmethod
    def place(cls, problem: Problem) -> Self:
        return cls()

    def values(self, problem: Problem, points: Points) -> PerNode:
        """The integrand at `points`, which have a row for each axis."""
        return jnp.full(points.shape[1], jnp.nan)

    def closed(self, problem: Problem) -> Scalar:
        return jnp.zeros(())

    def floor(self, problem: Problem) -> Scalar:
        """The error that no refinement removes. It is infinite if the formula does not suit the contract."""
        closed = self.closed(problem)  # Parity subtracts amounts as large as the forward and the strike.
        return rounding(problem) * (closed != 0)

    def blur(self) -> Array:
        """A further error that no refinement removes, as a share of the integral."""
        return 0.0

    def prepared(self, problem: Problem, order: int) -> Self:
        """The formula, with the work that `moved` needs for this `order` of derivative done once for all nodes."""
        return self

    def caution(self, problem: Problem) -> Scalar:
        """The share of a ready-made grid's estimate that counts: less than one for an integrand known to be smooth."""
        return jnp.ones(())

    def least_nodes(self) -> Array:
        """How many nodes a rule needs before its estimate of the error can be believed."""
        return jnp.zeros(())

    def moved(self, problem: Problem) -> Self:
        """The formula as a differentiable function of the `problem`, near the one that it was placed for."""
        return self

    def adapted(self, axes: tuple[Axis, ...]) -> tuple[Axis | None, ...] | None:
        """The adaptive grid's axes for one contract, or `None` if no grid suits it. A `None` axis stays at zero."""
        return axes


def rounding(problem: Problem) -> Array:
    """The rounding error in a difference of amounts as large as the forward and the strike."""
    return 4 * EPSILON * (problem.notional + (0.0 if problem.payoff.digital else jnp.abs(problem.strike)))
