"""Answers that share no code with the package."""

import numpy as np
from scipy.special import ndtr

HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "vol_of_vol": 0.6, "rho": -0.7}


def black_call(moneyness, deviation):
    score = -np.log(moneyness) / deviation + deviation / 2
    return ndtr(score) - moneyness * ndtr(score - deviation)


def heston_call(moneyness, maturity, v0, kappa, theta, vol_of_vol, rho):
    """A call and a digital call on a forward of one, by Lewis's integral."""
    step = 0.1
    u = np.arange(step / 2, 120 / np.sqrt(maturity) + 60 / maturity, step)
    w = 0.5 + 1j * u
    pull = kappa - rho * vol_of_vol * w
    root = np.sqrt(pull**2 - vol_of_vol**2 * (w * w - w))
    ratio, decay = (pull - root) / (pull + root), np.exp(-root * maturity)
    level = kappa * theta * ((pull - root) * maturity - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
    moment = np.exp((level + v0 * (pull - root) * (1 - decay) / (1 - ratio * decay)) / vol_of_vol**2)
    terms = np.exp(-w * np.log(moneyness)[:, None]) * moment * step / np.pi
    return 1 - moneyness * (terms / (u * u + 0.25)).real.sum(axis=1), (terms / w).real.sum(axis=1)


def calls_by_quadrature(surface, moneyness, maturity):
    """The mean payoff over a fine grid of scores. It is the exact price under a law that is very near the surface's."""
    scores = np.linspace(-12, 12, 4801)
    chances = np.exp(-0.5 * scores**2) / np.exp(-0.5 * scores**2).sum()
    levels, cells = surface.levels(maturity, np), surface.cells
    prices = levels[0] + ndtr((scores[:, None] - cells.edges) / cells.blur) @ np.diff(levels)
    return np.maximum(prices - np.asarray(moneyness)[:, None], 0.0) @ chances
