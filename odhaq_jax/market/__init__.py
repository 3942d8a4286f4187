"""Spots, rates and dividends, and the implied volatilities that follow from them."""

from odhaq_jax.market.curves import Curve, accrued
from odhaq_jax.market.dividends import Dividends, Forwards
from odhaq_jax.market.market import Market

__all__ = ["Curve", "Dividends", "Forwards", "Market", "accrued"]
