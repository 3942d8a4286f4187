"""Random clocks: the business time `G` that has passed by maturity."""

from typing import ClassVar

import jax.numpy as jnp

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.models.noise import Noise
from odhaq_jax.numerics import planar
from odhaq_jax.numerics.elementary import exp_excess, log
from odhaq_jax.numerics.gamma import HALF_LOG_TWO_PI, stirling_remainder
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.quantiles import log_inverse_gaussian_quantile

_OVERFLOW = 300.0


class Clock(Pytree):
    """Calendar time: `G` is its `mean`. Random clocks have variance `mean * dispersion`."""

    mean: Scalar
    dispersion: Scalar

    random: ClassVar[bool] = False

    @property
    def shape(self) -> Array:
        """Squared mean over variance: small when a few jumps dominate, large when returns are nearly normal."""
        return self.mean / self.dispersion

    def cumulant(self, s: Array) -> Array:
        """`log E exp(s G)`."""
        return s * self.mean

    def margin(self, s: Array) -> Array:
        """Positive when the cumulant is finite at the real number `s`, and one at zero."""
        return jnp.ones_like(s)

    def log_density(self, y: Array) -> Array:
        """The log density of `y = log(G / mean)`."""
        raise NotImplementedError

    def sample(self, noise: Noise) -> Array:
        """Exact draws of `G`."""
        return self.mean

    def sample_smoothly(self, noise: Noise) -> Array:
        """The same law, in draws that are as smooth in the clock's parameters as those of the `noise` are."""
        return self.sample(noise)


class GammaClock(Clock):
    random = True

    def cumulant(self, s: Array) -> Array:
        return planar.log1p(s * -self.dispersion) * -self.shape

    def margin(self, s: Array) -> Array:
        return 1 - s * self.dispersion

    def log_density(self, y: Array) -> Array:
        peak = 0.5 * log(self.shape) - HALF_LOG_TWO_PI - stirling_remainder(self.shape)
        return peak - self.shape * exp_excess(y)

    def sample(self, noise: Noise) -> Array:
        return self.dispersion * noise.gamma(self.shape)


class InverseGaussianClock(Clock):
    random = True

    def cumulant(self, s: Array) -> Array:
        return s * (2 * self.mean) / (1 + planar.sqrt(self.margin(s)))

    def margin(self, s: Array) -> Array:
        return 1 - s * (2 * self.dispersion)

    def log_density(self, y: Array) -> Array:
        return 0.5 * (log(self.shape) - y - self.shape * (exp_excess(y) + exp_excess(-y))) - HALF_LOG_TWO_PI

    def sample(self, noise: Noise) -> Array:
        """Michael, Schucany and Haas (1976), with the smaller root written so that it does not cancel."""
        size = jnp.abs(noise.normal())
        root = 4 * self.shape / (size + jnp.sqrt(4 * self.shape + size**2)) ** 2
        return self.mean * jnp.where(noise.uniform() * (1 + root) <= 1, root, 1 / root)

    def sample_smoothly(self, noise: Noise) -> Array:
        """The choice between two roots is faster, but it jumps as the shape moves."""
        return self.mean * jnp.exp(log_inverse_gaussian_quantile(self.shape, noise.uniform()))


class PoissonClock(Clock):
    """A count of jumps, whose `dispersion` is one."""

    random = True

    def cumulant(self, s: Array) -> Array:
        # The cap keeps the value finite at any damping, so that a zero intensity cancels it.
        if isinstance(s, planar.Complex):
            return (planar.exp(planar.Complex(jnp.minimum(s.real, _OVERFLOW), s.imag)) - 1) * self.mean
        return jnp.expm1(jnp.where(s.real < _OVERFLOW, s, _OVERFLOW)) * self.mean

    def log_chance(self, count: Array) -> Array:
        """The log of the chance of exactly so many jumps."""
        some, mean = jnp.maximum(count, 1.0), self.mean + 1e-100
        stirling = some - some * log(some / mean) - 0.5 * log(some) - HALF_LOG_TWO_PI
        return jnp.where(count > 0, stirling - stirling_remainder(some), 0.0) - mean

    def sample(self, noise: Noise) -> Array:
        return noise.poisson(self.mean)
