"""The clock axis: given the clock, the characteristic function is Gaussian, and decays fast at any maturity.

Each of the clock's nodes has its own damping and scale.
"""

import functools
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.formula.clock_axis import clock_axis, clock_times
from odhaq_jax.formula.terms import Chart, Integral
from odhaq_jax.fourier.damping import saddle
from odhaq_jax.fourier.integrand import Nodes, nodes_at
from odhaq_jax.fourier.transforms import Transform
from odhaq_jax.fourier.whitening import whiten
from odhaq_jax.models.clocks import Clock
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics.compiling import cold_jit
from odhaq_jax.numerics.packing import Packed, pack
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.numerics.reductions import add_rows
from odhaq_jax.quadrature.axes import Normal

_TABULATED = Normal(first=1, last=11)
_BLOCK = 16


class Tabulated(Chart):
    """`w = centres[row] + i scales[row] @ x`. A point's last two coordinates are its clock score and its row."""

    transform: Transform
    centres: Array
    scales: Array
    log_jacobians: Array

    def nodes(self, points: Array) -> Nodes:
        row = points[-1].astype(jnp.int32)
        centre, scale, log_jacobian = (
            jnp.take(table, row, axis=-1, mode="clip") for table in (self.centres, self.scales, self.log_jacobians)
        )
        return nodes_at(self.transform, Complex(centre, add_rows(scale * points[:-2, None])), log_jacobian, points[-2])


class SaddleTable:
    """Saddle points at the clock's Gauss nodes, each found when a point first falls nearest to it."""

    def __init__(self, transform: Transform, returns: Mixture, moneyness: Array, distance: float) -> None:
        n, rows = transform.n_variables, len(_scores()[0])
        self._problem = pack((transform, returns, moneyness, distance))
        self.axis = replace(clock_axis(returns.clock, distance), last=_TABULATED.last)
        self._found = np.zeros(rows, bool)
        self.chart = Tabulated(transform, np.zeros((n, rows)), np.zeros((n, n, rows)), np.zeros(rows))

    def rows(self, clock_scores: Array) -> Array:
        scores, edges, by_level = _scores()
        rows = np.searchsorted(edges, clock_scores)
        wanted = np.bincount(rows, minlength=len(scores)).astype(bool)
        while (missing := np.flatnonzero(wanted & ~self._found)).size:
            spare = by_level[~(wanted | self._found)[by_level]]  # fills the block with the rows that come next
            block = np.resize(np.concatenate([missing, spare]), _BLOCK)
            centres, hessians = map(np.asarray, _saddles(self._problem, scores[block]))
            scales, self.chart.log_jacobians[block] = whiten(hessians)
            self.chart.centres[:, block], self.chart.scales[..., block] = centres.T, scales.T
            self._found[block] = True
        return rows


@dataclass(frozen=True)
class ClockedIntegral(Integral):
    table: SaddleTable = field(kw_only=True)

    def locate(self, points: Array) -> tuple[Chart, Array]:
        return self.table.chart, np.concatenate([points, self.table.rows(points[-1])[None]])


@functools.cache
def _scores() -> tuple[Array, Array, Array]:
    """The distinct scores in order, the midpoints between them, and their positions from the coarsest rule on."""
    listed = np.concatenate([_TABULATED.rule(size)[0] for size in _TABULATED.sizes])
    scores, first = np.unique(listed.round(12), return_index=True)
    return scores, 0.5 * (scores[1:] + scores[:-1]), np.argsort(first)


@cold_jit
def _saddles(problem: Packed, scores: Array) -> tuple[Array, Array]:
    transform, returns, moneyness, distance = problem.unpack()

    def at(time: Array) -> tuple[Array, Array]:
        return saddle(transform, returns.replace(clock=Clock(time, 0.0)), moneyness, 1.0)

    return jax.vmap(at)(clock_times(returns.clock, distance, scores)[0])
