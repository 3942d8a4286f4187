"""Sparse grids: sums of mixed differences of tensor grids, refined where they gain most for their cost."""

import functools
from collections.abc import Iterator

import numpy as np

from odhaq_jax.numerics.pytree import Array
from odhaq_jax.quadrature.base import Integrand, Quadrature
from odhaq_jax.quadrature.tensor import Sizes, Tensors

Index = tuple[int, ...]
"""A level for each axis, from zero."""

# A surplus can be small by accident, so it counts for no less than this share of its smallest parent's.
T = dict(lo=0.05, hi=0.5, safe=1.5)
# A step refines the most profitable indices until they hold this share of the error.
_STEP_SHARE = 0.8


class SparseGrid(Quadrature):
    """The dimension-adaptive algorithm of Gerstner and Griebel (2003), from all indices of sum at most `depth`.

    `schedule` lists each axis's rule size by level. The error is the sum of absolute surpluses on the frontier.
    """

    def __init__(self, integrand: Integrand, tensors: Tensors, schedule: tuple[Sizes, ...], depth: int) -> None:
        self._integrand, self._tensors, self._schedule = integrand, tensors, schedule
        indices, grids, parents = _simplex(schedule, depth)
        self.indices, self._grids, self._parents = list(indices), list(grids), parents
        self._row = {index: row for row, index in enumerate(indices)}
        self._top = [len(sizes) - 1 for sizes in schedule]
        self._refined = np.array([sum(index) < depth for index in indices])
        self._stuck = np.array([self._at_top(index) for index in indices])
        self._costs = np.array([tensors.count(sizes) for sizes in grids])
        self._sums, self.mass = tensors.sums(integrand, grids)
        self._update()

    def _at_top(self, index: Index) -> bool:
        return any(map(int.__eq__, index, self._top))

    def _update(self) -> None:
        # A missing parent has the row -1, where the padding stands.
        surplus = np.concatenate([self._sums, np.zeros_like(self._sums[:1])])
        for parent in self._parents.T:
            surplus[:-1] -= surplus[parent]
        self.value = surplus.sum(axis=0)
        size = np.abs(surplus)
        size[-1] = np.inf
        self._open = np.flatnonzero(~self._refined | self._stuck)
        parents = self._parents[self._open]
        below = size[parents]
        further = size[np.where(parents < 0, -1, self._parents[parents, np.arange(parents.shape[1])])]
        trend = np.clip(below / (further + 1e-300), T["lo"], T["hi"])
        inherited = np.where(parents[..., None] < 0, np.inf, below * trend).min(axis=1)
        self._errors = T["safe"] * np.maximum(size[self._open], np.where(np.isinf(inherited), 0, inherited))
        self.error = self._errors.sum(axis=0)
        self.evaluations = int(self._costs.sum())

    def refine(self, tolerance: Array, budget: int) -> bool:
        shares = (self._errors / tolerance).max(axis=1)
        movable = ~self._refined[self._open]
        rows, shares, beyond_reach = self._open[movable], shares[movable], shares[~movable].sum()
        if not shares.sum() > 0.1 * beyond_reach:
            return False
        order = np.argsort(-shares / self._costs[rows])
        wanted = min(_STEP_SHARE, 1 - 0.5 / max(np.max(self.error / tolerance), 1.0)) * shares.sum()
        chosen = rows[order[: np.searchsorted(np.cumsum(shares[order]), wanted) + 1]]
        known, moved = len(self.indices), False
        parents, costs = [], []
        for row in chosen.tolist():
            children = list(self._children(row))
            needs = [self._tensors.count(grid) for _, grid, _ in children]
            if sum(needs) > budget:
                break
            budget -= sum(needs)
            costs += needs
            self._refined[row] = moved = True
            for child, grid, rows_below in children:
                self._row[child] = len(self.indices)
                self.indices.append(child)
                self._grids.append(grid)
                parents.append(rows_below)
        if parents:
            sums, mass = self._tensors.sums(self._integrand, self._grids[known:])
            self._sums, self.mass = np.concatenate([self._sums, sums]), self.mass + mass
            self._parents = np.concatenate([self._parents, parents])
            self._costs = np.concatenate([self._costs, costs])
            self._refined = np.concatenate([self._refined, np.zeros(len(costs), bool)])
            self._stuck = np.concatenate([self._stuck, [self._at_top(index) for index in self.indices[known:]]])
        self._update()
        return moved

    def _children(self, row: int) -> Iterator[tuple[Index, Sizes, list[int]]]:
        """The indices that refining `row` admits, each with its grid and its parents' rows."""
        index, grid, settled = self.indices[row], self._grids[row], len(self._refined)
        raised = [axis for axis, level in enumerate(index) if level]
        for axis, level in enumerate(index):
            if level == self._top[axis]:
                continue
            child = _with(index, axis, level + 1)
            parents = [-1] * len(index)
            parents[axis] = row
            for other in raised:
                if other != axis:
                    parent = parents[other] = self._row.get(_with(child, other, child[other] - 1), settled)
                    if parent >= settled or not self._refined[parent]:
                        break
            else:
                yield child, _with(grid, axis, self._schedule[axis][level + 1]), parents

    def nodes(self) -> tuple[Array, Array]:
        coefficients = np.ones(len(self.indices) + 1)
        for parent in self._parents.T:
            coefficients[parent] -= coefficients[:-1].copy()
        return self._tensors.combine(self._grids, coefficients[:-1].tolist())


def simplex_cost(tensors: Tensors, schedule: tuple[Sizes, ...], depth: int, limit: int) -> int:
    """The evaluations in a grid of this `depth`; counting stops once it passes `limit`."""
    total = 0
    for index in _indices(schedule, depth):
        total += tensors.count(_grid(schedule, index))
        if total > limit:
            break
    return total


def _with(entries: tuple[int, ...], axis: int, value: int) -> tuple[int, ...]:
    return (*entries[:axis], value, *entries[axis + 1 :])


def _grid(schedule: tuple[Sizes, ...], index: Index) -> Sizes:
    return tuple(map(tuple.__getitem__, schedule, index))


def _indices(schedule: tuple[Sizes, ...], depth: int) -> Iterator[Index]:
    if not schedule or not depth:
        yield (0,) * len(schedule)
        return
    for level in range(min(depth + 1, len(schedule[0]))):
        for rest in _indices(schedule[1:], depth - level):
            yield (level, *rest)


@functools.lru_cache(64)
def _simplex(schedule: tuple[Sizes, ...], depth: int) -> tuple[list[Index], list[Sizes], Array]:
    indices = list(_indices(schedule, depth))
    rows = {index: row for row, index in enumerate(indices)}
    parents = [
        [rows[_with(index, k, level - 1)] if level else -1 for k, level in enumerate(index)] for index in indices
    ]
    return indices, [_grid(schedule, index) for index in indices], np.array(parents)
