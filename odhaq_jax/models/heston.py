"""Heston's model of stochastic variance.

At the exponent `w = i z`, write `pull = (kappa - rho vol_of_vol w) T / 2`, `load = (w^2 - w) T^2 / 4` and
`d^2 = pull^2 - vol_of_vol^2 load`. Then, with `f = cosh(d) + pull sinh(d) / d`, the cumulant is

    2 kappa theta (pull - log f) / vol_of_vol^2  +  v0 (w^2 - w) T sinh(d) / (2 d f).

The first term is 0 / 0 without volatility of volatility, and `d` is not differentiable at zero although `f` is.
So `f` has a series for small `d` beside its closed form, and each divides `vol_of_vol^2` out where it would cancel.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from odhaq_jax.models import parameters
from odhaq_jax.models.base import Model, ModelReturns, Returns
from odhaq_jax.numerics.elementary import horner
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Array, require

_SMALL = 1e-4  # the size of d^2 below which these series in it are exact to rounding
_COSH = [1 / math.factorial(2 * k) for k in range(4)]
_SINH = [1 / math.factorial(2 * k + 1) for k in range(4)]
_LOG1P = [(-1) ** k / (k + 1) for k in range(5)]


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
        return self._cumulant(1j * z[0], maturity)

    def returns(self, maturity: Array) -> Returns:
        return _HestonReturns(self, maturity, jnp.eye(1))

    def _cumulant(self, w: Array, maturity: Array) -> Array:
        """`log E exp(w X)`, for real or complex `w` of any shape."""
        pull, load = self._coefficients(w, maturity)
        level, slope = _riccati(pull, load, self.vol_of_vol**2)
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


class _HestonReturns(ModelReturns):
    """Keeps a real exponent real: its second derivatives then compile several times faster."""

    model: Heston

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        if isinstance(exponent[0], Complex):
            return super().cumulant(exponent)
        return self.model._cumulant(exponent[0], self.maturity)


def _riccati(pull: Array, load: Array, variance: Array) -> tuple[Array, Array]:
    """`(pull - log f) / variance` and `sinh(d) / (d f)`."""
    square = pull * pull - variance * load
    small = _norm(square) < _SMALL**2
    # Each form gets harmless arguments where it is not used, or its NaNs would reach the gradient.
    by_series = _by_series(jnp.where(small, pull, 0.0), load, jnp.where(small, square, 0.0))
    square = jnp.where(small, 1.0, square)
    if jnp.iscomplexobj(square):
        otherwise = _by_roots(pull, load, variance, jnp.sqrt(square))
    else:
        root = jnp.sqrt(jnp.abs(square))
        otherwise = _either(square < 0, _by_angle(pull, root), _by_roots(pull, load, variance, root))
    form = _either(small, by_series, otherwise)

    log_f, excess = jnp.log(form.f), variance * form.excess
    tiny = _norm(excess) < 1e-6
    log_ratio = jnp.where(tiny, horner(_LOG1P, excess), log_f * _inverse(jnp.where(tiny, 1.0, excess)))
    direct = (form.lead - log_f) / jnp.where(form.divided, 1.0, variance)
    return jnp.where(form.divided, form.lead - form.excess * log_ratio, direct), form.sinh / form.f


class _Form(NamedTuple):
    """`f` and `sinh(d) / d` over `exp(c)`, for a `c` that suits the form, and the `lead` term `pull - c`.

    Where the form is `divided`, `lead` and `excess = f - 1` are divided by the variance, without cancellation.
    """

    f: Array
    sinh: Array
    lead: Array
    excess: Array
    divided: Array


def _by_roots(pull: Array, load: Array, variance: Array, d: Array) -> _Form:
    """With `c = d`, `f` never crosses the logarithm's branch cut (Albrecher, Mayer, Schoutens and Tistaert 2007)."""
    aligned = (pull * jnp.conj(d)).real >= 0
    larger = pull + jnp.where(aligned, d, -d)
    smaller = load * _inverse(larger)  # the product of pull + d and pull - d is variance * load
    plus, minus = jnp.where(aligned, larger, variance * smaller), jnp.where(aligned, variance * smaller, larger)
    decay, half = jnp.exp(-2 * d), 0.5 * _inverse(d)
    sinh = (1 - decay) * half
    return _Form((plus - minus * decay) * half, sinh, jnp.where(aligned, smaller, larger), smaller * sinh, aligned)


def _by_angle(pull: Array, angle: Array) -> _Form:
    """For `d = i angle`, in real arithmetic. Here `variance * load` exceeds `angle^2`, so little cancels."""
    sinc = jnp.sin(angle) / angle
    return _Form(jnp.cos(angle) + pull * sinc, sinc, pull, 0.0, False)


def _by_series(pull: Array, load: Array, square: Array) -> _Form:
    """The series of `f` in `d^2` sums to `exp(pull)` at `pull^2`, so its slope between the two gives the excess."""
    f, slope = _COSH[-1] + _SINH[-1] * pull, 0.0
    for even, odd in zip(_COSH[-2::-1], _SINH[-2::-1], strict=True):
        f, slope = f * square + even + odd * pull, slope * (pull * pull) + f
    gentle = _norm(pull) < 4 * _SMALL
    c = jnp.where(gentle, pull, 0.0)
    scale = jnp.exp(-c)
    return _Form(f * scale, horner(_SINH, square) * scale, pull - c, -load * slope * scale, gentle)


def _either(condition: Array, first: _Form, second: _Form) -> _Form:
    return _Form(*(jnp.where(condition, *pair) for pair in zip(first, second, strict=True)))


def _norm(z: Array) -> Array:
    return z.real * z.real + z.imag * z.imag


def _inverse(z: Array) -> Array:
    """`1 / z`, without the guards against overflow that make a complex division slow to compile."""
    return jnp.conj(z) * (1 / _norm(z))
