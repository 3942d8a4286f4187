"""The two payoff transforms from which every Fourier price is put together."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.models.base import Law
from odhaq_jax.numerics import planar
from odhaq_jax.numerics.gamma import log_gamma, split_gamma
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Array, Pytree, static
from odhaq_jax.numerics.reductions import UNROLLED, add_rows, mix_rows
from odhaq_jax.options import Payoff


class Transform(Pytree):
    """`integral of exp(-w . y) P(y) dy`, for a payoff `P` of `y = basis' log(|weights| prices / |strike|)`.

    The payoff is paid in units of the asset that `origin` picks, or in cash. So the assets' exponents are
    `basis @ w + origin`. `order` is 1 for an option and 0 for a digital.
    """

    basis: Array
    origin: Array
    sign: Array
    order: int = static()

    @property
    def n_variables(self) -> int:
        return self.basis.shape[1]

    def log_value(self, w: Complex) -> Complex:
        """For variables on the first axis, and nodes on the second."""
        raise NotImplementedError

    def log_peak(self, w: Array) -> Array:
        """`log_value` at one real vector."""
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

    def log_value(self, w: Complex) -> Complex:
        total = 1 + self.order - jax.tree.map(add_rows, w)
        logs, divisors = split_gamma(jax.tree.map(lambda rows, last: jnp.vstack([rows, last]), -w, total))
        log_ratio = jax.tree.map(lambda rows: add_rows(rows[:-1]) - rows[-1], logs)
        return log_ratio - _log_product(_rows(divisors)[:-1], _rows(divisors)[-1])

    def log_peak(self, w: Array) -> Array:
        signs = np.append(np.ones(len(w)), -1.0)
        return (signs * log_gamma(jnp.append(-w, 1 + self.order - w.sum()))).sum()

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

    def log_value(self, w: Complex) -> Complex:
        return -_log_product(_rows(w * self.sign) + [(jax.tree.map(add_rows, w) - 1) * self.sign] * self.order)

    def log_peak(self, w: Array) -> Array:
        return -jnp.log(self.margins(w)).sum()

    def margins(self, w: Array) -> Array:
        return self.sign * (jnp.append(w, w.sum() - 1) if self.order else w)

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


def _rows(z: Complex) -> list[Complex]:
    return list(map(Complex, z.real, z.imag))


def _log_product(factors: list[Complex], divisor: Complex | None = None) -> Complex:
    """One logarithm for each group of factors that cannot overflow. Its branch does not matter to an exponent."""
    if divisor is not None:
        factors = [factors[0] / divisor, *factors[1:]]
    groups = (factors[start : start + UNROLLED] for start in range(0, len(factors), UNROLLED))
    return functools.reduce(operator.add, (planar.log(functools.reduce(operator.mul, group)) for group in groups))
