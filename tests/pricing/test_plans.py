"""Plans under JAX's transformations."""

import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from closed_forms import black_scholes

import odhaq_jax as oj

MARKET = oj.Market([100.0, 90.0], 0.03)
GBM, VG = oj.GBM([0.2, 0.35], 0.4), oj.VarianceGamma([0.2, 0.35], [-0.2, 0.0], 0.25, 0.4)
PUT = oj.BasketPut(95.0, 1.0)
METHODS = pytest.mark.parametrize("method", [oj.Fourier(), oj.Conditioning()], ids=["fourier", "conditioning"])


def at_spots(planned, model=GBM, option=PUT):
    return lambda spot: planned.price(model, option, MARKET.replace(spot=spot))


@METHODS
@pytest.mark.parametrize("option", [PUT, oj.PutOnMin(95.0, 1.0)], ids=["basket", "worst-of"])
def test_a_plan_reproduces_its_price_and_follows_small_moves(method, option):
    planned = oj.plan(VG, option, MARKET, rtol=1e-7, method=method)
    assert planned.converged and planned.price(VG, option, MARKET) == pytest.approx(planned.result.value, rel=1e-11)
    moved = (
        oj.VarianceGamma([0.21, 0.33], [-0.18, 0.01], 0.27, 0.47),
        option.replace(maturity=1.05),
        oj.Market([102, 89]),
    )
    assert planned.price(*moved) == pytest.approx(oj.price(*moved, rtol=1e-8).value, rel=1e-5)


@METHODS
def test_grad_jacfwd_and_hessian_agree_with_greeks(method):
    price, greeks = (
        at_spots(oj.plan(GBM, PUT, MARKET, rtol=1e-9, method=method)),
        oj.greeks(GBM, PUT, MARKET, rtol=1e-8),
    )
    np.testing.assert_allclose(jax.jit(jax.grad(price))(MARKET.spot), greeks.delta, rtol=1e-7)
    np.testing.assert_allclose(jax.jacfwd(price)(MARKET.spot), greeks.delta, rtol=1e-7)
    np.testing.assert_allclose(jax.hessian(price)(MARKET.spot), greeks.gamma, rtol=1e-6)


def test_grad_goes_straight_through_price():
    def vega(price):
        return jax.grad(price)(0.2)

    ours = vega(lambda sigma: oj.price(oj.GBM(sigma), oj.Call(110.0, 1.0), oj.Market(100.0)).value)
    assert ours == pytest.approx(float(vega(lambda sigma: black_scholes(100, 110, 1.0, sigma))), rel=1e-7)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_tracing_price_says_to_use_a_plan(transform):
    with pytest.raises(ValueError, match="plan"):
        transform(lambda rate: oj.price(GBM, PUT, MARKET.replace(rate=rate.sum())).value)(jnp.zeros(2))


def test_a_plan_far_from_home_is_caught_by_price():
    planned = oj.plan(GBM, PUT, MARKET, method=oj.Fourier())
    assert oj.price(GBM, PUT, MARKET, method=planned).converged
    far = oj.GBM([0.02, 0.03], 0.4), PUT, MARKET.replace(spot=[70, 60])
    with pytest.warns(oj.ConvergenceWarning, match="new plan"):
        result = oj.price(*far, method=planned)
    assert not result.converged and abs(result.value - oj.price(*far).value) <= 1.01 * result.error


def test_a_plan_is_nan_where_its_formula_fails():
    planned = oj.plan(VG, PUT, MARKET, method=oj.Fourier())
    assert np.isnan(planned.price(VG.replace(nu=2.0, sigma=[0.8, 0.8]), PUT, MARKET))
    assert np.isnan(planned.price(VG, PUT.replace(strike=-5.0), MARKET))
    assert np.isnan(oj.plan(GBM, PUT.replace(maturity=0.0), MARKET).price(GBM, PUT, MARKET))


def test_a_plan_refuses_another_kind_of_option():
    with pytest.raises(ValueError, match="plan is for a put on the basket"):
        oj.plan(GBM, PUT, MARKET).price(GBM, oj.CallOnMin(95.0, 1.0), MARKET)


