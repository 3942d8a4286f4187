import jax
import jax.numpy as jnp
import numpy as np
import pytest
from closed_forms import black_scholes, margrabe

import odhaq_jax as oj

METHODS = pytest.mark.parametrize(
    "method", [pytest.param(oj.Fourier(), marks=pytest.mark.slow), oj.Conditioning()], ids=str
)


@METHODS
def test_black_scholes_greeks(method):
    strikes = np.array([80.0, 100.0, 130.0])
    greeks = oj.greeks(oj.GBM(0.25), oj.Call(strikes, 0.7), oj.Market(100.0, 0.04, 0.01), method=method)
    at = 100.0, strikes, 0.7, 0.25, 0.04, 0.01
    delta, by_maturity, vega, rho = jax.jacfwd(black_scholes, (0, 2, 3, 4))(*at)
    assert greeks.converged.all()
    ours = greeks.value, greeks.delta[:, 0], greeks.gamma[:, 0, 0], greeks.theta, greeks.model.sigma[:, 0], greeks.rho
    exact = black_scholes(*at), delta, jax.hessian(black_scholes)(*at), -by_maturity, vega, rho
    np.testing.assert_allclose(ours, exact, rtol=1e-7)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("corr", [0.0, 0.5])
def test_margrabe_greeks(method, corr):
    at = spots, maturity, sigmas, _, dividends = (
        jnp.array([100.0, 96]),
        1.5,
        jnp.array([0.2, 0.2]),
        corr,
        jnp.ones(2) / 50,
    )
    inputs = oj.GBM(sigmas, corr), oj.Exchange(maturity), oj.Market(spots, 0.05, dividends)
    greeks = oj.greeks(*inputs, rtol=1e-8, method=method)
    delta, by_maturity, vega, by_corr = jax.grad(margrabe, (0, 1, 2, 3))(*at)
    assert greeks.converged and greeks.rho == pytest.approx(0, abs=1e-7)
    np.testing.assert_allclose([greeks.delta, greeks.model.sigma], [delta, vega], rtol=1e-7)
    np.testing.assert_allclose(greeks.gamma, jax.hessian(margrabe)(*at), rtol=1e-7)
    np.testing.assert_allclose(greeks.model.corr, by_corr * (1 - np.eye(2)), rtol=1e-7)
    assert greeks.theta == pytest.approx(-float(by_maturity), rel=1e-7)


def difference(function, step):
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)


VG = oj.VarianceGamma([0.2, 0.35], [-0.2, 0.05], 0.25, 0.0)
NIG = oj.NIG(9.0, [-3.0, 1.0], 0.4, [[1.2, 0.4], [0.4, 0.9]])
EQUAL = oj.GBM([0.25, 0.25, 0.25], 0.4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "option", "method"),
    [
        (VG, oj.BasketPut(95.0, 1.0), oj.Fourier()),
        (VG, oj.Digital(oj.Spread(4.0, 1.0)), None),
        (NIG, oj.CallOnMin(100.0, 1.0), None),
        (EQUAL, oj.BasketCall(100.0, 0.5), None),
        (EQUAL, oj.PutOnMin(90.0, 0.5), None),
        (EQUAL.replace(corr=0.0), oj.CallOnMin(100.0, 0.5), None),
        (EQUAL, oj.PutOnMax(100.0, 0.5, assets=[2, 0]), oj.Fourier()),
    ],
)
def test_greeks_match_differences_of_tight_prices(model, option, method):
    market = oj.Market([100.0, 94.0, 103.0][: model.n_assets], 0.03, 0.01)
    greeks = oj.greeks(model, option, market, rtol=5e-6, method=method)
    assert greeks.converged

    def tight(model=model, option=option, market=market):
        return oj.price(model, option, market, rtol=1e-10, method=oj.Conditioning()).value

    def close(ours, function, step):
        assert ours == pytest.approx(difference(function, step), rel=1e-5, abs=1e-8 * greeks.value / step)

    first, last = np.eye(model.n_assets)[[0, -1]]
    close(greeks.delta[0], lambda h: tight(market=market.replace(spot=market.spot + h * first)), 0.3)
    close(greeks.theta, lambda h: tight(option=option.replace(maturity=option.maturity - h)), 3e-3)
    close(greeks.rho, lambda h: tight(market=market.replace(rate=market.rate + h)), 3e-3)

    def delta(h):
        return difference(lambda k: tight(market=market.replace(spot=market.spot + h * last + k * first)), 0.4)

    close(greeks.gamma[0, -1], delta, 0.4)
    for name, values in vars(model).items():
        if isinstance(values, np.ndarray):
            bump, entry = np.zeros(values.shape), (0, -1)[: values.ndim]
            bump[entry] = bump[entry[::-1]] = 1
            ours = getattr(greeks.model, name)[entry]
            close(
                ours,
                lambda h, name=name, bump=bump: tight(model.replace(**{name: getattr(model, name) + h * bump})),
                2e-3,
            )


