"""A market's forwards and discount factors at many maturities at once. Outside a trace, it compiles nothing."""

from odhaq_jax.arrays import Array
from odhaq_jax.market import Market
from odhaq_jax.numerics.pytree import namespace


def carry(market: Market, maturity: Array) -> tuple[Array, Array]:
    """The forwards, with the assets on the last axis, and the discount factor, at each `maturity`."""
    xp = namespace((market, maturity))
    return market.forward(maturity, xp), market.discount(maturity, xp)
