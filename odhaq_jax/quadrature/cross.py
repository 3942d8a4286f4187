"""One sweep of a cross approximation, which writes a function of many variables as a tensor train.

A train is a product of matrices, one for each axis, of which each depends on that axis's coordinate alone. So its
integral is a product of sums. The matrices are found from the function's values along *fibres*, the lines on which only
one coordinate varies (Oseledets and Tyrtyshnikov 2010).

The function is a *coupling* of all the variables, times a *factor* for each. The factors are part of the weights, and
the train need not approximate them. Their sizes still decide which fibres matter. So a point has one more entry than
it has axes: the log of the size of its factors. A *part* of a point is zero on some axes, and parts add up to a point.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import Array

Coupling = Callable[[Array, Array], Array]
"""From two lists of parts, to a matrix with the coupling times the factors' size at each sum of two."""

_DEPENDENT = 1e-12  # A column that differs by less from a sum of the others only adds rounding errors.


class GridAxis(NamedTuple):
    """The `nodes` of one `axis`, as parts of points, and their `spacings`.

    A node's size is that of its factor times its spacing. So its weight is only the factor's phase.
    """

    axis: int
    nodes: Array
    spacings: Array
    weights: Array


class Core(NamedTuple):
    """The fibres along one `line`, through each of the `rows` on earlier axes and each of the `columns` on later ones.

    A row with a node is a candidate for the next core's rows, and the `pivots` are the numbers of those chosen.
    `matrices`, of shape (rows, nodes, pivots), interpolates every candidate from them. `corner` has the values at the
    pivots. The last core has no pivots, and its matrices are the values themselves.
    """

    line: GridAxis
    rows: Array
    columns: Array
    matrices: Array
    pivots: Array
    corner: Array

    def summed(self, weights: Array) -> Array:
        return weights @ self.matrices


