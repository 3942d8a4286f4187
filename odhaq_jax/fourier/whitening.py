"""The change of variables that gives the integrand's peak a unit width in every direction."""

import numpy as np

from odhaq_jax.numerics.pytree import Array

_WIDENING = 1.08  # the peak falls more slowly than its curvature says; this saves a quarter of the nodes


def whiten(hessians: Array) -> tuple[Array, Array]:
    """About the inverse square root of each Hessian, and its log determinant.

    The symmetric root stays closest to the assets' own axes, along which the transforms' poles lie.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(hessians))
    widths = _WIDENING * np.maximum(values, 1e-15 * values[..., -1:] + 1e-200) ** -0.5
    return (vectors * widths[..., None, :]) @ np.swapaxes(vectors, -1, -2), np.log(widths).sum(axis=-1)
