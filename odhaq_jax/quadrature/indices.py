"""Index sets of sparse grids: which tensor grids they add up, and with what weights for the value and its error."""

import functools
import heapq
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.quadrature.tensor import Combination, Sizes, Tensors

Index = tuple[int, ...]
"""A level for each axis, from zero."""

Schedule = tuple[Sizes, ...]
"""Each axis's rule sizes, by level."""

_EDGE_RULES, _INSIDE_RULES = 4, 2
_FEWEST_TELLING_NODES = 5  # the step from one node to three is so large that it says nothing of the later ones
_CLOSE_RULES = 1.9  # a ratio of sizes: more than two steps of a Gauss-Legendre axis, and less than two of any other


class NullWeights(NamedTuple):
    """What a surplus counts for in the error, by its place in the index set.

    `python -m benchmarks.errors.tuning` measures the defaults, and what halving or doubling each of them does.
    """

    edge: float = 6.0
    """It lacks a child on an axis that it has raised."""
    beside: float = 1.2
    """It lacks a child only on axes that it has not raised."""
    on_axis: float = 4.0
    """It has raised one axis alone, and is among that axis's last steps."""
    inside: float = 0.125
    """Any other that is one step inside the edge."""


TUNED = NullWeights()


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


def null_rules(schedule: Schedule, indices: Sequence[Index], weights: NullWeights) -> Array:
    """Rows of weights on the surpluses of the `indices`. The root of their summed squares estimates the error.

    A rule's error oscillates as the rule grows, so two rules can agree by chance while both are wrong, and the surplus
    between them vanishes. Many surpluses seldom vanish together. But where an integrand has one axis, or one that
    matters, the edge has only one. So the step before it on that axis counts nearly as much. Rules of similar size
    agree more easily, so an earlier step counts too if its rule is close in size to the finest.

    The surpluses are dealt out among several rules, so that no one cancellation can hide them all.
    """
    parents = parent_rows(indices, {index: row for row, index in enumerate(indices)})
    raised, children = parents >= 0, child_rows(parents)[:-1]
    edge = ((children < 0) & raised).any(axis=1) | (children < 0).all(axis=1)
    beside = ~edge & (children < 0).any(axis=1)
    below_edge = np.append(edge, False)[children]
    inside = ~edge & below_edge.any(axis=1) & raised.any(axis=1)
    sizes = np.array([grid_of(schedule, index) for index in indices]) * raised
    is_late = (below_edge | (_CLOSE_RULES * sizes > sizes.max(axis=0))) & (sizes >= _FEWEST_TELLING_NODES)
    on_axis = ~edge & (raised.sum(axis=1) == 1) & is_late.any(axis=1)
    outer = weights.edge * _dealt(edge, _EDGE_RULES) + weights.beside * _dealt(beside, _EDGE_RULES)
    inner = np.where(on_axis, weights.on_axis, weights.inside) * _dealt(inside | on_axis, _INSIDE_RULES)
    return np.vstack([outer, inner])


def _dealt(chosen: Array, count: int) -> Array:
    """So many rows, which take the `chosen` entries in turn."""
    return chosen & (np.cumsum(chosen) % count == np.arange(count)[:, None])


def combination(
    tensors: Tensors, schedule: Schedule, indices: Sequence[Index], weights: NullWeights = TUNED
) -> Combination:
    """The sparse grid on these `indices`, and its null rules, as sums of tensor grids."""
    rows = np.pad(np.vstack([np.ones(len(indices)), null_rules(schedule, indices, weights)]), [(0, 0), (0, 1)])
    for parent in parent_rows(indices, {index: row for row, index in enumerate(indices)}).T:
        rows[:, parent] -= rows[:, :-1].copy()  # a surplus is a difference of grids along each axis
    used = np.flatnonzero(np.abs(rows[:, :-1]).max(axis=0) > 1e-12)
    return Combination(tensors, [grid_of(schedule, indices[row]) for row in used.tolist()], rows[:, used])
