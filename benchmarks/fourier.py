"""Fourier in batches against the first release and against Conditioning, and Newton's damping against optax's."""

import functools

import jax
import numpy as np
import optax

import odhaq_jax as oj
from benchmarks import trades
from benchmarks.harness import fresh_time, in_a_process, released_tree, speed_row

RELEASED = """
import time
def one(theta, nu, sigma, corr, spot, strike, maturity):
    inputs = oj.VarianceGamma(sigma, theta, nu, corr), oj.BasketPut(strike, maturity), oj.Market(spot, {rate})
    return oj.price(*inputs, method=oj.Fourier(), **{accuracy})
times = []
for _ in range(4):
    start = time.perf_counter()
    results = [one(*row) for row in {rows}]
    times.append((time.perf_counter() - start) / len(results))
print(min(times))
"""


def batch_rows(n_assets, count, rtol, target):
    draw, what = (
        (lambda rng: trades.vg_numbers(rng, count, n_assets)),
        f"Each of {count:,} {n_assets}-asset VG baskets at {rtol:g}",
    )
    pricers = (
        trades.batch_pricer(trades.vg_basket_put, method=each, **trades.accuracy(rtol)) for each in (oj.Fourier(), None)
    )
    (ours, columns, result), (default, _, other) = (fresh_time(each, draw, runs=3) for each in pricers)
    assert result.converged.mean() >= 0.99 and trades.is_accurate(result.value, other.value, rtol)
    code = RELEASED.format(rate=trades.RATE, accuracy=trades.accuracy(rtol), rows=trades.as_rows(columns)[:20])
    with released_tree() as folder:
        released = float(in_a_process(code, folder))
    yield speed_row(f"{what}: `Fourier()` under `jit(vmap)`", ours / count, released, target, "", "release 9cac906")
    yield speed_row(f"{what}: Conditioning against Fourier", default / count, ours / count)


def damping_row():
    def run(optimizer):
        damping = functools.partial(oj.optimal_damping, optimizer=optimizer)
        batch = jax.jit(jax.vmap(lambda row: damping(*trades.vg_basket_put(*row))))
        return fresh_time(batch, lambda rng: trades.vg_numbers(rng, 128, 4), runs=2)

    (newton, _, exact), (lbfgs, _, found) = run(None), run(optax.lbfgs())
    np.testing.assert_allclose(found, exact, rtol=1e-3)
    return speed_row("The dampings of 128 4-asset VG baskets: Newton against `optax.lbfgs()`", newton, lbfgs)


def measure():
    return [*batch_rows(2, 1024, 1e-4, 20), *batch_rows(4, 256, 1e-3, 5), damping_row()]
