"""Prices in models that only have a characteristic function, against answers found without one."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import odhaq_jax as oj

slow = pytest.mark.slow
FANG = oj.Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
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
    (oj.Heston(0.04, 4.0, 0.25, 1.0, -0.5), [80, 90, 100, 110, 120], 1.0, 0.01, 0.02, LEWIS_CALLS, 1e-12),
]


def converged(model, option, market, **settings):
    result = oj.price(model, option, market, **settings)
    assert np.all(result.converged)
    return result.value


@pytest.mark.parametrize(("model", "strike", "maturity", "rate", "dividend", "expected", "trust"), PUBLISHED)
def test_published_prices(model, strike, maturity, rate, dividend, expected, trust):
    value = converged(model, oj.Call(strike, maturity), oj.Market(100.0, rate, dividend), rtol=1e-9, atol=0)
    np.testing.assert_allclose(value, expected, rtol=1e-9, atol=trust)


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


def test_hurd_and_zhous_spread_call():
    market = oj.Market([100.0, 96.0], rate=0.1, dividend=0.1)  # no carry, as their log prices have no drift
    assert converged(HurdZhou(), oj.Spread(2.0, 1.0), market, rtol=1e-7) == pytest.approx(9.7274579, rel=1e-7)


def test_price_refuses_a_users_model_that_is_wrong():
    class Unnormalised(HurdZhou):
        def log_cf(self, z, maturity):
            return super().log_cf(z, maturity) + 1

    with pytest.raises(ValueError, match="not normalised"):
        oj.price(Unnormalised(), oj.Spread(2.0, 1.0), oj.Market([100.0, 96.0]))


def test_prices_meet_their_limits():
    def ladder(model):
        return converged(model, oj.Call([80.0, 100.0, 125.0], 0.5), oj.Market(100.0, 0.03), rtol=1e-10, atol=0)

    np.testing.assert_allclose(ladder(oj.Merton(0.2, 0.0, -0.1, 0.2)), ladder(oj.GBM(0.2)), rtol=2e-10)
    np.testing.assert_allclose(ladder(oj.Heston(0.04, 2.0, 0.04, 0.0, -0.7)), ladder(oj.GBM(0.2)), rtol=2e-10)
    vg = oj.VarianceGamma(sigma=np.sqrt(2 * 4 / (8 * 20)), theta=4 * (1 / 20 - 1 / 8), nu=1 / 4)
    np.testing.assert_allclose(ladder(oj.CGMY(4.0, 8.0, 20.0, 0.0)), ladder(vg), rtol=2e-10)
    below, at, above = (ladder(oj.CGMY(0.2, 8.0, 20.0, Y)) for Y in (1 - 1e-6, 1.0, 1 + 1e-6))
    np.testing.assert_allclose(at, (below + above) / 2, rtol=2e-10)


MARKET = oj.Market([100.0, 95.0, 110.0, 105.0], 0.03, [0.0, 0.01, 0.02, 0.03])
MERTON = oj.Merton([0.2, 0.25, 0.3, 0.15], 0.8, [-0.1, -0.05, -0.15, 0.0], [0.1, 0.15, 0.1, 0.2], 0.4, 0.6)
FACTOR = oj.FactorModel(
    own=[
        oj.NIG(15.0, -4.0, 0.5),
        oj.VarianceGamma(0.2, -0.1, 0.1),
        oj.Kou(0.15, 2.0, 0.3, 25.0, 12.0),
        oj.NIG(20.0, 2.0, 0.9),
    ],
    common=oj.NIG(12.0, -5.0, 0.25),
    loadings=[1.0, 0.8, 1.2, 0.6],
)
DIFFUSIVE_FACTOR = FACTOR.replace(
    own=[
        oj.Kou(0.15, 1.0, 0.3, 25.0, 12.0),
        oj.Kou(0.2, 0.5, 0.4, 20.0, 10.0),
        oj.Merton(0.18, 0.5, -0.1, 0.1),
        oj.GBM(0.22),
    ],
    common=oj.Merton(0.12, 0.5, -0.08, 0.08),
)


@slow
@pytest.mark.parametrize("kind", [oj.BasketPut, oj.CallOnMin, oj.PutOnMin])
@pytest.mark.parametrize(
    ("model", "maturity"),
    [(MERTON, 0.25), (MERTON, 1.0), (DIFFUSIVE_FACTOR, 0.25), (DIFFUSIVE_FACTOR, 1.0), (FACTOR, 1.0)],
    ids=["merton-3m", "merton-1y", "diffusive-3m", "diffusive-1y", "factor-1y"],
)
def test_four_assets_converge_and_agree_with_simulation(model, kind, maturity):
    option = kind(100.0 if kind is oj.BasketPut else 90.0, maturity)
    value = converged(model, option, MARKET, rtol=1e-4)
    simulated = oj.price(model, option, MARKET, rtol=2e-3, method=oj.MonteCarlo(2**22, sobol=True))
    assert simulated.converged
    assert abs(value - simulated.value) <= 1e-4 * value + 2 * simulated.error


@slow
@pytest.mark.parametrize("option", [oj.BasketPut(100.0, 0.25), oj.PutOnMin(90.0, 0.25)])
def test_a_short_dated_heavy_tailed_factor_model_has_an_honest_error(option):
    """The common factor's strip allows little damping, so a sparse grid can agree with itself on a wrong price."""
    result = unchecked(FACTOR, option, MARKET, rtol=1e-4)
    simulated = unchecked(FACTOR, option, MARKET, method=oj.MonteCarlo(2**22, sobol=True))
    assert abs(result.value - simulated.value) <= result.error + 2 * simulated.error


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


