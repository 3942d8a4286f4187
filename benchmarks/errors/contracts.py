"""Seeded, synthetic digitals and knock-ins: a week to five years, and up to 2.5 deviations from the money."""

from typing import NamedTuple

import numpy as np

import odhaq_jax as oj

RATE = 0.03

_SHARING_MARGINS = 20  # neighbouring contracts of a copula, whose tables are then made once
_OPTIONS = {
    ("basket", 1): oj.BasketCall,
    ("basket", -1): oj.BasketPut,
    ("min", 1): oj.CallOnMin,
    ("min", -1): oj.PutOnMin,
    ("max", 1): oj.CallOnMax,
    ("max", -1): oj.PutOnMax,
}


class Kind(NamedTuple):
    """`family` is GBM, VG, NIG or copula, `underlying` is basket or rainbow, and `payoff` is digital or knock-in."""

    n_assets: int
    family: str
    underlying: str
    payoff: str

    def __str__(self):
        return "-".join(map(str, self))


class Contract(NamedTuple):
    """It pays where `side * (U - barrier)` is positive: one unit or, if it has a `strike`, `side * (U - strike)`.

    VG and NIG run a Brownian motion with the drift `skew` on a clock whose variance is `dispersion` a year. A copula
    has Merton margins, and each row of `jumps` has an asset's intensity, mean jump and deviation of a jump.
    """

    family: str
    sigma: np.ndarray
    skew: np.ndarray
    dispersion: float
    jumps: np.ndarray
    maturity: float
    loadings: np.ndarray
    spot: np.ndarray
    underlying: str
    weights: np.ndarray
    side: int
    barrier: float
    strike: float | None

    @property
    def corr(self):
        return np.where(np.eye(len(self.spot)), 1.0, self.loadings @ self.loadings.T)

    def trade(self):
        option = _OPTIONS[self.underlying, self.side]
        if self.strike is None:
            claim = oj.Digital(option(self.barrier, self.maturity, weights=self.weights))
        else:
            claim = oj.KnockIn(option(self.strike, self.maturity, weights=self.weights), self.barrier)
        return self._model(), claim, oj.Market(self.spot, RATE)

    def _model(self):
        if self.family == "GBM":
            return oj.GBM(self.sigma, self.corr)
        if self.family == "VG":
            return oj.VarianceGamma(self.sigma, self.skew, self.dispersion, self.corr)
        if self.family == "NIG":
            covariance = self.corr * self.sigma * self.sigma[:, None]
            beta = np.linalg.solve(covariance, self.skew)
            return oj.NIG(np.sqrt(1 / self.dispersion + beta @ self.skew), beta, self.dispersion**-0.5, covariance)
        return oj.Copula([oj.Merton(*margin) for margin in np.column_stack([self.sigma, self.jumps])], self.corr)


def draw(kind, count, seed=0):
    rng, contracts = np.random.default_rng([seed, *str(kind).encode()]), []
    for position in range(count):
        if kind.family != "copula" or position % _SHARING_MARGINS == 0:
            margins = _margins(rng, kind)
        contracts.append(_contract(rng, kind, *margins))
    return contracts


def _margins(rng, kind):
    n = kind.n_assets
    sigma = rng.uniform(0.1, 0.4 if kind.family == "copula" else 0.7, n)
    skew = rng.uniform(-0.3, 0.1, n) * (kind.family in ("VG", "NIG"))
    jumps = rng.uniform([0.2, -0.35, 0.05], [3.0, 0.1, 0.25], (n, 3)) * (kind.family == "copula")
    return sigma, skew, rng.uniform(0.03, 0.5), jumps, np.exp(rng.uniform(np.log(7 / 365), np.log(5)))


def _contract(rng, kind, sigma, skew, dispersion, jumps, maturity):
    """Four baskets in ten have weights of both signs. The assets of a rainbow share one factor, and a basket's two."""
    n, is_basket = kind.n_assets, kind.underlying == "basket"
    first = 0.98 * np.sqrt(rng.uniform(0.02, 1.0, n)) * np.where(rng.random(n) < 0.15, -1, 1)
    loadings = np.column_stack([first, rng.uniform(-0.7, 0.7, n) * np.sqrt(1 - first**2) * is_basket])
    spot, side = rng.uniform(85, 115, n), int(rng.choice([-1, 1]))
    deviations = np.sqrt(maturity * (sigma**2 + jumps[:, 0] * (jumps[:, 1:] ** 2).sum(axis=1)))
    if is_basket:
        weights = rng.uniform(0.2, 1.0, n)
        if rng.random() < 0.4:
            weights[rng.permutation(n)[: rng.integers(1, n)]] *= -1
        exposure = weights * spot * deviations
        spread = np.sqrt(np.sum((exposure @ loadings) ** 2) + exposure**2 @ (1 - (loadings**2).sum(axis=1)))
        underlying, level = "basket", weights @ spot
    else:
        underlying, weights = str(rng.choice(["min", "max"])), 100 / spot * np.exp(deviations * rng.uniform(-1, 1, n))
        level, spread = 100.0, 100 * deviations.mean()
    moves = rng.uniform(-2.5, 2.5) - side * np.array([0.0, rng.uniform(0.1, 1.5)])
    barrier, strike = level * np.exp(moves * spread / level) if weights.min() > 0 else level + moves * spread
    terms = underlying, weights, side, barrier, None if kind.payoff == "digital" else strike
    return Contract(kind.family, sigma, skew, dispersion, jumps, maturity, loadings, spot, *terms)
