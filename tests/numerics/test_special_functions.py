import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from odhaq_jax.methods.fourier.transforms import Simplex
from odhaq_jax.models.clocks import GammaClock, InverseGaussianClock
from odhaq_jax.numerics import elementary, normal, planar
from odhaq_jax.numerics.gamma import split_gamma, stirling_remainder
from odhaq_jax.numerics.planar import Complex

EPSILON = np.finfo(float).eps
RNG = np.random.default_rng(0)
SIGNED = RNG.choice([-1, 1], (2, 2000)) * 10 ** RNG.uniform(-8, 4, (2, 2000))
PLANE = SIGNED[0] + 1j * SIGNED[1]
RIGHT = np.abs(SIGNED[0]) + 1j * SIGNED[1]


def split(z):
    return Complex(z.real, z.imag)


def joined(z):
    return np.asarray(z.real) + 1j * np.asarray(z.imag)


def exactly(function, points):
    with mpmath.workdps(50):
        return np.array([complex(function(mpmath.mpmathify(point))) for point in points])


@pytest.mark.parametrize("length", [1, 2, 8, 9, 20])
def test_horner(length):
    coefficients, x = np.cos(np.arange(length)).tolist(), np.linspace(-1, 1, 7)
    np.testing.assert_allclose(elementary.horner(coefficients, x), np.polyval(coefficients[::-1], x), atol=1e-14)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine_are_as_accurate_as_their_argument(name):
    x = np.append(SIGNED[0], np.arange(-8, 9) * np.pi / 4)
    error = jax.jit(getattr(elementary, name))(x) - getattr(np, name)(x)
    assert np.all(np.abs(error) <= 4 * EPSILON * np.maximum(1, np.abs(x)))


def test_log_is_accurate_over_the_whole_range_and_keeps_nan():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 999), 1 + SIGNED[0][np.abs(SIGNED[0]) < 0.9], [1.0, np.nan]])
    np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=4 * EPSILON)


def test_atan2_is_accurate_in_every_quadrant_and_on_the_axes():
    y, x = np.hstack([SIGNED, [[0, 0, 1, -1, 1, -1], [1, -1, 0, 0, -1, -1]]])
    np.testing.assert_allclose(jax.jit(elementary.atan2)(y, x), np.arctan2(y, x), rtol=4 * EPSILON)


def test_exp_excess_does_not_cancel():
    x = SIGNED[0][np.abs(SIGNED[0]) < 500][:300]
    np.testing.assert_allclose(elementary.exp_excess(x), exactly(lambda x: mpmath.expm1(x) - x, x).real, rtol=2e-12)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(getattr(elementary, name), getattr(jnp, name)) for name in ("sin", "cos", "log")]
    + [(lambda x: elementary.atan2(x - 2, 1 - x * x), lambda x: jnp.arctan2(x - 2, 1 - x * x))],
)
def test_first_and_second_derivatives(ours, theirs):
    def derivatives(function):
        return jax.jit(jax.vmap(lambda x: (jax.grad(function)(x), jax.hessian(function)(x))))(np.linspace(0.25, 4, 16))

    np.testing.assert_allclose(derivatives(ours), derivatives(theirs), rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b, x: a + b - x,
        lambda a, b, x: x - a * b,
        lambda a, b, x: -a / b,
        lambda a, b, x: x / a,
        lambda a, b, x: x * a - b / x,
        lambda a, b, x: x + a * 2,
    ],
)
def test_planar_arithmetic_is_complex_arithmetic(formula):
    a, b, x = np.array([1 + 2j, -0.5 + 0.1j]), np.array([3 - 1j, 0.2j]), np.array([0.7, -4.0])
    for real in (x, jnp.asarray(x)):
        np.testing.assert_allclose(joined(formula(split(a), split(b), real)), formula(a, b, x), rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "points"),
    [("exp", PLANE[np.abs(PLANE) < 20]), ("log", PLANE), ("log1p", PLANE), ("sqrt", RIGHT)],
)
def test_planar_functions_and_their_derivatives(name, points):
    points, reference = points[:200], getattr(mpmath, name)
    slope = {"exp": np.exp, "log": lambda z: 1 / z, "log1p": lambda z: 1 / (1 + z), "sqrt": lambda z: 0.5 / np.sqrt(z)}
    along = np.full(len(points), 0.6 + 0.8j)
    value, tangent = jax.jit(lambda z: jax.jvp(getattr(planar, name), (z,), (split(along),)))(split(points))
    np.testing.assert_allclose(joined(value), exactly(reference, points), rtol=2e-14)
    np.testing.assert_allclose(joined(tangent), slope[name](points) * along, rtol=1e-13)


