"""The engine's loops, on stages and kernels that are simple enough to follow by hand."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odhaq_jax as oj
from odhaq_jax.engine import blocks, figures
from odhaq_jax.engine.blocks import Lanes
from odhaq_jax.engine.stage import SimpleStage

MODEL, MARKET = oj.GBM(0.2), oj.Market(100.0)


@dataclasses.dataclass(frozen=True)
class Halving(SimpleStage):
    """It prices every option at the square of its forward, and is off by `2^-level` of its strike."""

    least_strike: float = 0.0

    name, costs = "halving", np.arange(1, 21)

    def place(self, problem):
        return (), problem.strike >= self.least_strike

    def outcome(self, state, problem, level):
        error = (problem.strike * 0.5**level)[None]
        return figures.figures(lambda _, moved: moved.law.forward[0] ** 2, state, problem) + error, error, 0 * error


def by_route(route, strikes, spot=100.0, **accuracy):
    return oj.price(MODEL, oj.Call(strikes, 1.0), oj.Market(spot), rtol=0, method=route, **accuracy)


def test_each_contract_stops_at_the_first_level_that_meets_its_tolerance():
    result = by_route((Halving(),), np.array([1.0, 3.0, 100.0]), atol=1.0)
    assert result.converged.all() and result.method == "halving"
    np.testing.assert_allclose(result.value - 100**2, [1.0, 3 / 4, 100 / 128])
    assert result.evaluations == 1 + sum(range(1, 4)) + sum(range(1, 9))


def test_a_budget_ends_the_refinement_and_is_reported():
    with pytest.warns(oj.ConvergenceWarning):
        result = by_route((Halving(),), 100.0, atol=1.0, max_evaluations=12)
    assert (result.converged, result.error, result.evaluations) == (False, 12.5, 10)


def test_a_new_stage_gets_batches_traces_and_derivatives_from_the_engine():
    def value(spot, strike):
        return by_route((Halving(least_strike=50.0), Halving(first=10)), strike, spot, atol=1.0).value

    values, deltas = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.array([10.0, 20.0]), np.array([64.0, 32.0]))
    np.testing.assert_allclose(values, [100 + 1, 400 + 32 / 2**10])  # The first stage does not suit the second.
    np.testing.assert_allclose(deltas, [20, 40])


LANES = Lanes(8, chunks=np.array([1, 3, 6, 15]), runs=np.array([1, 1, 2, 8]))


@jax.jit
def waves(level, chosen, frequencies):
    def kernel(frequency, index):
        return jnp.sin(frequency * (index + 1))[None]

    return LANES.add_up(kernel, lambda index: 1.0 * index, level, (1,), chosen, frequencies)[:, 0]


@given(st.integers(0, 3), st.lists(st.booleans(), min_size=21, max_size=21))
def test_lanes_add_every_chunk_once_in_an_order_that_the_other_contracts_do_not_change(level, flags):
    chosen, frequencies = np.array(flags), np.linspace(0.1, 3, 21)
    exact = np.sin(np.outer(frequencies, np.arange(1, LANES.chunks[level] + 1))).sum(axis=1)
    found = waves(level, chosen, frequencies)
    np.testing.assert_allclose(found, chosen * exact, atol=1e-14)
    np.testing.assert_array_equal(found, chosen * waves(level, np.ones(21, bool), frequencies))


@pytest.mark.slow
def test_the_blocks_of_a_gpu_give_the_prices_of_a_cpu(monkeypatch):
    """The wide lanes and long runs are run here on the CPU, on a contract that needs levels of many chunks."""
    model, market, strikes = oj.GBM([0.2, 0.5, 0.3], -0.2), oj.Market([100.0, 90.0, 110.0]), np.linspace(60, 140, 5)
    on_cpu = oj.price(model, oj.BasketPut(strikes, 2.0), market, rtol=1e-9)
    monkeypatch.setattr(blocks, "on_cpu", lambda: False)
    wide = jax.jit(jax.vmap(lambda strike: oj.price(model, oj.BasketPut(strike, 2.0), market, rtol=1e-9)))(strikes)
    assert wide.converged.all() and wide.evaluations.max() > 1000
    np.testing.assert_allclose(wide.value, on_cpu.value, rtol=2e-9)
