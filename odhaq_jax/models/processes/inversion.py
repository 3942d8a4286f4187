"""The `Noise` of a step. Every draw is an inverse transform, so that a path has derivatives by the model."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy

from odhaq_jax.arrays import Array, AssetMatrix
from odhaq_jax.models.process import StepNoise
from odhaq_jax.numerics import normal
from odhaq_jax.numerics.autodiff import frozen_unless, no_derivative
from odhaq_jax.numerics.elementary import log
from odhaq_jax.numerics.linalg import root_of
from odhaq_jax.numerics.quantiles import log_gamma_quantile
from odhaq_jax.numerics.reductions import mix_rows
from odhaq_jax.numerics.xla import kept

_LEAST_LOG = -120.0  # A smaller draw moves no price, and its root's inverse powers would overflow in a Greek.


class Inversion:
    """It turns the uniforms of a `source` into clocks and jumps, and adds up the `log_weight` of its discrete draws."""

    def __init__(self, source: StepNoise) -> None:
        self.source = source
        self.log_weight: Array = 0.0

    def uniform(self) -> Array:
        return self.source.uniform()

    def normal(self) -> Array:
        """The source's own normals are for Brownian motions."""
        return kept(normal.quantile(self.uniform()))

    def shocks(self, scale: Array, corr: AssetMatrix) -> Array:
        normals = jnp.stack([self.normal() for _ in range(len(corr))])
        return (scale[:, None] * mix_rows(root_of(corr), normals))[:, None]

    def gamma(self, shape: Array) -> Array:
        """A draw for `shape + 1`, shrunk by `U^(1 / shape)`."""
        shrinkage = log(self.uniform()) / jnp.where(shape > 0, shape, 1.0)
        logs = jnp.maximum(shrinkage + log_gamma_quantile(shape + 1, self.normal()), _LEAST_LOG)
        return kept(jnp.where(shape > 0, jnp.exp(logs), 0.0))

    def poisson(self, mean: Array) -> Array:
        """With a mean of zero no path jumps, so the paths cannot say what a first jump would be worth."""
        fixed, happens = jax.lax.stop_gradient(mean), mean > 0
        counts = poisson_quantile(fixed, self.uniform())
        log_ratio = jnp.log1p((mean - fixed) / jnp.where(happens, fixed, 1.0))
        self.log_weight += counts * log_ratio - (mean - fixed) + no_derivative(frozen_unless(~happens, mean))
        return counts


def poisson_quantile(mean: Array, chances: Array) -> Array:
    """The counts, as floats. It climbs through those within nine deviations of the `mean`."""
    reach = 9 * jnp.sqrt(mean)
    first, last, highest = jnp.floor(jnp.maximum(mean - reach, 0.0)), mean + reach + 30, chances.max()

    def climb(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, below, counts = state
        below = below + jnp.exp(xlogy(count, mean) - mean - gammaln(count + 1))
        return count + 1, below, counts + (chances > below)

    start = first, jnp.zeros(()), jnp.full(chances.shape, first)
    return jax.lax.while_loop(lambda state: (state[1] < highest) & (state[0] < last), climb, start)[2]
