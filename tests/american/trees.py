"""An independent price: a plain binomial tree, under the escrowed model."""

import numpy as np

import odhaq_jax as oj


def tree(side, strike, maturity, sigma, market, steps=2000):
    """The mean of two trees, whose errors have opposite signs. The market has one asset."""
    return (
        _tree(side, strike, maturity, sigma, market, steps) + _tree(side, strike, maturity, sigma, market, steps + 1)
    ) / 2


def _tree(side, strike, maturity, sigma, market, steps):
    times, move = np.linspace(0, maturity, steps + 1), sigma * np.sqrt(maturity / steps)
    discounts, forwards, unpaid = market.discount(times, np), market.forward(times, np)[:, 0], np.zeros(steps + 1)
    if isinstance(cash := market.dividend, oj.Dividends):
        worth = cash.amounts * market.discount(cash.times, np) * (cash.times <= maturity)
        forwards, unpaid = (market.spot[0] - worth.sum()) / discounts, (times[:, None] < cash.times) @ worth
    strike, values = np.asarray(strike)[..., None], np.zeros(steps + 2)
    for k in range(steps, -1, -1):
        shares = discounts[k] * forwards[k] * np.exp(move * np.arange(-k, k + 1, 2)) / np.cosh(move) ** k + unpaid[k]
        values = np.maximum((values[..., 1:] + values[..., :-1]) / 2, side * (shares - strike * discounts[k]))
    return values[..., 0]