@pytest.mark.slow
def test_a_ladder_of_greeks_has_truthful_errors():
    strikes = np.linspace(70, 140, 60)
    greeks = oj.greeks(oj.GBM(0.25), oj.Call(strikes, 0.7), oj.Market(100.0, 0.04), rtol=1e-4)
    exact = jax.hessian(black_scholes)(100.0, strikes, 0.7, 0.25, 0.04)
    assert np.all(np.abs(greeks.gamma[:, 0, 0] - exact) <= greeks.error.gamma[:, 0, 0] + 1e-16)
    assert greeks.converged.all() and np.all(greeks.error.gamma < 1e-5)


@pytest.mark.slow
def test_theta_on_a_pillar_is_that_of_time_passing():
    model, market = oj.GBM(0.2), oj.Market(100.0, oj.Curve([0.5, 1.0, 2.0], [0.01, 0.02, 0.08]))
    earlier = oj.price(model, oj.Call(100.0, [1.0 - 1e-6, 1.0]), market).value
    assert oj.greeks(model, oj.Call(100.0, 1.0), market).theta == pytest.approx(-np.diff(earlier)[0] / 1e-6, rel=1e-5)


@pytest.mark.parametrize(("sigma", "maturity"), [(0.0, 1.0), (0.2, 0.0)])
def test_greeks_at_a_kink_with_no_variance_do_not_converge(sigma, maturity):
    with pytest.warns(oj.ConvergenceWarning, match="kink"):
        greeks = oj.greeks(oj.GBM(sigma), oj.Call([100.0, 90.0], maturity), oj.Market(100.0))
    assert greeks.converged.tolist() == [False, True] and greeks.delta[1] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("strike", [7.0, 14.0])
def test_a_spread_between_twin_assets_has_the_gamma_of_their_difference(strike):
    greeks = oj.greeks(oj.GBM([0.3, 0.3], 1.0), oj.Spread(strike, 1.0), oj.Market([100.0, 90.0], 0.03), rtol=1e-3)
    exact = jax.hessian(black_scholes)(10.0, strike, 1.0, 0.3, 0.03)
    assert greeks.converged and greeks.gamma[0, 0] == pytest.approx(float(exact), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [oj.GBM([0.3] * 7, 1.0), oj.Merton([0.3] * 7, 0.2, -0.1, 0.0, 1.0)], ids=["GBM", "Merton"]
)
@pytest.mark.costly_cases
def test_a_gamma_too_narrow_to_sample_does_not_converge(model):
    option = oj.BasketCall(7.0, 1.0, weights=[1, -1, 1, -1, 1, -1, 0.1])
    with pytest.warns(oj.ConvergenceWarning):
        assert not oj.greeks(model, option, oj.Market([100.0] * 7, 0.03), rtol=1e-3).converged


@pytest.mark.slow
def test_gamma_at_a_correlation_of_one():
    model, option = oj.GBM([0.2, 0.35], 1.0), oj.Spread(8.0, 1.0)
    prices = [oj.price(model, option, oj.Market([spot, 90.0]), rtol=1e-10).value for spot in (99.95, 100.0, 100.05)]
    greeks = oj.greeks(model, option, oj.Market([100.0, 90.0]), rtol=1e-5)
    assert greeks.converged and greeks.gamma[0, 0] == pytest.approx(np.diff(prices, 2)[0] / 0.05**2, rel=1e-4)
