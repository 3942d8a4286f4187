"""Bates's model: Heston's stochastic variance with Merton's jumps."""

from typing import Any

import jax.numpy as jnp

from odhaq_jax.arrays import Scalar
from odhaq_jax.models import parameters
from odhaq_jax.models.base import ReturnsModel
from odhaq_jax.models.clocks import PoissonClock
from odhaq_jax.models.heston import Heston
from odhaq_jax.models.jumps import NormalJumps, Sum
from odhaq_jax.numerics.pytree import require


class Bates(ReturnsModel):
    """One `Heston` asset whose log price also jumps, `jump_intensity` times a year on average (Bates 1996).

    The jumps are normal, with mean `jump_mean` and deviation `jump_std`, and independent of the rest.

    >>> model = oj.Bates(0.04, 1.5, 0.05, 0.6, -0.7, jump_intensity=0.3, jump_mean=-0.1, jump_std=0.15)
    >>> round(float(oj.price(model, oj.Put(90.0, 1.0), oj.Market(100.0)).value), 4)
    4.6858
    """

    v0: Scalar
    kappa: Scalar
    theta: Scalar
    vol_of_vol: Scalar
    rho: Scalar
    jump_intensity: Scalar
    jump_mean: Scalar
    jump_std: Scalar

    def shaped(self) -> dict[str, Any]:
        return parameters.scalars(self)

    def check(self) -> None:
        self._without_jumps().check()
        for name in ("jump_intensity", "jump_std"):
            require(getattr(self, name) >= 0, f"{name} must not be negative", getattr(self, name))

    def returns(self, maturity: Scalar) -> Sum:
        clock = PoissonClock(self.jump_intensity * maturity, jnp.ones(()))
        jumps = NormalJumps(self.jump_mean[None], self.jump_std[None], jnp.ones((1, 1)), clock)
        return Sum((self._without_jumps().returns(maturity), jumps))

    def _without_jumps(self) -> Heston:
        return Heston(self.v0, self.kappa, self.theta, self.vol_of_vol, self.rho)