class Train:
    """The `cores`, in the order of their sweep."""

    def __init__(self, cores: Sequence[Core]) -> None:
        self.cores = cores
        sums = [core.summed(core.line.weights) for core in cores]
        # The integrals over the axes before each core, and over those after it.
        self._before: list[Array] = [np.ones(1)]
        self._after: list[Array] = [np.ones(1)]
        for first, last in zip(sums[:-1], sums[:0:-1], strict=True):
            self._before.append(self._before[-1] @ first)
            self._after.insert(0, last @ self._after[0])
        self.integral = complex((self._before[-1] @ sums[-1])[0])

    def on_every_other_node(self) -> complex:
        """The integral by a grid of twice the step."""
        sums = (2 * core.line.weights[::2] @ core.matrices[:, ::2] for core in self.cores)
        return complex(functools.reduce(np.matmul, sums)[0, 0])

    def marginals(self) -> Iterator[Array]:
        """For each core, what each of its nodes adds to the integral."""
        for core, before, after in zip(self.cores, self._before, self._after, strict=True):
            yield core.line.weights * (before @ (core.matrices @ after))

    def moments(self) -> Array:
        """The integral of the function times `x[i] x[j]`, where `x` has the coordinates, and then a one."""
        size = len(self.cores) + 1
        found, with_one_coordinate = np.zeros((size, size), complex), np.zeros((size, 1))
        for core, before, after in zip(self.cores, self._before, self._after, strict=True):
            axis, nodes, _, weights = core.line
            plain, linear, square = (core.summed(weights * nodes[:, axis] ** power) for power in range(3))
            found[axis] = with_one_coordinate @ linear @ after
            found[axis, -1], found[axis, axis] = before @ linear @ after, 0.5 * before @ square @ after
            with_one_coordinate = with_one_coordinate @ plain
            with_one_coordinate[axis] = before @ linear
        found[-1, -1] = 0.5 * self.integral
        return found + found.T

    def sensitivities(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each core, two lists of parts, and the derivative of the integral by the value at each sum of two."""
        for k, (core, before, after) in enumerate(zip(self.cores, self._before, self._after, strict=True)):
            by_candidate = np.outer(before, core.line.weights).ravel()
            if len(core.pivots):
                by_candidate[core.pivots] -= self._before[k + 1]
            by_column = np.linalg.solve(core.corner, after)
            weights = by_candidate.reshape(len(before), 1, -1) * by_column[:, None]
            yield _sums(core.rows, core.columns), core.line.nodes, weights.reshape(-1, len(core.line.nodes))

    def at(self, places: Array) -> Array:
        """The train's values at points of its grid. `places` has a row of node numbers for each core."""
        values = np.ones((places.shape[1], 1))
        for core, own in zip(self.cores, places, strict=True):
            values = np.einsum("pa,apb->pb", values, core.matrices[:, own])
        return values[:, 0]


def sweep(coupling: Coupling, lines: Sequence[GridAxis], columns: Sequence[Array]) -> Train:
    """The train through these `columns`, a list for each line but the last. Each core's pivots are the next's rows."""
    nothing: Array = np.zeros((1, len(lines) + 1))
    rows, cores = nothing, []
    for line, given in zip(lines[:-1], columns, strict=True):
        values = _on_fibres(coupling, rows, line, given)
        by_candidate = values.reshape(-1, len(given))
        used, pivots, matrices = _interpolation(by_candidate)
        corner = by_candidate[pivots][:, used]
        cores.append(Core(line, rows, given[used], matrices.reshape(*values.shape[:2], -1), pivots, corner))
        rows = _candidates(cores[-1], pivots)
    values = _on_fibres(coupling, rows, lines[-1], nothing)
    return Train([*cores, Core(lines[-1], rows, nothing, values, np.zeros(0, int), np.ones((1, 1)))])


def columns_for_return(train: Train, rank: int, random: np.random.Generator) -> list[Array]:
    """For a sweep in the other direction: each core's pivots, and further candidates up to this `rank`.

    A candidate is more likely to be drawn if it takes large multiples of the pivots to interpolate it.
    """
    columns = []
    for core in train.cores[:-1]:
        chances = np.linalg.norm(core.matrices, axis=2).ravel()
        chances[core.pivots] = 0.0
        count = min(max(rank - len(core.pivots), 0), int(np.count_nonzero(chances)))
        others: Array = random.choice(len(chances), count, replace=False, p=chances / chances.sum()) if count else []
        columns.append(_candidates(core, np.append(core.pivots, others).astype(int)))
    return columns[::-1]


def _candidates(core: Core, numbers: Array) -> Array:
    row, node = np.divmod(numbers, len(core.line.nodes))
    return core.rows[row] + core.line.nodes[node]


def _sums(first: Array, second: Array) -> Array:
    return (first[:, None] + second).reshape(-1, first.shape[1])


def _on_fibres(coupling: Coupling, rows: Array, line: GridAxis, columns: Array) -> Array:
    """Of shape (rows, nodes, columns)."""
    values = coupling(_sums(rows, columns), line.nodes)
    if not np.isfinite(values).all():
        raise FloatingPointError("the function is not finite")
    return values.reshape(len(rows), len(columns), -1).swapaxes(1, 2)


def _interpolation(matrix: Array) -> tuple[Array, Array, Array]:
    """Independent columns, as many rows, and the coefficients that give every row of those columns from them.

    Elimination with partial pivoting chooses the rows, which keeps the coefficients near one or below.
    """
    from scipy import linalg  # slow to import, and few prices need it

    sizes = np.abs(matrix).max(axis=0)
    used = np.flatnonzero(sizes > np.finfo(float).tiny)[: len(matrix)]
    if not len(used):
        raise FloatingPointError("the function is zero on every fibre")
    while True:
        factors, swaps, _ = linalg.lapack.zgetrf(matrix[:, used] / sizes[used], overwrite_a=True)
        if (independent := np.abs(factors.diagonal()) > _DEPENDENT).all():
            break
        used = used[independent]
    order, rank = np.arange(len(matrix)), len(used)
    for first, second in enumerate(swaps):
        order[[first, second]] = order[[second, first]]
    coefficients = np.empty(factors.shape, complex)
    coefficients[order] = linalg.blas.ztrsm(1.0, factors[:rank], factors, side=1, lower=1, diag=1)
    coefficients[order[:rank]] = np.eye(rank)
    return used, order[:rank], coefficients
