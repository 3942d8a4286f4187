"""The two payoff transforms from which every Fourier price is put together."""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.models.base import Law
from odhaq_jax.numerics import planar
from odhaq_jax.numerics.gamma import split_gamma
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Array, Pytree, static
from odhaq_jax.numerics.reductions import UNROLLED, add_rows, mix_rows
from odhaq_jax.options import Payoff


class Transform(Pytree):
    """`integral of exp(-w . y) P(y) dy`, for a payoff `P` of `y = basis' log(|weights| prices / |strike|)`.

    The payoff is paid in units of the asset that `origin` picks, or in cash. So the assets' exponents are
    `basis @ w + origin`. `order` is 1 for an option and 0 for a digital. Variables are on the first axis of `w`,
    which is a real or a `Complex` array.
    """

    basis: Array
    origin: Array
    sign: Array
    order: int = static()

    @property
    def n_variables(self) -> int:
        return self.basis.shape[1]

    def log_value(self, w: Array) -> Array:
        raise NotImplementedError

    def margins(self, w: Array) -> Array:
        """Positive throughout when the transform exists at the real vector `w`."""
        raise NotImplementedError

    def corner(self) -> Array:
        """A point on the edge of the strip, which lies towards `sign` from it. Every model has that moment."""
        return jnp.zeros(self.n_variables)

    def distance(self, logs: Array, covariance: Array) -> float:
        """Roughly how many deviations the payoff is out of the money, at these `logs` of the assets. On the host."""
        raise NotImplementedError

    def exponent(self, w: Complex) -> Complex:
        return Complex(mix_rows(self.basis, w.real) + self.origin[:, None], mix_rows(self.basis, w.imag))


class Simplex(Transform):
    """`P = max(1 - sum(exp(y)), 0)`: a basket put or, in units of its long asset, Hurd and Zhou's spread.

    The transform is `prod(gamma(-w)) / gamma(1 + order - sum(w))`, for `Re w < 0`.
    """

    def log_value(self, w: Array) -> Array:
        total = 1 + self.order - _each(add_rows, w)
        logs, divisors = split_gamma(_each(lambda rows, last: jnp.concatenate([rows, last[None]]), -w, total))
        log_ratio = _each(lambda rows: add_rows(rows[:-1]) - rows[-1], logs)
        return log_ratio - _log_product(_rows(divisors)[:-1], _rows(divisors)[-1])

    def margins(self, w: Array) -> Array:
        return -w

    def distance(self, logs: Array, covariance: Array) -> float:
        y = logs @ self.basis
        total = np.logaddexp.reduce(y)
        slope = self.basis @ np.exp(y - total)
        return total / np.sqrt(max(slope @ covariance @ slope, 1e-30))


class Orthant(Transform):
    """`P = max(min(sign * (exp(y) - 1)), 0)`: a call on the minimum, a put on the maximum, or a vanilla.

    The transform is `1 / ((sign (sum(w) - 1))^order prod(sign w))`, where every factor has a positive real part.
    """

    def _factors(self, w: Array) -> list[Array]:
        return _rows(w * self.sign) + [(_each(add_rows, w) - 1) * self.sign] * self.order

    def log_value(self, w: Array) -> Array:
        return -_log_product(self._factors(w))

    def margins(self, w: Array) -> Array:
        return jnp.stack(self._factors(w))

    def corner(self) -> Array:
        return jnp.full(self.n_variables, (self.sign > 0) * self.order / self.n_variables)

    def distance(self, logs: Array, covariance: Array) -> float:
        variances = np.maximum(np.sum(self.basis * (covariance @ self.basis), axis=0), 1e-30)
        return np.max(-self.sign * (logs @ self.basis) / np.sqrt(variances))


def log_amounts(law: Law, payoff: Payoff) -> Array:
    """The log of each leg of the payoff, less its return. Works on the host and under a trace alike."""
    return law.location + log_size(payoff.weights)


def log_size(amount: Array) -> Array:
    """`log|amount|`. A zero amount has a zero exponent in every transform, so any finite number serves for it."""
    return (np if isinstance(amount, np.ndarray | float) else jnp).log(abs(amount) + (amount == 0))


def _each(function: Array, *numbers: Array) -> Array:
    """Apply a real-linear `function` to real or `Complex` arrays."""
    return jax.tree.map(function, *numbers)


def _rows(z: Array) -> list[Array]:
    return list(map(Complex, z.real, z.imag)) if isinstance(z, Complex) else list(z)


def _log_product(factors: list[Array], divisor: Array = None) -> Array:
    """One logarithm for each group of factors that cannot overflow. Its branch does not matter to an exponent."""
    log, total = planar.log if isinstance(factors[0], Complex) else jnp.log, 0.0
    for start in range(0, len(factors), UNROLLED):
        product = factors[start] if start or divisor is None else factors[start] / divisor
        for factor in factors[start + 1 : start + UNROLLED]:
            product = product * factor
        total = log(product) + total
    return total
