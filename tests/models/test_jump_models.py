import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj

POINTS = np.array([0.01, 2.0 - 1.5j, -40.0 + 3.0j, 1e4 - 0.5j, -1j])


@jax.jit
def log_cf(model, maturity=0.5):
    return jax.vmap(lambda z: model.log_cf(z * jnp.linspace(1.0, 0.5, model.n_assets), maturity))(POINTS)


def cgmy_formula(z, Y, C=0.7, G=5.0, M=9.0, maturity=0.5):
    w = 1j * mpmath.mpc(z)
    return C * maturity * mpmath.gamma(-Y) * ((M - w) ** Y - M**Y + (G + w) ** Y - G**Y)


@pytest.mark.parametrize("Y", [-1.5, -1e-9, 0.0, 1e-3, 0.5, 0.5000001, 1 - 1e-12, 1.0, 1.004, 1.98])
def test_cgmy_and_its_slope_in_y_match_the_formula_through_its_poles(Y):
    model = oj.CGMY(0.7, 5.0, 9.0, Y)
    slopes = jax.jvp(log_cf, (model,), (jax.tree.unflatten(jax.tree.structure(model), [0.0, 0.0, 0.0, 1.0]),))
    with mpmath.workdps(80):
        step = mpmath.mpf(10) ** -20
        below, above = (np.array([cgmy_formula(z, Y + shift) for z in POINTS]) for shift in (-step, step))
        expected = ((above + below) / 2).astype(complex), ((above - below) / (2 * step)).astype(complex)
    np.testing.assert_allclose(slopes, expected, rtol=1e-10)


@given(st.floats(0.05, 0.5), st.floats(-0.3, 0.1), st.floats(0.05, 0.6))
def test_cgmy_at_zero_is_variance_gamma(sigma, theta, nu):
    root = np.sqrt(theta**2 * nu**2 / 4 + sigma**2 * nu / 2)
    cgmy = oj.CGMY(1 / nu, 1 / (root - theta * nu / 2), 1 / (root + theta * nu / 2), 0.0)
    np.testing.assert_allclose(log_cf(cgmy), log_cf(oj.VarianceGamma(sigma, theta, nu)), rtol=1e-9, atol=1e-14)


def test_without_jumps_merton_and_kou_are_gbm():
    merton = oj.Merton([0.2, 0.3], 0.0, -0.1, 0.2, corr=0.4, jump_corr=0.9)
    np.testing.assert_allclose(log_cf(merton), log_cf(oj.GBM([0.2, 0.3], 0.4)), rtol=1e-14)
    assert merton.log_cf(np.array([-1e3j, 0.0]), 1.0) == pytest.approx(0.5 * 0.2**2 * 1e6)
    np.testing.assert_allclose(log_cf(oj.Kou(0.2, 0.0, 0.3, 20.0, 10.0)), log_cf(oj.GBM(0.2)), rtol=1e-14)


def test_merton_matches_its_formula():
    z = np.outer(POINTS, [1.0, 0.5])
    diffusion, jumps = np.array([[0.04, 0.024], [0.024, 0.09]]), np.array([[0.01, -0.01], [-0.01, 0.04]])
    jump = np.exp(1j * z @ [-0.1, 0.05] - 0.5 * np.sum(z @ jumps * z, axis=1))
    expected = 0.5 * (-0.5 * np.sum(z @ diffusion * z, axis=1) + 1.5 * (jump - 1))
    model = oj.Merton([0.2, 0.3], 1.5, [-0.1, 0.05], [0.1, 0.2], corr=0.4, jump_corr=-0.5)
    np.testing.assert_allclose(log_cf(model), expected, rtol=1e-11)


def test_a_factor_model_of_gbms_is_a_correlated_gbm():
    model = oj.FactorModel([oj.GBM(0.3), oj.GBM(0.12)], oj.GBM(0.2), [2.0, -0.25])
    np.testing.assert_allclose(log_cf(model), log_cf(oj.GBM([0.5, 0.13], -0.02 / (0.5 * 0.13))), rtol=1e-13)


def test_a_factor_model_without_loadings_keeps_each_margin():
    own = [oj.CGMY(0.7, 5.0, 9.0, 0.5), oj.VarianceGamma(0.2, -0.1, 0.3)]
    expected = log_cf(own[0]) + log_cf(oj.VarianceGamma(0.1, -0.05, 0.3))  # the second asset's z is halved
    np.testing.assert_allclose(log_cf(oj.FactorModel(own, oj.GBM(0.2), 0.0)), expected, rtol=1e-12)
