"""The tail probabilities of a `Surface`, which come from its quantiles and need no Fourier integral."""

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Points
from odhaq_jax.methods.marginals.tails import Tails
from odhaq_jax.models.surface.law import SurfaceReturns
from odhaq_jax.numerics import normal
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.numerics.pytree import Pytree

_LAST = 7.5  # the score at which a table ends, before the quantile flattens out
_FIRST_SCORES = np.r_[-_LAST, np.arange(-5.0, 6.0), _LAST]


class SurfaceMargin(Pytree):
    law: SurfaceReturns

    def first_panels(self) -> tuple[Array, Array, Array]:
        """Their edges, and the chance and the share of the forward that lie outside them all."""
        quantiles, chance = self.law.quantile(jnp.asarray(_FIRST_SCORES)), normal.below(-_LAST)
        return jnp.log(quantiles), 2 * chance, self.law.option(_LAST, 1.0) + (quantiles[0] + quantiles[-1]) * chance

    def tails(self, points: Points, tolerance: Array) -> Tails:
        """As `Margin.tails`. They are exact but for the rounding of the `points`, whatever the `tolerance`."""
        prices = jnp.exp(points)
        scores = self.law.score(prices)
        side = jnp.where(scores.sum() > 0, 1.0, -1.0)
        chances = normal.below(-side * scores)
        rounding = EPSILON * (chances + jnp.exp(-0.5 * scores**2) * prices / self.law.slope(scores))
        return Tails(chances, rounding, side)
