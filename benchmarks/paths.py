"""Simulated notes by processor time: beside dal-python at equal error, and as the dates and the Greeks grow.

    python -m benchmarks paths

dal-python states no error, so each side's is the standard deviation of repeated prices. Ours are repeated with other
keys. Its Sobol points have no seed, so its are repeated with the assets in another order, which changes the points that
each one takes and not the price. Ours runs on the fewest paths, by powers of two, whose error is no larger.
"""

import itertools
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

import odhaq_jax as oj
from benchmarks.harness import (
    ROOT,
    cost_row,
    in_a_process,
    memory_row,
    print_rows,
    processor_time,
    show_time,
    speed_row,
)

SPOT, RATE, CORR = 100.0, 0.03, 0.6
COUPON, COUPON_BARRIER, KNOCK_IN = 0.02, 0.7, 0.6
QUARTER = 91  # days
REPEATS = 12


class Note(NamedTuple):
    """A worst-of note with memory coupons. Its knock-in is watched on the `watched` days, or only at maturity."""

    n_assets: int
    quarters: int
    watched: np.ndarray | None = None

    @property
    def observed(self):
        return QUARTER * np.arange(1, self.quarters + 1)

    @property
    def market(self):
        return oj.Market([SPOT] * self.n_assets, RATE)

    def ours(self):
        times = self.observed / 365
        put = oj.PutOnMin(1.0, times[-1], weights=np.full(self.n_assets, 1 / SPOT))
        if self.watched is None:
            loss = oj.KnockIn(put, KNOCK_IN)
        else:
            loss = oj.Barrier(put, down=KNOCK_IN, knock="in", times=self.watched / 365)
        terms = {"trigger": 1.0, "coupon": COUPON, "coupon_barrier": COUPON_BARRIER, "memory": True}
        return oj.Autocall(oj.Cash(1.0, times[-1]) - loss, times, **terms)

    def script(self):
        """The events of dal-python's product, by day. A note that has been called skips them."""
        last = self.observed[-1]
        watched = [last] if self.watched is None else self.watched.tolist()
        fixings = ", ".join(f"FIX(EQ[A{asset}])" for asset in range(self.n_assets))
        events = {day: [f"worst = MIN({fixings}) / {SPOT}"] for day in sorted({*watched, *self.observed.tolist()})}
        events[min(events)].append("touched = 0")  # The price is that of the variable that is named last.
        for day in watched:
            events[day].append(f"IF worst <= {KNOCK_IN} THEN touched = 1 END")
        for day in self.observed:
            events[day].append(f"owed = owed + {COUPON} IF worst >= {COUPON_BARRIER} THEN note PAYS owed owed = 0 END")
            events[day].append("IF worst >= 1 THEN note PAYS 1 called = 1 END")
        events[last].append("IF called = 0 THEN note PAYS 1 - touched * MAX(1 - worst, 0) END")
        return {int(day): f"IF called = 0 THEN {' '.join(lines)} END" for day, lines in events.items()}


def gbm(n_assets):
    return oj.GBM(np.linspace(0.2, 0.35, n_assets), CORR)


def local_vol():
    """Of surfaces that are fitted to the synthetic chains."""
    chains = map(oj.read_quotes, sorted((ROOT / "examples" / "chains").glob("*.csv")))
    return oj.LocalVol([oj.calibrate(oj.Surface(), chain, chain.market).model for chain in chains], CORR)


def weekdays(quarters):
    """The last is the maturity."""
    days = np.arange(1, quarters * QUARTER + 1)
    return days[(days % 7 != 1) & (days % 7 != 2)]


def dal_model(dal, model, order, years):
    """With the assets in this `order`. A local volatility is a table, read from each surface."""
    corr = dal.DoubleMatrix_((CORR + (1 - CORR) * np.eye(len(order))).tolist())
    names, count = [f"EQ[A{place}]" for place in range(len(order))], len(order)
    if isinstance(model, oj.GBM):
        sigma = model.sigma[list(order)].tolist()
        return dal.CorrelatedBSModelData_New(names, [SPOT] * count, sigma, [0.0] * count, RATE, corr)
    spots, times = SPOT * np.exp(np.linspace(-1.5, 1.0, 101)), years * np.linspace(0.05, 1.0, 60) ** 2
    factors, parts = [f"W{place}" for place in range(count)], [dal.HybridDeterministicRateData_New("r", "USD", RATE)]
    for name, factor, asset in zip(names, factors, order, strict=True):
        rows = [model.margins[asset].local_volatility(spots / (SPOT * np.exp(RATE * time)), time) for time in times]
        table = dal.DoubleMatrix_(np.transpose(rows).tolist())
        surface = dal.LocalVolSurfaceData_New(factor, spots.tolist(), times.tolist(), table)
        parts.append(dal.HybridLocalVolEquityData_New(factor, name, "USD", factor, SPOT, 0.0, surface))
    return dal.HybridModelData_New("model", "USD", parts, dal.HybridConstantCorrelationData_New("corr", factors, corr))


