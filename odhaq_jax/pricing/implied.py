"""Volatilities from prices: Black's for a European option, and that of GBM for an American."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import check_count
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.programs import program_of
from odhaq_jax.engine.rows import Pace, over_rows
from odhaq_jax.market import Market
from odhaq_jax.market.carry import carry
from odhaq_jax.market.implied import REASONS, WITH_VOLATILITY, ImpliedVolatility, has_volatility, invert
from odhaq_jax.methods.american import inversion
from odhaq_jax.methods.american.terms import ExerciseTerms
from odhaq_jax.models.exercise import has_dates, timeline
from odhaq_jax.numerics.packing import Packing, packing_of
from odhaq_jax.numerics.precision import EPSILON, in_float64
from odhaq_jax.numerics.pytree import is_traced, require, to_host
from odhaq_jax.progress import task

_BLOCK = 16
_FIRST_GUESS = 0.3


@in_float64
def implied_volatility(price: Array, option: Option, market: Market) -> ImpliedVolatility:
    """The volatility at which Black's formula gives `price`, which broadcasts against the strike and the maturity.

    `option` is a call or a put on one asset, or on a basket with no negative weight, whose forward is then treated
    as that of one asset. The result can be differentiated, mapped and compiled in all three arguments.

    For an `American`, it is the volatility at which `GBM` gives the price.

    A row with no volatility gives NaN and a `reason`, and leaves the others alone. That includes a row whose
    price, strike or maturity is missing.

    >>> implied = oj.implied_volatility([7.9656, 4.0], oj.Call([100.0, 90.0], 1.0), oj.Market(100.0))
    >>> implied.value.round(4).tolist(), implied.reason.tolist()
    ([0.2, nan], ['', 'below intrinsic'])
    """
    require(
        isinstance(option, Option) and isinstance(market, Market),
        "implied_volatility takes a price, an option and a market, in that order",
    )
    assets, payoff = option.legs(len(market.spot))
    require(payoff.american or has_volatility(option, payoff), f"option must be {WITH_VOLATILITY}")
    if is_traced((price, option, market)):
        price = jnp.asarray(price, dtype=float)
    else:
        price, option, market = _with_gaps_as_nan(price), to_host(option), to_host(market)
    try:
        shape = np.broadcast_shapes(price.shape, option.shape)
    except ValueError:
        raise ValueError(f"price has shape {price.shape}, which does not fit the option's {option.shape}") from None
    check_count(shape)
    if payoff.american:
        return _of_american(price, option, market, assets[0])
    with np.errstate(all="ignore"):  # A row that makes no sense gets its reason instead.
        forwards, discount = carry(market, option.maturity)
        forward = forwards[..., np.array(assets)] @ payoff.weights
        return invert(price / discount, forward, option.strike, option.maturity, payoff.side)


def _with_gaps_as_nan(price: Any) -> Array:
    """A column of prices may have gaps: a masked entry, pandas' NA, or a dash. Those have no price."""
    try:
        return np.ma.filled(np.ma.asarray(price, dtype=float), np.nan)
    except (TypeError, ValueError):
        prices = np.vectorize(_number_or_nan, otypes=[float])(np.asarray(price, dtype=object))
    require(np.isfinite(prices).any(), "price must be a number or a rectangular array of them")
    return prices


