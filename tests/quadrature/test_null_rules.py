"""The error of a sparse grid must show even where its last surplus vanishes by chance."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import ndtr

from odhaq_jax.quadrature import indices
from odhaq_jax.quadrature.axes import GAUSS_SIZES, Normal
from odhaq_jax.quadrature.tensor import tensors_on


def integral_and_error(function, chosen):
    axes = (Normal(),) * len(chosen[0])
    grid = indices.combination(tensors_on(axes), (GAUSS_SIZES,) * len(axes), chosen)
    first_rules = [Normal().rule(sizes[0]) for sizes in grid.grids]  # the function is constant on the other axes
    value, *nulls = grid.coefficients @ [weights @ function(nodes) for nodes, weights in first_rules]
    return value, np.hypot.reduce(nulls)


@pytest.mark.parametrize("n_axes", [1, 2, 3])
@pytest.mark.parametrize("slope", [1.0, 1.5, 2.5])
def test_an_error_shows_where_the_last_two_rules_agree(slope, n_axes):
    """A front on the first axis, at each place where the rules of 9 and 13 nodes give the same wrong chance."""

    def last_surplus(shift):
        coarse, fine = (weights @ ndtr(slope * nodes - shift) for nodes, weights in map(Normal().rule, (9, 13)))
        return fine - coarse

    scan = np.linspace(0.05, 3 * slope, 200)
    changes = np.flatnonzero(np.diff(np.sign([last_surplus(shift) for shift in scan])))
    assert len(changes) >= 2
    for shift in (brentq(last_surplus, *scan[k : k + 2]) for k in changes):
        chosen = list(indices.simplex((GAUSS_SIZES,) * n_axes, 4))
        value, error = integral_and_error(lambda x, shift=shift: ndtr(slope * x - shift), chosen)
        assert 1e-9 < abs(value - ndtr(-shift / np.hypot(1, slope))) < error


@given(st.integers(1, 4), st.integers(2, 5))
def test_every_surplus_on_the_edge_counts_in_exactly_one_rule(n_axes, depth):
    schedule = (GAUSS_SIZES,) * n_axes
    chosen = list(indices.simplex(schedule, depth))
    rules, depths = indices.null_rules(schedule, chosen, indices.TUNED), np.sum(chosen, axis=1)
    assert np.all((rules[:, depths == depth] == indices.TUNED.edge).sum(axis=0) == 1)
    assert not rules[:, depths < depth - 1].any()
