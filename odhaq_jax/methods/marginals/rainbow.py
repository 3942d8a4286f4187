"""A minimum or maximum on tabulated laws, as a sum over which asset ends as the extreme one.

The first axis draws that asset's score beyond the strike. Every other asset must then end beyond its price.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.conditioning.rainbow import log_strike, price_of
from odhaq_jax.methods.conditioning.sequential import drawn
from odhaq_jax.methods.marginals import trivariate
from odhaq_jax.methods.marginals.table import Piecewise
from odhaq_jax.methods.marginals.tabulated import DEGENERATE_NODES, Tabulated, common_loadings
from odhaq_jax.numerics import elementary, normal
from odhaq_jax.numerics.linalg import root_of
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.reductions import add_rows, mix_rows, multiply_rows
from odhaq_jax.numerics.xla import kept

_STEEPEST_FOR_GRIDS, _KINKED = 12.0, 1e3
# The front is the score at which an asset stops being the extreme one. It is found against the asset that is the most
# extreme at the score `_LEAD`, and the nodes are even over `_SPREAD` times its width.
# Tuned: see `python -m benchmarks.constants marginals.rainbow`.
_LEAD, _SPREAD = 1.0, 2.5


class _Extreme(Tabulated):
    """Arrays have the shape (extreme asset, nodes)."""

    def values(self, problem: Problem, points: Points) -> PerNode:
        payoff, n, table = problem.payoff, problem.n_assets, self.scores.table
        score, quantile = Piecewise(table.score.panels[:n]), Piecewise(table.quantile.panels[:n])
        shifts = self._shifts(problem, points)
        own, chance = kept(_along(score, quantile, shifts, problem, points[0]))
        levels = kept(shifts + quantile(own))
        value = chance if payoff.digital else chance * self.side * (price_of(levels) - problem.strike)
        # Entry [j, r] is the score at which asset j meets the level of the asset r + 1 places after it.
        after = (np.arange(n)[:, None] + np.arange(1, n)) % n
        meetings = kept(jnp.clip(score(levels[after] - shifts[:, None]), -normal.REACH, normal.REACH))
        return add_rows(self._others(problem, value, own, meetings, points))

    def _shifts(self, problem: Problem, points: Points) -> Array:
        """The part of each weighted log price that is not the asset's own return."""
        return problem.log_legs[:-1, None]

    def _others(self, problem: Problem, value: Array, own: Array, meetings: Array, points: Points) -> Array:
        """`value` times the chance that the others end beyond the extreme asset, which has the score `own`."""
        raise NotImplementedError


def _along(
    score: Piecewise, quantile: Piecewise, shifts: Array, problem: Problem, position: Array
) -> tuple[Array, Array]:
    """Each asset's score at a `position` from 0 to 1 within its range beyond the strike, and the density there.

    An asset's chance to be the extreme one ends at a front, where it meets the others. The nodes gather there.
    """
    side, flip, n = problem.payoff.side, problem.payoff.flip, len(shifts)
    fixed_score, fixed_quantile, fixed_shifts = jax.lax.stop_gradient((score, quantile, shifts))
    ends = fixed_quantile.ends()
    scores = jnp.column_stack([jnp.where(flip > 0, ends[1], ends[0]), flip * np.tile([_LEAD, -0.5, 0.5], (n, 1))])
    last, lead, *around = (flip * (fixed_shifts + each[:, None]) for each in fixed_quantile(scores).T)
    first = lead == lead.min(axis=0)
    marks = jnp.stack([last.min(axis=0), *(jnp.where(first, each, jnp.inf).min(axis=0) for each in around)])
    last, before, after = fixed_score(flip * marks - fixed_shifts[:, None]).swapaxes(0, 1)

    low, high = ends[0][:, None], ends[1][:, None]
    low, high = (
        jnp.where(flip > 0, low, jnp.clip(last, low, high)),
        jnp.where(flip > 0, jnp.clip(last, low, high), high),
    )
    strike = score(log_strike(problem.strike) - shifts)
    strike = jnp.where(strike < low, low, jnp.where(strike > high, high, strike))
    low, high = jnp.where(side > 0, strike, low), jnp.where(side > 0, high, strike)
    centre = flip * jnp.minimum(0.5 * flip * (before + after), _LEAD)
    centre = jax.lax.stop_gradient(jnp.clip(centre, low, high))
    width = _SPREAD * jnp.clip(jnp.abs(after - before), 1e-3, 1.0)
    start, stop, centre, width = kept((_asinh((low - centre) / width), _asinh((high - centre) / width), centre, width))
    growth = jnp.exp(start + (stop - start) * position)
    own = centre + 0.5 * width * (growth - 1 / growth)
    return own, (stop - start) * 0.5 * width * (growth + 1 / growth) * jnp.exp(-0.5 * own**2) / math.sqrt(2 * math.pi)


def _asinh(x: Array) -> Array:
    sign = jnp.where(x < 0, -1.0, 1.0)
    return sign * elementary.log(sign * x + jnp.sqrt(x * x + 1))


class _Order(Pytree):
    """`assets[k]` lists asset `k` and then the others. `roots[k]` is the Cholesky factor of their correlation."""

    assets: Array
    roots: Array = None

    @property
    def steepness(self) -> Array:
        """The most deviations by which one draw moves a later score."""
        return 1 / jnp.diagonal(self.roots, axis1=1, axis2=2).min()

    def moved(self, returns: Any) -> Self:
        return self.replace(roots=jax.vmap(lambda row: root_of(returns.corr[row][:, row]))(self.assets.astype(int)))


