"""Products of one-dimensional rules, and weighted sums over them in bounded memory."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.quadrature.axes import Axis
from odhaq_jax.quadrature.base import Integrand

_LARGEST_BLOCK = 1 << 15
_CACHED_POINTS = 1024

Sizes = tuple[int, ...]
Block = Array
"""One row of coordinates for each axis, then a row of weights."""


class Tensors:
    """The tensor grids on some `axes`, of which the mirrored ones come first. Only half of a mirrored grid is kept."""

    def __init__(self, axes: tuple[Axis, ...]) -> None:
        self.axes = axes
        self._mirrored = sum(axis.mirrored for axis in axes)
        self._rule = functools.cache(lambda axis, size: axes[axis].rule(size))
        self.count = functools.lru_cache(1 << 16)(self._count)
        self._small = functools.lru_cache(2048)(lambda sizes: tuple(self._build(sizes)))

    def _count(self, sizes: Sizes) -> int:
        counts = [axis.count(size) for axis, size in zip(self.axes, sizes, strict=True)]
        return (math.prod(counts[: self._mirrored]) + 1) // 2 * math.prod(counts[self._mirrored :])

    def blocks(self, sizes: Sizes) -> Iterable[Block]:
        return self._small(sizes) if self.count(sizes) <= _CACHED_POINTS else self._build(sizes)

    def _build(self, sizes: Sizes) -> Iterator[Block]:
        return _pieces([self._rule(axis, size) for axis, size in enumerate(sizes)], self._mirrored)

    def sums(self, integrand: Integrand, grids: Sequence[Sizes]) -> tuple[Array, Array]:
        """The weighted sum over each grid, with shape (grids, outputs), and the sum of absolute terms over all."""
        owners: list[int] = []
        sums, mass = [], 0.0
        for held in self._batches(grids, owners, integrand.piece):
            block = np.concatenate(held, axis=1)
            terms = integrand(block[:-1]) * block[-1]
            sums.append(np.add.reduceat(terms, np.cumsum([0] + [each.shape[1] for each in held[:-1]]), axis=1))
            mass = mass + np.abs(terms).sum(axis=1)
        return np.add.reduceat(np.concatenate(sums, axis=1).T, np.searchsorted(owners, range(len(grids)))), mass

    def _batches(self, grids: Sequence[Sizes], owners: list[int], piece: int) -> Iterator[list[Block]]:
        held, points = [], 0
        for owner, sizes in enumerate(grids):
            for block in self.blocks(sizes):
                held.append(block)
                owners.append(owner)
                points += block.shape[1]
                if points >= piece:
                    yield held
                    held, points = [], 0
        if held:
            yield held


tensors_on = functools.lru_cache(32)(Tensors)


class Combination(NamedTuple):
    """Linear combinations of tensor `grids`. Each row of `coefficients` is a rule: the integral, then null rules."""

    tensors: Tensors
    grids: Sequence[Sizes]
    coefficients: Array


def _pieces(rules: list[tuple[Array, Array]], mirrored: int) -> Iterator[Block]:
    """Halve the longest axis until each piece is small. The first `mirrored` axes are still to be folded."""
    counts = [len(nodes) for nodes, _ in rules]
    if math.prod(counts) <= _LARGEST_BLOCK:
        yield _fold(_product(rules), math.prod(counts[:mirrored]))
        return
    axis = int(np.argmax(counts))
    (nodes, weights), half = rules[axis], counts[axis] // 2
    if axis < mirrored:
        cuts = [(slice(-half, None), 2, 0)] + [(slice(half, half + 1), 1, mirrored)] * (counts[axis] % 2)
    else:
        cuts = [(slice(half), 1, mirrored), (slice(half, None), 1, mirrored)]
    for cut, factor, unfolded in cuts:
        yield from _pieces([*rules[:axis], (nodes[cut], factor * weights[cut]), *rules[axis + 1 :]], unfolded)


def _product(rules: list[tuple[Array, Array]]) -> Block:
    block = np.empty((len(rules) + 1, math.prod(len(nodes) for nodes, _ in rules)))
    total = np.ones(1)
    for row, (nodes, weights) in zip(block, rules, strict=False):
        row.reshape(len(total), len(nodes), -1)[:] = nodes[:, None]
        total = (total[:, None] * weights).ravel()
    block[-1] = total
    return block


def _fold(block: Block, n_mirrored: int) -> Block:
    """Among `n_mirrored` points in row-major order, the k-th from each end are mirror images."""
    rest = block.shape[1] // n_mirrored
    half = block[:, n_mirrored // 2 * rest :].copy()
    half[-1, n_mirrored % 2 * rest :] *= 2
    return half
