"""The three deterministic rules of Bayer, Ben Hammouda, Papapantoleon, Samet and Tempone (2023)."""

import functools
import numbers
from dataclasses import KW_ONLY, dataclass

import numpy as np

from odhaq_jax.numerics.pytree import Array, require
from odhaq_jax.quadrature.axes import MAX_GAUSS_NODES, Axis, Hermite, Laguerre
from odhaq_jax.quadrature.base import Integrand, Quadrature, Rule
from odhaq_jax.quadrature.sparse import SparseGrid, simplex_cost
from odhaq_jax.quadrature.tensor import Sizes, Tensors, tensors_on

_DOUBLING = (1, 3, 5, 9, 17, 33, 65, 129, 257)
_WHITENED_LAGUERRE_SCALE = 0.3
_LARGEST_FIRST_GRID = 1 << 14


@dataclass(frozen=True)
class _Grid(Rule):
    _: KW_ONLY
    nodes: str = "hermite"

    def __post_init__(self) -> None:
        require(self.nodes in ("hermite", "laguerre"), f'nodes must be "hermite" or "laguerre", got {self.nodes!r}')

    def _tensors(self, integrand: Integrand) -> Tensors:
        return tensors_on(integrand.axes if self.nodes == "hermite" else tuple(map(_as_laguerre, integrand.axes)))


@dataclass(frozen=True)
class TensorProduct(_Grid):
    """`level + 1` nodes on every axis. Two coarser grids estimate the error.

    `nodes` is "hermite", or "laguerre" for that many Gauss-Laguerre nodes on each half of the axis.
    """

    level: int

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_level(self.level, MAX_GAUSS_NODES - 1)

    def start(self, integrand: Integrand, budget: int) -> Quadrature:
        tensors, size = self._tensors(integrand), self.level + 1
        sizes = sorted({size, max(int(0.7 * size), 1), max(size // 2, 1)}, reverse=True)
        grids = [(each,) * len(tensors.axes) for each in sizes]
        self.afford(sum(map(tensors.count, grids)), budget, len(tensors.axes))
        return _Compared(integrand, tensors, grids)


@dataclass(frozen=True)
class Smolyak(_Grid):
    """The sparse grid whose levels add up to at most `level`, with 1, 3, 5, 9, 17... `nodes` on an axis."""

    level: int

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_level(self.level, len(_DOUBLING) - 1)

    def start(self, integrand: Integrand, budget: int) -> Quadrature:
        tensors = self._tensors(integrand)
        schedule = (_DOUBLING,) * len(tensors.axes)
        self.afford(_smolyak_bound(tensors.axes, self.level) // 2, budget, len(schedule))
        self.afford(simplex_cost(tensors, schedule, self.level, budget), budget, len(schedule))
        return _FixedGrid(integrand, tensors, schedule, self.level)


@dataclass(frozen=True)
class AdaptiveSparseGrid(_Grid):
    """A sparse grid that grows where it gains most per evaluation, until it meets the tolerance.

    A level has about 1.4 times the `nodes` of the last or, with `doubling`, the sizes of `Smolyak`, as in the paper.
    """

    _: KW_ONLY
    doubling: bool = False

    def start(self, integrand: Integrand, budget: int) -> Quadrature:
        tensors = self._tensors(integrand)
        schedule = tuple(_DOUBLING if self.doubling else axis.sizes for axis in tensors.axes)
        self.afford(
            tensors.count(tuple(sizes[0] for sizes in schedule)), max(budget, _LARGEST_FIRST_GRID), len(schedule)
        )
        depth = _first_depth(tensors, schedule, integrand.batch)
        while depth and budget < 64 * _LARGEST_FIRST_GRID and simplex_cost(tensors, schedule, depth, budget) > budget:
            depth -= 1
        return SparseGrid(integrand, tensors, schedule, depth, thrifty=self.doubling)


class _FixedGrid(SparseGrid):
    def _update(self) -> None:
        super()._update()
        # It cannot follow a ridge as the adaptive grid does, so its last two layers count in full.
        depths = np.sum(self.indices, axis=1)
        counts = np.clip(depths - depths.max() + 2, 0, 2)
        self.error = np.maximum(self.error, counts @ np.abs(self._surplus))

    def refine(self, tolerance: Array, budget: int) -> bool:
        return False


class _Compared(Quadrature):
    def __init__(self, integrand: Integrand, tensors: Tensors, grids: list[Sizes]) -> None:
        self._tensors, self._grid = tensors, grids[0]
        sums, self.mass = tensors.sums(integrand, grids)
        self.value, self.evaluations = sums[0], sum(map(tensors.count, grids))
        steps = np.abs(np.diff(sums, axis=0, append=np.zeros((3 - len(grids), len(self.value)))))
        # Doubling the last step covers convergence as slow as 1 / size.
        self.error = np.maximum(2 * steps[0], 0.2 * steps[1])

    def nodes(self) -> tuple[Array, Array]:
        return self._tensors.combine([self._grid], [1.0])


def _check_level(level: int, top: int) -> None:
    valid = isinstance(level, numbers.Integral) and 0 <= level <= top
    require(valid, f"level must be a whole number from 0 to the limit of {top}, got {level!r}")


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
def _first_depth(tensors: Tensors, schedule: tuple[Sizes, ...], batch: int) -> int:
    """Deep enough that a coarse grid cannot agree with itself by seeing nothing, and to fill the first batch."""
    depth = 2 if simplex_cost(tensors, schedule, 2, _LARGEST_FIRST_GRID) <= _LARGEST_FIRST_GRID else 1
    while depth < 4 and simplex_cost(tensors, schedule, depth + 1, batch) <= batch:
        depth += 1
    return depth
