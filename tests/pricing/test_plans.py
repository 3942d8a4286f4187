"""Plans follow their inputs, and know when they are stale."""

import jax
import numpy as np
import pytest

import odhaq_jax as oj

MARKET = oj.Market([100.0, 90.0], 0.03)
GBM, VG = oj.GBM([0.2, 0.35], 0.4), oj.VarianceGamma([0.2, 0.35], [-0.2, 0.0], 0.25, 0.4)
PUT = oj.BasketPut(95.0, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, oj.Fourier()], ids=str)
def test_a_plan_reproduces_its_price_and_follows_its_inputs(method):
    planned = oj.plan(VG, PUT, MARKET, rtol=1e-7, method=method)
    assert planned.converged and planned.price(VG, PUT, MARKET) == pytest.approx(planned.result.value, rel=1e-11)
    assert planned.nodes[0].shape[::2] == planned.weights[0].shape and planned.damping.shape == (2,)
    for maturity in 1.05, 0.3, 0.0:
        moved = VG.replace(nu=0.2, corr=0.6), PUT.replace(maturity=maturity), oj.Market([97, 89])
        assert planned.price(*moved) == pytest.approx(oj.price(*moved, rtol=1e-8).value, rel=2e-7)


def test_far_scenarios_under_jit_are_right_or_say_that_they_are_not():
    planned = oj.plan(GBM, PUT, MARKET, rtol=1e-5)
    moves = np.exp(np.random.default_rng(0).normal(0, 0.5, (40, 4)))

    def inputs(move):
        return GBM.replace(sigma=GBM.sigma * move[2:]), PUT, MARKET.replace(spot=MARKET.spot * move[:2])

    result = jax.jit(jax.vmap(lambda move: oj.price(*inputs(move), method=planned)))(moves)
    tight = [oj.price(*inputs(move), rtol=1e-8).value for move in moves]
    assert result.converged.all()
    np.testing.assert_allclose(result.value, tight, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_a_plan_of_fixed_nodes_goes_stale_and_says_so():
    planned = oj.plan(GBM, PUT, MARKET, rtol=1e-3, method=oj.Fourier(oj.TensorProduct(60), tuned=False))
    assert planned.converged
    far = oj.GBM([0.02, 0.03], 0.4), PUT, MARKET.replace(spot=[90, 95])
    with pytest.warns(oj.ConvergenceWarning, match="new plan"):
        assert not oj.price(*far, method=planned).converged
    assert np.isnan(planned.price(*far))


@pytest.mark.slow
def test_a_plan_brings_an_adaptive_grid_under_jit_with_its_derivatives():
    planned = oj.plan(GBM, PUT, MARKET, rtol=1e-9, method=oj.Conditioning(oj.AdaptiveSparseGrid()))
    delta = jax.jit(jax.grad(oj.Plan.price, 3))(planned, GBM, PUT, MARKET).spot
    np.testing.assert_allclose(delta, oj.greeks(GBM, PUT, MARKET, rtol=1e-8).delta, rtol=1e-7)


def test_building_a_plan_on_too_coarse_a_rule_advises_a_finer_one():
    with pytest.warns(oj.ConvergenceWarning, match="raise the rule's level"):
        assert not oj.plan(GBM, PUT, MARKET, rtol=1e-12, method=oj.Conditioning(oj.TensorProduct(2))).converged


def test_a_plan_refuses_a_margin_of_another_class_whose_formula_it_lacks():
    normal, skewed = oj.GBM(0.3), oj.VarianceGamma(0.2, -0.1, 0.3)
    model, call = oj.Copula([normal, skewed], 0.5), oj.Call(100.0, 1.0, asset=0)
    planned = oj.plan(model, call, MARKET)
    with pytest.raises(ValueError, match=r"plan is for a Copula\(GBM, VarianceGamma\)"):
        planned.price(oj.Copula([skewed, normal], 0.5), call, MARKET)
    with pytest.raises(ValueError, match="plan is for an asset whose margin"):
        planned.price(model, oj.Call(100.0, 1.0, asset=1), MARKET)


def test_a_plan_refuses_another_kind_of_option_and_traced_inputs():
    with pytest.raises(ValueError, match="plan is for a put on the basket"):
        oj.plan(GBM, PUT, MARKET, rtol=1e-5).price(GBM, oj.CallOnMin(95.0, 1.0), MARKET)
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(oj.plan)(GBM, PUT, MARKET)
