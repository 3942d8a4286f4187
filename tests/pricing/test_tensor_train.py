"""Fourier on many assets. Conditioning, which has no transform in it, gives the independent answers."""

import jax
import numpy as np
import pytest
from hidden_models import Hidden
from scipy.stats import norm

import odhaq_jax as oj

TRAIN = oj.Fourier(oj.TensorTrain())


def variance_gamma(n_assets):
    rng = np.random.default_rng(n_assets)
    loadings = np.column_stack([rng.uniform(0.4, 0.8, n_assets), rng.uniform(-0.3, 0.3, n_assets)])
    corr = np.where(np.eye(n_assets), 1.0, loadings @ loadings.T)
    model = oj.VarianceGamma(rng.uniform(0.15, 0.35, n_assets), rng.uniform(-0.2, 0, n_assets), 0.2, corr)
    return model, oj.Market(rng.uniform(90, 110, n_assets), 0.03, 0.01)


MODEL, MARKET = variance_gamma(5)
PUT = oj.BasketPut(100, 1.0)


def assert_agree(found, known, found_error, known_error):
    assert np.all(abs(found - known) <= found_error + known_error)


def test_a_ten_asset_basket_under_a_users_model_converges_by_a_plain_call():
    model, market = variance_gamma(10)
    found, known = oj.price(Hidden(model), PUT, market, rtol=1e-3), oj.price(model, PUT, market, rtol=1e-4)
    assert found.converged and found.method == "fourier"
    assert_agree(found.value, known.value, found.error, known.error)


def test_independent_digitals_multiply():
    sigma = np.linspace(0.1, 0.4, 12)
    option = oj.Digital(oj.CallOnMin(80, 1.0))
    found = oj.price(oj.GBM(sigma), option, oj.Market([100.0] * 12), rtol=1e-8, method=TRAIN)
    assert found.converged
    assert found.value == pytest.approx(norm.cdf(np.log(100 / 80) / sigma - sigma / 2).prod(), rel=1e-8)


def test_conditioning_refuses_the_rule():
    with pytest.raises(ValueError, match=r"Fourier\(TensorTrain\(\)\)"):
        oj.price(MODEL, PUT, MARKET, method=oj.Conditioning(oj.TensorTrain()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    [oj.BasketCall(10, 1.0, weights=[1, -0.3, -0.2, -0.2, -0.2]), oj.PutOnMin(90, 1.0), oj.Digital(PUT)],
    ids=["spread", "put on min", "digital"],
)
def test_other_payoffs(option):
    found = oj.price(Hidden(MODEL), option, MARKET, rtol=1e-3)
    known = oj.price(MODEL, option, MARKET, method=oj.MonteCarlo(2**20, sobol=True), rtol=1e-2)
    assert found.converged
    assert_agree(found.value, known.value, found.error, known.error)


@pytest.mark.slow
def test_a_seed_repeats_its_price_and_another_agrees():
    first, again, other = (
        oj.price(Hidden(MODEL), PUT, MARKET, rtol=1e-3, method=oj.Fourier(oj.TensorTrain(seed))) for seed in (1, 1, 2)
    )
    assert first.value == again.value != other.value
    assert_agree(first.value, other.value, first.error, other.error)


@pytest.mark.slow
def test_a_ladder():
    ladder = oj.BasketPut(np.linspace(90, 110, 60), 1.0)
    found, known = oj.price(Hidden(MODEL), ladder, MARKET, rtol=1e-2), oj.price(MODEL, ladder, MARKET, rtol=1e-5)
    assert found.converged.all()
    assert_agree(found.value, known.value, found.error, known.error)


@pytest.mark.slow
def test_a_hopeless_contract_is_given_up_early_with_advice():
    with pytest.warns(oj.ConvergenceWarning, match="Loosen rtol or atol"):
        found = oj.price(Hidden(MODEL), oj.BasketPut(103, 2 / 365), MARKET, rtol=1e-7)
    assert not found.converged and found.evaluations < 10**7


@pytest.mark.slow
def test_the_budget_is_kept():
    with pytest.warns(oj.ConvergenceWarning, match="max_evaluations"):
        found = oj.price(Hidden(MODEL), PUT, MARKET, rtol=1e-5, max_evaluations=400_000)
    assert found.evaluations <= 400_000 and found.error < np.inf


@pytest.mark.slow
def test_a_budget_too_small_for_a_train_still_gives_an_estimate():
    with pytest.warns(oj.ConvergenceWarning, match="max_evaluations"):
        found = oj.price(Hidden(MODEL), PUT, MARKET, rtol=1e-5, max_evaluations=30_000)
    assert found.value == pytest.approx(oj.price(MODEL, PUT, MARKET).value, abs=found.error)


@pytest.mark.slow
@pytest.mark.costly_cases
@pytest.mark.parametrize("option", [PUT, oj.CallOnMin(90, 1.0), oj.PutOnMin(90, 1.0)])
def test_greeks_lie_within_their_stated_errors(option):
    found, known = oj.greeks(Hidden(MODEL), option, MARKET, rtol=1e-3), oj.greeks(MODEL, option, MARKET, rtol=1e-4)
    assert found.converged
    for name in "value", "delta", "gamma", "theta", "rho":
        assert_agree(*(getattr(each, name) for each in (found, known, found.error, known.error)))
    for name in "sigma", "theta", "nu", "corr":
        models = found.model.inner, known.model, found.error.model.inner, known.error.model
        assert_agree(*(getattr(each, name) for each in models))


@pytest.mark.slow
def test_a_plan_runs_under_jit_and_vmap_and_knows_when_it_is_stale():
    plan = oj.plan(Hidden(MODEL), PUT, MARKET, rtol=1e-3)
    spots, maturities = np.array([1.0, 0.9, 1.1, 1.0]), np.array([1.0, 1.2, 0.9, 0.01])

    def priced(spot, maturity, model, **options):
        return oj.price(model, PUT.replace(maturity=maturity), MARKET.replace(spot=spot * MARKET.spot), **options)

    found = jax.jit(jax.vmap(lambda *moved: priced(*moved, Hidden(MODEL), method=plan)))(spots, maturities)
    assert found.converged.tolist() == [True, True, True, False]
    known = [priced(*moved, MODEL, rtol=1e-5).value for moved in zip(spots[:3], maturities[:3], strict=True)]
    np.testing.assert_allclose(found.value[:3], known, rtol=1e-3)


@pytest.mark.slow
def test_grad_passes_through_the_train():
    def value(spot, sigma):
        return oj.price(Hidden(MODEL.replace(sigma=sigma)), PUT, MARKET.replace(spot=spot), rtol=1e-3).value

    delta, vega = jax.grad(value, (0, 1))(MARKET.spot, MODEL.sigma)
    known = oj.greeks(MODEL, PUT, MARKET, rtol=1e-4)
    np.testing.assert_allclose(delta, known.delta, rtol=1e-3)
    np.testing.assert_allclose(vega, known.model.sigma, rtol=4e-3)
