"""The inverse transforms from which a step draws its clocks, against SciPy's."""

import jax
import numpy as np
from scipy import special, stats

from odhaq_jax.numerics import quantiles

SCORES = np.linspace(-5.0, 5.0, 41)
BUMP = 1e-4


def with_slope(function, shapes, second):
    """The slope is by the log of the shape."""
    return jax.jit(lambda at: jax.jvp(lambda shape: function(shape, second), (at,), (at,)))(shapes)


def test_the_gamma_quantile_and_its_slope():
    shapes, scores = map(np.ravel, np.meshgrid([1.0, 1.02, 1.5, 3.0, 10.0, 100.0, 1e4], SCORES))
    exact = [np.log(special.gammaincinv(shapes * np.exp(bump), special.ndtr(scores))) for bump in (0, BUMP, -BUMP)]
    found, slope = with_slope(quantiles.log_gamma_quantile, shapes, scores)
    np.testing.assert_allclose(found, exact[0], rtol=0, atol=1e-6)
    np.testing.assert_allclose(slope, (exact[1] - exact[2]) / (2 * BUMP), rtol=1e-4)


def test_the_inverse_gaussian_quantile_and_its_slope():
    shapes, scores = map(np.ravel, np.meshgrid([1e-6, 1e-3, 0.1, 1.0, 10.0, 1e4], SCORES))
    found, slope = with_slope(quantiles.log_inverse_gaussian_quantile, shapes, special.ndtr(scores))
    for bump in (0.0, BUMP):
        moved = shapes * np.exp(bump)
        chances = stats.invgauss.cdf(np.exp(found + bump * slope), 1 / moved, scale=moved)
        np.testing.assert_allclose(chances, special.ndtr(scores), rtol=0, atol=1e-8)
