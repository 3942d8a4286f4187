"""Prices in models that only have a characteristic function, against answers found without one."""

import jax.numpy as jnp
import numpy as np
import pytest

import odhaq_jax as oj
from tests.models.one_asset_answers import put

slow = pytest.mark.slow
FANG = oj.Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
LEWIS = oj.Heston(0.04, 4.0, 0.25, 1.0, -0.5)
LEWIS_CALLS = [26.774758743998856, 20.93334900059671, 16.070154917028834, 12.132211516709845, 9.024913483457835]

# Model, strike, maturity, rate, dividend, the call's price on a spot of 100, and how far that price can be trusted.
PUBLISHED = [
    # The tests of fypy (github.com/jkirkby3/fypy)
    (oj.Merton(0.12, 0.4, -0.12, 0.18), 100, 1.0, 0.05, 0.01, 8.675684635426279, 1e-11),
    (oj.Kou(0.15, 3.0, 0.2, 25.0, 10.0), 100, 1.0, 0.05, 0.01, 11.92430307601936, 5e-11),
    (oj.CGMY(0.02, 5.0, 15.0, 1.2), 100, 1.0, 0.05, 0.01, 5.80222163947386, 4.3e-6),
    # Surkov (2009), as quoted by github.com/eliazonta/Option-Pricing-CUDA
    (oj.Merton(0.15, 0.1, -0.9, 0.45), 100, 0.25, 0.05, 0.0, 4.391243, 4e-6),
    # Fang and Oosterlee (2008) and Lewis, as quoted by github.com/nl2992/fourier-option-pricer
    (oj.CGMY(1.0, 5.0, 5.0, 0.5), 100, 1.0, 0.1, 0.0, 19.812948843, 1e-9),
    (oj.CGMY(1.0, 5.0, 5.0, 1.5), 100, 1.0, 0.1, 0.0, 49.790905469, 1e-9),
    (oj.CGMY(1.0, 5.0, 5.0, 1.98), 100, 1.0, 0.1, 0.0, 99.99990551, 1e-9),
    (FANG, 100, 1.0, 0.0, 0.0, 5.78515545, 2.3e-8),
    (FANG, 100, 10.0, 0.0, 0.0, 22.318945791, 1e-9),
    *[(LEWIS, 80 + 10 * k, 1.0, 0.01, 0.02, call, 1e-12) for k, call in enumerate(LEWIS_CALLS)],
]


def converged(model, option, market, **settings):
    result = oj.price(model, option, market, **settings)
    assert np.all(result.converged)
    return result.value


@pytest.mark.slow
@pytest.mark.parametrize(("model", "strike", "maturity", "rate", "dividend", "expected", "trust"), PUBLISHED)
def test_published_prices(model, strike, maturity, rate, dividend, expected, trust):
    value = converged(model, oj.Call(strike, maturity), oj.Market(100.0, rate, dividend), rtol=1e-9, atol=0)
    np.testing.assert_allclose(value, expected, rtol=1e-9, atol=trust)


# Parameters, strike, days, and the call from QuantLib 1.44's BatesEngine at a relative tolerance of 1e-13.
BATES = 0.04, 1.5, 0.05, 0.6, -0.7, 0.3, -0.1, 0.15
QUANTLIB_BATES = [
    (BATES, 70.0, 365, 32.17157688293783),
    (BATES, 100.0, 365, 9.281091076932832),
    (BATES, 130.0, 365, 0.5498980830289044),
    (BATES, 100.0, 30, 2.458882006831928),
    (BATES, 90.0, 1825, 27.854827525242555),
    ((0.09, 3.0, 0.06, 0.9, -0.4, 2.0, 0.05, 0.08), 105.0, 182, 6.226886279055769),
    ((0.02, 0.8, 0.04, 0.3, 0.2, 0.1, -0.5, 0.4), 80.0, 730, 26.70447140284439),
]
CARRY = oj.Market(100.0, 0.03, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("parameters", "strike", "days", "expected"), QUANTLIB_BATES)
def test_bates_matches_quantlib(parameters, strike, days, expected):
    value = converged(oj.Bates(*parameters), oj.Call(strike, days / 365), CARRY, rtol=1e-10, atol=0)
    assert value == pytest.approx(expected, rel=1e-9)


def test_a_heston_wing_at_a_high_volatility_of_volatility():
    """The value is from QuantLib 1.44's AnalyticHestonEngine, on its angled contour."""
    value = converged(oj.Heston(0.01, 0.5, 0.04, 1.5, -0.9), oj.Put(70.0, 182 / 365), CARRY)
    assert value == pytest.approx(0.20128411207699534, rel=1e-8)


