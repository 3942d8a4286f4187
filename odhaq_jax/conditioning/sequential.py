"""A minimum or maximum, one condition after another: Genz's (1992) separation of variables.

The price is a sum over which asset ends as the extreme one. That asset is drawn beyond the strike, and then each
other asset beyond it, from a normal law cut off there. The chances of the cuts multiply to a smooth integrand.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.conditioning import normal
from odhaq_jax.conditioning.rainbow import STILL, flip_of, log_strikes, price_of
from odhaq_jax.conditioning.term import Conditioned, Normals
from odhaq_jax.models.base import Law
from odhaq_jax.numerics.compiling import kept
from odhaq_jax.numerics.pytree import Array, Pytree
from odhaq_jax.numerics.reductions import add_rows
from odhaq_jax.options import Payoff

_LEAST_CHANCE = 1e-100  # keeps a draw's second derivatives finite


class Conditions(Pytree):
    """`rows[k] @ log prices` lists asset `k`, and then how far each other asset is beyond it.

    `roots[k]` is the Cholesky factor of their covariance, in units of the first asset's variance.
    """

    rows: Array
    roots: Array = None

    @property
    def steepness(self) -> float:
        """The most deviations by which one draw moves a later condition."""
        return float(np.abs(self.roots / np.diagonal(self.roots, axis1=1, axis2=2)[..., None]).max())

    def moved(self, returns: Any, xp: Any = jnp) -> Self:
        scaled = self.rows * (returns.volatility / returns.volatility[0])
        return self.replace(roots=xp.linalg.cholesky(scaled @ returns.corr @ scaled.swapaxes(1, 2)))


def conditions_of(law: Law, payoff: Payoff) -> Conditions:
    """The least likely come first, which leaves the later axes little to do."""
    returns, assets = law.returns, np.eye(len(payoff.weights))
    rows = flip_of(payoff) * (assets - assets[:, None])
    scaled = rows * returns.volatility
    deviations = np.sqrt(np.sum(scaled @ returns.corr * scaled, axis=2)) + assets
    scores = np.where(assets, -np.inf, rows @ (law.location + returns.skew * returns.clock.mean) / deviations)
    rows = np.take_along_axis(rows + assets[..., None] * assets, np.argsort(scores)[..., None], axis=1)
    return Conditions(rows).moved(returns, np)


class SequentialRainbow(Conditioned):
    """It has an axis for each condition but the last. Arrays have the shape (extreme asset, strikes, nodes)."""

    patience = 100_000  # a node costs ten times what others do

    def given(self, normals: Normals, payoff: Payoff, strikes: Array, nodes: Array) -> Array:
        scale, n_assets = normals.deviation[0] + STILL, len(payoff.weights)
        means = jnp.einsum("kia,an->ikn", self.factors.rows, normals.centre)[:, :, None] / scale
        columns = self.factors.roots.T[..., None, None]
        uniforms = kept(normal.below(-nodes[: n_assets - 1]))

        chance, draw = _cut(payoff.side * (means[0] - log_strikes(strikes) / scale) / columns[0, 0], uniforms[0])
        means = means + columns[0] * (payoff.side * draw)
        value = chance if payoff.digital else chance * payoff.side * (price_of(scale * means[0]) - strikes)

        def impose(state: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
            (value, means), (row, column, uniform) = state, step
            chance, draw = _cut(means[row] / column[row], uniform)
            return (value * chance, means + column * draw), None

        steps = np.arange(n_assets - 2), columns[1:-1, 1:], uniforms[1:]
        (value, means), _ = jax.lax.scan(impose, (jnp.broadcast_to(value, draw.shape), means[1:]), steps)
        return add_rows(value * normal.below(means[-1] / columns[-1, -1]))


def _cut(margin: Array, uniform: Array) -> tuple[Array, Array]:
    """The chance that a standard normal exceeds `-margin`, and a draw given that it does."""
    chance = kept(normal.below(margin))
    return chance, kept(-normal.quantile(jnp.clip(chance * uniform, _LEAST_CHANCE, 1 - 2e-16)))
