"""Interpolation on sixteen Chebyshev points. It works on the host and under a trace alike."""

import numpy as np

from odhaq_jax.arrays import Array

SIZE = 16
POINTS = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, SIZE))
"""From 0 to 1, both included."""

TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * POINTS - 1, SIZE - 1)).T
"""`values @ TO_COEFFICIENTS`, for the values at `POINTS`."""


def value(coefficients: Array, position: Array) -> Array:
    """Clenshaw's sum, at positions from 0 to 1, of the `coefficients` on the first axis."""
    twice, last, before = 4 * position - 2, 0.0, 0.0
    for coefficient in coefficients[:0:-1]:
        last, before = coefficient + twice * last - before, last
    return coefficients[0] + 0.5 * twice * last - before


def error(coefficients: Array) -> Array:
    """The last coefficients measure the error if they fall fast. If not, as at a cusp, a long tail follows them."""
    size = abs(coefficients)
    last, earlier = size[..., -4:].max(axis=-1), size[..., -8:-4].max(axis=-1)
    slowness = (4 * last / (earlier + 1e-300)).clip(max=1) ** 2
    return 2 * size[..., -2:].max(axis=-1) + SIZE * last * slowness
