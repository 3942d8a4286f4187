"""Each model's steps, on Sobol paths of this file's own, give its puts and their derivatives by its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from one_asset_answers import black_put, put
from scipy.special import ndtri
from scipy.stats import qmc

import odhaq_jax as oj
from odhaq_jax.methods.processes import process_of
from odhaq_jax.numerics.linalg import root_of

POINTS = 2**14
STRIKE = 0.9


class Rows:
    """One step's noise."""

    def __init__(self, uniforms, normals):
        self.rows = zip(uniforms, normals, strict=True)

    def uniform(self):
        return next(self.rows)[0]

    def normal(self):
        return next(self.rows)[1]


def draws(steps, rows):
    uniforms = qmc.Sobol(steps * rows, seed=0).random(POINTS).T.reshape(steps, rows, -1) + 2.0**-32
    return uniforms, ndtri(uniforms)


def walk(model, assets, maturity, noise):
    """The prices and the weight of each path. The last step has no length, as in a padded schedule."""
    process, steps = process_of(model, assets, maturity), len(noise[0]) - 1
    times = maturity * np.minimum(np.arange(steps + 2), steps) / steps

    def step(carried, given):
        (state, logs, log_weight), (row, years, rows) = carried, given
        source = Rows(*rows)
        shocks = root_of(process.corr) @ jnp.stack([source.normal() for _ in process.corr])
        move = process.move(state, logs, row, years, source)
        return (move.state, logs + move.mean + move.scale * shocks, log_weight + move.log_weight), None

    size = POINTS
    start = process.start(size), jnp.zeros((len(process.corr), size)), jnp.zeros(size)
    timetable = process.timetable(times[:-1], jnp.diff(times))
    _, logs, log_weight = jax.lax.scan(step, start, (timetable, jnp.diff(times), noise))[0]
    return jnp.exp(logs), jnp.exp(log_weight)


@jax.jit
def put_and_slopes(model, maturity, noise):
    """The slopes come by reverse mode."""

    def value(model):
        prices, weights = walk(model, None, maturity, noise)
        return (weights * jnp.maximum(STRIKE - prices[0], 0.0)).mean()

    return ravel_pytree(jax.value_and_grad(value)(model))[0]


def exact_put_and_slopes(model, maturity):
    numbers, rebuilt = ravel_pytree(model)

    def value(at):
        return float(np.squeeze(put(jax.tree.map(np.asarray, rebuilt(at)), 1.0, STRIKE, maturity)[0]))

    bumps = 1e-4 * np.eye(len(numbers))
    return np.array([value(numbers), *((value(numbers + bump) - value(numbers - bump)) / 2e-4 for bump in bumps)])


def assert_near(found, model, share):
    """The put, and what it gains if any parameter doubles, are each right within this `share` of the put."""
    exact, sizes = exact_put_and_slopes(model, 1.0), np.append(1.0, ravel_pytree(model)[0])
    sizes *= exact != 0  # The independent answers do not read a one-asset NIG's `Delta`.
    np.testing.assert_allclose(found * sizes, exact * sizes, rtol=0, atol=share * exact[0])