@slow
def test_a_factor_model_has_the_plans_and_greeks_of_the_gbm_that_it_equals():
    sigma, loadings = np.array([0.3, 0.1, 0.2]), np.array([1.0, -0.5, 0.7])
    factor = oj.FactorModel([oj.GBM(each) for each in sigma], oj.GBM(0.2), loadings)
    covariance = np.diag(sigma**2) + 0.04 * np.outer(loadings, loadings)
    total = np.sqrt(np.diag(covariance))
    gbm = oj.GBM(total, covariance / np.outer(total, total))
    option, market = oj.BasketPut(100.0, 1.0, assets=[2, 0]), oj.Market([100.0, 90.0, 105.0], 0.02)
    ours, theirs = oj.greeks(factor, option, market), oj.greeks(gbm, option, market)
    np.testing.assert_allclose(ours.gamma, theirs.gamma, rtol=1e-5, atol=1e-12)
    delta = jax.grad(oj.plan(factor, option, market).price, 2)(factor, option, market).spot
    np.testing.assert_allclose(delta, theirs.delta, rtol=1e-4, atol=1e-12)


def merton_series(model, option, market):
    """Given the number of jumps, Merton's prices are lognormal, and conditioning needs no transform."""
    maturity, growth = float(option.maturity), model.jump_mean + model.jump_std**2 / 2
    counts = stats.poisson(model.jump_intensity * maturity)
    total = 0.0
    for count in range(int(counts.isf(1e-13)) + 4):
        covariance = np.outer(model.sigma, model.sigma) * model.corr
        covariance = covariance + np.outer(model.jump_std, model.jump_std) * model.jump_corr * count / maturity
        sigma = np.sqrt(np.diag(covariance))
        moved = market.replace(spot=market.spot * np.exp(count * growth - counts.mean() * np.expm1(growth)))
        gbm = oj.GBM(sigma, covariance / np.outer(sigma, sigma))
        settings = {"rtol": 1e-10 if model.n_assets < 3 else 1e-7, "atol": 1e-12 / counts.pmf(count)}
        total += counts.pmf(count) * converged(gbm, option, moved, method=oj.Conditioning(), **settings)
    return total


def lewis_put(model, strike, maturity):
    """Lewis's formula for a spot of 100, by QUADPACK's routine for Fourier integrals; and its error."""
    drift = float(log_drift(model, maturity)[0])
    phase = np.log(100 / strike) + drift

    def part(u, take):
        return take(np.exp(complex(log_cf(model, np.array([u - 0.5j]), maturity)) + drift / 2)) / (u * u + 0.25)

    edges = [0, *np.geomspace(1, 1e12, 25)]
    total, error = 0.0, 0.0
    for (low, high), (take, weight, sign) in itertools.product(
        itertools.pairwise(edges), [(np.real, "cos", 1), (np.imag, "sin", -1)]
    ):
        piece = integrate.quad(part, low, high, (take,), 1, 1e-14, 1e-13, limit=200, weight=weight, wvar=phase)
        total, error = total + sign * piece[0], error + piece[1]
    scale = np.sqrt(100 * strike) / np.pi
    return strike - scale * total, scale * (error + 1e-12)


log_cf = jax.jit(lambda model, z, maturity: model.log_cf(z, maturity))
log_drift = jax.jit(lambda model, maturity: model.log_drift(maturity))


def unchecked(*arguments, **settings):
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        return oj.price(*arguments, **settings)