@pytest.mark.parametrize("method", [None, pytest.param(oj.Fourier(), marks=slow)])
@pytest.mark.parametrize(
    ("model", "maturity"),
    [
        (oj.Merton(0.01, 5.0, -0.1, 0.0), 10.0),
        (oj.Merton(0.0, 2.0, -0.1, 0.1), 1.0),
        (oj.Merton(0.2, 0.1, -5.0, 0.0), 1.0),
    ],
    ids=["fixed jumps", "no diffusion", "near default"],
)
def test_merton_matches_its_series_where_its_transform_hardly_decays(model, maturity, method):
    forward = 100 * np.exp(0.02 * maturity)
    for strike in 60.0, 80.0, 95.0, 100.0, 105.0, 120.0, 160.0:
        right = np.exp(-0.03 * maturity) * (put(model, forward, strike, maturity)[0] + forward - strike)
        assert converged(model, oj.Call(strike, maturity), CARRY, method=method) == pytest.approx(right, 1e-8, 1e-10)


class HurdZhou(oj.Model):
    """The Variance Gamma model of Hurd and Zhou (2010), whose log prices have no drift at all."""

    down: float = 24.4499
    up: float = 20.4499

    n_assets = 2

    def log_cf(self, z, maturity):
        u = jnp.append(z, z.sum())
        log_f = jnp.log(1 - 1j * u / self.up) + jnp.log(1 + 1j * u / self.down)
        return -maturity * log_f @ jnp.array([6.0, 6.0, 4.0])

    def strip(self, damping, maturity):
        r = jnp.append(damping, damping.sum())
        return jnp.append(self.up + r, self.down - r)

    def log_drift(self, maturity):
        return jnp.zeros(2)


@slow
def test_hurd_and_zhous_spread_call():
    market = oj.Market([100.0, 96.0], rate=0.1, dividend=0.1)  # no carry, as their log prices have no drift
    assert converged(HurdZhou(), oj.Spread(2.0, 1.0), market, rtol=1e-7) == pytest.approx(9.7274579, rel=1e-7)


def test_price_refuses_a_users_model_that_is_wrong():
    class Unnormalised(HurdZhou):
        def log_cf(self, z, maturity):
            return super().log_cf(z, maturity) + 1

    with pytest.raises(ValueError, match="not normalised"):
        oj.price(Unnormalised(), oj.Spread(2.0, 1.0), oj.Market([100.0, 96.0]))


@slow
def test_prices_meet_their_limits():
    def ladder(model):
        return converged(model, oj.Call([80.0, 100.0, 125.0], 0.5), oj.Market(100.0, 0.03), rtol=1e-10, atol=0)

    np.testing.assert_allclose(ladder(oj.Merton(0.2, 0.0, -0.1, 0.2)), ladder(oj.GBM(0.2)), rtol=2e-10)
    np.testing.assert_allclose(ladder(oj.Heston(0.04, 2.0, 0.04, 0.0, -0.7)), ladder(oj.GBM(0.2)), rtol=2e-10)
    vg = oj.VarianceGamma(sigma=np.sqrt(2 * 4 / (8 * 20)), theta=4 * (1 / 20 - 1 / 8), nu=1 / 4)
    np.testing.assert_allclose(ladder(oj.CGMY(4.0, 8.0, 20.0, 0.0)), ladder(vg), rtol=2e-10)
    below, at, above = (ladder(oj.CGMY(0.2, 8.0, 20.0, Y)) for Y in (1 - 1e-6, 1.0, 1 + 1e-6))
    np.testing.assert_allclose(at, (below + above) / 2, rtol=2e-10)


@slow
def test_margins_and_then_dependence_recover_a_factor_model():
    market = oj.Market([100.0, 100.0], rate=0.02)
    truth = oj.FactorModel([oj.NIG(12, -4, 0.4), oj.NIG(8, 1, 0.5)], oj.GBM(0.2), loadings=[0.9, 0.6])
    strikes, maturities = np.linspace(70, 130, 7), [[0.25], [1.0]]
    options = [oj.Call(strikes, maturities, asset=0), oj.Call(strikes, maturities, asset=1), oj.Exchange(1.0)]
    quotes = [oj.Quote(option, converged(truth, option, market, rtol=1e-9)) for option in options]
    margins = [
        oj.calibrate(oj.NIG(10, 0, 0.5), quote.replace(option=options[0]), oj.Market(100.0, rate=0.02)).model
        for quote in quotes[:2]
    ]
    fit = oj.calibrate(oj.FactorModel(margins, truth.common, 0.3), quotes, market, fixed="common")
    assert fit.converged
    np.testing.assert_allclose(np.abs(fit.model.loadings), truth.loadings, rtol=1e-3)
    unquoted = oj.BasketPut(95.0, 1.0)
    assert converged(fit.model, unquoted, market) == pytest.approx(converged(truth, unquoted, market), rel=1e-4)
