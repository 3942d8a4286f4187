"""The two payoff transforms from which every Fourier price on several assets is put together."""

import functools
import operator

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, AssetMatrix
from odhaq_jax.engine.problem import NO_VARIANCE
from odhaq_jax.methods.fourier.bend import Bend, bend_of
from odhaq_jax.numerics import elementary, planar
from odhaq_jax.numerics.gamma import HALF_LOG_TWO_PI, log_gamma, split_gamma, split_sine
from odhaq_jax.numerics.linalg import dot
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Pytree, static
from odhaq_jax.numerics.reductions import UNROLLED, add_rows, largest_row, mix_rows
from odhaq_jax.numerics.xla import kept

# The shape of the bent lines. Tuned: see `python -m benchmarks.constants fourier.transforms`.
_FAR_BEND, _POLE_BEND = 0.72, 1.25  # Factors on a gamma function's curvature, far from its poles and near them.
_OWN = 0.3  # The assumed share of a variable's variance that the others do not explain.
# Where a bend levels off, in squared widths of the Gaussian: at a gamma function, at a pole, and at all poles together.
_ROOM, _POLE_ROOM, _SHARED_ROOM = 4.0, 1.6, 9.0


class Transform(Pytree):
    """`integral of exp(-w . y) P(y) dy`, for a payoff `P` of `y = basis' log|legs|`. The last leg is the strike.

    The payoff is paid in units of the leg that `origin` picks, so the legs' exponents are `basis @ w + origin`. The
    real part of each variable has its entry of `signs`. Where that is zero the payoff has no such variable, as for an
    empty leg, and a unit Gaussian takes its place, so that one compiled program serves.
    """

    basis: Array
    origin: Array
    signs: Array

    def exponent(self, w: Array) -> Array:
        """The exponent of each leg, at one real vector `w`."""
        return dot(w, self.basis.T) + self.origin

    def exponents(self, w: Complex) -> Complex:
        """As `exponent`, with the variables on the first axis and the nodes on the second."""
        return Complex(mix_rows(self.basis, w.real) + self.origin[:, None], mix_rows(self.basis, w.imag))

    def log_value(self, w: Complex) -> Complex:
        absent = planar.where(self.signs[:, None] == 0, w * w * 0.5 + HALF_LOG_TWO_PI, 0.0)
        return self._log_value(w) + jax.tree.map(add_rows, absent)

    def log_own(self, w: Complex) -> Complex:
        """The part of `log_value` that each variable gives alone, with a row for each."""
        absent = self.signs[:, None] == 0
        return planar.where(absent, w * w * 0.5 + HALF_LOG_TWO_PI, self._log_own(self._factors(w)))

    @property
    def tie(self) -> Array:
        """The rest of `log_value` depends only on `tie . w`."""
        raise NotImplementedError

    def log_shared(self, tied: Complex) -> Complex:
        """That rest, on straight lines."""
        raise NotImplementedError

    def log_peak(self, w: Array) -> Array:
        """`log_value` at one real vector, up to a constant. It is NaN outside the strip."""
        value = self._log_peak(w) + add_rows(jnp.where(self.signs == 0, 0.5 * w * w, 0.0))
        return jnp.where(largest_row(-self.margins(w)) < 0, value, jnp.nan)

    def margins(self, w: Array) -> Array:
        """Positive throughout when the transform exists at the real vector `w`."""
        return jnp.where(self.signs == 0, 1.0, self.signs * w)

    def corner(self) -> Array:
        """A point on the strip's edge at which every model has a moment. The strip lies towards `signs` from it."""
        return jnp.zeros_like(self.signs)

    def variances(self, covariance: AssetMatrix) -> Array:
        """The variance of each entry of `y`."""
        return add_rows(self.basis[:-1] * mix_rows(covariance, self.basis[:-1])) + NO_VARIANCE

    def distance(self, logs: Array, covariance: AssetMatrix) -> Array:
        """Roughly how many deviations the payoff is out of the money, at these `logs` of the legs."""
        raise NotImplementedError

    def softening(self, z: Array, variances: Array, hardness: float) -> Array:
        """A term for each variable, at a distance `z` from its pole, that moves the minimum of `log_peak` to the means.

        It weakens the pole's repulsion to the share `hardness` of its true strength.
        """
        raise NotImplementedError

    def lines(self, w: Array, hessian: Array, variances: Array, hardness: float) -> tuple[Array, Array, Bend]:
        """The distance from each of the means `w` to that variable's saddle point, the peak's Hessian, and the bend.

        A path of steepest descent curves by a sixth of the third derivative over the second.
        """
        raise NotImplementedError

    def _log_value(self, w: Complex) -> Complex:
        raise NotImplementedError

    def _log_own(self, factors: Complex) -> Complex:
        raise NotImplementedError

    def _log_peak(self, w: Array) -> Array:
        raise NotImplementedError

    def _factors(self, w: Complex) -> Complex:
        return planar.where(self.signs[:, None] == 0, 1.0, w * self.signs[:, None])


