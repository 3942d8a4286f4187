"""A formula for a price, and the stage of a route that integrates it."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.models.base import Returns
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.numerics.pytree import Input, Pytree, require, static
from odhaq_jax.quadrature.axes import Axis
from odhaq_jax.quadrature.base import Rule
from odhaq_jax.quadrature.table import SINGLE_NODE


class Formula(Pytree):
    """A price is the discount times `closed` plus the integral of `values`.

    The fields are the layout that `place` chooses for one contract, such as a damping and a whitening. A price does
    not depend on them, so autodiff holds them fixed.
    """

    method: ClassVar[str] = "exact"
    movable: ClassVar[bool] = True
    """Whether `moved` gives a price all its derivatives."""
    reversible: ClassVar[bool] = True
    """Whether reverse mode can pass through `values`."""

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
        closed = self.closed(problem)  # parity subtracts amounts of the size of the forward and the strike
        return rounding(problem) * (closed != 0)

    def blur(self) -> Array:
        """A further lasting error, as a share of the integral."""
        return 0.0

    def prepared(self, problem: Problem, order: int) -> Self:
        """With the work done once that `moved` would repeat on every chunk, for so many more derivatives."""
        return self

    def caution(self, problem: Problem) -> Scalar:
        """The factor on a ready-made grid's estimate of its error, as measured on the sweep's random contracts."""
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
    """What is lost in a difference of amounts of the size of the forward and the strike."""
    return 4 * EPSILON * (problem.notional + (0.0 if problem.payoff.digital else jnp.abs(problem.strike)))


@dataclass(frozen=True)
class Stage:
    """One try at a price: a `formula`, placed with some `options` and integrated by `rule` from the tier `first` on.

    A stage in `reserve` serves rare contracts. Plain calls compile it when they meet one, and traced calls do without.
    """

    formula: type[Formula]
    axes: tuple[Axis, ...]
    rule: Rule
    reserve: bool = False
    options: tuple[object, ...] = ()
    first: int = 0

    @property
    def name(self) -> str:
        """What `Result.method` says of its prices."""
        return "exact" if self.rule is SINGLE_NODE else self.formula.method


Route = tuple[Stage, ...]
"""Each stage takes the contracts that those before it could not vouch for."""


class Kind(NamedTuple):
    """What a route may depend on: all that is known of a contract before its numbers are.

    `returns` is the law's, with shapes for leaves. A `joint` rainbow pays only if every asset ends beyond the strike.
    `legs` counts the assets, and the strike unless it is known to be zero.
    """

    returns: Returns
    n_assets: int
    legs: int
    rainbow: bool
    joint: bool


class Method(Input):
    """A way to write prices as integrals. `rule` integrates them; by default the method picks one."""

    rule: Rule | None = static(default=None)

    def __post_init__(self) -> None:
        valid = self.rule is None or isinstance(self.rule, Rule)
        require(valid, f"rule must be a rule such as AdaptiveSparseGrid() or Smolyak(5), got {self.rule!r}")
        super().__post_init__()

    def route(self, kind: Kind) -> Route:
        raise NotImplementedError
