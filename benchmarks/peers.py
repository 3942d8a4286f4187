"""Against QuantLib and PyFENG. Both sides go from plain numbers that they have not seen to prices."""

import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyfeng
import QuantLib as ql

import odhaq_jax as oj
from benchmarks import trades
from benchmarks.harness import best_time, fresh_time, speed_row
from benchmarks.trades import RATE, accuracy, as_rows, is_accurate

TODAY = ql.Date(2, 1, 2025)
CHECKED = 300  # trades of each run, against the peer's finest setting


class Desk:
    """QuantLib's market objects. They are built once, and only their quotes change from trade to trade."""

    def __init__(self):
        ql.Settings.instance().evaluationDate = TODAY
        days = ql.Actual365Fixed()
        rates, none = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, days)) for rate in (RATE, 0.0))
        self.quotes = [(ql.SimpleQuote(100.0), ql.SimpleQuote(0.2)) for _ in range(4)]
        self.processes = []
        for spot, sigma in self.quotes:
            surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(sigma), days)
            handles = ql.QuoteHandle(spot), rates, ql.BlackVolTermStructureHandle(surface)
            self.processes.append(ql.BlackScholesProcess(*handles))
        spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
        self.heston = ql.HestonModel(ql.HestonProcess(rates, none, spot, 0.04, 1.0, 0.04, 0.3, 0.0))

    def heston_pricer(self, order):
        engine = ql.AnalyticHestonEngine(self.heston, *((order,) if order else (1e-12, 100_000)))

        def price(v0, kappa, theta, vol_of_vol, rho, strike, maturity):
            self.heston.setParams([theta, kappa, vol_of_vol, rho, v0])
            return _value(ql.VanillaOption, ql.PlainVanillaPayoff(ql.Option.Call, strike), maturity, engine)

        return price

    def put_pricer(self, payoff, engine):
        def price(sigma, corr, spot, strike, maturity):
            for (spot_quote, sigma_quote), own_spot, own_sigma in zip(self.quotes, spot, sigma, strict=False):
                spot_quote.setValue(own_spot)
                sigma_quote.setValue(own_sigma)
            return _value(ql.BasketOption, payoff(ql.PlainVanillaPayoff(ql.Option.Put, strike)), maturity, engine(corr))

        return price

    def basket_pricer(self, fineness):
        return self.put_pricer(
            lambda put: ql.AverageBasketPayoff(put, 4),
            lambda corr: ql.ChoiBasketEngine(self.processes, ql.Matrix(corr), fineness or 25),
        )

    def stulz_pricer(self, _):
        return self.put_pricer(ql.MinBasketPayoff, lambda corr: ql.StulzEngine(*self.processes[:2], corr[0][1]))

    def sobol_pricer(self, paths):
        def engine(corr):
            process = ql.StochasticProcessArray(self.processes, corr)
            return ql.MCEuropeanBasketEngine(process, "lowdiscrepancy", timeSteps=1, requiredSamples=paths - 1, seed=1)

        return self.put_pricer(ql.MinBasketPayoff, engine)


def _value(kind, payoff, maturity, engine):
    option = kind(payoff, ql.EuropeanExercise(TODAY + round(365 * maturity)))
    option.setPricingEngine(engine)
    return option.NPV()


@dataclass(frozen=True, eq=False)
class Kind:
    """`peer` makes a pricer from one of its `settings`, which go from the cheapest on, or its finest from `None`."""

    name: str
    numbers: Callable
    build: Callable
    rtol: float
    peer_name: str
    peer: Callable
    settings: Sequence

    def exact(self, rows):
        finest = self.peer(None)
        return np.array([finest(*row) for row in rows[:CHECKED]])

    def rows(self, rng, count=CHECKED):
        return as_rows(self.numbers(rng, count))

    @functools.cached_property
    def peer_time(self):
        sample = self.rows(np.random.default_rng(100))
        exact, pricers = self.exact(sample), map(self.peer, self.settings)
        pricer = next(each for each in pricers if is_accurate([each(*row) for row in sample], exact, self.rtol))
        return fresh_time(lambda rows: [pricer(*row) for row in rows], self.rows)[0] / CHECKED

    def row(self, how, seconds, rows, values, converged):
        assert np.mean(converged) >= 0.99 and is_accurate(values[:CHECKED], self.exact(rows), self.rtol)
        return speed_row(f"{how}: {self.name}", seconds / len(rows), self.peer_time, "", self.peer_name)

    def plain_row(self):
        def run(rows):
            return [oj.price(*self.build(*row), **accuracy(self.rtol)).value for row in rows]

        seconds, rows, values = fresh_time(run, self.rows)
        return self.row("One `price`", seconds, rows, values, True)

    def batch_row(self):
        run = trades.batch_pricer(self.build, **accuracy(self.rtol))
        seconds, columns, result = fresh_time(run, lambda rng: self.numbers(rng, 4096))
        return self.row("Each of 4,096 under `jit(vmap)`", seconds, as_rows(columns), result.value, result.converged)


