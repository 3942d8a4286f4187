"""Black volatilities from prices."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.market import black
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.numerics.pytree import Pytree, is_traced

REASONS = ("", "no price", "expired", "no strike", "below intrinsic", "no time value", "above the upper bound")


class ImpliedVolatility(Pytree):
    """`value` is NaN where a price has no volatility; `code` is then positive, and `reason` spells it out."""

    value: Array
    code: Array

    @property
    def reason(self) -> Array:
        """For each price, "" or why it has no volatility."""
        return np.array(REASONS)[np.asarray(self.code)]


WITH_VOLATILITY = "a call or a put with no averaging, on one asset or on a basket with no negative weight"


def has_volatility(option: Option, payoff: Payoff) -> bool:
    """Whether Black's formula is a fair way to quote this option, which has that payoff."""
    positive = is_traced(payoff) or bool(payoff.weights.min() >= 0 and payoff.weights.max() > 0)
    is_european = option.fixings is None and option.path is None
    return is_european and not (payoff.rainbow or payoff.digital or payoff.american) and positive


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
