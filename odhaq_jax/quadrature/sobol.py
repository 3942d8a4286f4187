"""Randomised quasi-Monte Carlo, for integrands with too many axes for a grid."""

import copy
import functools
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from odhaq_jax.numerics.pytree import Array, require
from odhaq_jax.quadrature.axes import Axis
from odhaq_jax.quadrature.base import Integrand, Quadrature, Rule

_REPLICATES = 16
_STANDARD_ERRORS = 4.5
"""With 16 normal replicates, the true error is larger once in 2,400 times."""
_FIRST_POINTS = 256
_CACHED_POINTS = 2048
_BITS = 30


@dataclass(frozen=True)
class Sobol(Rule):
    """Sixteen scrambled Sobol sequences, doubled until they agree. The same `seed` gives the same price."""

    seed: int = 0

    order = 1.0

    def __post_init__(self) -> None:
        valid = isinstance(self.seed, numbers.Integral) and self.seed >= 0
        require(valid, f"seed must be a whole number that is not negative, got {self.seed!r}")

    def start(self, integrand: Integrand, budget: int) -> Quadrature:
        affordable = 1 << max(budget // _REPLICATES, 1).bit_length() - 1
        return _Replicates(integrand, self.seed, min(_FIRST_POINTS, affordable))


class _Replicates(Quadrature):
    def __init__(self, integrand: Integrand, seed: int, points: int) -> None:
        self._integrand, self._seed, self._points = integrand, seed, 0
        self._sums = self._absolute = self.error = 0.0
        self._extend(points)

    def _extend(self, points: int) -> None:
        for nodes, weights in self._pieces(self._points, points):
            terms = self._integrand(nodes) * weights
            self._sums = self._sums + terms.reshape(len(terms), _REPLICATES, -1).sum(axis=2)
            self._absolute = self._absolute + np.abs(terms).sum(axis=1)
        self._points, self.evaluations = points, points * _REPLICATES
        means = np.asarray(self._sums) / points
        self.value, self.mass = means.mean(axis=1), self._absolute / self.evaluations
        spread = means.std(axis=1, ddof=1) / np.sqrt(_REPLICATES)
        # Doubling the points cannot honestly gain more than 2^1.5.
        self.error = np.maximum(_STANDARD_ERRORS * spread, self.error / 3)

    def _pieces(self, start: int, stop: int) -> Iterable[tuple[Array, Array]]:
        sample = _first_samples if stop <= _CACHED_POINTS else _sample
        return sample(self._integrand.axes, self._seed, start, stop, self._integrand.piece // _REPLICATES)

    def refine(self, tolerance: Array, budget: int) -> bool:
        if self.evaluations > budget:
            return False
        self._extend(2 * self._points)
        return True

    def nodes(self) -> tuple[Array, Array]:
        nodes, weights = zip(*self._pieces(0, self._points), strict=True)
        return np.concatenate(nodes, axis=1), np.concatenate(weights) / self.evaluations


@functools.lru_cache(16)
def _engines(n_axes: int, seed: int) -> list[Any]:
    from scipy.stats import qmc  # slow to import, and few prices need it

    return [qmc.Sobol(n_axes, bits=_BITS, rng=stream) for stream in np.random.default_rng(seed).spawn(_REPLICATES)]


def _sample(axes: tuple[Axis, ...], seed: int, start: int, stop: int, piece: int) -> Iterator[tuple[Array, Array]]:
    """Points `start` to `stop` of every sequence, with their importance weights, a piece at a time."""
    engines = copy.deepcopy(_engines(len(axes), seed))
    if start:
        engines = [engine.fast_forward(start) for engine in engines]
    for first in range(start, stop, piece):
        corners = np.concatenate([engine.random(min(piece, stop - first)) for engine in engines])
        uniform = corners.T + 2.0 ** -(_BITS + 1)
        nodes, weights = zip(*(axis.sample(row) for axis, row in zip(axes, uniform, strict=True)), strict=True)
        yield np.array(nodes), np.prod(weights, axis=0)


@functools.lru_cache(12)
def _first_samples(*request: Any) -> list[tuple[Array, Array]]:
    return list(_sample(*request))
