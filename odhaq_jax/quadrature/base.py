"""What a rule is asked for, and what it gives back."""

import numbers
from dataclasses import dataclass
from typing import Protocol

from odhaq_jax.arrays import Array, Points
from odhaq_jax.numerics.pytree import require
from odhaq_jax.quadrature.axes import Axis

MAX_EVALUATIONS = 10**9

LONGEST_CHUNK = 256
"""Nodes that are made and evaluated together. So many fit in a processor's first cache, with their intermediates."""


class Tiers(Protocol):
    """Quadrature rules of rising size. Compiled code makes their nodes as it needs them, a chunk at a time.

    A node has several weights. The first gives the integral. The others are null rules: each would give zero on an
    integrand that the nodes resolve, and the root of their summed squares estimates the error.
    """

    @property
    def length(self) -> int:
        """The nodes in a chunk."""

    @property
    def sizes(self) -> Array:
        """The nodes in each tier."""

    @property
    def gain(self) -> float:
        """The most by which one tier is expected to cut the error of the last."""

    def chunk(self, tier: Array, index: Array) -> tuple[Array, Array]:
        """Points of shape (axes, length), and weights of shape (rules, length). Padding has no weight."""


@dataclass(frozen=True)
class Rule:
    """A way to place nodes on some axes."""

    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        raise NotImplementedError


def check_seed(seed: object) -> None:
    valid = isinstance(seed, numbers.Integral) and int(seed) >= 0
    require(valid, f"seed must be a whole number that is not negative, got {seed!r}")


class Integrand(Protocol):
    """What a grid that is summed on the host evaluates."""

    axes: tuple[Axis, ...]
    batch: int
    """A call costs the same for any number of points up to this."""
    piece: int
    """How many points' values fit comfortably in memory."""

    def __call__(self, points: Points) -> Array:
        """Map `points` of shape (axes, n) to values of shape (outputs, n)."""
