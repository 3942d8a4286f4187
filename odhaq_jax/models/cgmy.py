"""The CGMY model of tempered stable jumps."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from odhaq_jax.arrays import Array, PerAsset, Scalar
from odhaq_jax.models import parameters
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.elementary import horner
from odhaq_jax.numerics.pytree import require

_EXPM1_SERIES = [1 / math.factorial(k + 1) for k in range(8)]


class CGMY(Model):
    """One asset's pure jumps (Carr, Geman, Madan and Yor 2002), with the log characteristic function

        C T gamma(-Y) ((M - i z)^Y - M^Y + (G + i z)^Y - G^Y).

    `C` sets the activity, `G` and `M` the decay of falls and of rises, and `Y`, below 2, the weight of small jumps.
    At `Y = 0`, which is Variance Gamma, and at `Y = 1` the formula takes its limit.

    >>> model = oj.CGMY(C=1.0, G=5.0, M=5.0, Y=0.5)
    >>> round(float(oj.price(model, oj.Put(90.0, 1.0), oj.Market(100.0)).value), 3)
    10.067
    """

    C: Scalar
    G: Scalar
    M: Scalar
    Y: Scalar

    cone = np.pi / 4

    def shaped(self) -> dict[str, Any]:
        return parameters.scalars(self)

    def check(self) -> None:
        require(self.C > 0, "C must be positive", self.C)
        require(self.G > 0, "G must be positive", self.G)
        require(self.M > 1, "M must exceed 1 for the forward to be finite", self.M)
        require(self.Y < 2, "Y must be below 2", self.Y)

    def log_cf(self, z: PerAsset, maturity: Scalar) -> Array:
        # gamma(-Y) = gamma(2 - Y) / (Y (Y - 1)). The nearer of its two poles is divided into the powers.
        upper = self.Y > 0.5
        near, far = jnp.where(upper, self.Y - 1, self.Y), jnp.where(upper, self.Y, self.Y - 1)
        decay = jnp.stack([self.M, self.G])
        shift = 1j * z[0] * np.array([-1.0, 1.0])
        powers = decay**self.Y * _box_cox(jnp.log1p(shift / decay), near)
        powers = jnp.where(upper, powers * (1 + shift / decay) + shift * _box_cox(jnp.log(decay), near), powers)
        return self.C * maturity * jnp.exp(gammaln(2 - self.Y)) / far * (powers[0] + powers[1])

    def strip(self, damping: PerAsset, maturity: Scalar) -> Array:
        return jnp.stack([1 + damping[0] / self.M, 1 - damping[0] / self.G])


def _box_cox(log_x: Array, power: Array) -> Array:
    """`(x^power - 1) / power`, smooth through `power = 0`."""
    product = power * log_x
    small = jnp.abs(product) < 0.04
    return log_x * jnp.where(small, horner(_EXPM1_SERIES, product), jnp.expm1(product) / jnp.where(small, 1.0, product))
