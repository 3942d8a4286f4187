"""A minimum or maximum, one condition after another: Genz's (1992) separation of variables.

The price is a sum over which asset ends as the extreme one. That asset is drawn beyond the strike, and then each
other asset beyond it, from a normal law cut off there. The chances of the cuts multiply to a smooth integrand.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.conditioning.conditioned import Conditioned, Normals
from odhaq_jax.methods.conditioning.rainbow import FLAT, log_strike, price_of
from odhaq_jax.numerics import linalg, normal
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.reductions import add_rows, mix_rows
from odhaq_jax.numerics.xla import kept

_LEAST_CHANCE = 1e-100  # keeps a draw's second derivatives finite
# The largest `Conditions.steepness` for a grid, and for Sobol points.
# Tuned: see `python -m benchmarks.constants conditioning.sequential`.
_STEEPEST_FOR_GRIDS, _STEEPEST = 12.0, 1e4


class Conditions(Pytree):
    """`rows[k] @ log prices` lists asset `k`, and then how far each other asset is beyond it.

    `roots[k]` is the Cholesky factor of their covariance, per unit of the clock.
    """

    rows: Array
    roots: Array = None

    @property
    def steepness(self) -> Array:
        """The most deviations by which one draw moves a later condition. It is NaN if the covariance is singular."""
        return jnp.abs(self.roots / jnp.diagonal(self.roots, axis1=1, axis2=2)[..., None]).max()

    def moved(self, returns: Any) -> Self:
        def root(rows: Array) -> Array:
            return linalg.cholesky(mix_rows(mix_rows(rows, returns.covariance), rows.T))

        return self.replace(roots=jax.vmap(root)(self.rows))


class SequentialRainbow(Conditioned):
    """It has an axis for each condition but the last. Arrays have the shape (extreme asset, nodes)."""

    steepest = _STEEPEST_FOR_GRIDS

    @classmethod
    def factorise(cls, problem: Problem) -> Conditions:
        """The least likely conditions come first, which leaves the later axes little to do."""
        returns, flip, assets = problem.law.returns, problem.payoff.flip, np.eye(problem.n_assets)
        centre, variance = problem.log_legs[:-1] + returns.skew * returns.clock.mean, returns.volatility**2
        apart = jnp.sqrt(jnp.abs(variance + variance[:, None] - 2 * returns.covariance)) + FLAT
        ease = jnp.where(assets, -jnp.inf, flip * (centre - centre[:, None]) / apart)[..., None]
        ahead = (ease.mT < ease) | ((ease.mT == ease) & np.tri(len(assets), k=-1, dtype=bool))
        others = flip * ((ahead.sum(axis=-1)[:, None] == np.arange(len(assets))[:, None]) - assets[:, None])
        return Conditions(others.at[:, 0].set(assets)).moved(returns)

    def floor(self, problem: Problem) -> Scalar:
        return jnp.where(self.factors.steepness < self.steepest, super().floor(problem), jnp.inf)

    def given(self, normals: Normals, problem: Problem, points: Points) -> PerNode:
        side, n_assets = self.side, problem.n_assets
        scale = normals.deviation[0] / problem.law.returns.volatility[0] + FLAT
        rows = self.factors.rows.swapaxes(0, 1).reshape(-1, n_assets)
        means = (mix_rows(rows, normals.centre) / scale).reshape(n_assets, n_assets, -1)
        columns = self.factors.roots.T[..., None]
        means, uniforms = kept((means, normal.below(-points[: n_assets - 1])))

        chance, draw = cut(side * (means[0] - log_strike(problem.strike) / scale) / columns[0, 0], uniforms[0])
        means = means + columns[0] * (side * draw)
        value = chance if problem.payoff.digital else chance * side * (price_of(scale * means[0]) - problem.strike)

        value, means = drawn(value, means[1:], columns[1:, 1:], uniforms[1:])
        return add_rows(kept(value * normal.below(means[-1] / columns[-1, -1])))


class SteepRainbow(SequentialRainbow):
    """For nearly singular correlations. The integrand then has steep steps, which need Sobol points."""

    steepest = _STEEPEST


def drawn(value: Array, means: Array, columns: Array, uniforms: Array) -> tuple[Array, Array]:
    """Draw a positive normal for each of the `uniforms`: `value` times the chances of that, and the new `means`."""

    def impose(state: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (value, means), (row, column, uniform) = state, step
        chance, draw = cut(means[row] / column[row], uniform)
        return (value * chance, means + column * draw), None

    steps = np.arange(len(uniforms)), columns[: len(uniforms)], uniforms
    return jax.lax.scan(impose, (jnp.broadcast_to(value, means.shape[1:]), means), steps)[0]


def cut(margin: Array, uniform: Array) -> tuple[Array, Array]:
    """The chance that a standard normal exceeds `-margin`, and a draw given that it does."""
    chance = kept(normal.below(margin))
    return chance, kept(-normal.quantile(jnp.clip(chance * uniform, _LEAST_CHANCE, 1 - 2e-16)))
