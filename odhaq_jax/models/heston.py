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

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerAsset, Scalar
from odhaq_jax.models import parameters
from odhaq_jax.models.base import Model, ModelReturns, Returns
from odhaq_jax.numerics import planar
from odhaq_jax.numerics.elementary import cos, horner, sin
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import require
from odhaq_jax.numerics.xla import kept, kept_for_derivatives, rarely

_SMALL = 1e-4  # the size of d^2 below which these series in it are exact to rounding
_COSH = [1 / math.factorial(2 * k) for k in range(4)]
_SINH = [1 / math.factorial(2 * k + 1) for k in range(4)]
_DECAY = [(-1) ** k / math.factorial(k) for k in range(8)]
_LOG1P = [(-1) ** k / (k + 1) for k in range(5)]


class Heston(Model):
    """One asset whose variance starts at `v0` and follows `dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dW`.

    `rho` is the correlation of `W` with the asset (Heston 1993). The Feller condition need not hold.

    >>> model = oj.Heston(v0=0.04, kappa=1.5, theta=0.05, vol_of_vol=0.6, rho=-0.7)
    >>> round(float(oj.price(model, oj.Put(90.0, 1.0), oj.Market(100.0)).value), 3)
    3.986
    """

    v0: Scalar
    kappa: Scalar
    theta: Scalar
    vol_of_vol: Scalar
    rho: Scalar

    cone = math.pi / 4  # the moments explode only at real exponents

    def shaped(self) -> dict[str, Any]:
        return parameters.scalars(self)

    def check(self) -> None:
        require(self.v0 >= 0, "v0 must not be negative", self.v0)
        require(self.kappa >= 0, "kappa must not be negative", self.kappa)
        require(self.theta >= 0, "theta must not be negative", self.theta)
        require(self.vol_of_vol >= 0, "vol_of_vol must not be negative", self.vol_of_vol)
        require(abs(self.rho) <= 1, "rho must lie between -1 and 1", self.rho)

    def log_cf(self, z: PerAsset, maturity: Scalar) -> Array:
        return self.returns(maturity).cumulant([1j * z[0]])

    def returns(self, maturity: Scalar) -> Returns:
        return _HestonReturns(self, maturity, jnp.eye(1))

    def strip(self, damping: PerAsset, maturity: Scalar) -> Array:
        """`d coth(d) + pull`, whose first zero is where the moment explodes (Andersen and Piterbarg 2007)."""
        pull, load = self._coefficients(-damping[0], maturity)
        product = self.vol_of_vol**2 * load
        square = pull**2 - product
        real, imaginary = square >= _SMALL, square <= -_SMALL
        d = jnp.sqrt(jnp.where(real | imaginary, jnp.abs(square), 1.0))
        plus = jnp.where(pull < 0, -product / (d + jnp.abs(pull)), d + pull)
        hyperbolic = plus + 2 * d * jnp.exp(-2 * d) / (1 - jnp.exp(-2 * d))
        circular = jnp.where(d < math.pi, d * cos(d) / sin(d) + pull, -1.0)
        near = jnp.where(real | imaginary, 0.0, square)
        series = horner(_COSH, near) / horner(_SINH, near) + pull
        return jnp.where(real, hyperbolic, jnp.where(imaginary, circular, series))[None]

    def _coefficients(self, w: Array, maturity: Array) -> tuple[Any, Any]:
        return (self.kappa - w * (self.rho * self.vol_of_vol)) * (maturity / 2), w * (w - 1) * (maturity / 2) ** 2


class _HestonReturns(ModelReturns):
    model: Heston

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        model, given = self.model, exponent[0]
        w = Complex(*jnp.broadcast_arrays(given.real, given.imag))
        pull, load = model._coefficients(w, self.maturity)
        level, slope = _riccati(pull, load, model.vol_of_vol**2)
        value = level * (2 * model.kappa * model.theta) + w * (w - 1) * slope * (model.v0 * self.maturity / 2)
        if isinstance(given, Complex):
            return value
        return jax.lax.complex(value.real, value.imag) if jnp.iscomplexobj(given) else value.real

    def log_growth(self) -> PerAsset:
        return jnp.zeros(1)

    def variances(self, n_assets: int) -> PerAsset:
        model, decay = self.model, self.model.kappa * self.maturity + 1e-300
        memory = -jnp.expm1(-decay) / decay
        return self.maturity * (model.v0 * memory + model.theta * (1 - memory))[None]


def _riccati(pull: Complex, load: Complex, variance: Array) -> tuple[Complex, Complex]:
    """`(pull - log f) / variance` and `sinh(d) / (d f)`."""
    pull, load, square = kept((pull, load, pull * pull - load * variance))
    small = square.norm() < _SMALL**2
    # Each form gets harmless arguments where it is not used, or its NaNs would reach the gradient.
    by_roots = _by_roots(pull, load, variance, kept(planar.sqrt(planar.where(small, 1.0, square))))
    form = rarely(small, _by_series, (planar.where(small, pull, 0.0), load, planar.where(small, square, 0.0)), by_roots)
    form = kept_for_derivatives(form)

    log_f, excess = kept(planar.log(form.f)), form.excess * variance
    tiny = excess.norm() < 1e-6
    log_ratio = planar.where(tiny, horner(_LOG1P, excess), log_f / planar.where(tiny, 1.0, excess))
    direct = (form.lead - log_f) / jnp.where(form.divided, 1.0, variance)
    return planar.where(form.divided, form.lead - form.excess * log_ratio, direct), form.sinh / form.f


class _Form(NamedTuple):
    """`f` and `sinh(d) / d` over `exp(c)`, for a `c` that suits the form, and the `lead` term `pull - c`.

    Where the form is `divided`, `lead` and `excess = f - 1` are divided by the variance, without cancellation.
    """

    f: Complex
    sinh: Complex
    lead: Complex
    excess: Complex
    divided: Array


def _by_roots(pull: Complex, load: Complex, variance: Array, d: Complex) -> _Form:
    """With `c = d`, `f` never crosses the logarithm's branch cut (Albrecher, Mayer, Schoutens and Tistaert 2007)."""
    aligned = pull.real * d.real + pull.imag * d.imag >= 0
    larger = pull + planar.where(aligned, d, -d)
    smaller = load / larger  # the product of pull + d and pull - d is variance * load
    plus, minus = planar.where(aligned, larger, smaller * variance), planar.where(aligned, smaller * variance, larger)
    decay, half, smaller = kept((planar.exp(d * -2), 0.5 / d, smaller))
    sinh = (1 - decay) * half
    return _Form((plus - minus * decay) * half, sinh, planar.where(aligned, smaller, larger), smaller * sinh, aligned)


def _by_series(pull: Complex, load: Complex, square: Complex) -> _Form:
    """The series of `f` in `d^2` sums to `exp(pull)` at `pull^2`, so its slope between the two gives the excess."""
    f = pull * _SINH[-1] + _COSH[-1]
    slope: Array = 0.0
    for even, odd in zip(_COSH[-2::-1], _SINH[-2::-1], strict=True):
        f, slope = f * square + even + pull * odd, pull * pull * slope + f
    gentle = pull.norm() < 4 * _SMALL
    c = planar.where(gentle, pull, 0.0)
    scale: Any = horner(_DECAY, c)
    return _Form(f * scale, scale * horner(_SINH, square), pull - c, -load * slope * scale, gentle)
