"""Seeded, synthetic contracts on which a constant's effect shows."""

import dataclasses

import numpy as np

import odhaq_jax as oj
from tests.pricing import random_contracts

BUDGET = 1_000_000  # The evaluations that one price may take.
TIGHTER = 1000  # The reference prices are asked for a tolerance this many times smaller.


@dataclasses.dataclass(frozen=True)
class Europeans:
    """Options of one `payoff` under one `family` of models: GBM, VG, NIG, or Heston smiles joined by a copula.

    They are priced by `Fourier()` or else by the default method. The reference always takes the default method.
    """

    family: str
    payoff: str
    n_assets: int
    rtol: float
    fourier: bool = False

    def trades(self, count):
        rows = zip(*random_contracts.draw(np.random.default_rng(0), count, self.n_assets, self.payoff), strict=True)
        return [self.trade(*row) for row in rows]

    def trade(self, sigma, skew, dispersion, corr, *terms):
        family = "GBM" if self.family == "Heston" else self.family
        model, option, market = random_contracts.build(family, self.payoff, sigma, skew, dispersion, corr, *terms)
        if self.family == "Heston":
            pairs = zip(sigma, skew, strict=True)
            smiles = [oj.Heston(own**2, 2.0, own**2, 0.2 + dispersion, 2.5 * tilt) for own, tilt in pairs]
            model = oj.Copula(smiles, corr) if self.n_assets > 1 else smiles[0]
        return model, option, market

    def run(self, trades):
        return self.price(trades, self.rtol, oj.Fourier() if self.fourier else None, BUDGET)

    def reference(self, trades):
        return self.price(trades, self.rtol / TIGHTER, None, 10 * BUDGET)

    def price(self, trades, rtol, method, budget):
        atol = rtol * (0.01 if "Digital" in self.payoff else 0.1)
        return oj.price_many(trades, rtol=rtol, atol=atol, method=method, max_evaluations=budget)


class Asians(Europeans):
    """The same options on the mean of twelve evenly spaced fixings."""

    def trade(self, *row):
        model, option, market = super().trade(*row)
        return model, oj.Asian(option, option.maturity * np.arange(1, 13) / 12), market


class CappedOptions(Europeans):
    """The same options with a cap of 2, so that each is a sum of two legs that largely cancel."""

    def trade(self, *row):
        model, option, market = super().trade(*row)
        return model, oj.Capped(option, 2.0), market


@dataclasses.dataclass(frozen=True)
class Notes(Europeans):
    """The same options, knocked in on so many `dates`, inside a memory note that may be called on four of them.

    Its levels are some deviations from the spot. The reference is only as much tighter as the finest grid may reach.
    """

    dates: int | None = 12

    def trade(self, *row):
        model, option, market = super().trade(*row)
        maturity, deviation = option.maturity, row[0].mean() * np.sqrt(option.maturity)
        down, coupon_barrier, trigger = 100 * np.exp(deviation * np.array([-1.0, -0.5, 0.1]))
        watched = self.dates and maturity * np.arange(1, self.dates + 1) / self.dates
        loss = oj.Barrier(option, down=down, knock="in", times=watched)
        terms = {"trigger": trigger, "coupon": 2.0, "coupon_barrier": coupon_barrier, "redemption": 100.0}
        note = oj.Autocall(oj.Cash(100.0, maturity) - loss, maturity * np.arange(1, 5) / 4, **terms, memory=True)
        return model, note, market

    def reference(self, trades):
        return self.price(trades, self.rtol / 30, None, None)

    def price(self, trades, rtol, method, budget):
        return oj.price_many(trades, rtol=rtol, atol=0.0, method=oj.Fourier())


class Trains(Europeans):
    """The same options by a tensor train, within its own budget."""

    def run(self, trades):
        return self.price(trades, self.rtol, oj.Fourier(oj.TensorTrain()), None)


class Ladders(Europeans):
    """One call that prices 64 strikes at each of `count` maturities."""

    def trades(self, count):
        ((model, option, market),) = super().trades(1)
        strikes = option.strike + np.linspace(-15, 15, 64)
        return [(model, option.replace(strike=strikes, maturity=np.linspace(0.25, 3, count)[:, None]), market)]

    def price(self, trades, rtol, method, budget):
        return oj.price(*trades[0], rtol=rtol, atol=0.1 * rtol, method=method)


@dataclasses.dataclass(frozen=True)
class HestonFit:
    """A fit to `count` quotes on ten expiries. It gives no prices to compare, so only its time is reported."""

    market = oj.Market(100.0, 0.03)

    def trades(self, count):
        calls = oj.Call(np.linspace(80, 125, max(count // 10, 2)), np.linspace(0.2, 2, 10)[:, None])
        return oj.Quote(calls, oj.price(oj.Heston(0.04, 1.5, 0.05, 0.6, -0.7), calls, self.market).value)

    def run(self, quotes):
        oj.calibrate(oj.Heston(0.06, 1.0, 0.06, 0.4, -0.4), quotes, self.market)

    def reference(self, quotes):
        return None
