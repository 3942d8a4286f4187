"""Dependence from synthetic quotes on several assets."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj
from odhaq_jax.calibration.correlation import from_partials, to_partials

MARKET = oj.Market([100, 50, 80], 0.02, [0.01, 0.0, 0.03])
CORR = np.array([[1, 0.6, 0.3], [0.6, 1, -0.2], [0.3, -0.2, 1]])
DELTA = CORR * np.outer([1, 1.3, 0.9], [1, 1.3, 0.9])
VG = oj.VarianceGamma([0.2, 0.3, 0.25], [-0.15, -0.25, -0.05], 0.3, CORR)
NIG = oj.NIG(9.0, [-3, -1, -2], 0.3, DELTA / np.cbrt(np.linalg.det(DELTA)))
MONEYNESS, MATURITY = np.array([0.8, 0.9, 1, 1.1, 1.2]), np.array([[0.5], [1.0]])
VANILLAS = [oj.Call(MONEYNESS * spot, MATURITY, asset) for asset, spot in enumerate(MARKET.spot)]
BASKETS = [oj.BasketPut(MARKET.spot[pair].mean(), 1.0, assets=pair) for pair in ([0, 1], [0, 2], [1, 2])]


def quoted(model, options, market=MARKET):
    return [oj.Quote(option, oj.price(model, option, market).value) for option in options]


def assert_same(model, other, tolerance):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=tolerance), model, other)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("true", "start"),
    [(VG, oj.VarianceGamma([0.25] * 3, -0.1, 0.15)), (NIG, oj.NIG(18.0, [-1, -1, -1], 0.4, 2 * np.eye(3)))],
    ids=["VG", "NIG"],
)
@pytest.mark.costly_cases
def test_three_assets_are_recovered_with_their_correlation(true, start):
    tried = []
    quotes = quoted(true, VANILLAS + BASKETS)
    fit = oj.calibrate(start, quotes, MARKET, progress=lambda model, _: tried.append(model.replace()))
    assert fit.converged and not fit.unidentified
    assert_same(fit.model, true, 1e-3)
    assert all(np.linalg.det(model.Delta) == pytest.approx(1) for model in tried if isinstance(model, oj.NIG))


@pytest.mark.slow
@pytest.mark.parametrize("true", [VG, NIG], ids=["VG", "NIG"])
@pytest.mark.costly_cases
def test_vanillas_leave_correlation_as_it_was_and_say_so(true):
    start = true.replace(corr=0.4) if true is VG else true.replace(Delta=0.4)
    with pytest.warns(oj.IdentificationWarning, match=r"identify \w+\[0, 1\], \w+\[0, 2\], \w+\[1, 2\]\."):
        fit = oj.calibrate(start, quoted(true, VANILLAS), MARKET)
    assert fit.converged and fit.rmse < 1e-5
    np.testing.assert_allclose(fit.model.returns(1.0).corr, 0.6 * np.eye(3) + 0.4)


@pytest.mark.slow
def test_an_index_volatility_implies_correlation():
    market, index = oj.Market([100, 50]), oj.BasketCall(75, 1.0)
    volatility = oj.implied_volatility(oj.price(oj.GBM([0.2, 0.3], 0.55), index, market).value, index, market).value
    fit = oj.calibrate(oj.GBM([0.2, 0.3]), oj.Quote(index, volatility=volatility), market, fixed=["sigma"])
    assert fit.model.corr[0, 1] == pytest.approx(0.55, abs=1e-4)


@pytest.mark.slow
def test_rainbows_and_spreads_imply_correlation():
    market, true = oj.Market([100, 95], 0.02), oj.GBM([0.2, 0.3], 0.6)
    options = [oj.Call(100, 1.0), oj.CallOnMin(90, [1.0, 0.5]), oj.Exchange(1.0)]
    assert_same(oj.calibrate(oj.GBM([0.25, 0.25]), quoted(true, options, market), market).model, true, 1e-3)


@pytest.mark.slow
def test_an_unquoted_correlation_gives_way_when_the_others_need_it_to():
    true = oj.GBM([0.2, 0.3, 0.25], 0.85)
    with pytest.warns(oj.IdentificationWarning, match=r"identify corr\[1, 2\]\."):
        fit = oj.calibrate(oj.GBM([0.25] * 3), quoted(true, VANILLAS + BASKETS[:2]), MARKET)
    assert fit.converged
    np.testing.assert_allclose(fit.model.corr[0], true.corr[0], atol=1e-3)


@pytest.mark.slow
def test_contradictory_baskets_end_at_one_valid_matrix_from_any_start():
    models = [oj.GBM([0.2, 0.3, 0.25], corr) for corr in (0.9, 0.9, -0.3)]
    quotes = quoted(models[0], VANILLAS) + [quoted(m, [basket])[0] for m, basket in zip(models, BASKETS, strict=True)]
    one, other = (oj.calibrate(oj.GBM([0.25] * 3, corr), quotes, MARKET) for corr in (0.0, 0.5))
    assert one.converged and 0 < np.linalg.eigvalsh(one.model.corr)[0] < 1e-3
    assert_same(one.model, other.model, 1e-3)


@given(st.lists(st.floats(-0.99, 0.99), min_size=6, max_size=6))
def test_partial_correlations_are_those_of_the_precision_matrix(numbers):
    partials = np.eye(4)
    partials[np.tril_indices(4, -1)] = partials.T[np.tril_indices(4, -1)] = numbers
    corr = from_partials(partials)
    precision = np.linalg.inv(corr)
    assert -precision[2, 3] / np.sqrt(precision[2, 2] * precision[3, 3]) == pytest.approx(partials[2, 3], abs=1e-6)
    np.testing.assert_allclose(to_partials(corr), partials, atol=1e-6)


def test_the_entries_of_delta_cannot_be_constrained():
    with pytest.raises(ValueError, match="only as a whole"):
        oj.calibrate(NIG, oj.Quote(VANILLAS[0], volatility=0.2), MARKET, fixed=["Delta[0, 1]"])
