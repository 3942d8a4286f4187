"""Finds revivals: further peaks of a characteristic function, which jumps of nearly fixed size cause.

A rule whose nodes spread out with the distance can step over a revival, and still report a small error. A revival is as
wide as the central peak, so an even scan at that spacing cannot miss one.
"""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array

SCAN = 2.0 * np.arange(1, 1025)
"""Frequencies, in widths of the peak. Fixed jumps are within its reach while fewer than 100,000 are expected."""


def revivals(log_sizes: Array) -> Array:
    """The `log_sizes` along the scan that are more than a factor of e above an earlier one, and elsewhere -inf."""
    return jnp.where(log_sizes > jax.lax.cummin(log_sizes, axis=log_sizes.ndim - 1) + 1, log_sizes, -jnp.inf)
