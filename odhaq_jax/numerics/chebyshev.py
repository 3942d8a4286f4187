"""Interpolation on sixteen Chebyshev points. It works on the host and under a trace alike."""

import numpy as np

from odhaq_jax.arrays import Array

SIZE = 16
POINTS = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, SIZE))
"""The Chebyshev points, from 0 to 1, both included."""

TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * POINTS - 1, SIZE - 1)).T
"""`values @ TO_COEFFICIENTS` gives the Chebyshev coefficients of the polynomial with those values at `POINTS`."""

# For the last four and the last three coefficients, the error over the largest of them when a kink is in its worst
# place. Cusps and steps have smaller ratios. `tests/numerics/test_chebyshev.py` tries every place.
_WORST_RATIOS = (4, 35.0), (3, 83.0)


def value(coefficients: Array, position: Array) -> Array:
    """Clenshaw's sum, at positions from 0 to 1, of the `coefficients` on the first axis."""
    twice, last, before = 4 * position - 2, 0.0, 0.0
    for coefficient in coefficients[:0:-1]:
        last, before = coefficient + twice * last - before, last
    return coefficients[0] + 0.5 * twice * last - before


def error(coefficients: Array) -> Array:
    """A bound on the error that holds even if there is a kink, a cusp or a step between two points.

    The coefficients of a kink oscillate as they fall, so the last few may seem to fall as fast as those of a smooth
    function. No rate is therefore read from them. Each count of last coefficients gives a bound of its own.
    """
    by_four, by_three = (factor * abs(coefficients[..., -count:]).max(axis=-1) for count, factor in _WORST_RATIOS)
    return by_four.clip(max=by_three)
