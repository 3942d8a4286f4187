"""How a plan's cost grows with strikes, derivatives and scenarios."""

import jax
import numpy as np

import odhaq_jax as oj
from benchmarks.harness import best_times, cost_row, print_rows

MODEL, MARKET = oj.GBM([0.2, 0.3, 0.4, 0.25], 0.4), oj.Market([100.0] * 4, 0.03)
PUT, LADDER = oj.BasketPut(100.0, 1.0), oj.BasketPut(np.linspace(80, 120, 1000), 1.0)

reprice = jax.jit(oj.Plan.price)
gradient = jax.jit(jax.grad(oj.Plan.price, argnums=(1, 2, 3)))


def rows_for(method):
    name = type(method).__name__
    single, ladder = (oj.plan(MODEL, option, MARKET, rtol=1e-4, method=method) for option in (PUT, LADDER))
    one, many, same = best_times(
        lambda: single.price(MODEL, PUT, MARKET),
        lambda: ladder.price(MODEL, LADDER, MARKET),
        lambda: ladder.price(MODEL, PUT, MARKET),
    )
    yield cost_row(f"{name}: 1,000 strikes against one, from the same plan", many, same, "10")
    yield cost_row(f"{name}: 1,000 strikes against one from a plan of its own", many, one, "10")
    price, derivatives = best_times(*(lambda f=f: f(single, MODEL, PUT, MARKET) for f in (reprice, gradient)))
    yield cost_row(f"{name}: all first derivatives against the price", derivatives, price, "4")


def scenario_row():
    model = oj.VarianceGamma([0.2, 0.3], -0.1, 0.2, 0.4)
    plan = oj.plan(model, PUT, oj.Market([100, 100]))

    @jax.jit
    @jax.vmap
    def price(move):
        return plan.price(model.replace(sigma=model.sigma * move[2:]), PUT, oj.Market(100 * move[:2]))

    moves = np.random.default_rng(0).uniform(0.9, 1.1, (100_000, 4))
    many, few = best_times(*(lambda n=n: price(moves[:n]) for n in (100_000, 10_000)))
    return cost_row("100,000 scenarios of a two-asset VG basket against 10,000", many, few, "11")


def measure():
    return [*rows_for(oj.Fourier()), *rows_for(oj.Conditioning()), scenario_row()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_rows(measure())
