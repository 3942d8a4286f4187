"""The adaptive sparse grid: mixed differences of tensor grids, refined where they gain most for their cost."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.quadrature.base import Integrand
from odhaq_jax.quadrature.indices import (
    Index,
    NullWeights,
    Schedule,
    child_rows,
    combination,
    grid_of,
    parent_rows,
    simplex,
    with_level,
)
from odhaq_jax.quadrature.tensor import Combination, Sizes, Tensors

# Frontier surpluses partly cancel, so the error has a share for their scatter and one for their common sign.
# On the reference contracts, the true error is typically a twentieth of this, and none exceeds it.
_SCATTER, _BIAS = 3.5, 3.0
_FASTEST_DECAY, _SLOWEST_DECAY = 0.05, 0.5  # from a level to the next, as far as a trend is believed
# A step refines the most profitable indices until they hold this share of the error.
_STEP_SHARE = 0.8


class SparseGrid:
    """The dimension-adaptive algorithm of Gerstner and Griebel (2003), from all indices of sum at most `depth`.

    `schedule` lists each axis's rule size by level. The error comes from the surpluses on the frontier, with
    two guards against a grid that agrees with itself. A surplus may be small by accident, so it counts for no less
    than its parents' trend predicts. And a small surplus blocks all the indices above it, which hides a ridge along
    a diagonal; so a refined index stays in the error until it has a child on each axis that it has raised.

    Unless it is `thrifty` with evaluations, a step goes on until its last batch is full, which takes no more time.
    """

    def __init__(
        self, integrand: Integrand, tensors: Tensors, schedule: Schedule, depth: int, thrifty: bool = True
    ) -> None:
        self._integrand, self._tensors, self._schedule, self._thrifty = integrand, tensors, schedule, thrifty
        indices, grids, self._parents, self._at_top = _simplex(schedule, depth)
        self.indices, self._grids = list(indices), list(grids)
        self._row = {index: row for row, index in enumerate(indices)}
        self._top = [len(sizes) - 1 for sizes in schedule]
        self._refined = [sum(index) < depth for index in indices]
        self._costs = [tensors.count(sizes) for sizes in grids]
        self._sums, self.mass = tensors.sums(integrand, grids)
        self._update()

    def _update(self) -> None:
        # A missing parent has the row -1, where the padding stands.
        surplus = np.concatenate([self._sums, np.zeros_like(self._sums[:1])])
        for parent in self._parents.T:
            surplus[:-1] -= surplus[parent]
        self._surplus, self.value, self.evaluations = surplus[:-1], surplus.sum(axis=0), sum(self._costs)
        children = child_rows(self._parents)
        owing, fresh = (children[:-1] < 0) & (self._parents >= 0), ~np.array(self._refined)
        self._open = rows = np.flatnonzero(fresh | owing.any(axis=1))
        self._can_move = fresh[rows] | (owing[rows] & ~self._at_top[rows]).any(axis=1)
        size = np.abs(surplus) + 1e-300
        own, settled = size[rows], ~fresh[rows] & self._can_move
        from_parents, to_children = self._trends(size, children)
        owed = own * np.where(owing[rows, :, None], to_children, 0).max(axis=1)
        self._errors = np.where(settled[:, None], owed, np.maximum(own, from_parents))
        self.error = _SCATTER * np.hypot.reduce(self._errors) + _BIAS * np.abs(fresh @ self._surplus)

    def _trends(self, size: Array, children: Array) -> tuple[Array, Array]:
        """For each open index, the least surplus that its parents predict, and the decay to expect on each axis."""
        parents, axes = self._parents[self._open], np.arange(len(self._top))
        grandparents = self._parents[parents, axes]
        # An axis's first step has no trend yet, so it is judged by that axis's own steps from the centre.
        is_first, first, second = grandparents[..., None] < 0, size[children[0]], size[children[children[0], axes]]
        trend = np.where(is_first, 10 * first / size[0], size[parents] / size[grandparents])
        predicted = np.where(parents[..., None] < 0, np.inf, size[parents] * _within(trend, _SLOWEST_DECAY)).min(axis=1)
        decay = np.maximum(size[self._open, None] / size[parents], is_first * second / first)
        return np.where(np.isinf(predicted), 0, predicted), _within(decay, 1.0)

    def refine(self, tolerance: Array, budget: int) -> bool:
        """Take one step towards `tolerance` in at most `budget` more evaluations, and say whether that was possible."""
        shares = (self._errors / tolerance).max(axis=1)
        rows, shares, beyond_reach = self._open[self._can_move], shares[self._can_move], shares[~self._can_move].sum()
        if not shares.sum() > 0.1 * beyond_reach:
            return False
        order = np.argsort(-shares / np.take(self._costs, rows))
        wanted = min(_STEP_SHARE, 1 - 0.5 / max(np.max(self.error / tolerance), 1.0)) * shares.sum()
        n_wanted = np.searchsorted(np.cumsum(shares[order]), wanted) + 1
        known, moved, spent = len(self.indices), False, 0
        for rank, row in enumerate(rows[order].tolist()):
            if rank == n_wanted:
                if self._thrifty:
                    break
                budget = min(budget, spent + -spent % self._integrand.batch)
            new = self._owed(row) if self._refined[row] else self._admitted(row)
            grids = [grid_of(self._schedule, index) for index in new]
            costs = list(map(self._tensors.count, grids))
            if spent + sum(costs) > budget:
                break
            spent += sum(costs)
            self._refined[row] = moved = True
            self._row.update(zip(new, itertools.count(len(self.indices))))
            self.indices += new
            self._grids += grids
            self._costs += costs
            self._refined += [False] * len(new)
        if new := self.indices[known:]:
            sums, mass = self._tensors.sums(self._integrand, self._grids[known:])
            self._sums, self.mass = np.concatenate([self._sums, sums]), self.mass + mass
            self._parents = np.concatenate([self._parents, parent_rows(new, self._row)])
            self._at_top = np.concatenate([self._at_top, np.equal(new, self._top)])
        self._update()
        return moved

    def _children(self, index: Index) -> Iterator[tuple[int, Index]]:
        for axis, level in enumerate(index):
            if level < self._top[axis] and (child := with_level(index, axis, level + 1)) not in self._row:
                yield axis, child

    def _admitted(self, row: int) -> list[Index]:
        """The children whose other parents are all refined."""
        index, admitted = self.indices[row], []
        raised = [axis for axis, level in enumerate(index) if level]
        for axis, child in self._children(index):
            for other in raised:
                parent = self._row.get(with_level(child, other, child[other] - 1))
                if other != axis and (parent is None or not self._refined[parent]):
                    break
            else:
                admitted.append(child)
        return admitted

    def _owed(self, row: int) -> list[Index]:
        """The children on the raised axes, and all their missing ancestors."""
        index = self.indices[row]
        owed = [child for axis, child in self._children(index) if index[axis]]
        seen = set(owed)
        for each in owed:
            for axis, level in enumerate(each):
                if level and (parent := with_level(each, axis, level - 1)) not in self._row and parent not in seen:
                    seen.add(parent)
                    owed.append(parent)
        return owed

    def combination(self) -> Combination:
        """The grid as it now stands. Its null rules ask for no more than it did of itself, so they accept its price."""
        weights = NullWeights(edge=_SCATTER, on_axis=_SCATTER * _FASTEST_DECAY)
        return combination(self._tensors, self._schedule, self.indices, weights)


def _within(decay: Array, slowest: float) -> Array:
    return np.minimum(np.maximum(decay, _FASTEST_DECAY), slowest)


@functools.lru_cache(64)
def _simplex(schedule: Schedule, depth: int) -> tuple[list[Index], list[Sizes], Array, Array]:
    """The indices, their grids, their parents' rows, and the axes on which they can rise no further."""
    indices = list(simplex(schedule, depth))
    parents = parent_rows(indices, {index: row for row, index in enumerate(indices)})
    at_top = np.equal(indices, [len(sizes) - 1 for sizes in schedule])
    return indices, [grid_of(schedule, index) for index in indices], parents, at_top
