"""What must hold for every model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import odhaq_jax as oj
from odhaq_jax.methods.montecarlo.streams import PseudoRandom
from odhaq_jax.models.base import law_at
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import to_host

CORR = [[1.0, 0.5, -0.2], [0.5, 1.0, 0.1], [-0.2, 0.1, 1.0]]
KOU = oj.Kou(0.15, 3.0, 0.2, 25.0, 10.0)
SAMPLED = {
    "gbm": oj.GBM([0.2, 0.3, 0.4], CORR),
    "vg": oj.VarianceGamma([0.2, 0.3, 0.1], [-0.2, 0.0, 0.1], 0.3, CORR),
    "nig": oj.NIG(12.0, [-3.0, 1.0, -2.0], 0.4, np.array(CORR) * 1.2),
    "merton": oj.Merton([0.2, 0.1, 0.3], 1.5, [-0.1, 0.05, -0.2], [0.1, 0.2, 0.05], CORR, 0.6),
    "kou": KOU,
    "factor": oj.FactorModel(
        [oj.GBM(0.1), KOU, oj.GBM(0.3)], [oj.NIG(10.0, -3.0, 0.2), oj.GBM(0.2)], [[1, 0.2], [0.7, 0], [-0.5, 1]]
    ),
}
MODELS = SAMPLED | {
    "cgmy": oj.CGMY(0.5, 6.0, 9.0, 0.8),
    "heston": oj.Heston(0.04, 1.5, 0.06, 0.5, -0.7),
    "bates": oj.Bates(0.04, 1.5, 0.06, 0.5, -0.7, 0.5, -0.1, 0.15),
}
MATURITY = 0.7

QUICK = "vg", "kou"  # the others take long to compile


def each_of(names):
    marks = {name: () if name in QUICK else pytest.mark.slow for name in names}
    return pytest.mark.parametrize("model", [pytest.param(MODELS[name], id=name, marks=marks[name]) for name in names])


every_model = each_of(MODELS)


@jax.jit
def log_cf(model, points, maturity=MATURITY):
    return jax.vmap(lambda z: model.log_cf(z, maturity))(points + 0j)


def law_of(model, maturity=MATURITY):
    return to_host(law_at(model, oj.Market(np.linspace(90, 110, model.n_assets), 0.05, 0.01), maturity))


def points_for(model):
    """A fixed number of points, so that they share a compilation: the unit dampings, then some in the strip."""
    rng, shape = np.random.default_rng(0), (8, model.n_assets)
    points = 3 * rng.normal(size=shape) + 0.5j * rng.uniform(-1, 1, shape)
    points[: model.n_assets] = -1j * np.eye(model.n_assets)
    return points


@every_model
def test_discounted_prices_are_martingales(model):
    law = law_of(model)
    mean = np.exp(law.location + log_cf(model, points_for(model))[: model.n_assets])
    np.testing.assert_allclose(mean, np.linspace(90, 110, model.n_assets) * np.exp(0.04 * MATURITY), rtol=1e-13)
    np.testing.assert_allclose(law.forward, mean.real, rtol=1e-13)


@every_model
@pytest.mark.parametrize("maturity", [0.0, 1e-6, MATURITY, 30.0])
def test_built_in_models_pass_the_checks_on_users_models(model, maturity):
    assert oj.check_model(model, maturity) is None


@every_model
def test_nothing_moves_in_no_time(model):
    assert not np.any(log_cf(model, points_for(model), 0.0))


@every_model
def test_planar_arithmetic_gives_the_same_cumulant(model):
    points = points_for(model)
    exponent = [Complex(-z.imag, z.real) for z in points.T]
    value = jax.jit(lambda returns: returns.cumulant(exponent))(law_of(model).returns)
    np.testing.assert_allclose(value.real + 1j * value.imag, log_cf(model, points), rtol=1e-12, atol=1e-14)


@every_model
def test_moments_are_the_derivatives_of_the_characteristic_function(model):
    mean, covariance = law_of(model).returns.moments()
    directions, step = points_for(model).real, 1e-4
    values = log_cf(model, step * directions)
    np.testing.assert_allclose(values.imag / step, directions @ mean, atol=1e-6)
    np.testing.assert_allclose(-2 * values.real / step**2, np.sum(directions @ covariance * directions, 1), rtol=1e-5)


@pytest.mark.parametrize("name", ["vg", "nig", "merton", "factor"])
def test_taking_assets_sets_the_other_exponents_to_zero(name):
    model = MODELS[name]
    points = points_for(model) * [1, 0, 1]
    taken = jax.jit(lambda returns: returns.cumulant(list(1j * points.T[[2, 0]])))(law_of(model).take([2, 0]).returns)
    np.testing.assert_allclose(taken, log_cf(model, points), atol=1e-13)


@each_of(SAMPLED)
def test_samples_have_the_characteristic_function_and_moments(model):
    returns = law_of(model).returns
    draw = jax.jit(lambda returns, seed: returns.sample(PseudoRandom(seed))[:, 0])
    samples = np.hstack([draw(returns, seed) for seed in np.random.SeedSequence(0).generate_state(30, np.uint64)])

    def assert_mean(values, expected):
        assert np.all(np.abs(values.mean(-1) - expected) < 4 * values.std(-1) / np.sqrt(samples.shape[1]))

    mean, covariance = returns.moments()
    centred = samples - mean[:, None]
    assert_mean(samples, mean)
    assert_mean(centred[:, None] * centred, covariance)
    assert_mean(np.exp(1j * points_for(model) @ samples), np.exp(log_cf(model, points_for(model))))


@pytest.mark.parametrize("name", ["vg", "nig", "kou", "cgmy", "factor"])
def test_the_cumulant_stays_bounded_and_continuous_along_the_cone(name):
    model = MODELS[name]
    line = np.array([1.0, -0.6, 0.3])[: model.n_assets]
    cumulant = jax.jit(lambda returns, w: returns.cumulant(list(jnp.outer(line, w))))
    for angle in (-0.99 * model.cone, 0.99 * model.cone):
        values = np.asarray(
            cumulant(law_of(model).returns, 0.3 + 1j * np.geomspace(1e-2, 1e6, 2000) * np.exp(1j * angle))
        )
        assert values.real.max() < 2
        assert np.all(np.abs(np.diff(values)) < 0.05 * (1 + np.abs(values[1:])))
