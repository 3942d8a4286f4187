"""Spots, rates and dividends, and the implied volatilities that follow from them."""

from odhaq_jax.market.market import Curve, Dividends, Forwards, Market, accrued

__all__ = ["Curve", "Dividends", "Forwards", "Market", "accrued"]
