"""The random clock as one more variable of an integral, given which the log prices are normal."""

import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.models.clocks import Clock, GammaClock
from odhaq_jax.numerics.elementary import exp_excess, log
from odhaq_jax.numerics.gamma import HALF_LOG_TWO_PI
from odhaq_jax.quadrature.axes import WideNormal

_SHORTEST = -70.0  # The log of the shortest time, as a share of the mean. No price moves within it.
_NEVER = -600.0  # Nodes with a lower log weight are dropped. No payoff with a finite forward is that large.

# The weights of `clock_times` grow in the tails. Samples must reach that far, or the error is understated.
CLOCK_AXIS = WideNormal(first=1, left=1.3, right=0.9)

# The rate and the size of the stretch that reaches a gamma clock's left tail. The steep one is for rules whose nodes
# end at eight standard deviations. Tuned: see `python -m benchmarks.constants clock_axis`.
GENTLE_TAIL, STEEP_TAIL = (0.25, 0.8), (0.7, 0.5)


def _profile(clock: Clock, distance: Array, rise: Array) -> tuple[Array, Array, Array]:
    """The peak, power and curvature of `g^power exp(-late g - early / g)`, as a function of `log g`.

    That is the density of `log g`, for `g = G / mean`, times the rough value of an option `distance` deviations from
    the money, or of one whose integrand starts from zero like `g^rise`.
    """
    shape = clock.shape
    late, power, early = (shape, shape + rise, 0.0) if isinstance(clock, GammaClock) else (shape / 2, 0.0, shape / 2)
    early = early + distance**2 / 4
    peak = (power + jnp.sqrt(power**2 + 4 * late * early)) / (2 * late)
    return peak, power, late * peak + early / peak


def clock_times(
    clock: Clock, distance: Array, x: Array, rise: Array = 0.0, tail: tuple[float, float] = GENTLE_TAIL
) -> tuple[Array, Array]:
    """Map standard normal scores `x` to times `G`, and to the weights that turn a mean over `x` into one over `G`.

    The map is centred and scaled on the integrand's peak. A gamma clock's long left tail gets an exponential stretch.
    """
    peak, power, curvature = _profile(clock, distance, rise)
    scale = 1 / jnp.sqrt(curvature + 1)
    y, slope = log(peak) + scale * x, scale
    if isinstance(clock, GammaClock):
        rate, stretch = tail[0] * scale, tail[1] * power / curvature
        excess = exp_excess(-rate * x)
        y, slope = y - stretch / tail[0] * excess, scale * (1 + stretch * (excess - rate * x))
    log_weight = clock.log_density(y) + 0.5 * x * x + HALF_LOG_TWO_PI
    seen = log_weight > _NEVER
    times = clock.mean * jnp.exp(jnp.where(seen, jnp.maximum(y, _SHORTEST), 0.0))
    return times, jnp.where(seen, slope * jnp.exp(jnp.maximum(log_weight, _NEVER)), 0.0)