def test_a_vanilla_plan_survives_the_spot_crossing_the_strike():
    option = oj.Call(100.0, 0.1)
    planned = oj.plan(VG, option, MARKET)
    for spot in 94.0, 106.0:
        market = MARKET.replace(spot=[spot, 90])
        assert planned.price(VG, option, market) == pytest.approx(oj.price(VG, option, market).value, rel=1e-5)


@METHODS
def test_scenarios_map_with_one_trace(method):
    price = at_spots(oj.plan(GBM, PUT, MARKET, rtol=1e-8, method=method))
    chex.clear_trace_counter()
    mapped = jax.jit(jax.vmap(chex.assert_max_traces(price, 1)))
    for seed in range(2):
        spots = MARKET.spot * np.random.default_rng(seed).uniform(0.9, 1.1, (300, 2))
        expected = [oj.price(GBM, PUT, MARKET.replace(spot=spot), rtol=1e-8).value for spot in spots[::60]]
        np.testing.assert_allclose(mapped(spots)[::60], expected, rtol=1e-6)


def test_a_new_contract_does_not_compile(caplog):
    oj.price(VG, PUT, MARKET, method=oj.Fourier())
    with jax.log_compiles():
        oj.price(VG.replace(nu=0.2), oj.BasketPut(88.0, 1.3, [0.3, 0.7]), oj.Market([97, 99], 0.0), method=oj.Fourier())
    assert not [record for record in caplog.records if "Compiling" in record.message]


@METHODS
@pytest.mark.parametrize("option", [PUT, oj.CallOnMin(np.linspace(90, 100, 20), 1.0)], ids=["basket", "ladder"])
def test_prices_and_gradients_lower_for_cuda_with_no_callback(method, option):
    planned = oj.plan(VG, option, MARKET, rtol=1e-3, method=method)
    function = jax.jit(jax.value_and_grad(lambda model: planned.price(model, option, MARKET).sum()))
    exported = jax.export.export(function, platforms=["cuda"])(VG)
    assert exported.platforms == ("cuda",) and "python_gpu_callback" not in exported.mlir_module()


@pytest.mark.slow
def test_strikes_and_scenarios_spread_over_devices():
    script = """
import jax, numpy as np, odhaq_jax as oj
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_enable_x64", True)
model, market, strikes = oj.GBM([0.2, 0.3], 0.4), oj.Market([100.0, 90.0]), np.linspace(80, 110, 64)
plan, spots = oj.plan(model, oj.BasketPut(strikes, 1.0), market, rtol=1e-3), np.linspace([95, 85], [105, 95], 1000)
by_strike = jax.jit(lambda strikes: plan.price(model, oj.BasketPut(strikes, 1.0), market))
by_scenario = jax.jit(jax.vmap(lambda spot: plan.price(model, oj.BasketPut(95.0, 1.0), oj.Market(spot))))
for kind in AxisType.Auto, AxisType.Explicit:
    sharding = NamedSharding(jax.make_mesh((4,), ("x",), (kind,)), PartitionSpec("x"))
    for function, argument in (by_strike, strikes), (by_scenario, spots):
        spread = function(jax.device_put(argument, sharding))
        assert {shard.data.size for shard in spread.addressable_shards} == {len(argument) // 4}, (kind, function)
        np.testing.assert_allclose(spread, function(argument), rtol=1e-12)
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | flags)


@pytest.mark.parametrize("kind", [oj.BasketPut, oj.PutOnMin])
def test_a_conditioned_plan_rolls_to_expiry(kind):
    model, market = oj.VarianceGamma([0.2, 0.3], -0.1, 0.2, 0.5), oj.Market([100.0, 100.0], 0.03)
    plan = oj.plan(model, kind(110.0, 1.0), market, method=oj.Conditioning())
    exact = oj.price(model, kind(110.0, 0.01), market).value
    assert plan.price(model, kind(110.0, 0.01), market) == pytest.approx(exact, rel=1e-3)
    assert plan.price(model, kind(110.0, 0.0), market) == pytest.approx(10.0)
