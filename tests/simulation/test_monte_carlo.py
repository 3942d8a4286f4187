import jax
import numpy as np
import pytest
from scipy.special import ndtr

import odhaq_jax as oj
from odhaq_jax.engine import blocks, plain, programs, store
from odhaq_jax.methods.montecarlo import simulation
from odhaq_jax.pricing import template

MARKET = oj.Market([100.0, 90.0], rate=0.03, dividend=[0.01, 0.04])
GBM = oj.GBM([0.2, 0.35], corr=0.4)
QUICK = oj.MonteCarlo(100_000, 1)
VARIANTS = [{}, {"antithetic": False}, {"sobol": True}]


def simulate(method, model, option, market):
    result = oj.price(model, option, market, method=method, atol=1e9)
    return result.value, result.error, result.evaluations


def black(forward, strike, deviation):
    """The undiscounted call and digital call."""
    score = np.log(forward / strike) / deviation - deviation / 2
    return forward * ndtr(score + deviation) - strike * ndtr(score), ndtr(score)


def black_scholes(strike, maturity, sigma=0.2, spot=100.0, dividend=0.01):
    forward = spot * np.exp((0.03 - dividend) * maturity)
    return np.exp(-0.03 * maturity) * np.array(black(forward, strike, sigma * np.sqrt(maturity)))


def assert_agrees(simulated, expected, largest_error):
    value, error, _ = simulated
    assert np.all(np.abs(value - expected) <= 2 * error)
    assert np.all(error < largest_error)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_surface_of_calls_and_digitals_matches_black_scholes(variant):
    strikes, maturities = np.array([70.0, 90.0, 115.0]), np.array([[2.0], [0.25]])
    option, method = oj.Call(strikes, maturities, asset=1), oj.MonteCarlo(100_000, 2, **variant)
    calls, digitals = black_scholes(strikes, maturities, 0.35, 90.0, 0.04)
    assert simulate(method, GBM, option, MARKET)[0].shape == (2, 3)
    assert_agrees(simulate(method, GBM, option, MARKET), calls, 0.3)
    assert_agrees(simulate(method, GBM, oj.Digital(option), MARKET), digitals, 0.004)


def test_a_note_with_a_barrier_and_a_cap_matches_its_legs():
    note = oj.Cash(100.0, 1.0) - 2 * oj.Capped(oj.KnockIn(oj.Call(100.0, 1.0), 110.0), 30.0)
    (near, digital), (far, _) = black_scholes(110.0, 1.0), black_scholes(130.0, 1.0)
    assert_agrees(simulate(QUICK, GBM, note, MARKET), 100 * np.exp(-0.03) - 2 * (near + 10 * digital - far), 0.3)


def test_a_price_outside_its_tolerance_says_so():
    with pytest.warns(oj.ConvergenceWarning, match="raise paths"):
        result = oj.price(GBM, oj.Call(100.0, 1.0), MARKET, method=QUICK, rtol=1e-4)
    assert (result.converged, result.method) == (False, "monte carlo")


def test_exchange_best_of_and_worst_of_match_margrabe():
    carried = MARKET.spot * np.exp(-MARKET.dividend)
    margrabe = black(*carried, np.sqrt(0.2**2 + 0.35**2 - 2 * 0.4 * 0.2 * 0.35))[0]
    assert_agrees(simulate(QUICK, GBM, oj.Exchange(1.0), MARKET), margrabe, 0.15)
    assert_agrees(simulate(QUICK, GBM, oj.CallOnMax(0.0, 1.0), MARKET), carried[1] + margrabe, 0.15)
    assert_agrees(simulate(QUICK, GBM, oj.CallOnMin(0.0, 1.0), MARKET), carried[0] - margrabe, 0.15)


@pytest.mark.parametrize(
    ("variant", "keys"),
    [({}, 300), ({"antithetic": False}, 300), pytest.param({"sobol": True}, 150, marks=pytest.mark.slow)],
)
def test_the_error_covers_the_truth_nineteen_times_in_twenty(variant, keys):
    runs = [simulate(oj.MonteCarlo(8000, key, **variant), GBM, oj.Call(105.0, 1.0), MARKET) for key in range(keys)]
    covered = np.mean([abs(value - black_scholes(105.0, 1.0)[0]) <= error for value, error, _ in runs])
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / keys)


def test_antithetic_and_sobol_draws_cut_the_error():
    mirrored, single, sobol = (
        simulate(oj.MonteCarlo(2**16, **variant), GBM, oj.Put(110.0, 1.0), MARKET)[1] for variant in VARIANTS
    )
    assert mirrored < 0.7 * single
    assert sobol < 0.1 * single


