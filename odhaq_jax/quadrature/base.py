"""What a rule is asked for, and what it gives back."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from odhaq_jax.numerics.pytree import Array
from odhaq_jax.quadrature.axes import Axis

MAX_EVALUATIONS = 10**9


class Unaffordable(ValueError):
    """A rule's first estimate would take more than the budget."""


class Integrand(Protocol):
    axes: tuple[Axis, ...]
    batch: int
    """Fewer points than this cost as much as this many."""
    piece: int
    """A power of two: how many points' values fit comfortably in memory."""

    def __call__(self, points: Array) -> Array:
        """Map `points` of shape (axes, n) to values of shape (outputs, n)."""


class Quadrature:
    """An integral in progress. `value`, `error` and `mass`, the sum of absolute terms, have one entry per output."""

    value: Array
    error: Array
    mass: Array
    evaluations: int

    def refine(self, tolerance: Array, budget: int) -> bool:
        """Take one step towards `tolerance` in at most `budget` more evaluations, and say whether that was possible."""
        return False

    def nodes(self) -> tuple[Array, Array]:
        """Points and weights that reproduce `value`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Rule:
    order: ClassVar[float] = 2.5
    """Past the first few thousand, the error falls no faster than this power of the evaluations."""

    def start(self, integrand: Integrand, budget: int) -> Quadrature:
        """Make a first estimate in at most `budget` evaluations."""
        raise NotImplementedError

    def afford(self, evaluations: int, budget: int, n_axes: int) -> None:
        """Refuse a grid that is too large, before any of it exists."""
        if evaluations > budget:
            raise Unaffordable(
                f"{self} needs more than {budget:,} evaluations in {n_axes} dimensions: take a lower level or a "
                f"sparser rule such as Sobol(), or raise max_evaluations, whose limit is {MAX_EVALUATIONS:,}"
            )
