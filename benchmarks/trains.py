"""Tensor trains: against Monte Carlo, against the other rules, and as the assets grow. Times are of the processor."""

import time
import warnings

import numpy as np

import odhaq_jax as oj
from benchmarks.harness import cost_row, in_a_process, memory_row, processor_time, show_time, speed_row
from odhaq_jax.pricing.template import template_of
from tests.pricing.hidden_models import Hidden, contracts

TRAIN = oj.Fourier(oj.TensorTrain())
_PEAK = """
from benchmarks.harness import peak_gigabytes
from benchmarks.trains import Hidden, basket
model, option, market = basket(10)
assert oj.price(Hidden(model), option, market, rtol=1e-4).converged
print(peak_gigabytes())
"""


def basket(n_assets, maturity=1.0):
    """A synthetic VG basket put at the money, with correlations of two factors."""
    rng = np.random.default_rng(0)
    loadings = np.column_stack([rng.uniform(0.5, 0.8, n_assets), rng.uniform(-0.3, 0.3, n_assets)])
    corr = np.where(np.eye(n_assets), 1.0, loadings @ loadings.T)
    model = oj.VarianceGamma(rng.uniform(0.15, 0.35, n_assets), rng.uniform(-0.2, 0, n_assets), 0.2, corr)
    return model, oj.BasketPut(100, maturity), oj.Market(rng.uniform(90, 110, n_assets), 0.03)


def against_monte_carlo():
    model, *terms = basket(10)
    paths = 2**16
    while not oj.price(model, *terms, rtol=1e-4, method=(sampled := oj.MonteCarlo(paths, sobol=True))).converged:
        paths *= 2
    theirs = processor_time(lambda: oj.price(model, *terms, rtol=1e-4, method=sampled), runs=1)
    for name, priced in (("A ten-asset VG basket at 1e-4", model), ("The same inside a user's model", Hidden(model))):
        assert oj.price(priced, *terms, rtol=1e-4, method=TRAIN).converged
        ours = processor_time(lambda priced=priced: oj.price(priced, *terms, rtol=1e-4, method=TRAIN), runs=1)
        yield speed_row(name, ours, theirs, their_note=f"Monte Carlo, {paths:,} Sobol paths")
    yield memory_row("The same", float(in_a_process(_PEAK)))


def growth():
    def seconds(n_assets):
        inputs, options = basket(n_assets), {"rtol": 1e-3, "method": TRAIN, "max_evaluations": 10**8}
        assert oj.price(*inputs, **options).converged
        return processor_time(lambda: oj.price(*inputs, **options), runs=1)

    five = seconds(5)
    for n_assets in 10, 20:
        yield cost_row(f"A VG basket at 1e-3 on {n_assets} assets, against 5", seconds(n_assets), five)


def a_miss():
    model, *terms = basket(10, maturity=7 / 365)
    start = time.process_time()
    assert not oj.price(Hidden(model), *terms, rtol=1e-5).converged
    yield "A hopeless contract: ten assets, a week, 1e-5", show_time(time.process_time() - start), "", ""


def against_other_rules():
    """The other rules are the traced route's: ready-made grids on up to seven assets, and Sobol points beyond."""
    for n_assets, payoff, is_hidden in (
        (4, "BasketPut", True),
        (6, "BasketPut", True),
        (10, "BasketPut", True),
        (10, "BasketPut", False),
        (8, "CallOnMin", False),
    ):
        trades = [
            (Hidden(model) if is_hidden else model, *rest) for model, *rest in contracts("NIG", n_assets, payoff, 6)
        ]
        others = template_of(*trades[0], oj.Fourier(), traced=True).route
        (ours, our_count), (theirs, their_count) = (_all_of(trades, method) for method in (TRAIN, others))
        what = f"Six {n_assets}-asset {'hidden ' * is_hidden}NIG {payoff}s at 1e-3"
        rule = "Sobol points" if n_assets > 7 else "grids"
        yield speed_row(what, ours, theirs, f"{our_count} converge", f"{rule}; {their_count} converge")


def _all_of(trades, method):
    def run(some):
        return [oj.price(*trade, rtol=1e-3, atol=1e-4, method=method, max_evaluations=5e6) for trade in some]

    run(trades[:1])
    start, results = time.process_time(), run(trades)
    return time.process_time() - start, sum(bool(result.converged) for result in results)


def measure():
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        for experiment in against_monte_carlo, growth, a_miss, against_other_rules:
            yield from experiment()
