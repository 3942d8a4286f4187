import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import odhaq_jax as oj

GBM, MARKET = oj.GBM([0.2, 0.35], 0.4), oj.Market([100.0, 90.0], 0.03)
VG = oj.VarianceGamma([0.2, 0.35], [-0.2, 0.0], 0.25, 0.4)
PUT = oj.BasketPut(95.0, 1.0)


def test_the_default_is_the_cheapest_method():
    assert oj.price(GBM, oj.Call(95.0, 1.0), MARKET).method == "exact"
    assert oj.price(GBM, oj.PutOnMin(95.0, 1.0), MARKET).method == "exact"
    assert oj.price(VG, oj.Call(95.0, 1.0), MARKET).method == "fourier"
    assert oj.price(VG, PUT, MARKET).method == "conditioning"


@pytest.mark.parametrize("entry", [oj.price, oj.greeks, oj.plan])
@pytest.mark.parametrize(("strike", "maturity"), [(1.0, 1.0), ([-1.0, 1.0], 1.0), (1.0, [0.0, 1.0])])
def test_fourier_refuses_a_basket_without_a_transform_before_it_compiles_a_stage(entry, strike, maturity, caplog):
    inputs = oj.GBM([0.2] * 3, 0.5), oj.BasketCall(strike, maturity, [1, 1, -1]), oj.Market([100] * 3)
    with jax.log_compiles(), pytest.raises(ValueError, match="Conditioning"):
        entry(*inputs, method=oj.Fourier())
    assert all("law_at" in record.message for record in caplog.records if "Compiling" in record.message)


@pytest.mark.slow
def test_a_basket_without_a_transform_is_priced_by_conditioning_or_where_it_is_certain():
    option, market = oj.BasketCall(1.0, 1.0, [1, 1, -1, -1]), oj.Market([110, 100, 100, 100])
    assert oj.price(oj.GBM([0.2] * 4, 0.5), option, market).method == "conditioning"
    for sigma, maturity in (0.0, 1.0), (0.2, 0.0):
        result = oj.price(oj.GBM([sigma] * 4, 0.5), option.replace(maturity=maturity), market, method=oj.Fourier())
        assert result.converged and result.value == pytest.approx(9.0)


@pytest.mark.slow
def test_a_spent_budget_warns_and_leaves_a_fair_error():
    with pytest.warns(oj.ConvergenceWarning, match="max_evaluations") as caught:
        result = oj.price(GBM, PUT, MARKET, rtol=1e-10, method=oj.Fourier(), max_evaluations=600)
    assert not result.converged and result.evaluations <= 600 and caught[0].filename == __file__
    assert abs(result.value - oj.price(GBM, PUT, MARKET, rtol=1e-10).value) <= result.error < 0.1


def test_a_tolerance_below_rounding_is_not_claimed():
    with pytest.warns(oj.ConvergenceWarning):
        assert not oj.price(GBM, oj.Call(90.0, 1.0), MARKET, rtol=1e-17, atol=0).converged


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"rtol": -1}, "rtol"),
        ({"rtol": float("nan")}, "rtol"),
        ({"atol": "tight"}, "atol"),
        ({"rtol": 0, "atol": 0}, "both"),
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"method": "fourier"}, "method"),
        ({"method": oj.Smolyak(3)}, r"Fourier\(rule="),
        pytest.param({"method": oj.Fourier(damping=[1.0, -1.0])}, "payoff's strip", marks=pytest.mark.slow),
        pytest.param({"method": oj.Fourier(damping=[50.0, 50.0])}, "model's strip", marks=pytest.mark.slow),
        ({"method": oj.Fourier(damping=[1.0])}, "2 assets"),
    ],
)
def test_bad_options_are_refused_by_name(options, word):
    with pytest.raises(ValueError, match=word):
        oj.price(VG, PUT, MARKET, **options)


def test_price_many_keeps_the_order_and_each_tolerance():
    options = [PUT, oj.Call(90.0, 0.5), oj.PutOnMin(95.0, 1.0), oj.BasketCall(90.0, 2.0, [0.2, 0.8]), oj.Put(1.0, 0.0)]
    trades = [(model, option, MARKET) for option in options for model in (GBM, GBM.replace(corr=-0.5))]
    rtol = np.geomspace(1e-3, 1e-9, len(trades))
    result, tight = oj.price_many(iter(trades), rtol=rtol), [oj.price(*trade, rtol=1e-11).value for trade in trades]
    assert result.converged.all() and np.all(np.abs(result.value - tight) <= rtol * result.value)
    assert oj.price_many([]).value.shape == (0,)