def test_a_long_ladder_shares_its_paths_with_single_strikes():
    strikes = np.linspace(50.0, 150.0, 2 * blocks.CPU.block + 3)
    method = oj.MonteCarlo(10_000)
    values, errors, _ = simulate(method, GBM, oj.Call(strikes, 1.0), MARKET)
    for index in (0, blocks.CPU.block, -1):
        alone = simulate(method, GBM, oj.Call(strikes[index], 1.0), MARKET)
        np.testing.assert_allclose(alone[:2], (values[index], errors[index]), rtol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        GBM,
        pytest.param(oj.VarianceGamma([0.2, 0.3], -0.1, 0.3), marks=pytest.mark.slow),
        pytest.param(oj.NIG(12.0, [-3.0, 1.0], 0.3), marks=pytest.mark.slow),
        pytest.param(oj.Merton([0.2, 0.3], 1.0, -0.1, 0.1), marks=pytest.mark.slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_at_expiry_the_price_is_the_payoff(model):
    value, error, _ = simulate(oj.MonteCarlo(1000), model, oj.Call([80.0, 100.0, 120.0], 0.0), MARKET)
    assert (value.tolist(), error.tolist()) == ([20, 0, 0], [0, 0, 0])
    value, error, _ = simulate(oj.MonteCarlo(1000), model, oj.Digital(oj.Call([80.0, 100.0], 0.0)), MARKET)
    assert (value.tolist(), error.tolist()) == ([1, 0], [0, 0])


@pytest.mark.slow
def test_fifty_perfectly_correlated_assets_are_one():
    model, market = oj.GBM([0.2] * 50, corr=1.0), oj.Market([100.0] * 50, 0.03, 0.01)
    assert_agrees(simulate(QUICK, model, oj.CallOnMin(100.0, 1.0), market), black_scholes(100.0, 1.0)[0], 0.1)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_error_covers_events_that_no_path_saw(variant):
    method = oj.MonteCarlo(1000, **variant)
    call, digital = black_scholes(260.0, 1.0)
    for option, expected in [
        (oj.Call(260.0, 1.0), call),
        (oj.Digital(oj.Call(260.0, 1.0)), digital),
        (oj.Digital(oj.Put(260.0, 1.0)), np.exp(-0.03) - digital),
    ]:
        value, error, _ = simulate(method, GBM, option, MARKET)
        assert 0 < abs(value - expected) <= error


def test_the_error_covers_a_tail_that_holds_the_whole_price():
    value, error, _ = simulate(QUICK, oj.GBM([5.0, 0.2]), oj.Call(100.0, 10.0), MARKET)
    assert value < 1
    assert abs(value - black_scholes(100.0, 10.0, sigma=5.0)[0]) <= error


@pytest.mark.slow
def test_the_error_covers_jumps_too_rare_to_be_drawn():
    model = oj.VarianceGamma([0.2, 0.3], -0.1, 0.5)
    value, error, _ = simulate(oj.MonteCarlo(1000), model, oj.Call(50.0, 1e-7), MARKET)
    assert value == pytest.approx(50.0)
    assert error > 1e-7


def test_keys_of_every_style_agree_and_differ():
    def run(key):
        return simulate(oj.MonteCarlo(1000, key), GBM, oj.Call(100.0, 1.0), MARKET)[0]

    assert run(7) == run(np.int32(7)) == run(jax.random.key(7)) == run(jax.random.PRNGKey(7))
    others = [7, 8, -7, 2**40, jax.random.key(7, impl="rbg"), *jax.random.split(jax.random.key(7))]
    assert len({float(run(key)) for key in others}) == len(others)


@pytest.mark.parametrize(
    ("method", "used"),
    [
        (oj.MonteCarlo(1001, antithetic=False), 1001),
        (oj.MonteCarlo(1001), 1002),
        (oj.MonteCarlo(2e4), 20_000),
        (oj.MonteCarlo(1000, sobol=True), 1024),
    ],
)
def test_paths_used(method, used):
    assert simulate(method, GBM, oj.Call(100.0, 1.0), MARKET)[2] == used


def test_a_new_contract_or_path_count_compiles_nothing(monkeypatch):
    simulate(QUICK, GBM, oj.BasketPut(100.0, 1.0), MARKET)
    fetched = []
    monkeypatch.setattr(store, "fetch", lambda name, device, build: fetched.append(name) or build())
    option = oj.BasketPut([80.0, 90.0, 95.0], [[0.5], [2.0]], [0.3, 0.9])
    simulate(oj.MonteCarlo(12_345, jax.random.key(3)), oj.GBM([0.1, 0.5]), option, MARKET.replace(spot=[50, 70]))
    assert not fetched


def test_evaluations_count_the_paths_once_for_each_trade():
    method, call = oj.MonteCarlo(1000), oj.Call(100.0, 1.0)
    for claim in (oj.Call([90.0, 100.0], [[0.5], [1.0]]), call - oj.Call(100.01, 1.0) + oj.Cash(1.0, 1.0)):
        assert simulate(method, GBM, claim, MARKET)[2] == 1000
    assert oj.price(GBM, call, MARKET, method=method, atol=9.0, max_evaluations=10).evaluations == 1000
    assert oj.price_many([(GBM, call, MARKET)] * 3, method=method, atol=9.0).evaluations == 3000


@pytest.mark.filterwarnings("ignore::odhaq_jax.ConvergenceWarning")
@pytest.mark.parametrize("claim", [oj.Call(100.0, 1.0), oj.Call([100.0], 1.0), oj.Call(90.0, 1.0) - oj.Put(95.0, 1.0)])
def test_converged_needs_twice_the_error_within_the_tolerance(claim):
    error = simulate(QUICK, GBM, claim, MARKET)[1].item()
    for share, expected in ((1.99, False), (2.01, True)):
        assert oj.price(GBM, claim, MARKET, method=QUICK, rtol=0, atol=share * error).converged == expected


def test_a_sum_that_misses_its_tolerance_is_simulated_once(monkeypatch):
    calls, estimate = [], plain.PlainPricer.estimate
    monkeypatch.setattr(plain.PlainPricer, "estimate", lambda *given: calls.append(given) or estimate(*given))
    with pytest.warns(oj.ConvergenceWarning):
        oj.price(GBM, oj.Call(100.0, 1.0) - oj.Call(101.0, 1.0), MARKET, method=QUICK, rtol=0.05)
    assert len(calls) == 1


def test_a_list_gives_each_trade_the_price_that_it_has_alone():
    models = [GBM, GBM.replace(sigma=[0.2001, 0.35])]
    trades = [(model, oj.Call(strike, time), MARKET) for strike in (90, 110) for time in (2, 1) for model in models]
    result = oj.price_many(trades, method=QUICK, atol=1.0)
    assert result.value.tolist() == [simulate(QUICK, *trade)[0] for trade in trades]
    assert (result.method, result.converged.all()) == ("monte carlo", True)
    # Nearby models have nearby paths, so a difference of their prices is far more accurate than either price.
    vega = (black_scholes(90.0, 2.0, 0.2001) - black_scholes(90.0, 2.0))[0]
    assert result.value[1] - result.value[0] == pytest.approx(vega, rel=0.05)


def test_the_wide_steps_of_a_gpu_draw_the_same_paths(monkeypatch):
    inputs = GBM, oj.Call([90.0, 110.0], 1.0), MARKET
    narrow = simulate(QUICK, *inputs)
    monkeypatch.setattr(simulation, "on_cpu", lambda: False)
    monkeypatch.setattr(store, "fetch", lambda name, device, build: build())
    monkeypatch.setattr(blocks, "CPU", blocks.CPU._replace(step=4 * 8192, run=4))
    monkeypatch.setattr(template, "_remembered", {})
    monkeypatch.setattr(template, "pricer_of", plain.PlainPricer)
    monkeypatch.setattr(plain, "program_of", programs.program_of.__wrapped__)
    np.testing.assert_allclose(simulate(QUICK, *inputs)[:2], narrow[:2], rtol=1e-10)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_trace_is_refused(transform):
    with pytest.raises(ValueError, match="cannot be traced"):
        transform(lambda strike: oj.price(GBM, oj.Call(strike, 1.0), MARKET, method=QUICK).value)(100.0)


def test_a_traced_key_and_greeks_are_refused():
    inputs = GBM, oj.Call(100.0, 1.0), MARKET
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda key: oj.price(*inputs, method=oj.MonteCarlo(1000, key)).value)(jax.random.key(0))
    with pytest.raises(ValueError, match="not MonteCarlo"):
        oj.greeks(*inputs, method=QUICK)


def test_a_forward_that_overflows_is_refused_before_any_path_is_drawn():
    with pytest.raises(ValueError, match="not finite"):
        simulate(oj.MonteCarlo(10**10), GBM, oj.Call(100.0, 1.0), MARKET.replace(rate=900.0))


@pytest.mark.slow
def test_a_copula_is_drawn_from_tables_unless_a_margin_has_none():
    """The option is on one asset, whose margin could not be sampled by itself."""
    heston, option = oj.Heston(0.04, 1.0, 0.04, 0.5, -0.7), oj.Call(100.0, 1.0)
    model = oj.Copula([heston, oj.Merton(0.2, 1.0, -0.1, 0.1)], 0.5)
    expected = oj.price(heston, option, oj.Market(100.0, 0.03, 0.01)).value
    assert_agrees(simulate(QUICK, model, option, MARKET), expected, 0.05)
    steps = oj.Copula([heston, oj.Merton(0.0, 1.0, -0.1, 0.0)], 0.5)
    with pytest.raises(ValueError, match="too many sharp steps"):
        simulate(QUICK, steps, oj.Call(100.0, 1.0, asset=1), MARKET)


@pytest.mark.parametrize(
    "arguments",
    [{"paths": bad} for bad in (0, -5, 99, 1000.5, 10**11, 10**400, np.nan, np.inf, "many", None, True)]
    + [{"key": bad} for bad in (1.5, "seed", None, [1, 2], np.zeros((3, 2), np.uint32))]
    + [{"antithetic": "yes"}, {"sobol": 2}],
)
def test_bad_settings_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        oj.MonteCarlo(**arguments)


@pytest.mark.parametrize("model", [oj.Heston(0.04, 1.0, 0.04, 0.5, -0.7), oj.CGMY(1.0, 5.0, 5.0, 0.5)])
def test_models_without_exact_sampling_say_so(model):
    with pytest.raises(ValueError, match=f"no exact sampling of {type(model).__name__}"):
        simulate(QUICK, model, oj.Call(100.0, 1.0), oj.Market(100.0))
