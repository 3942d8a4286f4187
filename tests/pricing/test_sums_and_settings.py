"""Sums and arrays of terms under every transformation, invalid rows, limits on size, and JAX's strict settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from closed_forms import black_scholes

import odhaq_jax as oj

MODEL, RATE = oj.GBM(0.2), 0.03
MARKET, PUT = oj.Market(100.0, RATE), oj.Put(100.0, 1.0)


def put(spot, strike, maturity=1.0, sigma=0.2):
    return black_scholes(spot, strike, maturity, sigma, RATE, side=-1)


def digital_put(spot, strike):
    return jnp.vectorize(jax.grad(put, 1))(spot, strike)


def knock_in(spot, strike, barrier):
    return put(spot, barrier) + (strike - barrier) * digital_put(spot, barrier)


LADDER = np.linspace(80.0, 120.0, 50)
CLAIMS = {
    "note": (oj.Cash(100.0, 1.0) - oj.KnockIn(PUT, 70.0), lambda spot: -knock_in(spot, 100.0, 70.0)),
    "ladder of caps": (
        oj.Capped(oj.Put(LADDER, 1.0), 15.0),
        lambda spot: (put(spot, LADDER) - put(spot, LADDER - 15)).sum(),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLAIMS)
def test_every_claim_has_a_hessian(name):
    claim, exact = CLAIMS[name]
    gamma = jax.jit(jax.hessian(lambda spot: oj.price(MODEL, claim, oj.Market(spot, RATE)).value.sum()))
    assert gamma(100.0) == pytest.approx(float(jax.hessian(exact)(100.0)), rel=1e-6)


@pytest.fixture(scope="module")
def masked_vega():
    @jax.jit
    @jax.grad
    def vega(sigma, rows, counted):
        def price(spot, strike, maturity, barrier):
            return oj.price(oj.GBM(sigma), oj.KnockIn(oj.Put(strike, maturity), barrier), oj.Market(spot, RATE)).value

        return jnp.where(counted, jax.vmap(price)(*rows.T), 0.0).sum()

    return vega


@pytest.mark.parametrize(
    ("column", "bad"), [(0, np.nan), (0, -1.0), (1, np.nan), (1, np.inf), (2, np.nan), (2, -1.0), (3, np.nan), (3, 150)]
)
def test_an_invalid_row_spoils_a_shared_gradient_only_if_it_is_counted(masked_vega, column, bad):
    rows = np.tile([100.0, 100.0, 1.0, 100.0], (2, 1))
    rows[1, column] = bad
    exact = jax.grad(lambda sigma: put(100.0, 100.0, 1.0, sigma))(0.2)
    assert masked_vega(0.2, rows, np.array([True, False])) == pytest.approx(float(exact), rel=1e-9)
    assert np.isnan(masked_vega(0.2, rows, np.array([True, True])))


def test_a_missing_strike_leaves_the_rest_of_its_ladder_and_their_gradients():
    def total(sigma, strikes):
        result = oj.price(oj.GBM(sigma), oj.Put(strikes, 1.0), MARKET)
        return jnp.where(result.converged, result.value, 0.0).sum()

    ours = jax.jit(jax.value_and_grad(total))(0.2, np.append(LADDER, np.nan))
    np.testing.assert_allclose(ours, jax.value_and_grad(lambda sigma: put(100.0, LADDER, 1.0, sigma).sum())(0.2), 1e-7)


LEVELS = np.array([60.0, 70.0, 100.0])
ARRAY_TERMS = {
    "barriers": (oj.KnockIn(PUT, LEVELS), lambda: knock_in(100.0, 100.0, LEVELS)),
    "strikes": (oj.KnockIn(oj.Put(LEVELS + 10, 1.0), 70.0), lambda: knock_in(100.0, LEVELS + 10, 70.0)),
    "caps": (oj.Capped(PUT, LEVELS / 4), lambda: put(100.0, 100.0) - put(100.0, 100 - LEVELS / 4)),
    "capped digitals": (oj.Capped(oj.Digital(PUT), LEVELS / 100), lambda: LEVELS / 100 * digital_put(100.0, 100.0)),
    "cash": (oj.Cash(LEVELS, 1.0) - PUT, lambda: LEVELS * np.exp(-RATE) - put(100.0, 100.0)),
    "maturities by barriers": (
        oj.KnockIn(oj.Put(100.0, np.ones((2, 1))), LEVELS),
        lambda: np.tile(knock_in(100.0, 100.0, LEVELS), (2, 1)),
    ),
}


@pytest.mark.parametrize("name", ARRAY_TERMS)
def test_every_array_term_takes_an_atol(name):
    claim, exact = ARRAY_TERMS[name]
    result = oj.price(MODEL, claim, MARKET, rtol=0, atol=1e-6)
    assert result.converged.all() and result.value.shape == claim.shape
    np.testing.assert_allclose(result.value, exact(), rtol=0, atol=1e-6)


ROW, COLUMN = np.linspace(1.0, 30.0, 100_000), np.linspace(80.0, 120.0, 100_000)[:, None]


@pytest.mark.parametrize(
    "call",
    [
        lambda: oj.price(MODEL, oj.Call(COLUMN, ROW), MARKET),
        lambda: oj.greeks(MODEL, oj.Call(COLUMN, ROW), MARKET),
        lambda: oj.plan(MODEL, oj.Call(COLUMN, ROW), MARKET),
        lambda: oj.price(MODEL, oj.Call(COLUMN, ROW), MARKET, method=oj.MonteCarlo()),
        lambda: oj.optimal_damping(MODEL, oj.Call(COLUMN, ROW), MARKET),
        lambda: jax.jit(oj.price)(MODEL, oj.Call(COLUMN, ROW), MARKET),
        lambda: oj.Capped(oj.Call(COLUMN, 1.0), ROW),
        lambda: oj.KnockIn(oj.Put(COLUMN, 1.0), ROW),
        lambda: oj.Cash(COLUMN, ROW),
        lambda: oj.Call(COLUMN, 1.0) - oj.Call(ROW, 1.0),
        lambda: oj.implied_volatility(ROW, oj.Call(COLUMN, 1.0), MARKET),
    ],
)
def test_every_broadcast_counts_against_the_limit_on_prices(call):
    with pytest.raises(ValueError, match="limit of 10,000,000 prices"):
        call()


STRICT = {
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "no jit": jax.disable_jit,
    "nans": lambda: jax.debug_nans(True),
    "transfers": lambda: jax.transfer_guard("disallow"),
}


@pytest.mark.parametrize("name", STRICT)
def test_a_plain_call_runs_under_strict_settings(name):
    class Fresh(oj.GBM):
        """A new class, so that its program is traced under the setting."""

    with STRICT[name]():
        result = oj.price(Fresh(0.2), oj.Cash(1.0, 1.0) + PUT, MARKET)
    assert result.converged and result.value == pytest.approx(np.exp(-RATE) + float(put(100.0, 100.0)), rel=1e-9)


def test_a_traced_gradient_runs_under_strict_promotion():
    delta = jax.jit(jax.vmap(jax.grad(lambda spot: oj.price(MODEL, PUT, oj.Market(spot, RATE)).value)))
    with STRICT["rank"](), STRICT["dtype"]():
        ours = delta(LEVELS)
    np.testing.assert_allclose(ours, jax.vmap(jax.grad(put), (0, None))(LEVELS, 100.0), rtol=1e-9)
