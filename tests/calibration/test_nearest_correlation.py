import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj


def test_highams_example():
    """Higham (2002), "Computing the nearest correlation matrix", to the four decimals printed."""
    nearest = oj.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    np.testing.assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=5e-5)


def test_equal_correlations_stop_at_their_least():
    nearest = oj.nearest_correlation(1.9 * np.eye(5) - 0.9, min_eigenvalue=0)
    np.testing.assert_allclose(nearest, 1.25 * np.eye(5) - 0.25, atol=1e-12)


def test_a_valid_matrix_is_unchanged():
    assert oj.nearest_correlation([[1, 0.3], [0.3, 1]]).tolist() == [[1, 0.3], [0.3, 1]]


@given(st.integers(2, 12), st.integers(0, 1000), st.sampled_from([1e-8, 0.1]))
def test_the_result_is_valid_and_no_valid_matrix_lies_towards_the_input(size, seed, floor):
    random = np.random.default_rng(seed)
    matrix = np.triu(random.uniform(-1, 1, (size, size)), 1)
    matrix += matrix.T + np.eye(size)
    nearest = oj.GBM(np.ones(size), oj.nearest_correlation(matrix, min_eigenvalue=floor)).corr
    assert np.linalg.eigvalsh(nearest)[0] >= floor - 1e-14
    other = (1 - floor) * np.corrcoef(random.normal(size=(size, 3))) + floor * np.eye(size)
    assert np.sum((matrix - nearest) * (other - nearest)) <= 1e-9


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([1, 0.5], "square"),
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[np.nan]], "finite"),
        ([[100, 50], [50, 100]], "fractions"),
    ],
)
def test_refusals(matrix, message):
    with pytest.raises(ValueError, match=message):
        oj.nearest_correlation(matrix)
