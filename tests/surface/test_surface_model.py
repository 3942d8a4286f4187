"""A surface's prices and derivatives, its checks, and its place in a market file."""

import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import ndtr
from surface_answers import HESTON, black_call, calls_by_quadrature, heston_call

import odhaq_jax as oj

UNIT = oj.Market(1.0)
DEPTHS = np.linspace(-2.9, 1.4, 24)  # None is at a quoted strike.
SAMPLE = Path(__file__).parents[1] / "files" / "samples" / "market_version_3.toml"


def calls(model, moneyness, maturity, kind=oj.Call):
    found = oj.price(model, kind(moneyness, maturity), UNIT, rtol=1e-9, atol=1e-12)
    assert found.converged.all()
    return found.value


def digital_call(moneyness, maturity):
    return oj.Digital(oj.Call(moneyness, maturity))


@pytest.mark.parametrize("maturity", [0.001, 0.5, 2.0, 30.0])
def test_a_flat_surface_is_black(maturity):
    flat, deviation = oj.Surface([0.5, 2.0], [0.2, 0.2]), 0.2 * np.sqrt(maturity)
    moneyness = np.exp(2 * deviation * DEPTHS)
    exact = black_call(moneyness, deviation)
    np.testing.assert_allclose(calls(flat, moneyness, maturity), exact, atol=1e-7 * deviation)
    np.testing.assert_allclose(calls(flat, moneyness, maturity, oj.Put), exact + moneyness - 1, atol=1e-7 * deviation)
    chances = ndtr(-np.log(moneyness) / deviation - deviation / 2)
    np.testing.assert_allclose(calls(flat, moneyness, maturity, digital_call), chances, atol=1e-6)


@pytest.mark.parametrize("maturity", [0.0, 0.01, 0.25, 0.7, 6.0])
def test_prices_are_the_mean_payoff_at_any_strike(surface, maturity):
    moneyness = np.r_[1e-30, 1e-3, np.linspace(0.3, 2.0, 20), 50.0, 1e9]
    expected = calls_by_quadrature(surface, moneyness, maturity)
    np.testing.assert_allclose(calls(surface, moneyness, maturity), expected, atol=5e-7)


@pytest.mark.parametrize(
    ("maturities", "points", "of_forward", "in_chance"),
    [([1 / 12, 0.25, 0.5, 1.0, 2.0, 3.0], 0.01, 1e-5, 2e-4), ([0.15, 0.37, 0.75, 1.5, 2.5], 0.35, 7e-4, 5e-3)],
    ids=["at the expiries", "between them"],
)
def test_fitted_to_heston_it_gives_heston_within_the_bounds_of_the_manual(
    surface, maturities, points, of_forward, in_chance
):
    for maturity in maturities:
        moneyness = np.exp(0.2 * np.sqrt(maturity) * DEPTHS)
        (exact, chances), found = heston_call(moneyness, maturity, **HESTON), calls(surface, moneyness, maturity)
        volatilities = oj.implied_volatility(np.stack([exact, found]), oj.Call(moneyness, maturity), UNIT).value
        assert 100 * np.ptp(volatilities, axis=0).max() < points
        np.testing.assert_allclose(found, exact, atol=of_forward, rtol=0)
        np.testing.assert_allclose(calls(surface, moneyness, maturity, digital_call), chances, atol=in_chance, rtol=0)


def test_gradients_under_jit_match_differences(surface):
    def value(model, spot, maturity):
        return oj.price(model, oj.Put(0.9, maturity), oj.Market(spot)).value

    def plain(step):
        bent = surface.shapes + step * np.tanh(surface.cells.centres)
        model = surface.replace(volatilities=surface.volatilities + step, shapes=bent)
        return calls(model, np.full(24, 0.9 / (1 + step)), 0.7 + step, oj.Put)[0] * (1 + step)

    by_model, by_spot, by_maturity = jax.jit(jax.grad(value, (0, 1, 2)))(surface, 1.0, 0.7)
    slope = by_model.volatilities.sum() + (by_model.shapes * np.tanh(surface.cells.centres)).sum()
    assert slope + by_spot + by_maturity == pytest.approx((plain(1e-5) - plain(-1e-5)) / 2e-5, rel=1e-6)
    assert np.flatnonzero(by_model.volatilities).tolist() == [(after := (surface.expiries < 0.7).sum()) - 1, after]


def test_greeks_match_differences(surface):
    def put(model=surface, spot=1.0, maturity=0.7):
        return spot * calls(model, np.full(24, 0.9 / spot), maturity, oj.Put)[0]

    found, step = oj.greeks(surface, oj.Put(0.9, 0.7), UNIT), 1e-4
    up, down = put(spot=1 + step), put(spot=1 - step)
    higher, lower = (surface.replace(volatilities=surface.volatilities + each) for each in (step, -step))
    assert found.converged
    assert found.delta[0] == pytest.approx((up - down) / (2 * step), rel=1e-5)
    assert found.gamma[0, 0] == pytest.approx((up - 2 * put() + down) / step**2, rel=1e-5)
    assert found.theta == pytest.approx((put(maturity=0.7 - step) - put(maturity=0.7 + step)) / (2 * step), rel=1e-5)
    assert found.model.volatilities.sum() == pytest.approx((put(higher) - put(lower)) / (2 * step), rel=1e-5)


