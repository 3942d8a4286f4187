"""A rule for a few axes that matter and many that barely do: a sparse grid on the few, Sobol points on the rest."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.quadrature.axes import Axis
from odhaq_jax.quadrature.base import Rule, Tiers
from odhaq_jax.quadrature.cells import Cells
from odhaq_jax.quadrature.grids import ReadyMade
from odhaq_jax.quadrature.sobol import REPLICATES, Sobol

_GROUP, _TIERS = 64, 11


@dataclass(frozen=True)
class TwoLevels(Rule):
    """The `grid` integrates over its own axes, with the others at zero. Sobol points integrate what the others add.

    That is a small difference, so a few points give it closely enough.
    """

    grid: ReadyMade

    @functools.lru_cache(64)  # noqa: B019
    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        return _GridAndSobol(self.grid.tiers(axes[: len(self.grid.rates)]), Sobol().tiers(axes))  # type: ignore[arg-type]


class _GridAndSobol:
    """A chunk has a group of the grid's nodes, and a group of Sobol points with the other axes up, down and at zero."""

    length, gain = 4 * _GROUP, 3.0
    sizes = length * REPLICATES << np.arange(_TIERS)

    def __init__(self, grid: Cells, sobol: Tiers) -> None:
        self._grid, self._sobol = grid, sobol
        self._finest = np.array([np.flatnonzero(grid.sizes <= size // 4)[-1] for size in self.sizes])

    def chunk(self, tier: Array, index: Array) -> tuple[Array, Array]:
        drawn, shares = self._drawn(tier, index)
        few, own = self._grid.nodes(jnp.asarray(self._finest)[tier], index * _GROUP + np.arange(_GROUP))
        on_grid = jnp.pad(few, [(0, len(drawn) - len(few)), (0, 0)])
        is_other = np.arange(len(drawn))[:, None] >= len(few)
        points = jnp.hstack([on_grid, *(drawn * np.where(is_other, sign, 1.0) for sign in (1.0, -1.0, 0.0))])
        added = jnp.hstack([0.5 * shares, 0.5 * shares, -shares])
        return points, jnp.vstack([jnp.hstack([own[0], added[0]]), jax.scipy.linalg.block_diag(own[1:], added[1:])])

    def _drawn(self, tier: Array, index: Array) -> tuple[Array, Array]:
        """A group is part of a chunk of one replicate."""
        parts = self._sobol.length // _GROUP
        group, replicate = jnp.divmod(index, REPLICATES)
        whole = self._sobol.chunk(tier, group // parts * REPLICATES + replicate)
        points, weights = (jax.lax.dynamic_slice_in_dim(each, group % parts * _GROUP, _GROUP, 1) for each in whole)
        return points, parts * weights
