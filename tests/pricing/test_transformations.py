"""`price` and `greeks` inside the user's own `jit`, `vmap`, `grad` and `jax.export`."""

import functools
import os
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
import random_contracts
from closed_forms import black_scholes

import odhaq_jax as oj

MARKET = oj.Market([100.0, 90.0], 0.03)
GBM, VG = oj.GBM([0.2, 0.35], 0.4), oj.VarianceGamma([0.2, 0.35], [-0.2, 0.0], 0.25, 0.4)
PUT = oj.BasketPut(95.0, 1.0)


class PlainAndJitted(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_surface_is_black_scholes(self):
        option = oj.Call(np.linspace(60, 160, 50), np.array([[0.3], [2.0]]))
        result = self.variant(oj.price)(GBM, option, MARKET)
        assert result.converged.all()
        exact = black_scholes(100, option.strike, option.maturity, 0.2, 0.03)
        np.testing.assert_allclose(result.value, exact, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("family", "payoff", "n_assets", "method"),
    [
        ("GBM", "BasketPut", 3, None),
        pytest.param("NIG", "DigitalCallOnMax", 2, None, marks=pytest.mark.slow),
        pytest.param("VG", "CallOnMin", 2, oj.Fourier(), marks=pytest.mark.slow),
    ],
)
def test_a_batch_with_every_number_traced_compiles_once(family, payoff, n_assets, method):
    build = functools.partial(random_contracts.build, family, payoff)
    chex.clear_trace_counter()
    batch = jax.jit(
        jax.vmap(chex.assert_max_traces(lambda *row: oj.price(*build(*row), rtol=1e-4, atol=1e-5, method=method), 1))
    )
    for seed in range(2):
        columns = random_contracts.draw(np.random.default_rng(seed), 150, n_assets, payoff)
        result = batch(*columns)
        tight = np.array([oj.price(*build(*row), rtol=1e-6, atol=1e-7).value for row in zip(*columns, strict=True)])
        assert result.converged.mean() > (0.75 if method else 0.97)  # Fourier may not converge at short maturities
        assert np.all((np.abs(result.value - tight) <= 1e-5 + 1e-4 * tight) | ~result.converged)


def test_invalid_numbers_give_nan_and_spare_the_rest():
    def price(sigma, corr, spot, maturity):
        return oj.price(oj.GBM([sigma, 0.35], corr), oj.Call(95.0, maturity), oj.Market([spot, 90.0], 0.03))

    rows = np.tile([0.2, 0.4, 100.0, 1.0], (6, 1))
    rows[[1, 2, 3, 4, 5], [0, 1, 2, 3, 0]] = -0.2, 1.5, -1.0, -1.0, np.nan
    result = jax.jit(jax.vmap(price))(*rows.T)
    assert result.converged.tolist() == [True] + [False] * 5 and np.isnan(result.value[1:]).all()
    assert result.value[0] == pytest.approx(float(black_scholes(100, 95, 1.0, 0.2, 0.03)), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, oj.Fourier()], ids=str)
def test_the_gradients_of_a_batch_match_greeks(method):
    def price(model, market, strike, maturity):
        return oj.price(model, oj.BasketPut(strike, maturity), market, rtol=1e-8, method=method).value

    strikes = np.array([85.0, 95.0, 105.0])
    gradient = jax.jit(jax.vmap(jax.grad(price, (0, 1, 3)), (None, None, 0, None)))
    by_model, by_market, by_maturity = gradient(GBM, MARKET, strikes, 1.0)
    greeks = oj.greeks(GBM, PUT.replace(strike=strikes), MARKET, rtol=1e-8)
    ours = by_market.spot, by_market.rate, -by_maturity, by_model.sigma, 2 * by_model.corr
    theirs = greeks.delta, greeks.rho, greeks.theta, greeks.model.sigma, greeks.model.corr
    chex.assert_trees_all_close(ours, theirs, rtol=1e-6)


@pytest.mark.slow
def test_hessian_and_traced_greeks_agree_with_plain_greeks():
    greeks = oj.greeks(GBM, PUT, MARKET, rtol=1e-8)
    gamma = jax.jit(jax.hessian(lambda spot: oj.price(GBM, PUT, MARKET.replace(spot=spot), rtol=1e-9).value))
    np.testing.assert_allclose(gamma(MARKET.spot), greeks.gamma, rtol=1e-6)
    traced = jax.jit(jax.vmap(lambda strike: oj.greeks(GBM, PUT.replace(strike=strike), MARKET)))(np.array([95.0, 99]))
    assert traced.converged.all()
    np.testing.assert_allclose(traced.gamma[0], greeks.gamma, rtol=1e-5)


def test_grad_goes_straight_through_price():
    ours = jax.grad(lambda sigma: oj.price(oj.GBM(sigma), oj.Call(110.0, 1.0), oj.Market(100.0)).value)(0.2)
    assert ours == pytest.approx(float(jax.grad(lambda sigma: black_scholes(100, 110, 1.0, sigma))(0.2)), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [oj.Fourier(), oj.Conditioning()], ids=str)
def test_a_batch_and_its_gradients_lower_for_cuda_with_no_callback(method):
    def total(model, strikes):
        return jax.vmap(lambda k: oj.price(model, PUT.replace(strike=k), MARKET, method=method).value)(strikes).sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=["cuda"])(VG, np.linspace(80, 110, 300))
    assert exported.platforms == ("cuda",) and "python_gpu_callback" not in exported.mlir_module()


@pytest.mark.slow
def test_a_batch_stays_spread_over_devices():
    script = """
import jax, numpy as np, odhaq_jax as oj
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_enable_x64", True)
model, market, strikes = oj.GBM([0.2, 0.3], 0.4), oj.Market([100.0, 90.0]), np.linspace(80, 110, 64)
plan, spots = oj.plan(model, oj.PutOnMin(strikes, 1.0), market, rtol=1e-3), np.linspace([95, 85], [105, 95], 1000)
by_strike = jax.jit(lambda strikes: plan.price(model, oj.PutOnMin(strikes, 1.0), market))
by_scenario = jax.jit(jax.vmap(lambda spot: oj.price(model, oj.BasketPut(95.0, 1.0), oj.Market(spot)).value))
for kind in AxisType.Auto, AxisType.Explicit:
    sharding = NamedSharding(jax.make_mesh((4,), ("x",), (kind,)), PartitionSpec("x"))
    for function, argument in (by_strike, strikes), (by_scenario, spots):
        spread = function(jax.device_put(argument, sharding))
        assert {shard.data.size for shard in spread.addressable_shards} == {len(argument) // 4}, (kind, function)
        np.testing.assert_allclose(spread, function(argument), rtol=1e-9)
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | flags)
