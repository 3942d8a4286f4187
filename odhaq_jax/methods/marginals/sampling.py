"""Draws from a copula, through its margins' tables."""

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.methods.marginals.scores import Scores
from odhaq_jax.methods.marginals.table import Piecewise
from odhaq_jax.models.base import Returns
from odhaq_jax.models.copula import CopulaReturns
from odhaq_jax.models.noise import Noise

NO_TABLE = "a margin's distribution has too many sharp steps to be tabulated for MonteCarlo"

_TOLERANCE, _USUAL_PANELS, _MOST_PANELS = 1e-7, 32, 256
_MOST_MISPLACED = 1e-7  # of a forward, which no simulation could see


class _Draws(Returns):
    quantile: Piecewise
    corr: Array

    def sample(self, noise: Noise) -> Array:
        """Reading a table takes time for each panel, used or not. Most tables use only their first few."""
        short = Piecewise(self.quantile.panels[:, :_USUAL_PANELS])
        suffices = (short.ends()[1] == self.quantile.ends()[1]).all()
        scores = noise.shocks(self.corr.diagonal(), self.corr)
        return jax.lax.cond(suffices, lambda: short(scores), lambda: self.quantile(scores))


def for_sampling(returns: Returns) -> tuple[Returns, Array]:
    """The same law in a form that can be drawn from, and whether that form is accurate. Only a copula changes."""
    if not isinstance(returns, CopulaReturns):
        return returns, jnp.array(True)
    scores = Scores.of(returns.stack, _TOLERANCE, _MOST_PANELS)
    return _Draws(scores.table.quantile, returns.corr), scores.doubt.forward.max() < _MOST_MISPLACED