class Simplex(Transform):
    """`P = max(1 - sum(exp(y)), 0)`: a basket put or, in units of its long asset, Hurd and Zhou's spread.

    The transform is `prod(gamma(-w)) / gamma(1 + order - sum(w))`, where `order` is 1, or 0 for a digital.
    """

    order: int = static()

    def _log_value(self, w: Complex) -> Complex:
        total = 1 + self.order + jax.tree.map(add_rows, w * self.signs[:, None])
        left = total.real < 0  # This happens far out on a bent line. The reflection formula then applies.
        reflected = planar.where(left, 1 - total, total)
        arguments = kept(jax.tree.map(lambda rows, last: jnp.vstack([rows, last]), self._factors(w), reflected))
        logs, divisors = kept(split_gamma(arguments))
        *others, last = _rows(divisors)
        log_sine, sine = split_sine(total)
        log_ratio = jax.tree.map(lambda rows: add_rows(rows[:-1]) + jnp.where(left, rows[-1], -rows[-1]), logs)
        ratio = planar.where(left, last, 1.0) / planar.where(left, sine, last)
        return log_ratio + jnp.where(left, log_sine, 0.0) - _log_product([others[0] * kept(ratio), *others[1:]])

    def _log_own(self, factors: Complex) -> Complex:
        return _log_gamma(factors)

    @property
    def tie(self) -> Array:
        return self.signs

    def log_shared(self, tied: Complex) -> Complex:
        return -_log_gamma(kept(1 + self.order + tied))

    def softening(self, z: Array, variances: Array, hardness: float) -> Array:
        return (z - hardness) * elementary.log(z) - z - log_gamma(z)

    def lines(self, w: Array, hessian: Array, variances: Array, hardness: float) -> tuple[Array, Array, Bend]:
        mean = self.margins(w)
        pull = elementary.log(1 + 1 / mean) + hardness / mean
        # An approximate inverse of the digamma function.
        offset = jax.lax.rsqrt(4 * (1 + variances * mean) ** 2 + pull**2 + variances)
        z = mean + offset
        second, third = 1 / z**2 + 1 / (z + 0.5) + variances, 2 / z**3 + 1 / (z + 0.5) ** 2
        ratio = jnp.where(self.signs == 0, 1.0, jnp.sqrt(second / (1 / mean + hardness / mean**2 + variances)))
        curvature = third / (6 * second) * (_FAR_BEND + _POLE_BEND / (1 + z))
        return offset, hessian * ratio * ratio[:, None], bend_of(curvature, _ROOM / variances)

    def _log_peak(self, w: Array) -> Array:
        logs = log_gamma(jnp.append(self.margins(w), 1 + self.order + dot(self.signs, w)))
        return add_rows(logs[:-1]) - logs[-1]

    def distance(self, logs: Array, covariance: AssetMatrix) -> Array:
        y = jnp.where(self.signs == 0, -jnp.inf, logs @ self.basis)
        slope = (self.basis @ jax.nn.softmax(y))[:-1]
        return jax.nn.logsumexp(y) / jnp.sqrt(jnp.maximum(slope @ covariance @ slope, NO_VARIANCE))


class Orthant(Transform):
    """Pays where every `signs * y` is positive: one unit, or how far the least `exp(y)` in `pole` lies beyond one.

    The transform is `1 / (side (pole . w - 1) prod(signs w))`. A digital has no `pole`, and a `side` of -1.
    """

    pole: Array
    side: Array

    def _log_value(self, w: Complex) -> Complex:
        payment = (jax.tree.map(add_rows, w * self.pole[:, None]) - 1) * self.side
        return -_log_product([*_rows(self._factors(w)), payment])

    def _log_own(self, factors: Complex) -> Complex:
        return -planar.log(factors)

    @property
    def tie(self) -> Array:
        return self.pole

    def log_shared(self, tied: Complex) -> Complex:
        return -planar.log((tied - 1) * self.side)

    def _log_peak(self, w: Array) -> Array:
        return -add_rows(elementary.log(self.margins(w)))

    def softening(self, z: Array, variances: Array, hardness: float) -> Array:
        return (hardness - 1) * elementary.log(1 + jax.lax.rsqrt(_OWN * variances) / z)

    def lines(self, w: Array, hessian: Array, variances: Array, hardness: float) -> tuple[Array, Array, Bend]:
        """The `pole` must have one variable, as bends could carry a sum of several across it."""
        mean, payment = self.margins(w)[:-1], self.pole / self.margins(w)[-1]
        beyond, rest = mean + jax.lax.rsqrt(_OWN * variances), _OWN * variances + payment**2
        pull = hardness / mean + (1 - hardness) / beyond - rest * mean
        inverse = 0.5 * (pull + jnp.sqrt(pull**2 + 4 * rest))  # One over the saddle point's distance from the pole.
        second, softened = rest + inverse**2, hardness / mean**2 + (1 - hardness) / beyond**2
        share = jnp.sqrt((inverse**2 + payment**2) / second)  # Where the Gaussian factor dominates, a bend does harm.
        hessian += jnp.diag(jnp.abs(self.signs) * (inverse**2 - softened))
        curvature = share * (inverse**3 + payment**3) / (3 * second)
        return 1 / inverse - mean, hessian, bend_of(curvature, min(_POLE_ROOM, _SHARED_ROOM / len(w)) / variances)

    def margins(self, w: Array) -> Array:
        return jnp.append(super().margins(w), self.side * (dot(self.pole, w) - 1))

    def corner(self) -> Array:
        return (self.side > 0) * self.pole / jnp.maximum(add_rows(self.pole), 1.0)

    def distance(self, logs: Array, covariance: AssetMatrix) -> Array:
        return jnp.max(-self.signs * (logs @ self.basis) / jnp.sqrt(self.variances(covariance)))


def _log_gamma(z: Complex) -> Complex:
    exponent, divisor = kept(split_gamma(z))
    return exponent - planar.log(divisor)


def _rows(z: Complex) -> list[Complex]:
    return list(map(Complex, z.real, z.imag))


def _log_product(factors: list[Complex]) -> Complex:
    """One logarithm for each group of factors that cannot overflow. Its branch does not matter to an exponent."""
    groups = (factors[start : start + UNROLLED] for start in range(0, len(factors), UNROLLED))
    return functools.reduce(operator.add, (planar.log(functools.reduce(operator.mul, group)) for group in groups))
