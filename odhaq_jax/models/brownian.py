"""The shapes of a Brownian path that matter most to its mean over some dates."""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array


def root_steps(steps: Array) -> Array:
    """The standard deviation of each increment. For a step of length zero it is zero, with a derivative of zero."""
    return jnp.where(steps > 0, jnp.sqrt(jnp.where(steps > 0, steps, 1.0)), 0.0)


def time_modes(steps: Array, sizes: Array, count: int) -> Array:
    """Orthonormal columns, with a row for the standard normal of each step. The fixings have these `sizes` in the mean.

    The first column is the direction of the mean itself. The others are about the path's principal components: they
    start from those of evenly spaced fixings, and take one step of the power method.
    """
    roots, sizes = root_steps(steps)[:, None], sizes[:, None] / (sizes.sum() + 1e-300)
    left = jax.lax.cumsum(sizes, reverse=True)

    def with_mean_first(columns: Array) -> Array:
        modes = jnp.linalg.qr(roots * columns.at[:, :1].set(left))[0]
        return modes * jnp.where(modes[:, 0].sum() < 0, -1.0, 1.0)

    even = with_mean_first(jnp.sin(np.pi * (np.arange(count) + 0.5) * left))
    return with_mean_first(jax.lax.cumsum(sizes * jnp.cumsum(roots * even, axis=0), reverse=True))
