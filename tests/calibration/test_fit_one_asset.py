"""Fits to synthetic quotes, whose prices come from Black's formula or from the adaptive pricer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

import odhaq_jax as oj

MARKET = oj.Market(100.0, oj.Curve([0.5, 2.0], [0.02, 0.04]), 0.01)
MATURITY = np.array([[0.1], [0.5], [2.0]])
STRIKE = 100 * np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-2, 1.5, 8))
CALLS = oj.Call(STRIKE, MATURITY)
VG, VG_START = oj.VarianceGamma(0.18, -0.15, 0.4), oj.VarianceGamma(0.3, 0.0, 0.1)
SMILE = 0.2 + 0.1 * np.log(STRIKE / 100) ** 2 / MATURITY


def black(sigma):
    """The calls' prices and vegas."""
    discount, deviation = np.exp(-np.array([[0.02], [0.02], [0.04]]) * MATURITY), sigma * np.sqrt(MATURITY)
    forward = 100 * np.exp(-0.01 * MATURITY) / discount
    d = np.log(forward / STRIKE) / deviation + deviation / 2
    vega = discount * forward * np.exp(-(d**2) / 2) * np.sqrt(MATURITY / (2 * np.pi))
    return discount * (forward * ndtr(d) - STRIKE * ndtr(d - deviation)), vega


def quoted(model, option=CALLS):
    return oj.Quote(option, oj.price(model, option, MARKET).value)


def assert_same(model, other, tolerance):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance), model, other)


@given(st.floats(0.1, 1.0), st.floats(0.02, 2.0))
def test_black_scholes_is_recovered(sigma, start):
    fit = oj.calibrate(oj.GBM(start), oj.Quote(CALLS, black(sigma)[0]), MARKET)
    assert fit.converged and fit.rmse < 1e-7
    assert fit.model.sigma[0] == pytest.approx(sigma, rel=1e-8)


@given(st.floats(0.03, 0.8), st.floats(-0.8, 0.3), st.floats(0.02, 1.5))
def test_variance_gamma_is_recovered_from_anywhere_through_valid_models(sigma, theta, nu):
    tried = []
    start = oj.VarianceGamma(sigma, theta, nu)
    fit = oj.calibrate(start, quoted(VG), MARKET, progress=lambda model, _: tried.append(model.replace()))
    assert fit.converged and 1 < len(tried) <= fit.steps
    assert_same(fit.model, VG, 1e-5)


