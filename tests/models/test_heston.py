import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import odhaq_jax as oj

MODEL = oj.Heston(0.04, 1.5, 0.06, 0.8, -0.7)


@jax.jit
def cumulant(model, w, maturity):
    return model.log_cf(-1j * w[None], maturity) if jnp.iscomplexobj(w) else model.returns(maturity).cumulant([w])


@jax.jit
def margin(model, w, maturity):
    return model.strip(-jnp.asarray([w]), maturity)[0]


@jax.jit
def curves(model, w, maturity):
    """The cumulant and the margin, with their first two derivatives."""

    def both(w):
        return jnp.stack([cumulant(model, w, maturity), margin(model, w, maturity)])

    return both(w), jax.jacfwd(both)(w), jax.jacfwd(jax.jacfwd(both))(w)


sensitivities = jax.jit(jax.grad(cumulant))
complex_sensitivities = jax.jit(jax.grad(lambda model, w, maturity: cumulant(model, w + 0j, maturity).real))


def riccati(model, w, maturity):
    """The cumulant from its differential equation, which has no branches; or infinity if it explodes."""

    def slope(_, y):
        b = y[0]
        pull = model.kappa - model.rho * model.vol_of_vol * w
        return [0.5 * w * (w - 1) - pull * b + 0.5 * (model.vol_of_vol * b) ** 2, model.kappa * model.theta * b]

    def explodes(_, y):
        return 1e9 - y[0].real

    explodes.terminal = True
    path = solve_ivp(slope, (0, maturity), [0j, 0j], "DOP853", rtol=1e-12, atol=1e-15, events=explodes)
    return model.v0 * path.y[0, -1] + path.y[1, -1] if path.status == 0 else np.inf


def draw(rng):
    def size(low, high):
        return 0.0 if rng.random() < 0.1 else 10 ** rng.uniform(low, high)

    rho = np.clip(rng.uniform(-1.1, 1.1), -1, 1)
    return oj.Heston(size(-2, 0), size(-3, 1), size(-2, 0), size(-7 if rng.random() < 0.3 else -1, 0.5), rho)


@pytest.mark.parametrize("cases", [150, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.costly_cases
def test_the_cumulant_and_the_strip_solve_the_riccati_equation(cases):
    rng = np.random.default_rng(cases)
    for _ in range(cases):
        model, maturity, real = draw(rng), 10 ** rng.uniform(-2, 1.3), rng.uniform(-5, 6)
        inside = np.isfinite(riccati(model, real, maturity))
        assert (margin(model, real, maturity) > 0) == inside or model.vol_of_vol < 1e-3
        for w in (real, real + 0j, real + 1j * 10 ** rng.uniform(-2, 1.7)) if inside else ():
            assert cumulant(model, w, maturity) == pytest.approx(riccati(model, w, maturity), rel=1e-8, abs=1e-11)


@given(st.sampled_from([0.0, 1e-300, 1e-12]), st.sampled_from([0.0, 1e-9, 0.1, 3.0]), st.floats(0, 20))
def test_without_volatility_of_volatility_it_is_gbm(vol_of_vol, kappa, maturity):
    variance = 0.06 * maturity - 0.02 * (-np.expm1(-kappa * maturity) / kappa if kappa else maturity)
    w = 0.3 + 4j
    value = cumulant(MODEL.replace(vol_of_vol=vol_of_vol, kappa=kappa), w, maturity)
    assert value == pytest.approx(0.5 * variance * w * (w - 1), rel=1e-9, abs=1e-15)


def discriminant_roots(model):
    xi, rho, kappa = model.vol_of_vol, model.rho, model.kappa
    return np.roots([xi**2 * (rho**2 - 1), xi**2 - 2 * kappa * rho * xi, kappa**2]).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "maturity"),
    [
        (MODEL, 0.0),
        (MODEL, 0.05),
        (MODEL, 1.0),
        (MODEL.replace(kappa=0.0), 1.0),
        (MODEL.replace(kappa=0.4, rho=0.5), 1.0),
        (MODEL.replace(kappa=0.1, rho=0.9), 0.6),
    ],
)
def test_derivatives_are_right_where_the_usual_formula_is_singular(model, maturity):
    step = 1e-5
    for w in [0.0, 1.0, *discriminant_roots(model)]:
        below, here, above = (np.array(curves(model, w + shift, maturity)) for shift in (-step, 0.0, step))
        np.testing.assert_allclose(here[1:], (above - below)[:2] / (2 * step), rtol=1e-6, atol=1e-8)
        gradient = sensitivities(model, w, maturity)
        through_complex = complex_sensitivities(model, w, maturity)
        np.testing.assert_allclose(jax.tree.leaves(gradient), jax.tree.leaves(through_complex), 1e-7, 1e-10, False)


def test_the_gradient_at_zero_volatility_of_volatility_is_right():
    step = 1e-7
    for kappa in (0.0, 2.0):
        still = MODEL.replace(vol_of_vol=0.0, kappa=kappa)
        difference = riccati(still.replace(vol_of_vol=step), 3.0, 1.0) - riccati(still, 3.0, 1.0)
        gradient = sensitivities(still, 3.0, 1.0)
        assert gradient.vol_of_vol == pytest.approx(difference.real / step, rel=1e-5)


def test_the_forward_stays_finite_when_all_higher_moments_explode():
    model = oj.Heston(0.04, 0.1, 0.04, 3.0, 0.9)
    assert margin(model, 1.0, 30.0) > 0 > margin(model, 1.001, 30.0)
    assert abs(cumulant(model, 1.0 + 0j, 30.0)) < 1e-14