@pytest.mark.slow
@pytest.mark.costly_cases
@pytest.mark.parametrize(
    "model",
    [
        oj.Kou(0.15, 3.0, 0.2, 25.0, 10.0),
        oj.VarianceGamma(0.2, -0.15, 0.6),
        oj.NIG(12.0, -4.0, 0.5),
        oj.Merton(0.15, 1.5, -0.15, 0.1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_levy_step_is_exact_and_has_true_derivatives(model):
    assert process_of(model, None, 1.0).exact
    assert_near(put_and_slopes(model, 1.0, draws(4, 7)), model, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        oj.Bates(0.04, 1.5, 0.05, 0.3, -0.7, 0.5, -0.1, 0.15),
        oj.Bates(0.04, 0.5, 0.04, 1.0, -0.9, 0.5, -0.1, 0.15),
        oj.Bates(0.09, 2.0, 0.04, 0.8, 0.5, 0.5, -0.1, 0.15),
    ],
    ids=["Feller holds", "far from Feller", "positive rho"],
)
def test_a_stochastic_variance_has_little_bias_and_true_derivatives(model):
    assert_near(put_and_slopes(model, 1.0, draws(17, 4)), model, 0.05)


@pytest.mark.slow
def test_degenerate_variances_give_blacks_price_and_finite_derivatives():
    noise = draws(17, 4)
    for v0, kappa, vol_of_vol, rho in [(0.04, 0.0, 0.0, -0.7), (0.04, 3.0, 0.0, 1.0), (0.0, 0.0, 0.5, 0.0)]:
        found = put_and_slopes(oj.Bates(v0, kappa, v0, vol_of_vol, rho, 1.0, 0.0, 0.0), 1.0, noise)
        assert np.isfinite(found).all()
        assert found[0] == pytest.approx(black_put(1.0, STRIKE, v0), abs=3e-4)


@pytest.mark.slow
def test_without_jumps_the_paths_do_not_claim_a_derivative_by_their_intensity():
    model = oj.Bates(0.04, 1.5, 0.05, 0.3, -0.7, 0.0, -0.1, 0.15)
    slopes = ravel_pytree(model)[1](put_and_slopes(model, 1.0, draws(17, 4))[1:])
    assert np.isnan(slopes.jump_intensity) and slopes.v0 > 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        oj.Merton([0.15, 0.2, 0.25], 2.0, [-0.1, 0.0, 0.05], [0.1, 0.2, 0.15], corr=0.5, jump_corr=-0.4),
        oj.FactorModel(
            [oj.GBM(0.1), oj.GBM(0.3), oj.Heston(0.04, 1.5, 0.04, 0.1, -0.5)],
            oj.Merton(0.15, 1.0, -0.1, 0.1),
            loadings=[1.2, 0.5, -0.7],
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_some_of_the_assets_have_their_joint_moments(model):
    powers = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.5], [1.0, 1.0]])
    prices, _ = jax.jit(walk)(model, np.array([2.0, 0.0]), 1.0, draws(5, 7))
    found = np.exp(powers @ np.log(prices)).mean(axis=1)
    exponents = powers @ np.eye(3)[[2, 0]]
    exact = jax.jit(jax.vmap(lambda w: model.log_cf(-1j * w, 1.0).real + w @ model.log_drift(1.0)))(exponents)
    np.testing.assert_allclose(found, np.exp(exact), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.costly_cases
@pytest.mark.parametrize(
    "margin", [oj.NIG(30.0, -8.0, 1.2), oj.Heston(0.04, 1.5, 0.05, 0.4, -0.7)], ids=["NIG", "Heston"]
)
def test_local_volatility_has_the_derivatives_of_its_margin(margin):
    found = put_and_slopes(oj.LocalVol([margin]), 1.0, draws(33, 1))
    assert_near(found[:-1], margin, 0.03)


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (oj.Copula([oj.GBM(0.2), oj.GBM(0.3)]), r"Copula .* use LocalVol\(model.margins, model.corr\)"),
        (oj.Surface([1.0], [0.2]), r"Surface .* use LocalVol\(\[surface\]\)"),
        (oj.CGMY(1.0, 5.0, 5.0, 0.5), r"CGMY has only a characteristic function.* LocalVol\(\[model\]\)"),
        (oj.FactorModel([oj.CGMY(1.0, 5.0, 5.0, 0.5)], oj.GBM(0.1), 1.0), r"own\[0\] is CGMY"),
    ],
    ids=["Copula", "Surface", "CGMY", "FactorModel"],
)
def test_a_model_without_paths_is_refused_with_advice(model, advice):
    with pytest.raises(ValueError, match=advice):
        process_of(model, None, 1.0)
