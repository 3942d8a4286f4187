"""Prices that owe nothing to the library, written in JAX so that they give Greeks too."""

import jax.numpy as jnp
from jax.scipy.stats import norm


def black(forward, strike, deviation, side=1):
    above = jnp.log(forward / strike) / deviation + deviation / 2
    return side * (forward * norm.cdf(side * above) - strike * norm.cdf(side * (above - deviation)))


def black_scholes(spot, strike, maturity, sigma, rate=0.0, dividend=0.0, side=1):
    forward = spot * jnp.exp((rate - dividend) * maturity)
    return jnp.exp(-rate * maturity) * black(forward, strike, sigma * jnp.sqrt(maturity), side)


def margrabe(spots, maturity, sigmas, corr, dividends):
    held = spots * jnp.exp(-dividends * maturity)
    variance = sigmas[0] ** 2 + sigmas[1] ** 2 - 2 * corr * sigmas[0] * sigmas[1]
    return black(held[0], held[1], jnp.sqrt(variance * maturity))
