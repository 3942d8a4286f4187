"""Interpolation on sixteen Chebyshev points. It works on the host and under a trace alike."""

import numpy as np

from odhaq_jax.numerics.pytree import Array

SIZE = 16
POINTS = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, SIZE))
"""From 0 to 1, both included."""

TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * POINTS - 1, SIZE - 1)).T
"""`values @ TO_COEFFICIENTS`, for the values at `POINTS`."""


def basis(position: Array) -> list[Array]:
    """The Chebyshev polynomials, at positions from 0 to 1."""
    x = 2 * position - 1
    polynomials = [1 + 0 * x, x]
    while len(polynomials) < SIZE:
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return polynomials


def error(coefficients: Array) -> Array:
    """The last coefficients measure the error if they fall fast. If not, as at a cusp, a long tail follows them."""
    size = abs(coefficients)
    last, earlier = size[..., -4:].max(axis=-1), size[..., -8:-4].max(axis=-1)
    slowness = (4 * last / (earlier + 1e-300)).clip(max=1) ** 2
    return 2 * size[..., -2:].max(axis=-1) + SIZE * last * slowness
