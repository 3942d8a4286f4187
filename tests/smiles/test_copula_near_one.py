"""A spread under a copula as the correlation nears one, against brute force over Merton's own quantiles."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.stats import norm, poisson

import odhaq_jax as oj

pytestmark = pytest.mark.slow

MARGINS, SPOTS, RATE = [(0.2, 0.6, -0.15, 0.1), (0.3, 0.3, 0.1, 0.2)], [100.0, 95.0], 0.03


def prices_by_score(spot, sigma, intensity, mean, deviation):
    counts, logs = np.arange(25), np.linspace(-4, 4, 4001)
    centres = RATE - sigma**2 / 2 - intensity * np.expm1(mean + deviation**2 / 2) + counts * mean
    law, chances = norm(centres, np.sqrt(sigma**2 + counts * deviation**2)), poisson.pmf(counts, intensity)
    below, above = law.cdf(logs[:, None]) @ chances, law.sf(logs[:, None]) @ chances
    spline = CubicSpline(np.where(below < 0.5, norm.ppf(below), norm.isf(above)), logs)
    return lambda scores: spot * np.exp(spline(scores))


def brute_force(corr, strike, digital):
    """Within each step of the first score the gain is taken as linear, which places a digital's edge well."""
    first, second = (prices_by_score(spot, *margin) for spot, margin in zip(SPOTS, MARGINS, strict=True))
    scores, (others, weights) = np.linspace(-7.5, 7.5, 40_001)[:, None], np.polynomial.hermite_e.hermegauss(21)
    gains = first(scores) - second(corr * scores + np.sqrt(1 - corr**2) * others) - strike
    low, high = np.minimum(gains[1:], gains[:-1]), np.maximum(gains[1:], gains[:-1])
    paying = np.clip(high / (high - low), 0, 1)
    payoffs = paying if digital else paying * (high + np.maximum(low, 0)) / 2
    return np.exp(-RATE) * np.diff(norm.cdf(scores[:, 0])) @ payoffs @ weights / weights.sum()


@pytest.mark.parametrize("digital", [False, True])
@pytest.mark.parametrize("strike", [-10.0, 3.0])
@pytest.mark.parametrize("corr", [0.9999, 1 - 1e-7, 1.0])
def test_a_spread_converges_up_to_a_correlation_of_one(corr, strike, digital):
    model, option = oj.Copula([oj.Merton(*margin) for margin in MARGINS], corr), oj.Spread(strike, 1.0)
    result = oj.price(model, oj.Digital(option) if digital else option, oj.Market(SPOTS, RATE))
    assert result.converged and result.value == pytest.approx(brute_force(corr, strike, digital), rel=1e-6)
