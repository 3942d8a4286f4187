"""Sparse grids in a form from which compiled code can make any node, so that no program holds a table of them.

The one-dimensional rules of an axis share some nodes, such as the centre. So its nodes are sorted into *groups*: those
of a group belong to the same rules, with weights in the same proportions. A *cell* is a product of one group from each
axis. The cells of a sparse grid do not overlap, and within one, a node's weight is the cell's coefficient times the
product of its coordinates' weights. A node's number then gives its cell, and by division its place on each axis.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.quadrature.axes import Axis
from odhaq_jax.quadrature.base import LONGEST_CHUNK, Rule, Tiers
from odhaq_jax.quadrature.tensor import Combination

_VECTOR = 4  # The floats in a processor's vector register.
_SAME_DIGITS = 10  # Numbers that agree to this many decimals are taken to differ only by rounding.


@dataclasses.dataclass(frozen=True, eq=False)
class Cells(Rule):
    """Tiers of sparse grids, with their nodes numbered in one sequence.

    `line` has a row of nodes and one of weights, for all the groups of all the axes. `groups` says where each starts
    in it, and how many nodes it has. `members` has each cell's group on each axis, `coefficients` each cell's factor
    in each rule, and `starts` the number of each cell's first node.
    """

    line: Array
    groups: Array
    members: Array
    coefficients: Array
    starts: Array
    sizes: Array
    gain: float

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def length(self) -> int:
        return int(min(self.sizes[0] + -self.sizes[0] % _VECTOR, LONGEST_CHUNK))

    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        return self

    def chunk(self, tier: Array, index: Array) -> tuple[Array, Array]:
        return self.nodes(tier, index * self.length + np.arange(self.length))

    def nodes(self, tier: Array, numbers: Array) -> tuple[Array, Array]:
        """The points and weights of a tier's nodes with these `numbers`. One past the tier's end has no weight."""
        size, before = jnp.asarray([self.sizes, np.cumsum(self.sizes) - self.sizes])[:, tier]
        position = (before + jnp.minimum(numbers, size - 1)).astype(jnp.int32)
        cell = jnp.searchsorted(self.starts, position, side="right") - 1

        def along_axis(state: tuple[Array, Array], members: Array) -> tuple[tuple[Array, Array], Array]:
            rest, product = state
            first, count = _pick(self.groups, _pick(members, cell))
            point, weight = _pick(self.line, first + jax.lax.rem(rest, count))
            return (jax.lax.div(rest, count), product * weight), point

        start = position - _pick(self.starts, cell), 1.0 * (numbers < size)
        (_, product), points = jax.lax.scan(along_axis, start, self.members)
        return points, _pick(self.coefficients, cell) * product


def cells_of(tiers: Sequence[Combination], gain: float) -> Cells:
    """One tier for each combination of tensor grids. They must all have the same axes."""
    axes = tiers[0].tensors.axes
    used = np.concatenate([np.array(tier.grids) for tier in tiers])
    by_axis = [_grouped(axis, np.unique(sizes)) for axis, sizes in zip(axes, used.T, strict=True)]
    groups = _Groups(by_axis)
    cells = [groups.folded(axes, *_cells(tier, by_axis)) for tier in tiers]
    members, coefficients = (np.concatenate(each) for each in zip(*cells, strict=True))
    counts = groups.counts[members].prod(axis=1)
    sizes = np.array([groups.counts[own].prod(axis=1).sum() for own, _ in cells])
    starts = (np.cumsum(counts) - counts).astype(np.int32)
    table = np.array([groups.firsts, groups.counts], np.int32)
    small = members.T.astype(np.min_scalar_type(members.max()))
    return Cells(groups.line, table, small, coefficients.T.copy(), starts, sizes, gain)


class _GroupedAxis(NamedTuple):
    """`nodes` and `weights` go group by group, with `counts` in each.

    `shares` has a row for the rule of each of the `sizes`, with the factor on each group's weights in that rule.
    """

    sizes: Array
    nodes: Array
    weights: Array
    counts: Array
    shares: Array


def _grouped(axis: Axis, sizes: Array) -> _GroupedAxis:
    rules = [axis.rule(size) for size in sizes.tolist()]
    nodes = np.unique(np.concatenate([own for own, _ in rules]))
    by_rule = np.zeros((len(nodes), len(rules)))
    for column, (own, weights) in enumerate(rules):
        by_rule[np.searchsorted(nodes, own), column] = weights
    weights = by_rule.sum(axis=1)
    proportions = by_rule / weights[:, None]
    # The centre is always a group of its own, so that every other group of a mirrored axis has two equal halves.
    traits = np.column_stack([proportions.round(_SAME_DIGITS), nodes.round(_SAME_DIGITS) == 0])
    _, examples, group, counts = np.unique(traits, axis=0, return_index=True, return_inverse=True, return_counts=True)
    order = np.argsort(group, kind="stable")
    return _GroupedAxis(sizes, nodes[order], weights[order], counts, proportions[examples].T)


def _cells(tier: Combination, by_axis: Sequence[_GroupedAxis]) -> tuple[Array, Array]:
    """A row for each distinct cell: its group on each axis, and its coefficient in each rule."""
    members, coefficients = np.array(tier.grids, np.int16), tier.coefficients.T
    for column, axis in enumerate(by_axis):
        shares = axis.shares[np.searchsorted(axis.sizes, members[:, column])]
        rows, groups = np.nonzero(shares)
        members, coefficients = members[rows], coefficients[rows] * shares[rows, groups, None]
        members[:, column] = groups
    whole_rows = np.ascontiguousarray(members).view(f"V{members[0].nbytes}")[:, 0]
    _, examples, cell = np.unique(whole_rows, return_index=True, return_inverse=True)
    return members[examples], np.column_stack([np.bincount(cell, rule) for rule in coefficients.T])


class _Groups:
    """The groups of all the axes in one list, followed by the upper half of each."""

    def __init__(self, by_axis: Sequence[_GroupedAxis]) -> None:
        self.line = np.hstack([[axis.nodes, axis.weights] for axis in by_axis])
        self._offsets = np.cumsum([0] + [len(axis.counts) for axis in by_axis[:-1]])
        counts = np.concatenate([axis.counts for axis in by_axis])
        firsts = np.cumsum(counts) - counts
        self.firsts, self.counts = np.r_[firsts, firsts + counts // 2], np.r_[counts, counts // 2]

    def folded(self, axes: tuple[Axis, ...], members: Array, coefficients: Array) -> tuple[Array, Array]:
        """An integrand is even in its mirrored axes, so a cell keeps half of the first one that is off the centre."""
        members = members + self._offsets
        can_fold = (self.counts[members] > 1) & np.array([axis.mirrored for axis in axes])
        rows = np.flatnonzero(can_fold.any(axis=1))
        members[rows, can_fold[rows].argmax(axis=1)] += len(self.counts) // 2
        coefficients[rows] *= 2
        return members, coefficients


def _pick(table: Array, positions: Array) -> Array:
    """Entries along the last axis. The positions are known to be inside, which spares the checks."""
    return jnp.asarray(table).at[..., positions].get(mode="promise_in_bounds", wrap_negative_indices=False)
