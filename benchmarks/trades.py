"""Synthetic trades, as columns of plain numbers, and what odhaq-jax makes of a row of them."""

import jax
import numpy as np

import odhaq_jax as oj

RATE = 0.03


def _terms(rng, count, spread, least_days=30):
    maturity = rng.integers(least_days, 1095, count) / 365
    return 100 * np.exp(rng.uniform(-spread, spread, count) * np.sqrt(maturity)), maturity


def heston_numbers(rng, count):
    lows, highs = [0.02, 0.5, 0.02, 0.2, -0.9], [0.09, 4.0, 0.09, 0.9, -0.2]
    return *rng.uniform(lows, highs, (count, 5)).T, *_terms(rng, count, 0.3)


def gbm_numbers(rng, count, n_assets=4, least_days=30):
    factors = rng.uniform([0.4, -0.4], [0.85, 0.4], (count, n_assets, 2))
    corr = np.einsum("tif,tjf->tij", factors, factors)
    corr[:, range(n_assets), range(n_assets)] = 1
    sigma, spot = rng.uniform(0.15, 0.45, (count, n_assets)), rng.uniform(95, 105, (count, n_assets))
    return sigma, corr, spot, *_terms(rng, count, 0.2, least_days)


def vg_numbers(rng, count, n_assets):
    clock = rng.uniform(-0.3, 0, (count, n_assets)), rng.uniform(0.1, 0.25, count)
    return *clock, *gbm_numbers(rng, count, n_assets, least_days=270)


def heston_call(*numbers):
    return oj.Heston(*numbers[:5]), oj.Call(*numbers[5:]), oj.Market(100.0, RATE)


def basket_put(sigma, corr, spot, strike, maturity):
    return oj.GBM(sigma, corr), oj.BasketPut(strike, maturity), oj.Market(spot, RATE)


def worst_of_put(sigma, corr, spot, strike, maturity):
    return oj.GBM(sigma, corr), oj.PutOnMin(strike, maturity), oj.Market(spot, RATE)


def vg_basket_put(theta, nu, sigma, corr, spot, strike, maturity):
    return oj.VarianceGamma(sigma, theta, nu, corr), oj.BasketPut(strike, maturity), oj.Market(spot, RATE)


def as_rows(columns):
    """Python's own numbers and lists, as a file or a database would give them."""
    return list(zip(*(column.tolist() for column in columns), strict=True))


def accuracy(rtol):
    return {"rtol": rtol, "atol": rtol / 10}


def batch_pricer(build, **options):
    """From a tuple of columns to a `Result`."""
    return jax.jit(lambda columns: jax.vmap(lambda *row: oj.price(*build(*row), **options))(*columns))


def is_accurate(values, exact, rtol):
    """Whether 99 prices in 100 meet the tolerance of `accuracy`."""
    return np.mean(np.abs(np.asarray(values) - exact) <= rtol * (np.abs(exact) + 0.1)) >= 0.99
