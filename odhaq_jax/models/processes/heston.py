"""A step of Heston's or Bates's model.

As in Andersen's (2008) quadratic-exponential scheme, the new variance has its exact mean and variance, and the drift
makes the price a martingale. That scheme switches between two laws, so its paths jump as a parameter moves. Here one
law serves throughout: `size * max(shift + Z, 0)^2` for a standard normal `Z`. Far from zero it is Andersen's quadratic
law. Near zero it has an atom there and an exponential tail, as his other law has.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.models.bates import Bates
from odhaq_jax.models.heston import Heston
from odhaq_jax.models.process import Move, Process, StepNoise
from odhaq_jax.models.processes.inversion import Inversion
from odhaq_jax.numerics import normal
from odhaq_jax.numerics.elementary import horner, log, log_near_one
from odhaq_jax.numerics.quantiles import polynomial_through
from odhaq_jax.numerics.xla import kept

_WIDEST, _TERMS = 4.0, 24  # The width is `sqrt(log(1 + variance / mean^2))`. At this one, 1 draw in 3e6 is not zero.
# The step divides by these. Any less would cost more in rounding than they do in bias.
_LEAST_VOL_OF_VOL, _LEAST_DECAY = 1e-5, 1e-9
_LEAST_VARIANCE = 1e-30
_LEAST_ROOM = 0.1  # In a step of years, a positive `rho` could otherwise make the scheme's forward infinite.


class HestonProcess(Process):
    """The state is the variance."""

    model: Heston | Bates

    def start(self, size: int) -> Array:
        return jnp.full(size, self.model.v0, float)

    def step(self, state: Any, logs: Array, row: Any, years: Scalar, noise: StepNoise) -> Move:
        moved = _diffuse(self.model, state, years, noise.normal())
        if isinstance(self.model, Heston):
            return moved
        draws, jumps = Inversion(noise), self.model.returns(years).parts[1]
        jumped = jumps.sample(draws)[:, 0] - jumps.log_growth()[:, None]
        return moved._replace(mean=moved.mean + jumped, log_weight=draws.log_weight)


def _diffuse(model: Heston | Bates, old: Array, years: Scalar, shock: Array) -> Move:
    theta, rho = model.theta, model.rho
    kappa, vol_of_vol = _at_least(model.kappa, _LEAST_DECAY / years), _at_least(model.vol_of_vol, _LEAST_VOL_OF_VOL)
    lost = -jnp.expm1(-kappa * years)
    mean = old + (theta - old) * lost + _LEAST_VARIANCE
    spread = vol_of_vol**2 * lost / kappa * (old * (1 - lost) + 0.5 * theta * lost + _LEAST_VARIANCE)
    shift = kept(_shift(spread / mean**2))
    chance, density = normal.below(shift), jnp.exp(-0.5 * shift**2) / math.sqrt(2 * math.pi)
    size = kept(mean / ((1 + shift**2) * chance + shift * density))
    new = size * jnp.maximum(shift + shock, 0.0) ** 2

    # This trapezoid gives the integrated variance its exact mean. The variance's shock then follows from its change.
    weight = lost / (kappa * (2 - lost))
    expected = weight * (old + mean) + theta * jnp.maximum(years - 2 * weight, 0.0)
    integrated = expected + weight * (new - mean)
    explained = rho**2 * 2 * weight / years
    lever = rho * (1 + kappa * weight) / vol_of_vol

    room = jnp.maximum(1 - 2 * size * (lever - 0.5 * explained * weight), _LEAST_ROOM)
    exponent = 0.5 * shift**2 * (1 - room) / room
    growth = exponent + log(_growth_beyond_exponent(shift, room)) - 0.5 * (1 - room) * mean / size
    drift = 0.5 * (1 - room) / size * (new - mean) - growth - 0.5 * (1 - explained) * integrated
    scale = jnp.sqrt(jnp.maximum((1 - explained) * integrated, _LEAST_VARIANCE))
    return Move(drift[None], scale[None], integrated[None], new)


def _growth_beyond_exponent(shift: Array, room: Array) -> Array:
    """`E exp((1 - room) max(shift + Z, 0)^2 / 2)`, over `exp(shift^2 (1 - room) / (2 room))`. No term overflows."""
    root = jax.lax.rsqrt(room)
    at_zero = normal.mills_ratio(shift) * jnp.exp(-0.5 * shift**2 / room) / math.sqrt(2 * math.pi)
    return root * normal.below(shift * root) + at_zero


def _shift(ratio: Array) -> Array:
    """At which the law's variance is `ratio` times the square of its mean."""
    width = jnp.minimum(jnp.sqrt(log_near_one(1 + ratio, ratio)), _WIDEST)
    return horner(list(_shift_polynomial()), width * (2 / _WIDEST) - 1) / width


@functools.cache
def _shift_polynomial() -> Array:
    """The shift times the width, which is 2 where the width is zero."""

    def width_at(shift: Array) -> Array:
        chance, density = special.ndtr(shift), np.exp(-0.5 * shift**2) / math.sqrt(2 * math.pi)
        second = (1 + shift**2) * chance + shift * density
        fourth = (3 + 6 * shift**2 + shift**4) * chance + shift * (5 + shift**2) * density
        return np.sqrt(np.log(fourth / second**2))

    def product(position: Array) -> Array:
        width = 0.5 * _WIDEST * (1 + position)
        low, high = np.full_like(width, -8.0), 3 / width
        for _ in range(60):
            middle = 0.5 * (low + high)
            low, high = np.where(width_at(middle) > width, (middle, high), (low, middle))
        return low * width

    return polynomial_through(product, _TERMS)


def _at_least(value: Array, least: Array) -> Array:
    """Its derivative is that of `value`, even where it is raised."""
    return value + jax.lax.stop_gradient(jnp.maximum(least - value, 0.0))