def test_residuals_are_those_of_the_adaptive_pricer_in_the_order_of_the_quotes():
    puts = oj.Put([130.0, 70.0], [1 / 52, 3.0])
    quotes = [
        oj.Quote(puts, [30.0, 2.0]),
        oj.Quote(CALLS, volatility=SMILE),
        oj.Quote(oj.Put(99, 1 / 52), bid=0.5, ask=0.7),
    ]
    fit = oj.calibrate(VG_START, quotes, MARKET)
    prices = np.concatenate([np.ravel(oj.price(fit.model, quote.option, MARKET).value) for quote in quotes])
    np.testing.assert_allclose(fit.prices, prices, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(fit.prices - fit.residuals, [30, 2, *black(SMILE)[0].ravel(), 0.6], rtol=1e-10)
    assert fit.rmse == pytest.approx(np.sqrt(np.mean(fit.residuals**2)))
    volatilities = SMILE + fit.volatility_residuals[2:-1].reshape(SMILE.shape)
    np.testing.assert_allclose(black(volatilities)[0].ravel(), fit.prices[2:-1], rtol=1e-9)


@pytest.mark.parametrize("choice", ["none", "vega", "bid-ask", "own"])
def test_weights_and_standard_errors_against_a_scalar_search(choice):
    price, vega = black(SMILE)
    half_spread, own = 0.002 + 0.01 * price, np.arange(1.0, 25).reshape(price.shape)
    weights = {"none": 1.0, "vega": 1 / vega, "bid-ask": 1 / half_spread, "own": own}[choice]
    best = minimize_scalar(lambda s: np.sum((weights * (black(s)[0] - price)) ** 2), (0.1, 0.3), tol=1e-12)
    quote = oj.Quote(CALLS, bid=price - half_spread, ask=price + half_spread)
    fit = oj.calibrate(oj.GBM(0.3), quote, MARKET, weights={"none": None, "own": own.ravel()}.get(choice, choice))
    assert fit.model.sigma[0] == pytest.approx(best.x, rel=1e-5)
    error = np.sqrt(best.fun / (price.size - 1) / np.sum((weights * black(best.x)[1]) ** 2))
    assert fit.standard_errors.sigma[0] == pytest.approx(error, rel=1e-4)


def test_standard_errors_match_the_scatter_of_noisy_fits():
    clean, random = quoted(VG).price, np.random.default_rng(0)
    noisy = [oj.Quote(CALLS, clean + 0.005 * random.standard_normal(clean.shape)) for _ in range(60)]
    fits = [oj.calibrate(VG, quote, MARKET) for quote in noisy]
    for name in ("sigma", "theta", "nu"):
        claimed = np.mean([getattr(fit.standard_errors, name) for fit in fits])
        assert np.std([getattr(fit.model, name) for fit in fits]) == pytest.approx(claimed, rel=0.3)


@pytest.mark.slow
def test_a_binding_bound_is_the_same_as_fixing_there():
    bounded = oj.calibrate(VG_START, quoted(VG), MARKET, bounds={"nu": (0.6, None)})
    fixed = oj.calibrate(VG_START, quoted(VG), MARKET, fixed={"nu": 0.6})
    assert bounded.converged and bounded.model.nu >= 0.6 == fixed.model.nu
    assert fixed.standard_errors.nu == 0
    assert_same(bounded.model, fixed.model, 1e-4)


def test_one_quote_does_not_identify_three_parameters():
    with pytest.warns(oj.IdentificationWarning, match="sigma, theta, nu"):
        fit = oj.calibrate(VG_START, oj.Quote(oj.Call(100, 1.0), 9.0), MARKET)
    assert fit.rmse < 1e-7 and np.isinf(fit.standard_errors.nu)


@pytest.mark.filterwarnings("ignore:the quotes do not identify", "ignore:The fit is poor")
def test_running_out_of_steps_is_reported_and_more_starts_help():
    with pytest.warns(oj.ConvergenceWarning, match="max_steps"):
        one, many = (
            oj.calibrate(VG_START.replace(sigma=0.9), quoted(VG), MARKET, max_steps=4, starts=n) for n in (1, 12)
        )
    assert not one.converged and many.rmse < one.rmse


def test_a_start_on_the_edge_moves_off_it():
    assert oj.calibrate(oj.GBM(0.0), oj.Quote(CALLS, volatility=0.3), MARKET).model.sigma == pytest.approx(0.3)


def test_a_fit_prints_as_its_verdict_over_its_parameters():
    fit = oj.calibrate(oj.GBM(0.2), oj.Quote(CALLS, volatility=0.3), MARKET)
    verdict, header, row = repr(fit).splitlines()
    assert verdict == fit.verdict and header.split() == list(fit.to_frame()) and row.split()[0] == "sigma"
    assert fit.to_frame()["value"].tolist() == [pytest.approx(0.3)] and "<table" in fit._repr_html_()


def test_float64_without_x64():
    with jax.enable_x64(False):
        assert oj.calibrate(oj.GBM(0.2), oj.Quote(CALLS, volatility=0.3), MARKET).rmse < 1e-7


class OneFall(oj.Model):
    """Brownian motion, less one exponential jump of mean `down`."""

    sigma: float
    down: float

    def log_cf(self, z, maturity):
        return -0.5 * (self.sigma * z[0]) ** 2 * maturity - jnp.log(1 + 1j * self.down * z[0])

    def strip(self, damping, maturity):
        return 1 - self.down * damping


@pytest.mark.slow
def test_a_users_model():
    fit = oj.calibrate(OneFall(0.3, 0.02), quoted(OneFall(0.15, 0.1)), MARKET)
    assert fit.converged
    assert_same(fit.model, OneFall(0.15, 0.1), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("true", "start"),
    [
        (oj.NIG(7.0, -4.0, 0.2), oj.NIG(20.0, 3.0, 1.0)),
        (oj.Merton(0.14, 0.6, -0.15, 0.12), oj.Merton(0.2, 1.0, -0.05, 0.2)),
        (oj.Kou(0.14, 1.5, 0.3, 15.0, 8.0), oj.Kou(0.2, 1.0, 0.5, 20.0, 10.0)),
        (oj.CGMY(0.2, 4.0, 12.0, 0.9), oj.CGMY(0.5, 5.0, 10.0, 0.5)),
        (oj.Heston(0.03, 2.0, 0.05, 0.7, -0.7), oj.Heston(0.04, 1.0, 0.04, 0.4, -0.3)),
        (oj.Bates(0.03, 2.0, 0.05, 0.5, -0.7, 0.4, -0.15, 0.1), oj.Bates(0.04, 1.5, 0.04, 0.4, -0.5, 0.3, -0.1, 0.15)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_built_in_model_is_recovered(true, start):
    fit = oj.calibrate(start, quoted(true), MARKET)
    assert fit.converged
    assert_same(fit.model, true, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.03)], ids=["lbfgs", "adam"])
@pytest.mark.parametrize("bounds", [None, {"sigma": (0.25, 0.4)}, {"theta": (None, -0.4)}])
def test_optax_finds_the_same_optimum(optimizer, bounds):
    quote = oj.Quote(CALLS, volatility=SMILE - 0.1 * np.log(STRIKE / 100))
    expected = oj.calibrate(VG_START, quote, MARKET, bounds=bounds)
    fit = oj.calibrate(VG_START, quote, MARKET, bounds=bounds, optimizer=optimizer, max_steps=3000)
    assert fit.rmse == pytest.approx(expected.rmse, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the fit did not converge. it is still", "ignore:the quotes do not identify")
@pytest.mark.parametrize("kind", [oj.VarianceGamma, oj.NIG])
def test_the_prices_of_extreme_models_meet_their_tolerance(kind):
    random = np.random.default_rng(0)
    for _ in range(40):
        sigma, nu, maturity = np.exp(random.uniform(np.log([0.03, 0.005, 1 / 365]), np.log([0.7, 1.5, 10])))
        theta = random.uniform(-0.6, 0.05)
        beta = theta / sigma**2
        terms = sigma, theta, nu
        model = kind(*terms) if kind is not oj.NIG else kind(np.hypot(beta, nu**-0.5 / sigma), beta, sigma / nu**0.5)
        cusp = float(MARKET.forward(maturity)[0] * np.exp(model.log_drift(maturity)[0]))
        puts = oj.Put([cusp, *(100 * np.exp(sigma * maturity**0.5 * np.linspace(-8, 8, 9)))], maturity)
        fit = oj.calibrate(model, quoted(model, puts), MARKET, rtol=1e-6, max_steps=1)
        assert np.all(np.abs(fit.residuals) <= 1e-6 * (fit.prices + np.exp(-0.01 * maturity)))


@pytest.mark.slow
def test_a_model_that_no_shared_contour_suits_is_fitted_quote_by_quote():
    true = oj.Heston(0.17, 0.5, 0.1, 0.9, -0.98)
    fit = oj.calibrate(oj.Heston(0.04, 1.0, 0.04, 0.4, -0.3), quoted(true), MARKET)
    assert fit.converged
    assert_same(fit.model, true, 1e-3)


@pytest.mark.slow
def test_an_asian_is_not_taken_for_its_european():
    asian = oj.Asian(oj.Call(100.0, 1.0), [0.5, 1.0])
    fit = oj.calibrate(oj.GBM(0.3), quoted(oj.GBM(0.2), asian), MARKET)
    assert fit.model.sigma == pytest.approx(0.2, rel=1e-5) and np.isnan(fit.quoted_volatilities).all()


@pytest.mark.slow
def test_a_tolerance_that_no_contour_can_meet_is_reported():
    with pytest.warns(oj.ConvergenceWarning, match="miss their tolerance"):
        fit = oj.calibrate(oj.GBM(0.3), oj.Quote(CALLS, volatility=0.2), MARKET, rtol=1e-18)
    assert not fit.converged and fit.model.sigma == pytest.approx(0.2)


QUOTE = oj.Quote(oj.Call(100, 1.0), 9.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": oj.VarianceGamma}, "in that order"),
        ({"market": oj.Market([1, 2])}, "2 entries for 1 assets"),
        ({"quotes": []}, "empty"),
        ({"quotes": [(oj.Call(100, 1), 9.0)]}, "only Quote"),
        ({"quotes": "chain.csv"}, "list of Quote"),
        ({"quotes": oj.Quote(oj.Call(np.ones(100_001), 1), volatility=0.2)}, "limit of 100,000"),
        ({"quotes": oj.Quote(oj.Call(100, 1, asset=1), 9.0)}, "asset 1"),
        ({"quotes": oj.Quote(oj.Digital(oj.Call(100, 1)), volatility=0.2)}, "in volatility must be"),
        ({"quotes": oj.Quote(oj.Digital(oj.Call(100, 1)), 0.4), "weights": "vega"}, "vega weights need"),
        ({"weights": "bid-ask"}, "need a bid and an ask"),
        ({"weights": "delta"}, "weights must be"),
        ({"weights": [1, 2]}, "1 numbers"),
        ({"weights": [-1]}, "not negative"),
        ({"fixed": ["mu"]}, "no parameter 'mu'"),
        ({"fixed": ["sigma", "theta", "nu"]}, "nothing to fit"),
        ({"fixed": {"nu": -1}}, "nu must be positive"),
        ({"bounds": {"nu": (0.5, 0.1)}}, "no room"),
        ({"bounds": {"nu": 0.5}}, "pair"),
        ({"bounds": {"theta": (50, 60)}}, "inside the bounds.*forward"),
        ({"starts": 0}, "starts"),
        ({"optimizer": "lbfgs"}, "optax"),
        ({"rtol": 0}, "rtol"),
        ({"model": OneFall(0.2, -2.0)}, "forward of asset 0 is not finite"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        oj.calibrate(**{"model": VG, "quotes": [QUOTE], "market": MARKET} | changes)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({}, "needs a price"),
        ({"price": 9, "volatility": 0.2}, "not both"),
        ({"price": -1}, "negative"),
        ({"price": np.nan}, "finite"),
        ({"price": [1, 2]}, "shape"),
        ({"volatility": 20}, "fraction"),
        ({"bid": 9}, "together"),
        ({"bid": 9, "ask": 8}, "exceed"),
    ],
)
def test_impossible_quotes_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        oj.Quote(oj.Call(100, 1.0), **terms)
