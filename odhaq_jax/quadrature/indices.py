"""Index sets of sparse grids: which tensor grids they add up, and with what weights for the value and its error."""

import functools
import heapq
import math
from collections.abc import Iterator, Sequence

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.quadrature.tensor import Combination, Sizes, Tensors

Index = tuple[int, ...]
"""A level for each axis, from zero."""

Schedule = tuple[Sizes, ...]
"""Each axis's rule sizes, by level."""


# What a surplus counts for in the error: on the edge of the set, where it only lacks a child on an axis that it has
# not raised, and one step inside the edge. Measured on the random contracts of the sweep.
_EDGE, _BESIDE, _INSIDE = 1.5, 0.3, 0.05


def with_level(entries: tuple[int, ...], axis: int, value: int) -> tuple[int, ...]:
    return (*entries[:axis], value, *entries[axis + 1 :])


def grid_of(schedule: Schedule, index: Index) -> Sizes:
    return tuple(map(tuple.__getitem__, schedule, index))


def simplex(schedule: Schedule, depth: int) -> Iterator[Index]:
    """All indices whose levels add up to at most `depth`."""
    if not schedule or not depth:
        yield (0,) * len(schedule)
        return
    for level in range(min(depth + 1, len(schedule[0]))):
        for rest in simplex(schedule[1:], depth - level):
            yield (level, *rest)


def simplex_cost(tensors: Tensors, schedule: Schedule, depth: int, limit: int) -> int:
    """The evaluations in a grid of this `depth`; counting stops once it passes `limit`."""
    total = 0
    for index in simplex(schedule, depth):
        total += tensors.count(grid_of(schedule, index))
        if total > limit:
            break
    return total


def parent_rows(indices: Sequence[Index], rows: dict[Index, int]) -> Array:
    """For each index and axis, the row of the index one level down, or -1."""
    return np.array([[rows[with_level(each, k, n - 1)] if n else -1 for k, n in enumerate(each)] for each in indices])


def child_rows(parents: Array) -> Array:
    """The same for one level up, with a last row that stands for no index."""
    children = np.full((len(parents) + 1, parents.shape[1]), -1)
    children[parents, np.arange(parents.shape[1])] = np.arange(len(parents))[:, None]
    return children


def by_profit(tensors: Tensors, schedule: Schedule, rates: Sequence[float]) -> Iterator[tuple[float, Index]]:
    """All indices, from the most surplus per node to the least, if a level cuts the surplus by `exp(rates[axis])`."""

    @functools.cache
    def penalty(index: Index) -> float:
        cost = math.prod(axis.count(size) for axis, size in zip(tensors.axes, grid_of(schedule, index), strict=True))
        return round(math.log(cost) + sum(map(float.__mul__, map(float, rates), index)), 9)

    root = (0,) * len(schedule)
    heap = [(penalty(root), root, 0)]
    while heap:
        value, index, last_raised = heapq.heappop(heap)
        yield value, index
        for axis in range(last_raised, len(index)):
            if index[axis] + 1 < len(schedule[axis]):
                child = with_level(index, axis, index[axis] + 1)
                heapq.heappush(heap, (penalty(child), child, axis))


def combination(tensors: Tensors, schedule: Schedule, indices: Sequence[Index], inside: float = _INSIDE) -> Combination:
    """The sparse grid on these `indices`, with four null rules from the surpluses at the edge of the set.

    One sum of surpluses can vanish by chance. So they are added as they are, twice with random signs, and once more
    for the layer `inside`.
    """
    parents = parent_rows(indices, {index: row for row, index in enumerate(indices)})
    children = child_rows(parents)[:-1]
    edge = ((children < 0) & (parents >= 0)).any(axis=1) | (children < 0).all(axis=1)
    beside = ~edge & (children < 0).any(axis=1)
    within = ~edge & np.append(edge, False)[children].any(axis=1) & (parents >= 0).any(axis=1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, len(indices)))
    outer = _EDGE * edge + _BESIDE * beside
    rows = np.array([np.ones(len(indices)), outer, signs[0] * outer, signs[1] * outer, inside * signs[2] * within])
    rows = np.pad(rows, [(0, 0), (0, 1)])
    for parent in parents.T:  # a surplus is a difference of grids along each axis
        rows[:, parent] -= rows[:, :-1].copy()
    used = np.flatnonzero(np.abs(rows[:, :-1]).max(axis=0) > 1e-12)
    return Combination(tensors, [grid_of(schedule, indices[row]) for row in used.tolist()], rows[:, used])
