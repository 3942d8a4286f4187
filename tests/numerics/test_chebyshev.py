import numpy as np
import pytest

from odhaq_jax.numerics import chebyshev

POSITIONS = np.linspace(0, 1, 1001)
CORNERS = {
    "kink": lambda x: np.maximum(x, 0),
    "rounded kink": lambda x: np.hypot(x, 0.02),
    "step": lambda x: 1.0 * (x > 0),
    "cusp": lambda x: np.sign(x) * np.abs(x) ** 0.3,
    "kink in the slope": lambda x: np.maximum(x, 0) ** 2,
}


def errors(function):
    """The true and the stated error, for each row that the `function` gives."""
    coefficients = function(chebyshev.POINTS) @ chebyshev.TO_COEFFICIENTS
    misses = chebyshev.value(coefficients.T[..., None], POSITIONS) - function(POSITIONS)
    return np.abs(misses).max(axis=-1), chebyshev.error(coefficients)


@pytest.mark.parametrize("name", CORNERS)
def test_the_error_covers_a_corner_wherever_it_is(name):
    places = np.linspace(0, 1, 1502)[1:-1, None]
    true, stated = errors(lambda x: np.exp(3 * x) + CORNERS[name](x - places))
    assert np.all(true <= stated)


def test_a_smooth_function_keeps_a_small_error():
    true, stated = errors(lambda x: np.exp(np.array([[0.5], [1.0], [3.0]]) * x))
    assert np.all(true <= stated + 1e-13) and np.all(stated < 1e-8)
