"""Black volatilities from prices."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import check_count
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.market import Market, black
from odhaq_jax.market.carry import carry
from odhaq_jax.numerics.precision import EPSILON, in_float64
from odhaq_jax.numerics.pytree import Pytree, is_traced, require, to_host

REASONS = ("", "no price", "expired", "no strike", "below intrinsic", "no time value", "above the upper bound")


class ImpliedVolatility(Pytree):
    """`value` is NaN where a price has no volatility; `code` is then positive, and `reason` spells it out."""

    value: Array
    code: Array

    @property
    def reason(self) -> Array:
        """For each price, "" or why it has no volatility."""
        return np.array(REASONS)[np.asarray(self.code)]


@in_float64
def implied_volatility(price: Array, option: Option, market: Market) -> ImpliedVolatility:
    """The volatility at which Black's formula gives `price`, which broadcasts against the strike and the maturity.

    `option` is a call or a put on one asset, or on a basket with no negative weight, whose forward is then treated
    as that of one asset. The result can be differentiated, mapped and compiled in all three arguments.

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
    require(has_volatility(option, payoff), f"option must be {WITH_VOLATILITY}")
    if is_traced((price, option, market)):
        price = jnp.asarray(price, dtype=float)
    else:
        price, option, market = _with_gaps_as_nan(price), to_host(option), to_host(market)
    try:
        shape = np.broadcast_shapes(price.shape, option.shape)
    except ValueError:
        raise ValueError(f"price has shape {price.shape}, which does not fit the option's {option.shape}") from None
    check_count(shape)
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


WITH_VOLATILITY = "a call or a put with no averaging, on one asset or on a basket with no negative weight"


def has_volatility(option: Option, payoff: Payoff) -> bool:
    """Whether Black's formula is a fair way to quote this option, which has that payoff."""
    positive = is_traced(payoff) or bool(payoff.weights.min() >= 0 and payoff.weights.max() > 0)
    return option.fixings is None and not (payoff.rainbow or payoff.digital or payoff.american) and positive


@np.errstate(all="ignore")
def invert(price: Array, forward: Array, strike: Array, maturity: Array, side: Array) -> ImpliedVolatility:
    """`implied_volatility` for an undiscounted `price`, with the terms as plain arrays."""
    xp: Any = jnp if is_traced((price, forward, strike, maturity)) else np
    price, forward, strike, maturity = xp.broadcast_arrays(price, forward, strike, maturity)
    # At the money, the kink here must fall on the same side as the one in the time value, so that the two cancel.
    intrinsic = xp.where((forward >= strike) == (side > 0), side * (forward - strike), 0.0)
    excess, ceiling = price - intrinsic, xp.minimum(forward, strike)
    rounding = 4 * EPSILON * xp.where(intrinsic > 0, xp.maximum(forward, strike), 0.0)
    faults = [
        xp.isnan(price + forward) & xp.isfinite(maturity),
        ~(xp.isfinite(maturity) & (maturity > 0)),
        ~(xp.isfinite(strike) & (strike > 0)),
        excess < -rounding,
        excess <= rounding + 1e-300 * forward,
        excess >= ceiling * (1 - 8 * EPSILON),
    ]
    code = xp.select(faults, list(range(1, len(REASONS))), 0)

    # Harmless stand-ins keep the NaN of one quote out of the gradients of the others.
    forward, strike, maturity = (xp.where(code == 0, each, 1.0) for each in (forward, strike, maturity))
    value = xp.where(code == 0, excess, 0.1) / xp.sqrt(forward * strike)
    deviation = black.implied_deviation(xp.log(forward / strike), value)
    return ImpliedVolatility(xp.where(code == 0, deviation / xp.sqrt(maturity), xp.nan)[()], code[()])
