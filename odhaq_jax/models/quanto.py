"""Under which models a quanto is only a change of the forward."""

from typing import Any

import jax.numpy as jnp

from odhaq_jax.arrays import Scalar
from odhaq_jax.market import Market
from odhaq_jax.market.quanto import QuantoMarket
from odhaq_jax.models.base import Model
from odhaq_jax.models.jumps import Kou, Merton
from odhaq_jax.models.margins import MarginModel
from odhaq_jax.models.mixtures import GBM


def brownian_volatility(model: Any, asset: int) -> Scalar | None:
    """The constant volatility through which an asset moves with an exchange rate, or `None` if it has none.

    Where the volatility is random or local, so is the quanto's drift, and no forward stands for it. A subclass may
    have another law, so it does not count.
    """
    if isinstance(model, MarginModel):
        return model.margins[asset].sigma[0] if type(model.margins[asset]) is GBM else None
    if type(model) in (GBM, Merton):
        return model.sigma[asset]
    return model.sigma if type(model) is Kou else None


def following(market: Market, model: Model, moved: Model) -> Market:
    """The `market`, once the `model` has `moved`. A quanto's forwards depend on the volatilities."""
    if not isinstance(market, QuantoMarket):
        return market
    pairs = ((brownian_volatility(model, at), brownian_volatility(moved, at)) for at in range(model.n_assets))
    return market.after(jnp.array([0.0 if old is None or new is None else new - old for old, new in pairs]))