def test_price_many_names_the_trade_that_is_wrong():
    good = GBM, oj.Call(95.0, 1.0), MARKET
    with pytest.raises(ValueError, match=r"trade 1: .*order"):
        oj.price_many([good, (GBM, MARKET, PUT)])
    with pytest.raises(ValueError, match=r"trade 0: .*one strike"):
        oj.price_many([(GBM, PUT.replace(strike=[1, 2]), MARKET)])
    with pytest.raises(ValueError, match="each of the 2 trades"):
        oj.price_many([good, good], rtol=[1e-3] * 3)
    with pytest.warns(oj.ConvergenceWarning, match="trade 1"):
        assert oj.price_many([good, good], rtol=[1e-4, 1e-17], atol=0, method=oj.Conditioning()).converged.tolist() == [
            True,
            False,
        ]


def test_a_new_contract_or_its_twin_does_not_compile(caplog):
    oj.price(GBM, PUT, MARKET), oj.price(GBM, oj.PutOnMin(95.0, 1.0), MARKET)
    with jax.log_compiles():
        for option in oj.BasketCall(88.0, 1.3, [0.3, 0.7]), oj.CallOnMax(100.0, 0.5), oj.CallOnMin(90.0, 2.0):
            assert oj.price(GBM.replace(corr=0.1), option, oj.Market([97, 99], 0.0)).converged
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_a_duration_is_not_taken_for_years():
    with pytest.raises(ValueError, match="duration"):
        oj.Call(100.0, np.timedelta64(30, "D"))


def test_misplaced_and_rebuilt_inputs_are_refused():
    with pytest.raises(ValueError, match="order"):
        oj.price(GBM, MARKET, PUT)
    with pytest.raises(ValueError, match="sigma"):
        oj.price(jax.tree.map(lambda leaf: leaf - 1 if leaf.ndim == 1 else leaf, GBM), PUT, MARKET)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_an_optax_optimiser_finds_newtons_damping(optimizer):
    option = PUT.replace(strike=[80.0, 95.0, 110.0])
    newton = oj.price(VG, option, MARKET).damping
    np.testing.assert_allclose(oj.optimal_damping(VG, option, MARKET, optimizer=optimizer), newton, rtol=1e-4)
    with pytest.raises(ValueError, match="optax"):
        oj.optimal_damping(VG, option, MARKET, optimizer="adam")


@pytest.mark.slow
def test_optimal_damping_runs_under_jit_and_vmap():
    strikes = np.array([80.0, 95.0, 110.0])
    mapped = jax.jit(jax.vmap(lambda strike: oj.optimal_damping(VG, PUT.replace(strike=strike), MARKET)))(strikes)
    used = oj.price(VG, PUT.replace(strike=strikes), MARKET, method=oj.Fourier()).damping
    np.testing.assert_allclose(mapped, used, rtol=1e-6)


@pytest.mark.slow
def test_an_empty_strip_is_reported():
    class NoNegativeMoments(oj.Model):
        sigma: float

        def log_cf(self, z, maturity):
            return -0.5 * (self.sigma * z[0]) ** 2 * maturity

        def strip(self, damping, maturity):
            return 1e-30 - damping

    inputs = NoNegativeMoments(0.2), oj.Put(90.0, 1.0), oj.Market(100.0)
    with pytest.raises(ValueError, match="strip is empty"):
        oj.optimal_damping(*inputs)
    assert np.isnan(jax.jit(oj.optimal_damping)(*inputs)).all()


def test_without_x64_a_plain_call_is_float64_and_a_trace_is_refused():
    script = """
import jax, numpy as np, pytest, odhaq_jax as oj
model, option, market = oj.GBM(0.2), oj.Call(100, 1.0), oj.Market(100, 0.05)
plan = oj.plan(model, option, market)
for value in oj.price(model, option, market).value, plan.price(model, option, market):
    assert value.dtype == np.float64 and abs(value - 10.450583572185579) < 1e-8
for traced in jax.jit, jax.grad:
    with pytest.raises(ValueError, match="jax_enable_x64"):
        traced(lambda spot: plan.price(model, option, oj.Market(spot, 0.05)))(100.0)
assert abs(jax.jit(lambda: plan.price(model, option, market))() - 10.4505836) < 1e-5  # nothing in it is traced
assert not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [oj.BasketCall, oj.PutOnMin])
@pytest.mark.costly_cases
def test_fifty_assets(kind):
    rng = np.random.default_rng(5)
    loadings = rng.uniform(0.3, 0.8, 50)
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    model = oj.VarianceGamma(rng.uniform(0.15, 0.4, 50), rng.uniform(-0.3, 0, 50), 0.2, corr)
    inputs = model, kind(100.0, 1.0), oj.Market(rng.uniform(95, 105, 50), 0.02)
    result, simulated = oj.price(*inputs, rtol=1e-3), oj.price(*inputs, rtol=0.02, method=oj.MonteCarlo(500_000, 0))
    assert result.converged and abs(result.value - simulated.value) <= 2 * simulated.error + result.error
