"""Tiers whose nodes and weights are stored, and the one-dimensional rules that check themselves."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.quadrature.axes import Axis
from odhaq_jax.quadrature.base import Rule, Tiers

_LONGEST_CHUNK = 256
_VECTOR = 4  # floats in a processor's register
_FREQUENCIES = (1.0, 0.93, 0.86)  # as shares of the highest that the nodes can see
_LAST_TERMS = 4


@dataclass(frozen=True, eq=False)
class StoredTiers(Rule):
    """`points` and `weights` have a chunk on each row. Tier `k` begins at the chunk `starts[k]`."""

    points: Array
    weights: Array
    starts: Array
    sizes: Array
    gain: float = 30.0

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def length(self) -> int:
        return self.weights.shape[-1]

    def chunk(self, tier: Array, index: Array) -> tuple[Array, Array]:
        row = jnp.asarray(self.starts)[tier] + index
        return jnp.asarray(self.points)[row], jnp.asarray(self.weights)[row]

    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        return self  # type: ignore[return-value]


def tabulate(rules: Sequence[tuple[Array, Array]], gain: float = StoredTiers.gain) -> StoredTiers:
    """From the points and the weights of each tier, with nodes on the last axis. Padding has no weight."""
    sizes = np.array([weights.shape[1] for _, weights in rules])
    length = int(min(sizes[0] + -sizes[0] % _VECTOR, _LONGEST_CHUNK)) if sizes[0] > 1 else 1

    def chunks(arrays: Sequence[Array], mode: str) -> Array:
        padded = np.hstack([np.pad(each, [(0, 0), (0, -each.shape[1] % length)], mode) for each in arrays])  # type: ignore[call-overload]
        return padded.reshape(len(padded), -1, length).swapaxes(0, 1).copy()

    points, weights = zip(*rules, strict=True)
    counts = -(-sizes // length)
    return StoredTiers(chunks(points, "edge"), chunks(weights, "constant"), np.cumsum(counts) - counts, sizes, gain)


SINGLE_NODE = tabulate([(np.zeros((1, 1)), np.array([[1.0], [0.0]]))])
"""The rule for a closed form."""


@dataclass(frozen=True)
class Trapezoids(Rule):
    """The integral from -1 to 1 of an even function that has died out there, on 64 to 65,536 nodes.

    The error of a trapezoid rule is the integrand's spectrum at twice the highest frequency that its nodes can see.
    The null rules measure the spectrum near that highest frequency, and what is left at the end.
    """

    @functools.cache  # noqa: B019
    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        def rule(size: int) -> tuple[Array, Array]:
            index = np.arange(size)
            waves = [np.cos(np.pi * frequency * index) for frequency in _FREQUENCIES]
            rows = np.array([np.ones(size), *waves, (index == size - 1) * size / 16])
            return index[None] / size, rows * np.where(index, 2, 1) / size

        return tabulate([rule(size) for size in (64, 128, 256, 512, 1024, 4096, 16384, 65536)], gain=1e4)  # type: ignore[return-value]


@dataclass(frozen=True)
class Series(Rule):
    """The sum over 0, 1, 2..., for terms that fall faster than geometrically. The last few measure the rest."""

    @functools.cache  # noqa: B019
    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        def rule(size: int) -> tuple[Array, Array]:
            index = np.arange(size, dtype=float)
            return index[None], np.array([np.ones(size), index >= size - _LAST_TERMS])

        return tabulate([rule(size) for size in (64, 128, 256, 1024, 4096, 32768)], gain=1e20)  # type: ignore[return-value]
