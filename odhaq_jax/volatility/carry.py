"""A market's forwards and discounts at many maturities at once. Concrete ones compile nothing."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from odhaq_jax.market import Curve, Market
from odhaq_jax.numerics.pytree import Array, is_traced


def carry(market: Market, maturity: Array) -> tuple[Array, Array]:
    """The forwards, with the assets on the last axis, and the discount factor, at each `maturity`."""
    if is_traced((market, maturity)):
        return jnp.vectorize(market.forward, signature="()->(d)")(maturity), jnp.vectorize(market.discount)(maturity)
    interest = accrued(market.rate, maturity)
    growth = np.stack([interest - accrued(each, maturity) for each in dividends(market)], axis=-1)
    return np.asarray(market.spot) * np.exp(growth), np.exp(-interest)


def accrued(rate: Any, maturity: Array) -> Array:
    return rate.accrued(maturity, np) if isinstance(rate, Curve) else np.multiply(rate, maturity)


def dividends(market: Market) -> list[Any]:
    """Each asset's dividend yield."""
    shared = isinstance(market.dividend, Curve) or getattr(market.dividend, "ndim", 1) == 0
    return [market.dividend] * len(market.spot) if shared else list(market.dividend)
