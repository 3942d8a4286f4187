"""A user's own path contract, and the capped basket, against formulas that use no paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import odhaq_jax as oj
from odhaq_jax.methods.montecarlo.stepping.jumps import hides_jumps

SIGMA, RATE = 0.3, 0.03
MODEL, MARKET = oj.GBM(SIGMA), oj.Market(100.0, RATE)
TIMES = np.array([0.02, 0.25, 0.5, 1.0])


def black_call(forward, strike, years, sigma=SIGMA):
    deviation = sigma * np.sqrt(years)
    score = np.log(forward / strike) / deviation + deviation / 2
    return forward * norm.cdf(score) - strike * norm.cdf(score - deviation)


def assert_within_its_error(result, exact):
    assert np.all(result.converged) and np.all(abs(result.value - exact) <= result.error), (result, exact)


class Cliquet(oj.PathContract):
    """Each period's return is paid at its end, between zero and the cap."""

    cap: float

    def start(self, prices):
        return prices[0]

    def observe(self, last, prices, date):
        return prices[0], jnp.clip(prices[0] / last - 1, 0.0, self.cap)


def exact_cliquet(times, cap, forward=lambda years: np.exp(RATE * years), discount=lambda years: np.exp(-RATE * years)):
    years, growth = np.diff(times, prepend=0.0), forward(times) / forward(np.append(0.0, times[:-1]))
    return discount(times) @ (black_call(growth, 1.0, years) - black_call(growth, 1.0 + cap, years))


class Lookback(oj.PathContract):
    """It pays the log of the highest price so far, over today's, on the last date."""

    def start(self, prices):
        return {"first": prices[0], "highest": prices[0]}

    def observe(self, state, prices, date):
        highest = jnp.maximum(state["highest"], prices[0])
        return state | {"highest": highest}, (date == len(self.times) - 1) * jnp.log(highest / state["first"])


class Unmarked(oj.PathContract):
    """A call on the worse of its assets, which is knocked out at the `level`. It does not declare that barrier."""

    strike: float
    level: float

    underlying = "min"

    def start(self, prices):
        return True

    def observe(self, lives, prices, date):
        lives = lives * (prices.min() > self.level)
        return lives, jnp.where(date == len(self.times) - 1, lives * jnp.maximum(prices.min() - self.strike, 0.0), 0.0)


class KnockOut(Unmarked):
    def barriers(self, lives, date):
        return [self.level]


def test_a_cliquet_is_a_sum_of_forward_starting_call_spreads():
    assert_within_its_error(oj.price(MODEL, Cliquet(TIMES, 0.1), MARKET), exact_cliquet(TIMES, 0.1))


def test_they_are_priced_in_sums_and_in_lists():
    spread = Cliquet(TIMES, 0.2) - Cliquet(TIMES, 0.05) + oj.Cash(1.0, 1.0)
    found = oj.price_many([(MODEL, spread, MARKET), (MODEL, Cliquet(2 * TIMES, 0.1), MARKET)])
    exact = exact_cliquet(TIMES, 0.2) - exact_cliquet(TIMES, 0.05) + np.exp(-RATE), exact_cliquet(2 * TIMES, 0.1)
    assert_within_its_error(found, exact)


def test_with_nothing_random_the_rule_follows_the_forwards():
    found = oj.price(oj.GBM(0.0), Cliquet(TIMES, 0.01), MARKET)
    returns = np.expm1(RATE * np.diff(TIMES, prepend=0.0))
    np.testing.assert_allclose(found.value, np.exp(-RATE * TIMES) @ np.minimum(returns, 0.01), rtol=1e-12)


def test_a_curve_and_cash_dividends_act_along_the_path():
    """Each dividend lowers the forward from its date on."""
    paid_on, cash, rates = np.array([0.1, 0.6]), np.array([2.0, 3.0]), np.array([0.01, 0.02, 0.04, 0.03, 0.05, 0.06])
    knots = np.union1d(TIMES, paid_on)
    market = oj.Market(100.0, oj.Curve(knots, rates), oj.Dividends(paid_on, cash))

    def discount(years):
        return np.exp(-np.interp(years, knots, rates) * years)

    def forward(years):
        return (100.0 - (paid_on <= years[:, None]) @ (cash * discount(paid_on))) / discount(years)

    assert_within_its_error(oj.price(MODEL, Cliquet(TIMES, 0.1), market), exact_cliquet(TIMES, 0.1, forward, discount))


def test_a_lookback_on_many_dates_meets_spitzers_identity():
    """The mean of a random walk's maximum is the sum, over `k`, of the mean positive part of `k` steps over `k`."""
    steps = np.arange(1, 53)
    mean, deviation = (RATE - SIGMA**2 / 2) * steps / 52, SIGMA * np.sqrt(steps / 52)
    positive = mean * norm.cdf(mean / deviation) + deviation * norm.pdf(mean / deviation)
    assert_within_its_error(oj.price(MODEL, Lookback(steps / 52), MARKET), np.exp(-RATE) * (positive / steps).sum())


