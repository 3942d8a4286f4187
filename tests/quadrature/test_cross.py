"""The tensor train on Gaussians, whose integrals and moments are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj
from odhaq_jax.quadrature.train import GrowingTrain


class Gaussian:
    """`exp(-x' precision x / 2 + i shift . x)`."""

    def __init__(self, precision, shift):
        self.precision, self.shift, self.dependence = precision, shift, precision**2
        self.covariance = np.linalg.inv(precision)
        volume = np.sqrt(np.linalg.det(2 * np.pi * self.covariance))
        self.integral = volume * np.exp(-0.5 * shift @ self.covariance @ shift)

    def log_factors(self, coordinates):
        return 1j * self.shift[:, None] * coordinates

    def coupling(self, first, second):
        points = first[:, None] + second
        return np.exp(points[..., -1] - 0.5 * (points[..., :-1] @ self.precision * points[..., :-1]).sum(axis=-1)) + 0j


def chain(n_axes, link, rng):
    """Only neighbours are coupled, but the axes are shuffled."""
    order = rng.permutation(n_axes)
    precision = np.eye(n_axes) + link * (np.eye(n_axes, k=1) + np.eye(n_axes, k=-1))
    return Gaussian(precision[order][:, order], rng.uniform(-0.3, 0.3, n_axes)), order


def grown(function, rtol):
    train = GrowingTrain(function, np.random.default_rng(0))
    while not train.error < rtol * function.integral:
        assert train.evaluations + train.next_cost < 3e6
        bound = train.evaluations + train.next_cost
        train.grow(rtol * function.integral)
        assert train.evaluations <= bound
    return train


@given(st.integers(1, 8), st.floats(-0.4, 0.4), st.integers(0, 100))
def test_the_error_covers_the_true_one(n_axes, link, seed):
    function = chain(n_axes, link, np.random.default_rng(seed))[0]
    train = grown(function, 1e-5)
    assert abs(train.integral - function.integral) <= train.error + 1e-13 * function.integral


def test_coupled_axes_become_neighbours():
    function, order = chain(9, 0.3, np.random.default_rng(1))
    swept = [order[core.line.axis] for core in grown(function, 1e-3).trains[-1].cores]
    assert swept in (sorted(swept), sorted(swept, reverse=True))


def test_moments():
    function = chain(4, 0.35, np.random.default_rng(2))[0]
    mean = np.append(1j * function.covariance @ function.shift, 1.0)
    expected = np.pad(function.covariance, (0, 1)) + np.outer(mean, mean)
    np.testing.assert_allclose(grown(function, 1e-8).trains[-1].moments() / function.integral, expected, atol=1e-6)


def test_sensitivities_give_the_derivative_by_a_link():
    function, order = chain(4, 0.3, np.random.default_rng(3))
    first, second = np.argsort(order)[1:3]
    slope = 0.0
    for rows, nodes, weights in grown(function, 1e-8).trains[-1].sensitivities():
        points = rows[:, None] + nodes
        slope -= (weights * function.coupling(rows, nodes) * points[..., first] * points[..., second]).sum()
    mean = function.covariance @ function.shift
    expected = mean[first] * mean[second] - function.covariance[first, second]
    assert slope / function.integral == pytest.approx(expected, abs=1e-6)


def test_a_function_that_is_not_finite_has_no_integral():
    function = chain(3, 0.3, np.random.default_rng(4))[0]
    function.coupling = lambda first, second: np.full((len(first), len(second)), np.nan + 0j)
    train = GrowingTrain(function, np.random.default_rng(0))
    train.grow(1e-3)
    assert np.isnan(train.integral) and train.error == train.next_cost == np.inf


def test_a_bad_seed_is_refused():
    with pytest.raises(ValueError, match="seed"):
        oj.TensorTrain(seed=-1)