def spread_over(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_merton(rng, n=1):
    return oj.Merton(
        spread_over(rng, 0.08, 0.5, n),
        spread_over(rng, 0.05, 3),
        rng.uniform(-0.4, 0.1, n),
        spread_over(rng, 0.02, 0.3, n),
        *rng.uniform(-0.2, 0.8, 2),
    )


ONE_ASSET = {
    "merton": draw_merton,
    "kou": lambda rng: oj.Kou(
        *spread_over(rng, [0.02, 0.1], [0.4, 10]), rng.random(), *spread_over(rng, [3, 2], [50, 40])
    ),
    "cgmy": lambda rng: oj.CGMY(*spread_over(rng, [0.02, 2, 3], [2, 30, 40]), rng.uniform(-0.5, 1.6)),
    "heston": lambda rng: oj.Heston(
        *spread_over(rng, [0.005, 0.1, 0.01, 0.05], [0.3, 8, 0.3, 2]), rng.uniform(-0.95, 0.6)
    ),
}


def assert_honest(cases, at_least):
    """Each case is a description, a result, its allowed error, a reference and that reference's error."""
    wrong = [
        (description, result, reference)
        for description, result, allowed, reference, error in cases
        if result.converged and abs(result.value - reference) > allowed + error
    ]
    assert not wrong
    assert np.mean([error < allowed for _, _, allowed, _, error in cases]) >= 0.8, "the references are too rough"
    assert np.mean([case[1].converged for case in cases]) >= at_least


@slow
@pytest.mark.parametrize("name", ONE_ASSET)
def test_no_converged_vanilla_is_outside_its_tolerance(name):
    rng, cases = np.random.default_rng(1), []
    for _ in range(100):
        model, maturity = ONE_ASSET[name](rng), spread_over(rng, 1 / 52, 5)
        strike = 100 * np.exp(rng.uniform(-0.7, 0.7) * np.sqrt(maturity))
        rtol = 10.0 ** rng.integers(-9, -3)
        result = unchecked(model, oj.Put(strike, maturity), oj.Market(100.0), rtol=rtol, atol=rtol / 10)
        allowed = rtol * (result.value + 0.1)
        cases.append(((model, strike, maturity, rtol), result, allowed, *lewis_put(model, strike, maturity)))
    assert_honest(cases, at_least=0.95)


@slow
@pytest.mark.parametrize(("n_assets", "rtol", "count"), [(2, 1e-6, 60), (3, 1e-4, 20)])
def test_no_converged_merton_basket_or_rainbow_is_outside_its_tolerance(n_assets, rtol, count):
    rng, cases = np.random.default_rng(n_assets), []
    for kind in itertools.islice(itertools.cycle([oj.BasketPut, oj.CallOnMin]), count):
        model, maturity = draw_merton(rng, n_assets), spread_over(rng, 0.05, 2)
        option = kind(100 * np.exp(rng.uniform(-0.4, 0.3) * np.sqrt(maturity)), maturity)
        market = oj.Market(rng.uniform(95, 105, n_assets), 0.03)
        result, reference = (
            unchecked(model, option, market, rtol=rtol, atol=rtol / 10),
            merton_series(model, option, market),
        )
        cases.append(((model, option, market), result, rtol * (result.value + 0.1), reference, 1e-3 * rtol * reference))
    assert_honest(cases, at_least=0.8)


@slow
def test_no_converged_factor_model_price_disagrees_with_simulation():
    rng, cases = np.random.default_rng(4), []
    for kind in [oj.BasketPut, oj.CallOnMin] * 6:
        nig = [oj.NIG(rng.uniform(10, 25), rng.uniform(-5, 2), rng.uniform(0.2, 0.8)) for _ in range(3)]
        vg = oj.VarianceGamma(rng.uniform(0.1, 0.3), rng.uniform(-0.2, 0), rng.uniform(0.05, 0.3))
        model, maturity = oj.FactorModel([*nig[:2], vg], nig[2], rng.uniform(-0.3, 1.3, 3)), spread_over(rng, 0.1, 2)
        option = kind(100 * np.exp(rng.uniform(-0.3, 0.1) * np.sqrt(maturity)), maturity)
        market = oj.Market(rng.uniform(95, 105, 3), 0.03)
        result = unchecked(model, option, market, rtol=1e-3, atol=5e-4)  # as fine as the simulation can judge
        simulated = unchecked(model, option, market, method=oj.MonteCarlo(2**23, sobol=True))
        cases.append(
            ((model, option, market), result, 1e-3 * (result.value + 0.5), simulated.value, 2 * simulated.error)
        )
    assert_honest(cases, at_least=0.8)
