"""Interpolation on sixteen Chebyshev points. It works on the host and under a trace alike."""

import numpy as np

from odhaq_jax.numerics.pytree import Array

SIZE = 16
POINTS = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, SIZE))
"""From 0 to 1, both included."""

_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * POINTS - 1, SIZE - 1)).T


def fit(values: Array) -> Array:
    """Coefficients from the values at `POINTS`, both on the last axis."""
    return values @ _TO_COEFFICIENTS


def evaluate(coefficients: Array, position: Array) -> Array:
    """Clenshaw's recurrence, at positions from 0 to 1 on the last axis."""
    x, current, later = 2 * position - 1, 0.0, 0.0
    for k in range(SIZE - 1, 0, -1):
        current, later = coefficients[..., k, None] + 2 * x * current - later, current
    return coefficients[..., 0, None] + x * current - later


def error(coefficients: Array) -> Array:
    """The last coefficients measure the error if they fall fast. If not, as at a cusp, a long tail follows them."""
    size = np.abs(coefficients)
    last, earlier = size[..., -4:].max(axis=-1), size[..., -8:-4].max(axis=-1)
    slowness = np.minimum(1, 4 * last / (earlier + 1e-300)) ** 2
    return 2 * size[..., -2:].max(axis=-1) + SIZE * last * slowness
