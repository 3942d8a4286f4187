"""One payoff at one strike and maturity, with the accuracy that is asked for. It is all that the engine sees."""

from typing import Any, ClassVar

import jax.numpy as jnp

from odhaq_jax.arrays import Array, AssetMatrix, PerAsset, Scalar
from odhaq_jax.contracts.options import Payoff
from odhaq_jax.models.base import Law
from odhaq_jax.models.mixtures import diffuses
from odhaq_jax.numerics import elementary
from odhaq_jax.numerics.linalg import dot
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.reductions import add_rows, largest_row

NO_VARIANCE = 1e-30
AT_THE_KINK = 1e-12  # of the price level


def notional(payoff: Payoff, forward: Array) -> Array:
    """The price level against which an error counts as negligible."""
    level = payoff.replace(weights=abs(payoff.weights)).level(forward)
    return 1 + 0 * level if payoff.digital else level + (level == 0)


class Problem(Pytree):
    """The `law` of the payoff's assets, the `payoff` and its `strike`, to be priced within `atol + rtol * price`.

    `budget` is in evaluations; at zero the contract is passed over. `damping` is the user's own, if there is one, and
    `risk` is what Greeks need besides. `sampling` has the paths and the seed that a user has asked for.
    """

    law: Law
    payoff: Payoff
    strike: Scalar
    rtol: Scalar
    atol: Scalar
    budget: Scalar
    damping: PerAsset = None
    risk: Any = None
    sampling: Any = None

    has_dates: ClassVar[bool] = False
    """Whether its law has far more numbers than it has Greeks."""

    @property
    def n_assets(self) -> int:
        return len(self.payoff.weights)

    @property
    def notional(self) -> Array:
        return notional(self.payoff, self.law.mean)

    @property
    def accuracy(self) -> Array:
        """About the relative error that is asked for."""
        return self.rtol + self.atol / self.notional

    @property
    def legs(self) -> Array:
        """The amounts of the assets, and last that of cash, which a basket call receives."""
        return jnp.append(self.payoff.weights, -self.strike)

    @property
    def log_legs(self) -> Array:
        """The log size of each leg, less its return. An empty leg has no exponent, so any number serves for it."""
        return jnp.append(self.law.location, 0.0) + elementary.log(jnp.abs(self.legs) + (self.legs == 0))

    @property
    def intrinsic(self) -> Array:
        """The payoff at the forwards."""
        return self.payoff.at(self.payoff.level(self.law.forward), self.strike)

    @property
    def is_still(self) -> Array:
        """Whether nothing that the payoff holds is random."""
        return largest_row(jnp.where(self.payoff.weights != 0, self.law.variance, 0.0)) <= NO_VARIANCE

    @property
    def is_certain(self) -> Array:
        """Whether the price is the discounted `intrinsic` value, as when the underlying cannot reach the strike."""
        payoff = self.payoff
        linear = (largest_row(self.legs) <= 0) | (largest_row(-self.legs) <= 0)
        return self.is_still | (linear & (payoff.side < 0) if payoff.rainbow and not payoff.digital else linear)

    @property
    def is_at_a_kink(self) -> Array:
        """Whether a certain price has no Greeks: it sits on a kink, or a jump is about to move it."""
        payoff = self.payoff
        legs, level = payoff.weights * self.law.mean, payoff.level(self.law.mean)
        near = AT_THE_KINK * jnp.abs(legs).sum()
        tied = payoff.rainbow & ((jnp.abs(legs - level) <= near).sum() > 1) & (self.intrinsic > 0)
        return self.is_still & (near > 0) & (self.has_kink_at(level, near) | tied | (not diffuses(self.law.returns)))

    def has_kink_at(self, level: Array, near: Array) -> Array:
        return jnp.abs(level - self.strike) <= near

    def law_with_spots_moved(self, moves: PerAsset) -> Law:
        """To the second order, which is all that gamma needs."""
        slope, bend = self.risk.growth
        return self.law.grown(moves * (slope + 0.5 * bend * moves))

    def parity(self) -> Array:
        """What a basket option is worth beyond its twin on the other side; a digital, together with its twin."""
        if self.payoff.digital:
            return jnp.ones(())
        return self.payoff.side * (dot(self.payoff.weights, self.law.mean) - self.strike)

    def score(self, prices: Array, covariance: AssetMatrix) -> Array:
        """Roughly how many standard deviations the strike lies above the underlying at these `prices`."""
        amounts = self.payoff.weights * prices
        if self.payoff.rainbow:
            logs = elementary.log(jnp.maximum(self.strike / amounts, 1e-300))
            flip = self.payoff.flip
            return flip * largest_row(flip * logs / jnp.sqrt(self.law.variance + NO_VARIANCE))
        level, gross = add_rows(amounts), add_rows(jnp.abs(amounts))
        spread = jnp.sqrt(jnp.maximum(dot(amounts, dot(amounts, covariance)), NO_VARIANCE * gross**2))
        in_logs = elementary.log(jnp.maximum(self.strike / level, 1e-300)) * level
        return jnp.where(jnp.abs(level) < gross, self.strike - level, in_logs) / spread