def _number_or_nan(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _of_american(price: Array, option: Option, market: Market, asset: int) -> ImpliedVolatility:
    xp: Any = jnp if is_traced((price, option, market)) else np
    shape = np.broadcast_shapes(price.shape, option.shape)
    price, strike, maturity = (xp.broadcast_to(each, shape).ravel() for each in (price, option.strike, option.maturity))
    faults = [
        xp.isnan(price) & xp.isfinite(maturity),
        *(~((each > 0) & (each < np.inf)) for each in (maturity, strike)),
    ]
    code = xp.select(faults, [REASONS.index(each) for each in ("no price", "expired", "no strike")], 0)
    # A row with a fault gets harmless terms, so that its NaN does not reach the gradients of the others.
    strike, maturity = (xp.where(code == 0, each, 1.0) for each in (strike, maturity))
    own = Market(market.spot[asset], market.rate, market.by_asset()[asset])
    terms, price = exercise_terms(own, strike, maturity, option.side, _FIRST_GUESS), xp.where(code == 0, price, 0.0)

    function = _on_dates if has_dates(own) else _on_flat_rates
    if xp is np:
        with task("Finding implied volatilities"):
            value, found = for_each_american(function, terms, price).T
    else:
        value, found = jax.lax.map(lambda row: function(*row), (terms, price)).T
    code = xp.where(code == 0, found.astype(int), code).reshape(shape)
    return ImpliedVolatility(xp.where(code == 0, value.reshape(shape), xp.nan)[()], code[()])


def exercise_terms(market: Market, strike: Array, maturity: Array, side: Array, sigma: Array) -> ExerciseTerms:
    """A row for each `strike` and `maturity`, in a `market` of one asset."""
    if is_traced((market, strike, maturity)):
        xp: Any = jnp
        columns = list(jax.vmap(lambda each: timeline(market, each, jnp))(jnp.asarray(maturity)))
    else:
        xp, (distinct, where) = np, np.unique(maturity, return_inverse=True)
        columns = [np.array(each)[where] for each in zip(*(timeline(market, t, np) for t in distinct), strict=True)]
    others = (each + xp.zeros(len(maturity)) for each in (sigma, strike, side))
    return ExerciseTerms._make([*(each[..., 0] for each in columns), *others])


def for_each_american(function: Callable[..., Array], terms: ExerciseTerms, *columns: Array) -> Array:
    """`function` of each row of the concrete `terms` and `columns`, by one program whatever their number."""
    rows = terms, *columns
    program = program_of(_mapped, function, packing_of(rows, batch_axes=1), label="the volatilities of Americans")
    table = np.column_stack(jax.tree.leaves(rows))
    return over_rows(program, Pace(_BLOCK, optimised=True), [], [table], np.ones(len(table)))


def _mapped(function: Callable[..., Array], packing: Packing, table: Array, wanted: Array) -> Array:
    def of_row(row: Array) -> Array:
        return function(*packing.unpack(row))

    blank = jnp.zeros(jax.eval_shape(of_row, table[0]).shape)
    return jax.lax.map(lambda row: jax.lax.cond(row[1] > 0, of_row, lambda _: blank, row[0]), (table, wanted))


def _with_code(solve: Callable[[ExerciseTerms, Array], Array], terms: ExerciseTerms, price: Array) -> Array:
    """The volatility, and the position in `REASONS` of why there is none."""
    least, most = jax.lax.stop_gradient(inversion.price_range(terms))
    rounding = 8 * EPSILON * jnp.where(least > 0, jnp.maximum(terms.strike, terms.forward[0]), 0.0)
    faults = [price < least - rounding, price <= least + rounding, price >= most]
    value = solve(terms, jnp.where(faults[1] | faults[2], jnp.nan, price))
    # A search that fails has met one end of the range of volatilities.
    faults += [jnp.isnan(value) & (2 * price < least + most), jnp.isnan(value)]
    reasons = "below intrinsic", *("no time value", "above the upper bound") * 2
    return jnp.stack([value, jnp.select(faults, list(map(REASONS.index, reasons)), 0)])


def _on_flat_rates(terms: ExerciseTerms, price: Array) -> Array:
    return _with_code(functools.partial(inversion.volatility, True), terms, price)


def _on_dates(terms: ExerciseTerms, price: Array) -> Array:
    return _with_code(functools.partial(inversion.volatility, False), terms, price)


def roughly_implied(terms: ExerciseTerms, price: Array) -> Array:
    """For `for_each_american`: a volatility that is as good as a quote, and the code of its reason."""
    return _with_code(inversion.rough_volatility, terms, price)