@pytest.mark.slow
def test_with_its_barrier_declared_a_rule_has_the_derivatives_of_the_barrier_option():
    """The worse spot is 1% above the level, a week before the first date."""
    model, market = oj.GBM([0.2, 0.3], 0.5), oj.Market([100.0, 104.0], RATE)

    def value(model, level, market):
        return oj.price(model, KnockOut(TIMES, 90.0, level), market, rtol=3e-3).value

    def exact(sigma=0.2, level=99.0, spot=100.0):
        barrier = oj.Barrier(oj.CallOnMin(90.0, 1.0), down=level, knock="out", times=TIMES)
        return oj.price(model.replace(sigma=[sigma, 0.3]), barrier, market.replace(spot=[spot, 104.0]), rtol=1e-5).value

    by_model, by_level, by_market = jax.jit(jax.grad(value, (0, 1, 2)))(model, 99.0, market)
    np.testing.assert_allclose(by_market.spot[0], (exact(spot=100.1) - exact(spot=99.9)) / 0.2, rtol=0.01)
    np.testing.assert_allclose(by_level, (exact(level=99.1) - exact(level=98.9)) / 0.2, rtol=0.01)
    np.testing.assert_allclose(by_model.sigma[0], (exact(sigma=0.205) - exact(sigma=0.195)) / 0.01, atol=0.1)


def test_a_rule_that_jumps_and_declares_no_barrier_has_its_greeks_refused():
    with pytest.raises(ValueError, match=r"Unmarked.observe compares prices.*barriers\(\)"):
        oj.greeks(MODEL, Unmarked(TIMES, 90.0, 99.0), MARKET)


@pytest.mark.slow
def test_and_its_gradient_is_not_a_number():
    def value(spot, level):
        return oj.price(MODEL, Unmarked(TIMES, 90.0, level), oj.Market(spot), rtol=0.1).value

    found, slopes = jax.jit(jax.value_and_grad(value, (0, 1)))(100.0, 99.0)
    assert found > 0 and np.isnan(slopes).all()


@pytest.mark.parametrize(
    ("payment", "jumps"),
    [
        (lambda prices, date: jnp.sort(prices)[1] + jnp.clip(prices, 0.0, 1.0).mean() + abs(prices[0]), False),
        (lambda prices, date: jnp.where(date > 1, prices[date % 2], jax.nn.relu(prices[0])), False),
        (lambda prices, date: jnp.where(prices[0] > 1, 1.0, 0.0), True),
        (lambda prices, date: prices[jnp.argsort(prices)[0] - 1], True),
        (lambda prices, date: jax.lax.fori_loop(0, 2, lambda _, total: jnp.floor(total), prices[0]), True),
        (lambda prices, date: 1.0 * prices[0].astype(int), True),
    ],
)
def test_a_kink_is_told_from_a_jump(payment, jumps):
    class Paying(oj.PathContract):
        def observe(self, state, prices, date):
            return state, payment(prices, date)

    assert hides_jumps(Paying(TIMES), 3) == jumps


class Silent(oj.PathContract):
    pass


class Growing(oj.PathContract):
    def observe(self, state, prices, date):
        return prices, 0.0


class PaysEach(oj.PathContract):
    def observe(self, state, prices, date):
        return state, prices


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Cliquet([0.5, 0.25], 0.1), "times must be in increasing order"),
        (lambda: Cliquet([-0.5, 0.25], 0.1), "times must not be negative"),
        (lambda: Cliquet([], 0.1), "at least one date"),
        (lambda: Cliquet(np.arange(1, 2002) / 252, 0.1), "the limit is 2,000"),
        (lambda: Cliquet(TIMES, 0.1, assets=[3]), "asset 3 is not in the model"),
        (lambda: Silent(TIMES), "Silent must define observe"),
        (lambda: Growing(TIMES), "Growing.observe must return a state shaped like that of start"),
        (lambda: PaysEach(TIMES), "PaysEach.observe must pay one number"),
        (lambda: oj.Barrier(Cliquet(TIMES, 0.1), down=90, knock="out"), "dates of its own"),
        (lambda: oj.LocallyCapped(oj.Call(100, 1.0), cap=120), "takes a BasketCall or a BasketPut"),
        (lambda: oj.LocallyCapped(oj.BasketCall(100, 1.0)), "give cap, floor or both"),
        (lambda: oj.LocallyCapped(oj.BasketCall(100, 1.0), cap=90, floor=95), "floor must not be above cap"),
        (lambda: oj.LocallyCapped(oj.BasketCall(100, 1.0), floor=-0.2), "floor must be a price"),
        (lambda: oj.LocallyCapped(oj.BasketCall(100, 1.0), cap=[120, 130]), "cap has 2 entries for 1 assets"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises(ValueError, match=words):
        oj.price(MODEL, build(), MARKET)


def test_a_capped_basket_matches_quadrature():
    """The asset with no weight still has its place among the caps."""
    sigma, fixings, strikes = np.array([0.2, 0.5, 0.35]), np.array([100.0, 70.0, 50.0]), np.array([0.9, 1.0, 1.1])
    weights, cap, floor = np.array([0.6, 0.0, 0.4]) / fixings, [1.2, 1.0, np.inf] * fixings, 0.8 * fixings

    grid = np.linspace(-7, 7, 1401)
    first, other = np.meshgrid(grid, grid)
    scores = np.stack([first, first, 0.5 * first + np.sqrt(0.75) * other], axis=-1)
    baskets = np.clip(fixings * np.exp(RATE - sigma**2 / 2 + sigma * scores), floor, cap) @ weights
    chances = norm.pdf(first) * norm.pdf(other) * 0.01**2

    for kind, side in ((oj.BasketCall, 1), (oj.BasketPut, -1)):
        option = oj.LocallyCapped(kind(strikes, 1.0, weights), cap=cap, floor=floor)
        exact = [np.exp(-RATE) * (chances * np.maximum(side * (baskets - strike), 0.0)).sum() for strike in strikes]
        assert_within_its_error(oj.price(oj.GBM(sigma, 0.5), option, oj.Market(fixings, RATE)), exact)
