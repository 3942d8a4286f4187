"""The three rules of Bayer, Ben Hammouda, Papapantoleon, Samet and Tempone (2023), and ready-made grids."""

import functools
import itertools
import numbers
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np

from odhaq_jax.numerics.pytree import require
from odhaq_jax.quadrature import indices
from odhaq_jax.quadrature.axes import MAX_GAUSS_NODES, Axis, Hermite, Laguerre
from odhaq_jax.quadrature.base import MAX_EVALUATIONS, Integrand, Rule, Tiers
from odhaq_jax.quadrature.cells import cells_of
from odhaq_jax.quadrature.sparse import SparseGrid
from odhaq_jax.quadrature.tensor import Combination, Tensors, tensors_on

MAX_TRACED_NODES = 10**7
"""In a grid that is part of a compiled program: a fixed grid under `jit`, or a plan's."""

_DOUBLING = (1, 3, 5, 9, 17, 33, 65, 129, 257)
_WHITENED_LAGUERRE_SCALE = 0.3
_LARGEST_FIRST_GRID = 1 << 14
# Each ready-made grid has `_GROWTH` times the nodes of the last. The error is expected to fall like the nodes on one
# axis to the power `-_ORDER`. Tuned: see `python -m benchmarks.constants quadrature.grids`.
_GROWTH = 2.2
_ORDER = 9


@dataclass(frozen=True)
class ReadyMade(Rule):
    """Sparse grids of about `first` to `last` nodes, for integrands whose surpluses fall by `exp(rates)` a level.

    They are the grids that the adaptive algorithm would choose for such an integrand. `weights` make their errors.
    """

    rates: tuple[float, ...]
    first: int
    last: int
    weights: indices.NullWeights = indices.TUNED

    @functools.cache  # noqa: B019
    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        return cells_of([grid for _, grid in self.grids(axes)], _GROWTH ** (_ORDER / max(len(axes), 2)))

    def grids(self, axes: tuple[Axis, ...]) -> Iterator[tuple[list[indices.Index], Combination]]:
        """Each tier's indices, and its grid."""
        tensors, schedule = tensors_on(axes), tuple(axis.sizes for axis in axes)
        # A coarser grid could miss the integrand's mass, and report no error.
        chosen = dict.fromkeys(indices.simplex(schedule, 2))
        cost, target = 0, float(self.first)
        for _, equals in itertools.groupby(indices.by_profit(tensors, schedule, self.rates), lambda pair: pair[0]):
            for _, index in equals:
                chosen[index] = None
                cost += tensors.count(indices.grid_of(schedule, index))
            if cost >= target:
                grid = indices.combination(tensors, schedule, list(chosen), self.weights)
                yield list(chosen), grid
                target = _GROWTH * max(cost, int(cells_of([grid], 1.0).sizes[0]))
                if target > self.last:
                    return


@dataclass(frozen=True)
class _Grid(Rule):
    _: KW_ONLY
    nodes: str = "hermite"

    def __post_init__(self) -> None:
        require(self.nodes in ("hermite", "laguerre"), f'nodes must be "hermite" or "laguerre", got {self.nodes!r}')

    def _tensors(self, axes: tuple[Axis, ...]) -> Tensors:
        return tensors_on(axes if self.nodes == "hermite" else tuple(map(_as_laguerre, axes)))


@dataclass(frozen=True)
class FixedGrid(_Grid):
    """A rule of one tier, whose size the user chooses."""

    level: int

    def combination(self, axes: tuple[Axis, ...], budget: int) -> Combination:
        """The grid, which is refused before any of it exists if it has more than `budget` nodes."""
        raise NotImplementedError

    @functools.lru_cache(8)  # noqa: B019
    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        return cells_of([self.combination(axes, MAX_TRACED_NODES)], 1.0)

    def _check_level(self, top: int) -> None:
        valid = isinstance(self.level, numbers.Integral) and 0 <= self.level <= top
        require(valid, f"level must be a whole number from 0 to the limit of {top}, got {self.level!r}")

    def _afford(self, evaluations: int, budget: int, n_axes: int) -> None:
        require(
            evaluations <= budget,
            f"{self} needs more than {budget:,} evaluations in {n_axes} dimensions: take a lower level or a sparser "
            f"rule such as Sobol(), or raise max_evaluations, whose limit is {MAX_EVALUATIONS:,} in a plain call",
        )


