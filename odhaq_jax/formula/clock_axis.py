"""The random clock as one more variable of an integral, given which the log prices are normal."""

import jax.numpy as jnp

from odhaq_jax.models.clocks import Clock, GammaClock
from odhaq_jax.numerics.elementary import exp_excess
from odhaq_jax.numerics.gamma import HALF_LOG_TWO_PI
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.quadrature.axes import Normal

CLOCK_AXIS = Normal(first=1)

_SHORTEST = -70.0  # the log of a share of the mean time so small that nothing moves in it
_NEVER = -600.0  # a log density that no payoff with a finite forward can outgrow


def clock_times(clock: Clock, distance: Array, x: Array) -> tuple[Array, Array]:
    """Map standard normal scores `x` to times `G`, and to the weights that turn a mean over `x` into one over `G`.

    An option `distance` deviations from the money is worth about `exp(-distance^2 / (2 g))` at `g = G / mean`.
    The map is centred and scaled on the peak of that times the density of `log g`, which is
    `g^power exp(-late g - early / g)`. A gamma clock's long left tail gets an exponential stretch.
    """
    shape, gamma = clock.shape, isinstance(clock, GammaClock)
    late, power, early = (shape, shape, 0.0) if gamma else (shape / 2, 0.0, shape / 2)
    early = early + distance**2 / 4
    peak = (power + jnp.sqrt(power**2 + 4 * late * early)) / (2 * late)
    curvature = late * peak + early / peak
    scale = 1 / jnp.sqrt(curvature + 1)
    y, slope = jnp.log(peak) + scale * x, scale
    if gamma:
        rate, stretch = 0.25 * scale, 0.8 * power / curvature
        excess = exp_excess(-rate * x)
        y, slope = y - 4 * stretch * excess, scale * (1 + stretch * (excess - rate * x))
    log_weight = clock.log_density(y) + 0.5 * x * x + HALF_LOG_TWO_PI
    seen = log_weight > _NEVER
    times = clock.mean * jnp.exp(jnp.where(seen, jnp.maximum(y, _SHORTEST), 0.0))
    return times, jnp.where(seen, slope * jnp.exp(jnp.maximum(log_weight, _NEVER)), 0.0)
