"""One payoff at one maturity, as the methods see it when they lay out their integrals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odhaq_jax.models.base import Law
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.options import Payoff

NO_VARIANCE = 1e-30


@dataclass(frozen=True)
class Contract:
    """The `law` of the payoff's assets and the `payoff`, both on the host.

    `flexible` asks for integrals that stay right as the inputs move, which plans and derivatives need.
    `accuracy` is about the relative error that is asked for.
    """

    law: Law
    payoff: Payoff
    flexible: bool
    accuracy: float

    @cached_property
    def covariance(self) -> Array:
        return self.law.returns.moments()[1]

    @cached_property
    def deviations(self) -> Array:
        """The standard deviation of each log price."""
        return np.sqrt(np.maximum(np.diagonal(self.covariance), NO_VARIANCE))

    @cached_property
    def notional(self) -> float:
        """The price level against which an error counts as negligible."""
        return float(notional(self.law, self.payoff))

    @cached_property
    def spread(self) -> float:
        """About one standard deviation of the underlying."""
        amounts = self.payoff.weights * self.law.forward
        if self.payoff.underlying != "basket":
            return self.notional * float(self.deviations.mean())
        return float(np.sqrt(max(amounts @ self.covariance @ amounts, NO_VARIANCE * self.notional**2)))

    def is_certain(self, strikes: Array) -> Array:
        """Where the price is the discounted payoff at the forwards."""
        moving = self.deviations[self.payoff.weights != 0] ** 2 > 2 * NO_VARIANCE
        return is_linear(self.payoff, strikes) | ~moving.any()

    def score(self, strikes: Array, prices: Array = None) -> Array:
        """Roughly how many standard deviations each strike lies above the underlying at `prices`, or the forwards."""
        prices, weights = self.law.forward if prices is None else prices, self.payoff.weights
        if self.payoff.underlying != "basket":
            scores = np.log(np.maximum(np.asarray(strikes)[..., None] / prices, 1e-300)) / self.deviations
            return scores.max(axis=-1) if self.payoff.underlying == "min" else scores.min(axis=-1)
        level = weights @ prices
        if weights.min() < 0 < weights.max():
            return (strikes - level) / self.spread
        return np.log(np.maximum(strikes / level, 1e-300)) * level / self.spread


def middle(strikes: Array) -> float:
    """The strike that a band of increasing `strikes` is laid out for."""
    return 0.5 * float(strikes[0] + strikes[-1])


def notional(law: Law, payoff: Payoff) -> Array:
    return abs(payoff.weights) @ law.forward if payoff.underlying == "basket" else payoff.level(law.forward)


def is_linear(payoff: Payoff, strikes: Array) -> Array:
    """Where the payoff is linear in the prices, because the underlying cannot reach the strike."""
    if payoff.underlying != "basket" and payoff.side > 0 and not payoff.digital:
        return strikes != strikes
    return ((payoff.weights >= 0).all() & (strikes <= 0)) | ((payoff.weights <= 0).all() & (strikes >= 0))