@dataclass(frozen=True)
class TensorProduct(FixedGrid):
    """`level + 1` nodes on every axis. Two coarser grids estimate the error.

    `nodes` is "hermite", or "laguerre" for that many Gauss-Laguerre nodes on each half of the axis.

    >>> inputs = oj.GBM([0.2, 0.3], corr=0.5), oj.BasketPut(100, 1.0), oj.Market([100, 100])
    >>> print(oj.price(*inputs, rtol=1e-4, method=oj.Conditioning(oj.TensorProduct(20))).value.round(2))
    8.68
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_level(MAX_GAUSS_NODES - 1)

    def combination(self, axes: tuple[Axis, ...], budget: int) -> Combination:
        tensors, size = self._tensors(axes), self.level + 1
        grids = [(each,) * len(axes) for each in sorted({size, max(int(0.7 * size), 1), max(size // 2, 1)})[::-1]]
        self._afford(sum(map(tensors.count, grids)), budget, len(axes))
        # Doubling the last step covers convergence as slow as 1 / size.
        return Combination(tensors, grids, np.array([[1, 0, 0], [2, -2, 0], [0, 0.2, -0.2]])[:, : len(grids)])


@dataclass(frozen=True)
class Smolyak(FixedGrid):
    """The sparse grid whose levels add up to at most `level`, with 1, 3, 5, 9, 17... `nodes` on an axis.

    >>> inputs = oj.GBM([0.2, 0.3], corr=0.5), oj.BasketPut(100, 1.0), oj.Market([100, 100])
    >>> print(oj.price(*inputs, rtol=1e-4, method=oj.Conditioning(oj.Smolyak(5))).value.round(2))
    8.68
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_level(len(_DOUBLING) - 1)

    def combination(self, axes: tuple[Axis, ...], budget: int) -> Combination:
        tensors, schedule = self._tensors(axes), (_DOUBLING,) * len(axes)
        self._afford(_smolyak_bound(tensors.axes, self.level) // 2, budget, len(axes))
        self._afford(indices.simplex_cost(tensors, schedule, self.level, budget), budget, len(axes))
        # It cannot follow a ridge as the adaptive grid does, so the whole layer inside its edge counts.
        weights = indices.NullWeights(edge=3.0, on_axis=1.5, inside=1.5)
        return indices.combination(tensors, schedule, list(indices.simplex(schedule, self.level)), weights)


@dataclass(frozen=True)
class AdaptiveSparseGrid(_Grid):
    """A sparse grid that grows where it gains most per evaluation, until it meets the tolerance.

    A level has about 1.4 times the `nodes` of the last or, with `doubling`, the sizes of `Smolyak`, as in the paper.
    It grows on the host, so under `jit` and `vmap` the ready-made grids stand in for it.

    >>> inputs = oj.GBM([0.2, 0.3], corr=0.5), oj.BasketPut(100, 1.0), oj.Market([100, 100])
    >>> print(oj.price(*inputs, rtol=1e-4, method=oj.Conditioning(oj.AdaptiveSparseGrid())).value.round(2))
    8.68
    """

    _: KW_ONLY
    doubling: bool = False

    def start(self, integrand: Integrand, budget: int) -> SparseGrid | None:
        """The first grid, or `None` if even the coarsest is over the `budget`."""
        tensors = self._tensors(integrand.axes)
        schedule = tuple(_DOUBLING if self.doubling else axis.sizes for axis in tensors.axes)
        for depth in range(_first_depth(tensors, schedule, integrand.batch), -1, -1):
            if indices.simplex_cost(tensors, schedule, depth, budget) <= budget:
                return SparseGrid(integrand, tensors, schedule, depth, thrifty=self.doubling)
        return None


def _as_laguerre(axis: Axis) -> Axis:
    if not isinstance(axis, Hermite):
        return axis
    return Laguerre(_WHITENED_LAGUERRE_SCALE if axis.stretch else 1.0)


def _smolyak_bound(axes: tuple[Axis, ...], level: int) -> int:
    """The points before folding, without listing the indices, which may be countless."""
    by_depth = [1] + [0] * level
    for axis in axes:
        by_depth = [sum(by_depth[n - k] * axis.count(_DOUBLING[k]) for k in range(n + 1)) for n in range(level + 1)]
    return sum(by_depth)


@functools.lru_cache(64)
def _first_depth(tensors: Tensors, schedule: indices.Schedule, batch: int) -> int:
    """The first grid's depth: enough to find the integrand's mass, and to fill the first batch."""
    depth = 2 if indices.simplex_cost(tensors, schedule, 2, _LARGEST_FIRST_GRID) <= _LARGEST_FIRST_GRID else 1
    while depth < 4 and indices.simplex_cost(tensors, schedule, depth + 1, batch) <= batch:
        depth += 1
    return depth
