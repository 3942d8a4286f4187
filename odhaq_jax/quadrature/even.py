"""Rules whose nodes are evenly spaced on one axis. Each checks its own error."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.numerics import elementary
from odhaq_jax.quadrature.axes import Axis
from odhaq_jax.quadrature.base import Rule, Tiers

_FREQUENCIES = np.array([1.0, 0.93, 0.86])  # as shares of the highest that the nodes can see
_END_SHARE = 1 / 16  # What lies beyond the end is estimated as the last node's value over this share of the interval.
_LAST_TERMS = 4


@dataclass(frozen=True)
class SingleNode(Rule):
    """The rule for a closed form, which has nothing to integrate."""

    length, gain = 1, 1.0
    sizes = np.array([1])

    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        return self

    def chunk(self, tier: Array, index: Array) -> tuple[Array, Array]:
        return jnp.zeros((1, 1)), jnp.array([[1.0], [0.0]])


@dataclass(frozen=True)
class Trapezoids(Rule):
    """The integral from -1 to 1 of an even function that has died out there, on 64 to 65,536 nodes.

    The error of a trapezoid rule is the integrand's spectrum at twice the highest frequency that its nodes can see.
    The null rules measure the spectrum near that highest frequency, and what is left at the end.
    """

    length, gain = 64, 1e4
    sizes = np.array([64, 128, 256, 512, 1024, 4096, 16384, 65536])

    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        return self

    def chunk(self, tier: Array, index: Array) -> tuple[Array, Array]:
        nodes, size = _numbered(self, tier, index)
        waves = elementary.cos(math.pi * _FREQUENCIES[:, None] * nodes)
        at_end = jnp.where(nodes == size - 1, _END_SHARE * size, 0.0)
        rules = jnp.concatenate([jnp.ones_like(nodes), waves, at_end])
        return nodes / size, rules * jnp.where(nodes == 0, 1 / size, 2 / size)


@dataclass(frozen=True)
class Series(Rule):
    """The sum over 0, 1, 2..., for terms that fall faster than geometrically. The last few measure the rest."""

    length, gain = 64, 1e20
    sizes = np.array([64, 128, 256, 1024, 4096, 32768])

    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        return self

    def chunk(self, tier: Array, index: Array) -> tuple[Array, Array]:
        nodes, size = _numbered(self, tier, index)
        return nodes, jnp.concatenate([jnp.ones_like(nodes), 1.0 * (nodes >= size - _LAST_TERMS)])


def _numbered(tiers: Tiers, tier: Array, index: Array) -> tuple[Array, Array]:
    """The numbers of a chunk's nodes, as a row of floats, and how many nodes its tier has."""
    return index * tiers.length + np.arange(float(tiers.length))[None], jnp.asarray(tiers.sizes, float)[tier]
