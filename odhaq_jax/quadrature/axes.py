"""One-dimensional rules. An integrand names one axis for each of its variables."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.special

from odhaq_jax.arrays import Array
from odhaq_jax.numerics import normal
from odhaq_jax.numerics.elementary import log
from odhaq_jax.numerics.xla import kept

MAX_GAUSS_NODES = 305
"""Past this, Gauss weights underflow."""

# Gauss rules are not nested, so doubling would waste most of the last level. Odd sizes keep the peak as a node.
GAUSS_SIZES = (1, 3, 5, 9, 13, 19, 27, 39, 55, 77, 109, 155, 217, MAX_GAUSS_NODES)
_TRAPEZOID_SIZES = (431, 609, 861, 1217, 1721)
_FURTHEST = 30.0  # deviations; a little further, the normal density underflows
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Axis:
    mirrored: ClassVar[bool] = False
    """An integrand is even in all of its mirrored variables taken together, which halves the evaluations."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The rules that an adaptive grid steps through."""
        return GAUSS_SIZES

    def count(self, size: int) -> int:
        """How many nodes the rule of this `size` has."""
        return size

    def rule(self, size: int) -> tuple[Array, Array]:
        """Increasing nodes, and their weights."""
        raise NotImplementedError

    def sample(self, uniform: Array) -> tuple[Array, Array]:
        """Nodes and importance weights from points of (0, 1)."""
        raise NotImplementedError


@dataclass(frozen=True)
class Normal(Axis):
    """The mean over a standard normal variable, by Gauss-Hermite rules of the levels `first` to `last`."""

    first: int = 0
    last: int = len(GAUSS_SIZES) - 1

    @property
    def sizes(self) -> tuple[int, ...]:
        return GAUSS_SIZES[self.first : self.last + 1]

    def rule(self, size: int) -> tuple[Array, Array]:
        return _hermite(size)

    def sample(self, uniform: Array) -> tuple[Array, Array]:
        return normal.quantile(uniform), jnp.ones_like(uniform)


@dataclass(frozen=True)
class SteepNormal(Normal):
    """For integrands with steep steps. Large Gauss rules put most nodes far out, so a trapezoid rule replaces them."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return super().sizes + _TRAPEZOID_SIZES

    def rule(self, size: int) -> tuple[Array, Array]:
        if size < 27 or size % 2 == 0:
            return super().rule(size)
        return _normal_weights(np.arange(-(size // 2), size // 2 + 1) * ((3.2 + math.log(size)) / (size // 2)))


@dataclass(frozen=True)
class WideNormal(Normal):
    """For integrands that grow in the tails. Samples are logistic, with the scales `left` and `right`."""

    left: float = 0.6
    right: float = 0.6

    def sample(self, uniform: Array) -> tuple[Array, Array]:
        nodes = jnp.clip(self.left * log(uniform) - self.right * log(1 - uniform), -_FURTHEST, _FURTHEST)
        slope = self.left / uniform + self.right / (1 - uniform)
        return nodes, slope * jnp.exp(-0.5 * nodes**2) / _ROOT_TWO_PI


@dataclass(frozen=True)
class LatticeNormal(WideNormal):
    """Trapezoid rules whose nodes are all multiples of `STEP`, so that values at the nodes can be tabulated once."""

    STEP: ClassVar[float] = 0.175
    _STRIDES: ClassVar[dict[int, int]] = {3: 10, 5: 8, 9: 6, 17: 4, 25: 3, 41: 2, 91: 1}

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self._STRIDES)

    def rule(self, size: int) -> tuple[Array, Array]:
        if size not in self._STRIDES:
            return super().rule(size)
        return _normal_weights(self.STEP * (self._STRIDES[size] * (np.arange(size) - size // 2)))


@dataclass(frozen=True)
class Interval(Axis):
    """The integral over (0, 1), by Gauss-Legendre rules of at `least` so many nodes."""

    least: int = 12

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(round(self.least * 1.35**level) for level in range(8))

    def rule(self, size: int) -> tuple[Array, Array]:
        nodes, weights = _legendre(size)
        return 0.5 * (nodes + 1), 0.5 * weights

    def sample(self, uniform: Array) -> tuple[Array, Array]:
        return uniform, jnp.ones_like(uniform)


@dataclass(frozen=True)
class Hermite(Axis):
    """The integral over the line of a peak of unit width. Nodes move out to `sinh(stretch x) / stretch`.

    Samples follow Tukey's h distribution, which has a normal body, and tails that fall by the power `1 / tail`.
    """

    stretch: float = 0.0
    tail: float = 0.3

    mirrored = True

    @property
    def sizes(self) -> tuple[int, ...]:
        return GAUSS_SIZES + _TRAPEZOID_SIZES if self.stretch else GAUSS_SIZES

    def rule(self, size: int) -> tuple[Array, Array]:
        if size <= MAX_GAUSS_NODES:
            nodes, weights = _hermite(size)
            weights = weights * _ROOT_TWO_PI * np.exp(0.5 * nodes**2)
        else:  # a trapezoid, which goes on growing both wider and finer than the last Gauss rule
            nodes, step = np.linspace(-1, 1, size, retstep=True)
            reach = 2 * math.sqrt(MAX_GAUSS_NODES) * (size / MAX_GAUSS_NODES) ** 0.15
            nodes, weights = reach * nodes, np.full(size, reach * step)
        if not self.stretch:
            return nodes, weights
        return np.sinh(self.stretch * nodes) / self.stretch, weights * np.cosh(self.stretch * nodes)

    def sample(self, uniform: Array) -> tuple[Array, Array]:
        score = kept(normal.quantile(uniform))
        growth = jnp.exp(0.5 * self.tail * score**2)
        return score * growth, _ROOT_TWO_PI * jnp.exp(0.5 * score**2) * growth * (1 + self.tail * score**2)


@dataclass(frozen=True)
class Laguerre(Axis):
    """The integral over the line, by a Gauss-Laguerre rule of the given `scale` on each half."""

    scale: float = 1.0

    mirrored = True

    @property
    def sizes(self) -> tuple[int, ...]:
        return (1, 2, 3, 4, 6, 9, *GAUSS_SIZES[4:])

    def count(self, size: int) -> int:
        return 2 * size

    def rule(self, size: int) -> tuple[Array, Array]:
        nodes, weights = _laguerre(size)
        return self.scale * np.r_[-nodes[::-1], nodes], self.scale * np.r_[weights[::-1], weights]


def _normal_weights(nodes: Array) -> tuple[Array, Array]:
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


@functools.cache
def _hermite(size: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, weights / _ROOT_TWO_PI


_legendre = functools.cache(np.polynomial.legendre.leggauss)


@functools.cache
def _laguerre(size: int) -> tuple[Array, Array]:
    """The weights include `exp(node)`. Each factor alone would overflow or underflow, so the recurrence is scaled."""
    nodes = scipy.special.roots_laguerre(size)[0]
    previous, current = np.zeros(size), np.exp(-0.5 * nodes)
    for k in range(size + 1):
        previous, current = current, ((2 * k + 1 - nodes) * current - k * previous) / (k + 1)
    return nodes, nodes / ((size + 1) * current) ** 2
