"""The parts of a pricing formula."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from odhaq_jax.formula.contract import Contract
from odhaq_jax.models.base import Law
from odhaq_jax.numerics.pytree import Array, Pytree, require, static
from odhaq_jax.options import Payoff
from odhaq_jax.quadrature.axes import Axis
from odhaq_jax.quadrature.base import Rule


class Closed(Pytree):
    """`cash + strike * K + assets . (weights * forwards) + intrinsic * payoff(forwards)`, before discounting."""

    assets: Array
    cash: Array = 0.0
    strike: Array = 0.0
    intrinsic: Array = 0.0

    def values(self, law: Law, payoff: Payoff, strikes: Array) -> Array:
        """Works on the host and under a trace alike."""
        gain = payoff.side * (payoff.level(law.forward) - strikes)
        paid = (gain > 0) * (1.0 if payoff.digital else gain)
        return self.cash + self.strike * strikes + self.assets @ (payoff.weights * law.forward) + self.intrinsic * paid


def forward_contract(payoff: Payoff, side: int) -> Closed:
    """What a basket option on this `side` is worth beyond its twin on the other side."""
    none = np.zeros(len(payoff.weights))
    return Closed(none, cash=1.0) if payoff.digital else Closed(none + side, strike=-float(side))


class Term(Pytree):
    """An integrand, as a differentiable function of the law, the payoff and the strikes."""

    batch: ClassVar[int] = 1024
    """Nodes to a call: enough to hide the call's cost, and few enough to waste little on padding."""

    def values(self, law: Law, payoff: Payoff, strikes: Array, nodes: Any) -> Array:
        """Undiscounted values, of shape (strikes, nodes)."""
        raise NotImplementedError

    def moved(self, law: Law) -> Self:
        """The term for another `law` than the one that it was laid out for."""
        return self

    def validity(self, law: Law, payoff: Payoff, strikes: Array) -> Array:
        """Zero where the integral is still the price, and NaN where it is not."""
        return 0.0


class Chart(Pytree):
    """Turns a rule's points into the nodes that a term reads. Nodes are constants, which a plan computes once."""

    def nodes(self, points: Array) -> Any:
        return points


@dataclass(frozen=True)
class Integral:
    """`factor` times the integral of `term` over `axes`, by `rule`."""

    term: Term
    axes: tuple[Axis, ...]
    rule: Rule
    chart: Chart = field(default_factory=Chart)
    factor: float = 1.0

    def locate(self, points: Array) -> tuple[Chart, Array]:
        """The chart that covers these points, and the points as it wants them."""
        return self.chart, points


@dataclass(frozen=True)
class Formula:
    """A price is the discount times the sum of `closed` and the `integrals`.

    `patience` is how many evaluations it gets before the method's next formula has its turn. `floor` is the error
    that no refinement removes.
    """

    method: str
    closed: Closed
    integrals: tuple[Integral, ...] = ()
    damping: Array = None
    patience: int = 2 * 10**6
    floor: float = 0.0


class Method(Pytree):
    """A way to write prices as integrals. `rule` integrates them; by default the method picks one."""

    rule: Rule | None = static(default=None)

    name: ClassVar[str]

    def __post_init__(self) -> None:
        valid = self.rule is None or isinstance(self.rule, Rule)
        require(valid, f"rule must be a rule such as AdaptiveSparseGrid() or Smolyak(5), got {self.rule!r}")

    def formulas(self, contract: Contract, strikes: Array) -> Iterator[Formula]:
        """Formulas for a band of increasing `strikes`, the most promising first."""
        raise NotImplementedError
