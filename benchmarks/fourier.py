"""Fourier in batches against Conditioning, and Newton's damping against optax's."""

import functools

import jax
import numpy as np
import optax

import odhaq_jax as oj
from benchmarks import trades
from benchmarks.harness import fresh_time, speed_row


def batch_row(n_assets, count, rtol):
    draw, what = (
        (lambda rng: trades.vg_numbers(rng, count, n_assets)),
        f"Each of {count:,} {n_assets}-asset VG baskets at {rtol:g}",
    )
    pricers = (
        trades.batch_pricer(trades.vg_basket_put, method=each, **trades.accuracy(rtol)) for each in (oj.Fourier(), None)
    )
    (ours, _, result), (default, _, other) = (fresh_time(each, draw, runs=3) for each in pricers)
    assert result.converged.mean() >= 0.99 and trades.is_accurate(result.value, other.value, rtol)
    return speed_row(f"{what}: Conditioning against Fourier", default / count, ours / count)


def damping_row():
    def run(optimizer):
        damping = functools.partial(oj.optimal_damping, optimizer=optimizer)
        batch = jax.jit(jax.vmap(lambda row: damping(*trades.vg_basket_put(*row))))
        return fresh_time(batch, lambda rng: trades.vg_numbers(rng, 128, 4), runs=2)

    (newton, _, exact), (lbfgs, _, found) = run(None), run(optax.lbfgs())
    np.testing.assert_allclose(found, exact, rtol=1e-3)
    return speed_row("The dampings of 128 4-asset VG baskets: Newton against `optax.lbfgs()`", newton, lbfgs)


def measure():
    return [batch_row(2, 1024, 1e-4), batch_row(4, 256, 1e-3), damping_row()]
