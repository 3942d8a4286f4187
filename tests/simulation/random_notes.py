"""Seeded random notes. All those of one family have one shape, so that a few programs price them all."""

from typing import NamedTuple

import numpy as np

import odhaq_jax as oj
from odhaq_jax.methods.method import Kind
from odhaq_jax.methods.montecarlo.stepping.route import stepped_stages


class Family(NamedTuple):
    """Its barriers are watched on at most `most_watched` dates, or at all times if that is `None`."""

    model: str
    n_assets: int
    most_watched: int | None
    count: int
    has_dates: bool = False

    def __str__(self):
        return f"{self.model}-{self.n_assets}-{self.most_watched or 'always'}"

    def trades(self, count):
        random = np.random.default_rng(list(str(self).encode()))
        return [self._trade(random) for _ in range(count)]

    def _trade(self, random):
        fixings, maturity = random.uniform(20, 200, self.n_assets), random.uniform(0.5, 4.0)
        market = market_of(random, fixings * random.uniform(0.85, 1.1, self.n_assets), self.has_dates)
        return model_of(random, self.model, self.n_assets), self._note(random, fixings, maturity), market

    def _note(self, random, fixings, maturity):
        count = random.integers(1, 7)
        times = maturity * np.arange(1, count + 1) / count
        times[:-1] -= random.choice([0.0, 0.9]) * random.random() * times[0]
        watched = None
        if self.most_watched:
            n_watched = random.integers(self.most_watched // 2, self.most_watched + 1)
            watched = maturity * np.arange(1, n_watched + 1) / n_watched

        kind = random.choice([oj.PutOnMin, oj.CallOnMin, oj.PutOnMax, oj.CallOnMax], p=[0.55, 0.15, 0.15, 0.15])
        option = kind(random.uniform(0.85, 1.1), maturity, weights=1 / fixings)
        down, up = random.uniform(0.5, 0.8), random.uniform(1.15, 1.6)
        levels = [{"down": down}, {"up": up}, {"down": down, "up": up}][random.choice(3, p=[0.6, 0.2, 0.2])]
        knock, rebate = str(random.choice(["in", "out"])), random.choice([0.0, 0.03])
        touched = bool(random.random() < 0.1)
        barrier = oj.Barrier(option, **levels, knock=knock, times=watched, rebate=rebate, touched=touched)

        trigger = random.uniform(0.95, 1.1) - random.choice([0.0, 0.03]) * np.arange(count)
        trigger[: random.integers(0, 3)] = np.inf
        memory, lag = bool(random.integers(2)), random.choice([0.0, 5 / 365])
        return oj.Autocall(
            oj.Cash(1.0, maturity) + random.choice([-1.0, -1.0, 1.0]) * barrier,
            times,
            trigger=trigger,
            coupon=random.uniform(0.0, 0.05),
            coupon_barrier=random.uniform(0.6, 0.95),
            memory=memory,
            owed=memory * random.choice([0.0, 0.04]),
            payments=times + lag,
            settlement=maturity + lag,
        )


def model_of(random, name, n_assets):
    sigma, corr = random.uniform(0.15, 0.45, n_assets), random.uniform(-0.3, 0.85)
    if name == "VG":
        return oj.VarianceGamma(sigma, random.uniform(-0.25, 0.05, n_assets), random.uniform(0.03, 0.15), corr)
    if name == "NIG":
        return oj.NIG(random.uniform(12, 25), random.uniform(-5, 1, n_assets), random.uniform(0.6, 1.5))
    if name == "Merton":
        return oj.Merton(sigma, random.uniform(0.2, 2.0), random.uniform(-0.2, 0.05), random.uniform(0.05, 0.2), corr)
    if name == "Kou":
        return oj.Kou(sigma[0], random.uniform(0.2, 3.0), random.uniform(0.2, 0.6), *random.uniform(6, 25, 2))
    return oj.GBM(sigma, corr)


def market_of(random, spots, has_dates):
    if not has_dates:
        return oj.Market(spots, random.uniform(0.0, 0.06), random.uniform(0.0, 0.04, len(spots)))
    curve = oj.Curve([0.5, 2.0, 4.0], random.uniform(0.0, 0.06, 3))
    cash = [oj.Dividends(random.uniform(0.05, 0.9) + np.arange(3), spot * random.uniform(0, 0.04, 3)) for spot in spots]
    return oj.Market(spots, curve, cash)


def simulated_route(model):
    """What `price` takes where the recursion does not serve. No public method asks for it where that does."""
    return stepped_stages(Kind(None, model.n_assets, model.n_assets, False, False, False, model=model), None)
