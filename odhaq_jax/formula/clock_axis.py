"""The random clock as one more variable of an integral, given which the log prices are normal."""

import math

import jax.numpy as jnp

from odhaq_jax.models.clocks import Clock, GammaClock
from odhaq_jax.numerics.elementary import exp_excess
from odhaq_jax.numerics.gamma import HALF_LOG_TWO_PI
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.quadrature.axes import WideNormal

_SHORTEST = -70.0  # the log of a share of the mean time so small that nothing moves in it
_NEVER = -600.0  # a log density that no payoff with a finite forward can outgrow


def clock_axis(clock: Clock, distance: float, rise: float = 0.0) -> WideNormal:
    """The axis for `clock_times`, whose weights grow in the tails. Sampling must reach as far, or its error lies."""
    _, power, curvature = map(float, _profile(clock, distance, rise))
    right = 0.6 + 0.3 * math.log1p(1 / curvature)
    left = right + 0.4 * power * math.sqrt(curvature + 1) / curvature**2
    return WideNormal(first=1, left=round(min(left, 4.0), 1), right=round(min(right, 4.0), 1))


def _profile(clock: Clock, distance: Array, rise: Array) -> tuple[Array, Array, Array]:
    """The peak, power and curvature of `g^power exp(-late g - early / g)`, as a function of `log g`.

    That is the density of `log g`, for `g = G / mean`, times the rough value of an option `distance` deviations from
    the money, or of one whose integrand starts from zero like `g^rise`.
    """
    shape = clock.shape
    late, power, early = (shape, shape + rise, 0.0) if isinstance(clock, GammaClock) else (shape / 2, 0.0, shape / 2)
    early = early + distance**2 / 4
    peak = (power + (power**2 + 4 * late * early) ** 0.5) / (2 * late)
    return peak, power, late * peak + early / peak


def clock_times(clock: Clock, distance: Array, x: Array, rise: Array = 0.0) -> tuple[Array, Array]:
    """Map standard normal scores `x` to times `G`, and to the weights that turn a mean over `x` into one over `G`.

    The map is centred and scaled on the integrand's peak. A gamma clock's long left tail gets an exponential stretch.
    """
    peak, power, curvature = _profile(clock, distance, rise)
    scale = 1 / jnp.sqrt(curvature + 1)
    y, slope = jnp.log(peak) + scale * x, scale
    if isinstance(clock, GammaClock):
        rate, stretch = 0.25 * scale, 0.8 * power / curvature
        excess = exp_excess(-rate * x)
        y, slope = y - 4 * stretch * excess, scale * (1 + stretch * (excess - rate * x))
    log_weight = clock.log_density(y) + 0.5 * x * x + HALF_LOG_TWO_PI
    seen = log_weight > _NEVER
    times = clock.mean * jnp.exp(jnp.where(seen, jnp.maximum(y, _SHORTEST), 0.0))
    return times, jnp.where(seen, slope * jnp.exp(jnp.maximum(log_weight, _NEVER)), 0.0)
