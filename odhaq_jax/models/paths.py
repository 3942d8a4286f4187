"""The law of the prices at all times up to a maturity, as a contract with dates needs it."""

from typing import Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerAsset, PerDate, Scalar
from odhaq_jax.market import Market
from odhaq_jax.models.averages import has_like_increments
from odhaq_jax.models.base import Law, Model, Returns, law_at
from odhaq_jax.models.exercise import timeline


class PathLaw(Law):
    """A price is `forwards(t) * X(t)`. The `model` moves `X`, whose mean is one, and the `market` sets the forwards.

    `returns`, `location`, `forward` and `variance` are those at the `maturity`. Payments have their own dates, so a
    stage discounts each, and `discount` is one. `assets` are the contract's positions in the model, or `None` for all.
    `excess` is the yearly growth of a model whose prices are not martingales. Theta moves the time `elapsed`.
    """

    model: Model
    market: Market
    maturity: Scalar
    excess: PerAsset
    elapsed: Scalar
    assets: Array = None

    def years(self, times: Array) -> Array:
        """From now to a contract's `times`. The other methods take these years. A date that is today stays today."""
        return jnp.where(times > 0, times - self.elapsed, 0.0)

    def forwards(self, years: Array) -> Array:
        """With the contract's assets on a last axis."""
        return self.market.forward(years)[..., self._held] * jnp.exp(self.excess * jnp.asarray(years)[..., None])

    def discounts(self, years: Array) -> Array:
        return self.market.discount(years)

    def over(self, years: Array) -> Returns:
        """The log returns over any period of this length, if the model is a Levy process."""
        returns = self.model.returns(years)
        return returns if self.assets is None else returns.take(self._held)

    def market_dates(self) -> tuple[PerDate, PerDate]:
        """For a contract on one asset, the `times` and the `cash` of that asset's `Timeline`."""
        line = timeline(self.market, self.maturity, jnp)
        return line.times[:, self._held][:, 0], line.cash[:, self._held][:, 0]

    def with_spots_moved(self, moves: PerAsset) -> Self:
        market = self.market.replace(spot=jnp.asarray(self.market.spot).at[self._held].add(moves))
        forward = self.replace(market=market).forwards(self.maturity)
        return self.replace(market=market, forward=forward, location=self.location + jnp.log(forward / self.forward))

    def take(self, assets: Array) -> Self:
        if assets is None:
            return self
        by_asset = {name: getattr(self, name)[assets] for name in ("location", "forward", "variance", "excess")}
        return self.replace(returns=self.returns.take(assets), assets=1.0 * assets, **by_asset)

    @property
    def _held(self) -> Array:
        return slice(None) if self.assets is None else self.assets.astype(int)


@jax.jit
def path_law(model: Model, market: Market, maturity: Scalar, elapsed: Scalar = 0.0) -> PathLaw:
    """The law of all the model's prices. A user's model that is no Levy process has a `discount` of NaN."""
    years = maturity - elapsed
    law = law_at(model, market, years)
    beyond_carry = jnp.broadcast_to(model.log_drift(years) + law.returns.log_growth(), law.forward.shape)
    excess = beyond_carry / jnp.where(years > 0, years, 1.0)
    discount = jnp.where(has_like_increments(model, maturity), 1.0, jnp.nan)
    at_maturity = law.returns, law.location, law.forward, law.variance
    return PathLaw(*at_maturity, discount, model, market, years, excess, jnp.asarray(elapsed, float))
