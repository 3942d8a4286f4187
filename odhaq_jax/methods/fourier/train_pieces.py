"""One transform's integrand, as a train on the host calls it. Its programs serve every rank and every grid."""

import weakref
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.programs import Program, program_of
from odhaq_jax.methods.fourier.separated import Piece
from odhaq_jax.numerics.packing import Packing, pack, packing_of
from odhaq_jax.numerics.xla import Build, on_cpu
from odhaq_jax.quadrature.cross import Train

# The fibres and the nodes in one call: enough to hide its cost, and few enough to waste little on padding.
_CPU_TILE, _GPU_TILE = (128, 16), (4096, 64)
_QUICK, _OPTIMISED = Build(optimised=False), Build(optimised=True)


class HostPiece:
    """A `Separable`, for one `piece` of one `problem`."""

    def __init__(self, piece: Piece, problem: Problem, log_legs: Array) -> None:
        self._piece, self._problem = piece, problem
        inputs = piece, problem.law.returns, log_legs
        self._packing, self._numbers = packing_of(inputs), pack(inputs, np)
        self._greeks: weakref.WeakKeyDictionary[Train, Array] = weakref.WeakKeyDictionary()

    @property
    def dependence(self) -> Array:
        return self._piece.dependence

    def log_factors(self, coordinates: Array) -> Array:
        return self._program(_log_factors)(_QUICK, self._numbers, coordinates)

    def coupling(self, first: Array, second: Array) -> Array:
        program, values = self._program(_coupling), np.empty((len(first), len(second)), complex)
        tiles = [(at, program.start(_OPTIMISED, self._numbers, *parts)) for at, parts in _tiles(first, second)]
        for at, tile in tiles:
            rows, columns = values[at].shape
            values[at] = np.asarray(tile)[:rows, :columns]
        return values

    def greeks(self, train: Train) -> Array:
        """The figures after the price, as complex numbers. They are derivatives of the train at its own fibres."""
        if train not in self._greeks:
            self._greeks[train] = self._find_greeks(train)
        return self._greeks[train]

    def _find_greeks(self, train: Train) -> Array:
        """The spots are in the factors alone. So the derivatives by them are moments, and need no evaluations."""
        law, risk = self._problem.law, self._problem.risk
        by_logs, by_two_logs = self._moments_of_exponents(train)
        by_returns = self._by_returns(train)
        zeros = np.zeros_like(by_logs)
        by_law = np.concatenate([by_returns, by_logs, zeros, zeros, [train.integral / law.discount]])
        # A part of the law that nothing moves may have no derivative.
        slopes = risk.tangents @ np.where(risk.tangents.any(axis=0), by_law, 0.0)
        growth, bend = risk.growth
        gammas = by_two_logs * np.outer(growth, growth) + np.diag(by_logs * bend)
        return law.discount * self._piece.factor * np.append(slopes, gammas[np.triu_indices(len(growth))])

    def _moments_of_exponents(self, train: Train) -> tuple[Array, Array]:
        """The first and second derivatives of the integral by the assets' log prices."""
        piece, transform = self._piece, self._piece.transform
        constants = transform.basis @ piece.centre + transform.origin
        exponents = np.column_stack([1j * transform.basis * piece.width, constants])[:-1]
        weighted = exponents @ train.moments()
        return weighted[:, -1], weighted @ exponents.T

    def _by_returns(self, train: Train) -> Array:
        """The derivatives of the integral by the packed returns."""
        program, tiles = self._program(_coupling_slopes), []
        for first, second, weights in train.sensitivities():
            for at, parts in _tiles(first, second):
                padded = np.zeros(tuple(map(len, parts)), complex)
                padded[: len(first[at[0]]), : len(second[at[1]])] = weights[at]
                tiles.append(program.start(_OPTIMISED, self._numbers, *parts, padded))
        return np.array([1, 1j]) @ np.sum(tiles, axis=0)

    def _program(self, function: Callable[..., Array]) -> Program:
        return program_of(function, self._packing, label="a tensor train's integrand")


def _tiles(first: Array, second: Array) -> Iterator[tuple[tuple[slice, slice], tuple[Array, Array]]]:
    """Where each tile lies in the matrix, and its two lists of parts, which are padded by repeats."""

    def cut(parts: Array, length: int) -> list[tuple[slice, Array]]:
        padded = np.pad(parts, [(0, -len(parts) % length), (0, 0)], "edge")
        return [(at := slice(start, start + length), padded[at]) for start in range(0, len(parts), length)]

    height, width = _CPU_TILE if on_cpu() else _GPU_TILE
    across = cut(second, width)
    for rows, own in cut(first, height):
        for columns, other in across:
            yield (rows, columns), (own, other)


def _log_factors(packing: Packing, numbers: Array, coordinates: Array) -> Array:
    piece, _, log_legs = packing.unpack(numbers)
    return piece.log_factors(log_legs, coordinates)


def _coupling(packing: Packing, numbers: Array, first: Array, second: Array) -> Array:
    piece, returns, _ = packing.unpack(numbers)
    return piece.coupling(returns, first, second)


def _coupling_slopes(packing: Packing, numbers: Array, first: Array, second: Array, weights: Array) -> Array:
    """The real and the imaginary part of the derivatives of a weighted sum of couplings."""
    piece, returns, _ = packing.unpack(numbers)

    def weighted_sum(vector: Array) -> Array:
        return (weights * piece.coupling(packing_of(returns).unpack(vector), first, second)).sum()

    backward = jax.vjp(weighted_sum, pack(returns))[1]
    return jnp.stack([backward(jnp.array(part, complex))[0] for part in (1, -1j)])