@pytest.mark.parametrize("maturity", [0.03, 0.7, 5.0])
def test_the_local_volatility_is_dupires(surface, maturity):
    moneyness, step = np.exp(0.2 * np.sqrt(maturity) * DEPTHS), 1e-3 * np.sqrt(maturity)
    growth = calls(surface, moneyness, 1.001 * maturity) - calls(surface, moneyness, 0.999 * maturity)
    lower, middle, upper = (calls(surface, moneyness * (1 + side * step), maturity) for side in (-1, 0, 1))
    dupire = np.sqrt(growth / (0.001 * maturity) / ((lower - 2 * middle + upper) / step**2))
    np.testing.assert_allclose(surface.local_volatility(moneyness, maturity), dupire, rtol=1e-3)


def test_a_copula_of_flat_surfaces_is_gbm():
    model = oj.Copula([oj.Surface([1.0], [0.2]), oj.Surface([1.0], [0.3])], 0.6)
    found = oj.price(model, oj.Exchange(1.0), oj.Market([1.0, 1.0]), rtol=1e-6)
    assert found.converged
    assert found.value == pytest.approx(black_call(1.0, np.sqrt(0.2**2 + 0.3**2 - 2 * 0.6 * 0.2 * 0.3)), rel=2e-6)


@pytest.mark.slow
def test_a_copula_of_surfaces_gives_the_worst_of_of_the_hestons(surface):
    heston, market = oj.Heston(**HESTON), oj.Market([100.0] * 3)
    worst = oj.PutOnMin(np.array([60.0, 80.0, 100.0]), np.array([[0.5], [1.0], [2.0], [0.75], [1.5], [2.5]]))
    exact = oj.price(oj.Copula([heston] * 3, 0.6), worst, market).value
    for margins in ([surface] * 3, [surface, heston, surface]):
        found = oj.price(oj.Copula(margins, 0.6), worst, market)
        assert found.converged.all()
        assert np.abs(found.value - exact)[:3].max() < 0.001 and np.abs(found.value - exact)[3:].max() < 0.1


@pytest.mark.slow
def test_simulation_agrees(surface):
    for model, option in ((surface, oj.Put(0.9, 0.7)), (oj.Copula([surface] * 2, 0.5), oj.BasketPut(0.9, 0.7))):
        market = oj.Market(np.ones(model.n_assets))
        simulated = oj.price(model, option, market, method=oj.MonteCarlo(200_000), atol=1.0)
        assert abs(simulated.value - oj.price(model, option, market).value) < 2 * simulated.error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 2.0], [0.3, 0.2]), "calendar arbitrage at the expiry of 2 years"),
        (([1.0], [0.2], [np.sin(np.arange(57))]), "butterfly arbitrage at the expiry of 1 years"),
        (([2.0, 1.0], [0.2, 0.2]), "times must increase"),
        (([1.0, 1.0], [0.2, 0.3]), "two smiles"),
        (([1.0], [20.0]), "fractions"),
        (([1.0], [0.2, 0.3]), "lists of one length"),
        (([1.0], [0.2], [[0.0, 1.0]]), "shapes must have a row"),
        ((np.arange(1, 258), np.full(257, 0.2)), "limit of 256 expiries"),
    ],
)
def test_an_impossible_surface_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        oj.Surface(*arguments)


def test_what_a_surface_cannot_price_is_refused_by_name(surface):
    with pytest.raises(ValueError, match=r"Surface\(\) is empty"):
        oj.price(oj.Surface(), oj.Put(1.0, 1.0), UNIT)
    with pytest.raises(ValueError, match=r"Surface.* no characteristic function"):
        oj.price(surface, oj.Put(1.0, 1.0), UNIT, method=oj.Fourier())
    with pytest.raises(ValueError, match="Surface gives no law between two dates"):
        oj.price(surface, oj.Asian(oj.Put(1.0, 1.0), [0.5, 1.0]), UNIT)
    assert oj.check_model(surface) is None


def test_a_market_file_holds_a_surface_bit_for_bit_and_without_its_padding(surface, market, tmp_path):
    oj.MarketFile(["A"], market, oj.GBM(0.2)).write(path := tmp_path / "market.toml", "A note.")
    oj.MarketFile(["A"], market, surface).update(path)
    written = tomllib.loads(path.read_text())
    assert written["version"] == 3 and written["model"]["times"] == surface.expiries.tolist()
    jax.tree.map(np.testing.assert_array_equal, oj.MarketFile.read(path).model, surface)


def test_the_frozen_file_of_version_3_keeps_its_meaning():
    """Its first margin is flat at 20% and 25%, so this also pins the scores that the shapes stand at."""
    flat = oj.MarketFile.read(SAMPLE).model.margins[0]
    for maturity, volatility in ((0.25, 0.2), (1.0, 0.25)):
        expected = black_call(np.array([0.8, 1.1]), volatility * np.sqrt(maturity))
        np.testing.assert_allclose(calls_by_quadrature(flat, [0.8, 1.1], maturity), expected, atol=1e-6)


def test_a_market_file_with_arbitrage_is_refused(tmp_path):
    (path := tmp_path / "edited.toml").write_text(SAMPLE.read_text().replace("[0.2, 0.25]", "[0.6, 0.25]"))
    with pytest.raises(ValueError, match=r"edited.toml: in \[model.margins\], .* calendar arbitrage at .* 1 years"):
        oj.MarketFile.read(path)