def mixed_row(kinds):
    def draw(rng):
        listed = [(kind, row) for kind in kinds for row in kind.rows(rng, 1000)]
        return [listed[k] for k in rng.permutation(len(listed))]

    def run(listed):
        rtol = np.array([kind.rtol for kind, _ in listed])
        return oj.price_many([kind.build(*row) for kind, row in listed], **accuracy(rtol))

    seconds, listed, result = fresh_time(run, draw)
    assert result.converged.all()
    what, theirs = "Each of 3,000 of those three kinds, by `price_many`", np.mean([kind.peer_time for kind in kinds])
    return speed_row(what, seconds / len(listed), theirs, "", "QuantLib")


def ladder_row(what, draw, ours, families, rtol):
    """A family lists a peer's pricers from the coarsest on. The fastest that is accurate on every strike runs."""
    seconds, numbers, result = fresh_time(lambda numbers: oj.price(*ours(numbers), **accuracy(rtol)), draw)
    exact, timed = oj.price(*ours(numbers), **accuracy(rtol / 300)).value, []
    assert result.converged.all()
    with warnings.catch_warnings(action="ignore"):
        for name, pricers in families.items():
            accurate = (each for each in pricers if np.all(np.abs(each(numbers) - exact) <= rtol * (exact + 0.1)))
            if pricer := next(accurate, None):
                timed.append((fresh_time(pricer, draw)[0], name))
    return speed_row(what, seconds, min(timed)[0], "", min(timed)[1])


def basket_ladder_row(strikes):
    def choi(fineness, numbers):
        model = pyfeng.BsmBasketChoi2018(numbers[0], cor_m=numbers[1], weight=np.full(4, 0.25), intr=RATE)
        model.configure(lam=fineness)
        return model.price(strikes, numbers[2], 1.0, cp=-1)

    return ladder_row(
        "1,000 strikes of a 4-asset GBM basket at 1e-4",
        lambda rng: [column[0] for column in trades.gbm_numbers(rng, 1)[:3]],
        lambda numbers: trades.basket_put(*numbers, strikes, 1.0),
        {"PyFENG Choi": [functools.partial(choi, fineness) for fineness in range(1, 30)]},
        1e-4,
    )


def vanilla_ladder_row(strikes):
    def pricer(kind, setting, size, numbers):
        model = kind(numbers[0], theta=numbers[1], nu=numbers[2], intr=RATE)
        setattr(model, setting, size)
        return model.price(strikes, 100.0, 1.0)

    engines = {
        "COS": (pyfeng.VarGammaCos, "n_cos", [32, 48, 64, 96, 128, 192, 256, 384, 512, 1024]),
        "FFT": (pyfeng.VarGammaFft, "n_x", 2 ** np.arange(10, 19)),
        "quadrature": (pyfeng.VarGammaQuad, "n_quad", [7, 10, 14, 20, 28, 40, 56, 80, 112]),
    }
    families = {
        f"PyFENG {name}": [functools.partial(pricer, kind, setting, size) for size in sizes]
        for name, (kind, setting, sizes) in engines.items()
    }
    return ladder_row(
        "1,000 strikes of a VG call at 1e-8",
        lambda rng: rng.uniform([0.18, -0.2, 0.15], [0.25, -0.1, 0.2]).tolist(),
        lambda numbers: (oj.VarianceGamma(*numbers), oj.Call(strikes, 1.0), oj.Market(100.0, RATE)),
        families,
        1e-8,
    )


def sobol_row(desk):
    """QuantLib's Sobol run has the least size at which the root mean square error of five trades is 1e-4."""
    rows = as_rows(trades.gbm_numbers(np.random.default_rng(100), 5))
    exact = [oj.price(*trades.worst_of_put(*row), rtol=1e-6).value for row in rows]
    for paths in (2**power for power in range(14, 22)):
        pricer = desk.sobol_pricer(paths)
        if np.sqrt(np.mean((np.array([pricer(*row) for row in rows]) / exact - 1) ** 2)) <= 1e-4:
            break
    ours = fresh_time(
        lambda rows: [oj.price(*trades.worst_of_put(*row), rtol=1e-4).value for row in rows],
        lambda rng: as_rows(trades.gbm_numbers(rng, 30)),
    )[0]
    theirs, note = best_time(lambda: pricer(*rows[0]), least=1), f"QuantLib Sobol, {paths:,} paths"
    return speed_row("One `price`: a 4-asset GBM worst-of at 1e-4", ours / 30, theirs, "", note)


def measure():
    desk, strikes, pairs = Desk(), np.linspace(75, 125, 1000), functools.partial(trades.gbm_numbers, n_assets=2)
    orders = 16, 24, 32, 48, 64, 96, 144, 192
    kinds = heston, basket, worst_of = (
        Kind(
            "a Heston call at 1e-6",
            trades.heston_numbers,
            trades.heston_call,
            1e-6,
            "QuantLib",
            desk.heston_pricer,
            orders,
        ),
        Kind(
            "a 4-asset GBM basket at 1e-4",
            trades.gbm_numbers,
            trades.basket_put,
            1e-4,
            "QuantLib Choi",
            desk.basket_pricer,
            range(2, 20),
        ),
        Kind("a 2-asset GBM worst-of", pairs, trades.worst_of_put, 1e-4, "QuantLib Stulz", desk.stulz_pricer, [1]),
    )
    return [
        *(heston.plain_row(), basket.plain_row(), sobol_row(desk)),
        *(basket_ladder_row(strikes), vanilla_ladder_row(strikes)),
        *(heston.batch_row(), basket.batch_row(), worst_of.batch_row(), mixed_row(kinds)),
    ]
