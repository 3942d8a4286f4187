"""Seeded contracts as columns of numbers, for `vmap`: a week to five years, up to 2.5 deviations from the money."""

import jax.numpy as jnp
import numpy as np

import odhaq_jax as oj

PAYOFFS = {
    kind.__name__: kind for kind in (oj.BasketPut, oj.BasketCall, oj.CallOnMin, oj.PutOnMin, oj.CallOnMax, oj.PutOnMax)
}


def draw(rng, count, n_assets, payoff):
    """`payoff` names an option, and may begin with "Digital". Four baskets in ten are spreads."""
    common = rng.uniform(0.2, 0.92, (count, 1, 1)) * rng.uniform(0.6, 1.0, (count, n_assets, 1))
    others = rng.uniform(-0.6, 0.6, (count, n_assets, 2)) * np.sqrt(1 - common**2)
    loadings = np.concatenate([common, others], axis=2)
    corr = np.where(np.eye(n_assets), 1.0, loadings @ loadings.swapaxes(1, 2))
    sigma, skew = rng.uniform(0.1, 0.55, (count, n_assets)), rng.uniform(-0.3, 0.1, (count, n_assets))
    maturity = np.exp(rng.uniform(np.log(7 / 365), np.log(5), count))
    spot, weights = rng.uniform(85, 115, (count, n_assets)), np.ones((count, n_assets))
    move = rng.uniform(-2.5, 2.5, count) * sigma.mean(axis=1) * np.sqrt(maturity)
    strike = 100 * np.exp(move)
    if "Basket" in payoff:
        weights = rng.dirichlet(np.full(n_assets, 4.0), count)
        spread = (rng.random(count) < 0.4) & (n_assets > 1)
        weights[spread, 1:] /= weights[spread, :1] - 1
        weights[spread, 0] = 1.0
        strike = np.where(spread, (weights * spot).sum(axis=1) + 60 * move, 100 * np.exp(0.8 * move))
    return sigma, skew, rng.uniform(0.03, 0.5, count), corr, spot, weights, strike, maturity


def build(family, payoff, sigma, skew, dispersion, corr, spot, weights, strike, maturity):
    """One row as a model, an option and a market. All three families have about the same first three moments."""
    if family == "NIG":
        shape = corr * sigma * sigma[:, None]
        xp = np if isinstance(shape, np.ndarray) else jnp
        beta = xp.linalg.solve(shape, skew)
        model = oj.NIG(xp.sqrt(1 / dispersion + beta @ skew), beta, dispersion**-0.5, shape)
    else:
        model = oj.GBM(sigma, corr) if family == "GBM" else oj.VarianceGamma(sigma, skew, dispersion, corr)
    option = PAYOFFS[payoff.removeprefix("Digital")](strike, maturity, weights=weights)
    return model, oj.Digital(option) if payoff.startswith("Digital") else option, oj.Market(spot, 0.03, 0.01)
