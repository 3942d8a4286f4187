"""How the cost of a batch grows with its size and its derivatives, and what a plan's check costs."""

import functools
import json

import jax
import numpy as np

import odhaq_jax as oj
from benchmarks import trades
from benchmarks.harness import cost_row, fresh_time, in_a_process, memory_row, one_time, peak_gigabytes

PAIRS = functools.partial(trades.gbm_numbers, n_assets=2)
KINDS = {
    "Heston calls": (trades.heston_numbers, trades.heston_call, 1e-6, None),
    "4-asset GBM baskets": (trades.gbm_numbers, trades.basket_put, 1e-4, None),
    "2-asset VG baskets by Fourier": (
        functools.partial(trades.vg_numbers, n_assets=2),
        trades.vg_basket_put,
        1e-4,
        oj.Fourier(),
    ),
}


def prices_and_gradients(build, rtol, method=None):
    def value(row):
        return oj.price(*build(*row), method=method, **trades.accuracy(rtol)).value

    return jax.jit(jax.vmap(value)), jax.jit(jax.vmap(jax.value_and_grad(value)))


def gradient_row(name, numbers, *terms):
    price, gradient = (fresh_time(run, lambda rng: numbers(rng, 2048))[0] for run in prices_and_gradients(*terms))
    return cost_row(f"2,048 {name}: all first derivatives against the prices", gradient, price)


def plan_row():
    model, option, market = oj.VarianceGamma([0.2, 0.3], -0.1, 0.2, 0.4), oj.BasketPut(100, 1.0), oj.Market([100, 100])
    plan = oj.plan(model, option, market)

    def seconds(price):
        run = jax.vmap(
            lambda move: price(model.replace(sigma=model.sigma * move[2:]), option, oj.Market(100 * move[:2]))
        )
        return fresh_time(jax.jit(run), lambda rng: rng.uniform(0.9, 1.1, (4096, 4)))[0]

    what = "4,096 scenarios, reusing a plan: `price(..., method=plan)` against `plan.price`"
    return cost_row(what, seconds(functools.partial(oj.price, method=plan)), seconds(plan.price))


def scale(gradients):
    """In a process of its own: the times of a million and of 100,000, and the peak memory."""
    run, times = prices_and_gradients(trades.basket_put, 1e-6)[gradients], []
    for count in 10**6, 10**5:
        batches = [PAIRS(np.random.default_rng(seed), count) for seed in range(2)]
        compiled = run.lower(batches[0]).compile()
        times.append(min(one_time(functools.partial(compiled, columns)) for columns in batches))
    print(json.dumps([*times, peak_gigabytes()]))


def scale_rows(gradients):
    many, few, peak = json.loads(in_a_process(f"from benchmarks.batches import scale; scale({gradients})"))
    what = f"{'Gradients' if gradients else 'Prices'} of a million 2-asset GBM baskets"
    yield cost_row(f"{what} against 100,000", many, few)
    yield memory_row(what, peak)


def measure():
    return [
        *(gradient_row(name, *kind) for name, kind in KINDS.items()),
        plan_row(),
        *scale_rows(False),
        *scale_rows(True),
    ]