class CopulaRainbow(_Extreme):
    """The others' scores are drawn one after another (Genz 1992), on an axis for all but the last two."""

    @classmethod
    def lay_out(cls, problem: Problem) -> tuple[Any, Array]:
        """The assets that are likeliest to be more extreme come first, which leaves the later axes little to do."""
        law, payoff = problem.law, problem.payoff
        variance = jnp.maximum(law.variance, 0.0)
        centre = elementary.log(law.forward * payoff.weights) - 0.5 * variance
        apart = variance + variance[:, None] - 2 * law.returns.corr * jnp.sqrt(variance * variance[:, None])
        lead = payoff.flip * (centre - centre[:, None]) * jax.lax.rsqrt(jnp.abs(apart) + 1e-28)
        return _Order(jnp.argsort(jnp.where(np.eye(len(centre)), -jnp.inf, lead)).astype(float)).moved(
            law.returns
        ), payoff.side

    def floor(self, problem: Problem) -> Scalar:
        return jnp.where(self.layout.steepness < _STEEPEST_FOR_GRIDS, super().floor(problem), jnp.inf)

    def _others(self, problem: Problem, value: Array, own: Array, meetings: Array, points: Points) -> Array:
        n, columns = len(own), self.layout.roots.T[..., None]
        others = self.layout.assets[:, 1:].T.astype(int)
        bars = meetings[others, (np.arange(n) - others - 1) % n]
        means, uniforms = kept((problem.payoff.flip * (columns[0, 1:] * own - bars), normal.below(-points[1:])))
        value, means = drawn(value, means, columns[1:, 1:], uniforms)
        if n == 2:
            return value * normal.below(means[0] / columns[1, 1])
        first, (shared, last) = columns[-2, -2], columns[-2:, -1]
        second = jnp.sqrt(shared**2 + last**2)
        corr = jnp.clip(shared / second, EPSILON - 1, 1 - EPSILON)
        return value * normal.both_below(*kept(jnp.broadcast_arrays(means[-2] / first, means[-1] / second, corr)))


class SteepCopulaRainbow(CopulaRainbow):
    """The same on nearly singular correlations. On singular ones the payoff keeps its kinks, and has no Greeks."""

    def floor(self, problem: Problem) -> Scalar:
        kinked = (problem.risk is not None) & (self.layout.steepness > _KINKED)
        return jnp.where(kinked, jnp.inf, Tabulated.floor(self, problem))

    def least_nodes(self) -> Array:
        return DEGENERATE_NODES * (self.layout.steepness > _KINKED)


class _Partial(Pytree):
    """Given the extreme asset, the others have these `slopes` on its score, and the correlations `corr`."""

    slopes: Array = None
    corr: Array = None
    path: trivariate.Path | None = None

    def moved(self, returns: Any) -> Self:
        others = _in_turn(np.zeros((4, 3)))[0]
        slopes, pairs = returns.corr[others, np.arange(4)], ([1, 2, 0], [2, 0, 1])
        first, second = (slopes[np.array(each)] for each in pairs)
        covariance = returns.corr[others[pairs[0]], others[pairs[1]]] - first * second
        return self.replace(slopes=slopes, corr=covariance * jax.lax.rsqrt((1 - first**2) * (1 - second**2)))


class FourAssetRainbow(_Extreme):
    """On four assets of a copula the other three have a closed form, which leaves only the first axis."""

    @classmethod
    def lay_out(cls, problem: Problem) -> tuple[Any, Array]:
        partial = kept(_Partial().moved(problem.law.returns))
        return partial.replace(path=trivariate.path_of(partial.corr)), problem.payoff.side

    def floor(self, problem: Problem) -> Scalar:
        payoff = problem.payoff
        stakes = 1.0 if payoff.digital else jnp.maximum(payoff.weights * problem.law.forward, problem.strike)
        floor = super().floor(problem) + (self.layout.path.error * stakes).sum()
        return jnp.where((1 - self.layout.slopes**2).min() > _STEEPEST_FOR_GRIDS**-2, floor, jnp.inf)

    def _others(self, problem: Problem, value: Array, own: Array, meetings: Array, points: Points) -> Array:
        slopes = self.layout.slopes[..., None]
        bounds = problem.payoff.flip * (slopes * own - _in_turn(meetings)[1]) * jax.lax.rsqrt(1 - slopes**2)
        return value * trivariate.all_below(bounds, self.layout.corr, self.layout.path)


class CommonFactorRainbow(_Extreme):
    """Given the common factors, which are the other axes, the assets are independent."""

    @classmethod
    def lay_out(cls, problem: Problem) -> tuple[Any, Array]:
        return None, problem.payoff.side

    def _shifts(self, problem: Problem, points: Points) -> Array:
        common = Piecewise(self.scores.table.quantile.panels[problem.n_assets :])(points[1:])
        return kept(super()._shifts(problem, points) + mix_rows(common_loadings(problem.law.returns), kept(common)))

    def _others(self, problem: Problem, value: Array, own: Array, meetings: Array, points: Points) -> Array:
        return value * multiply_rows(kept(normal.below(-problem.payoff.flip * _in_turn(meetings)[1])))


def _in_turn(meetings: Array) -> tuple[Array, Array]:
    """A column for each extreme asset, which lists the others; and the scores at which they meet it."""
    steps = np.arange(len(meetings) - 1)[:, None]
    others = (np.arange(len(meetings)) - steps - 1) % len(meetings)
    return others, meetings[others, steps]
