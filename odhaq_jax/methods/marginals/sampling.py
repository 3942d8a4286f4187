"""Draws from a copula, through its margins' tables."""

import jax

from odhaq_jax.arrays import Array
from odhaq_jax.methods.marginals.scores import Scores
from odhaq_jax.methods.marginals.table import Piecewise
from odhaq_jax.models.base import Returns
from odhaq_jax.models.copula import CopulaReturns
from odhaq_jax.models.noise import Noise
from odhaq_jax.numerics.pytree import require

_TOLERANCE, _PANELS = 1e-7, (32, 256)
_MOST_MISPLACED = 1e-7  # of a forward, which no simulation could see


class _Draws(Returns):
    quantile: Piecewise
    corr: Array

    def sample(self, noise: Noise) -> Array:
        return self.quantile(noise.shocks(self.corr.diagonal(), self.corr))


def tabulated(returns: CopulaReturns) -> Returns:
    for size in _PANELS:
        scores = _scores(returns.stack, _TOLERANCE, size)
        if (doubt := float(scores.doubt.forward.max())) < _MOST_MISPLACED:
            break
    require(doubt < _MOST_MISPLACED, "a margin's distribution has too many sharp steps to be tabulated for MonteCarlo")
    return _Draws(scores.table.quantile, returns.corr)


_scores = jax.jit(Scores.of, static_argnums=2)