class Repeats(NamedTuple):
    mean: float
    deviation: float
    seconds: float

    @classmethod
    def of(cls, price, cases):
        values, times = [], []
        for case in cases:
            start = time.process_time()
            values.append(price(case))
            times.append(time.process_time() - start)
        return cls(np.mean(values), np.std(values, ddof=1), min(times))

    def note(self, paths):
        return f"{self.mean:.4f} ± {self.deviation:.1e} on {paths:,} paths"


def race(dal, what, model, note, their_paths):
    """dal-python takes Sobol points with a Brownian bridge, and its compiled scripts."""
    today, events = dal.Date_(2025, 1, 3), note.script()
    dal.EvaluationDate_Set(today)
    product = dal.Product_New([today.AddDays(day) for day in events], list(events.values()))
    orders = np.random.default_rng(0).permutation(list(itertools.permutations(range(note.n_assets))))[:REPEATS]
    models = [dal_model(dal, model, order, note.observed[-1] / 365) for order in orders]
    theirs = Repeats.of(
        lambda each: dal.MonteCarlo_Value(product, each, their_paths, "sobol", True, compiled=True)["PV"], models
    )

    inputs = model, note.ours(), note.market
    for paths in 2 ** np.arange(13, 24):
        methods = [oj.MonteCarlo(paths, key, antithetic=False, sobol=True) for key in range(len(orders))]
        ours = Repeats.of(lambda method: oj.price(*inputs, method=method).value, methods)
        if ours.deviation <= theirs.deviation:
            break
    return speed_row(what, ours.seconds, theirs.seconds, ours.note(paths), f"dal-python, {theirs.note(their_paths)}")


def races():
    try:
        import dal
    except ImportError:
        yield "Notes beside dal-python", "skipped", "dal-python is not installed", ""
        return
    yield race(dal, "Five assets, 12 dates", gbm(5), Note(5, 12), 2**18)
    yield race(
        dal, "Three assets under LocalVol, watched daily for a year", local_vol(), Note(3, 4, weekdays(4)), 2**15
    )


def more_dates():
    def seconds(every):
        note = Note(5, 20, weekdays(20)[::-every][::-1])
        return processor_time(lambda: oj.price(gbm(5), note.ours(), note.market, method=method).value, runs=2)

    method = oj.MonteCarlo(2**13, antithetic=False, sobol=True)
    return cost_row("Five assets watched on 1,300 dates, against 130", seconds(1), seconds(10))


def derivatives():
    def value(model, market):
        return oj.price(model, note.ours(), market, rtol=0.0, atol=5e-4).value

    note = Note(5, 12)
    both, alone = jax.jit(jax.value_and_grad(value, (0, 1))), jax.jit(value)
    times = (processor_time(lambda each=each: each(gbm(5), note.market)) for each in (both, alone))
    return cost_row("Five assets: a price and all its first derivatives, against the price", *times)


_SETTING = """
import time
from benchmarks.harness import peak_gigabytes
from benchmarks.paths import Note, gbm, weekdays
"""
_FIRST = "note = Note(5, 12)\noj.price(gbm(5), note.ours(), note.market)\nprint(time.process_time())"
_LARGEST = """
note = Note(20, 20, weekdays(20))
for paths in 2**11, 2**15:
    oj.price(gbm(20), note.ours(), note.market, atol=1.0, method=oj.MonteCarlo(paths, sobol=True))
    print(peak_gigabytes())
"""


def in_new_processes():
    yield "Five assets: the first answer, with imports", show_time(float(in_a_process(_SETTING + _FIRST))), "", ""
    for paths, peak in zip((2**11, 2**15), in_a_process(_SETTING + _LARGEST).split(), strict=True):
        yield memory_row(f"20 assets, 1,300 dates, {paths:,} paths", float(peak))


def measure():
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        yield from races()
        yield more_dates()
        yield derivatives()
        yield from in_new_processes()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_rows(list(measure()))
