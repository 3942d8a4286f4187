"""Heston's model of stochastic variance.

At the exponent `w = i z`, write `pull = (kappa - rho vol_of_vol w) T / 2`, `load = (w^2 - w) T^2 / 4` and
`d^2 = pull^2 - vol_of_vol^2 load`. Then, with `f = cosh(d) + pull sinh(d) / d`, the cumulant is

    2 kappa theta (pull - log f) / vol_of_vol^2  +  v0 (w^2 - w) T sinh(d) / (2 d f).

The first term is 0 / 0 without volatility of volatility, and `d` is not differentiable at zero although `f` is.
So `f` has one form for small `d` and one for the rest, and each divides `vol_of_vol^2` out where it would cancel.
"""

import math
from typing import Any

import jax.numpy as jnp

from odhaq_jax.models import parameters
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.elementary import horner
from odhaq_jax.numerics.pytree import Array, require

_SMALL = 0.01  # the size of d^2 below which these series in it are exact to rounding
_COSH = [1 / math.factorial(2 * k) for k in range(7)]
_SINH = [1 / math.factorial(2 * k + 1) for k in range(7)]
_LOG1P = [(-1) ** k / (k + 1) for k in range(8)]


class Heston(Model):
    """One asset whose variance starts at `v0` and follows `dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dW`.

    `rho` is the correlation of `W` with the asset (Heston 1993). The Feller condition need not hold.
    """

    v0: Array
    kappa: Array
    theta: Array
    vol_of_vol: Array
    rho: Array

    def shaped(self) -> dict[str, Any]:
        return parameters.scalars(self)

    def check(self) -> None:
        for name in ("v0", "kappa", "theta", "vol_of_vol"):
            require(getattr(self, name) >= 0, f"{name} must not be negative", getattr(self, name))
        require(abs(self.rho) <= 1, "rho must lie between -1 and 1", self.rho)

    def log_cf(self, z: Array, maturity: Array) -> Array:
        w = 1j * z[0]
        pull, load = self._coefficients(w, maturity)
        small = jnp.abs(pull**2 - self.vol_of_vol**2 * load) < _SMALL
        # Each form gets harmless arguments where it is not used, or its NaNs would reach the gradient.
        series = _by_series(jnp.where(small, pull, 0.0), jnp.where(small, load, 0.0), self.vol_of_vol**2)
        roots = _by_roots(jnp.where(small, 1.0, pull), jnp.where(small, 0.0, load), self.vol_of_vol**2)
        level, slope = (jnp.where(small, *forms) for forms in zip(series, roots, strict=True))
        return 2 * self.kappa * self.theta * level + self.v0 * w * (w - 1) * (maturity / 2) * slope

    def strip(self, damping: Array, maturity: Array) -> Array:
        """`d coth(d) + pull`, whose first zero is where the moment explodes (Andersen and Piterbarg 2007)."""
        pull, load = self._coefficients(-damping[0], maturity)
        product = self.vol_of_vol**2 * load
        square = pull**2 - product
        real, imaginary = square >= _SMALL, square <= -_SMALL
        d = jnp.sqrt(jnp.where(real | imaginary, jnp.abs(square), 1.0))
        plus = jnp.where(pull < 0, -product / (d + jnp.abs(pull)), d + pull)
        hyperbolic = plus - 2 * d * jnp.exp(-2 * d) / jnp.expm1(-2 * d)
        circular = jnp.where(d < math.pi, d / jnp.tan(d) + pull, -1.0)
        near = jnp.where(real | imaginary, 0.0, square)
        series = horner(_COSH, near) / horner(_SINH, near) + pull
        return jnp.where(real, hyperbolic, jnp.where(imaginary, circular, series))[None]

    def _coefficients(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        return (self.kappa - self.rho * self.vol_of_vol * w) * (maturity / 2), w * (w - 1) * (maturity / 2) ** 2


def _by_roots(pull: Array, load: Array, variance: Array) -> tuple[Array, Array]:
    """`(pull - log f) / variance` and `sinh(d) / (d f)`, with `exp(d)` taken out of `f` before the logarithm.

    What is left never crosses the branch cut (Albrecher, Mayer, Schoutens and Tistaert 2007; Lord and Kahl 2010).
    """
    d = jnp.sqrt(pull**2 - variance * load)
    aligned = (pull * jnp.conj(d)).real >= 0
    larger = pull + jnp.where(aligned, d, -d)
    smaller = variance * load / larger
    plus, minus = jnp.where(aligned, larger, smaller), jnp.where(aligned, smaller, larger)
    decay = jnp.exp(-2 * d)
    sinh, f = (1 - decay) / (2 * d), (plus - minus * decay) / (2 * d)
    log_f = jnp.log(f)
    divided = load / larger * (1 - sinh * _log_ratio(minus * sinh, log_f))
    return jnp.where(aligned, divided, (minus - log_f) / jnp.where(aligned, 1.0, variance)), sinh / f


def _by_series(pull: Array, load: Array, variance: Array) -> tuple[Array, Array]:
    """The same pair from the power series of `f` in `d^2`, which at `pull^2` sums to `exp(pull)`."""
    square, gentle = pull**2 - variance * load, jnp.abs(pull) ** 2 < 4 * _SMALL
    f, secant = 0.0, 0.0  # Horner's rule, carrying the slope of the series between d^2 and pull^2
    for even, odd in zip(_COSH[::-1], _SINH[::-1], strict=True):
        f, secant = f * square + even + odd * pull, secant * pull**2 + f
    gap, fall = pull - jnp.log(f), load * secant * jnp.exp(-jnp.where(gentle, pull, 0.0))
    divided = fall * _log_ratio(-variance * fall, -gap)
    return jnp.where(gentle, divided, gap / jnp.where(gentle, 1.0, variance)), horner(_SINH, square) / f


def _log_ratio(x: Array, log1p_x: Array) -> Array:
    """`log(1 + x) / x`, smooth through zero."""
    small = jnp.abs(x) < 0.01
    return jnp.where(small, horner(_LOG1P, jnp.where(small, x, 0.0)), log1p_x / jnp.where(small, 1.0, x))