def test_the_gamma_function_and_its_derivative_on_the_right_half_plane():
    def log_gamma(z):
        exponent, divisor = split_gamma(z)
        return exponent - planar.log(divisor)

    value, slope = jax.jit(lambda z: jax.jvp(log_gamma, (z,), (split(np.ones_like(RIGHT)),)))(split(RIGHT))
    expected = special.loggamma(RIGHT)
    assert np.all(np.abs(np.expm1(joined(value) - expected)) <= 2e-15 * (10 + np.abs(expected)))
    np.testing.assert_allclose(joined(slope), special.psi(RIGHT), rtol=1e-12)


@pytest.mark.parametrize("order", [0, 1])
def test_the_baskets_transform_on_bent_lines_where_the_sum_turns_negative(order):
    u = np.random.default_rng(1).uniform(-12, 12, (4, 500))
    z = 0.7 - 1.2 * (np.hypot(u, 1) - 1) + 1j * u
    found = jax.jit(Simplex(np.zeros((5, 4)), np.zeros(5), -np.ones(4), order).log_value)(split(-z))
    expected = special.loggamma(z).sum(axis=0) - special.loggamma(1 + order + z.sum(axis=0))
    assert np.mean(z.sum(axis=0).real < -10) > 0.5
    assert np.abs(np.expm1(joined(found) - expected)).max() < 1e-9


def test_the_gamma_function_of_real_numbers():
    x = np.geomspace(1e-10, 1e8, 200)
    exponent, divisor = jax.jit(split_gamma)(x)
    np.testing.assert_allclose(exponent - np.log(divisor), special.gammaln(x), rtol=1e-14, atol=1e-14)
    remainder = exactly(lambda x: mpmath.loggamma(x) - (x - 0.5) * mpmath.log(x) + x - mpmath.log(2 * mpmath.pi) / 2, x)
    np.testing.assert_allclose(jax.jit(stirling_remainder)(x), remainder.real, rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize("shape", [0.01, 1.0, 300.0])
def test_clock_densities(shape):
    y = np.linspace(-2, 2, 9) / np.sqrt(1 + shape)
    laws = {
        GammaClock: stats.gamma(shape, scale=1 / shape),
        InverseGaussianClock: stats.invgauss(1 / shape, scale=shape),
    }
    for clock, law in laws.items():
        density = jax.jit(clock.log_density)(clock(2.0, 2 / shape), y)
        np.testing.assert_allclose(density, law.logpdf(np.exp(y)) + y, rtol=1e-11)


def test_the_normal_quantile_and_its_slope():
    probabilities = np.r_[np.geomspace(1e-100, 0.5, 500), 1 - np.geomspace(2e-16, 0.5, 500)]
    x, slope = jax.jvp(normal.quantile, (probabilities,), (np.ones(1000),))
    np.testing.assert_allclose(x, special.ndtri(probabilities), rtol=3e-14, atol=1e-15)
    np.testing.assert_allclose(slope, 1 / stats.norm.pdf(x), rtol=1e-12)


def test_the_normal_law_keeps_its_relative_accuracy_in_the_tail():
    x = np.linspace(-37, 8, 451)
    exact = np.array([float(mpmath.ncdf(each)) for each in x])
    assert np.all(np.abs(normal.below(x) / exact - 1) <= 4e-15 + 3e-16 * x * x)
