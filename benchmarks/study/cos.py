"""The two-asset COS method of Ruijter and Oosterlee (2012), as the paper specifies it.

It evaluates the characteristic function with the library's own kernel, so that a race compares methods, not code.
"""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.models.base import law_at
from odhaq_jax.numerics import planar
from odhaq_jax.numerics.planar import Complex

WIDTH = 10.0
"""The paper's L."""


def cos_price(model, option, market, modes, samples):
    """The price from `modes` cosines an axis, the paper's N, and `samples` payoffs an axis, the paper's Q."""
    density, interval = density_coefficients(model, market, option.maturity, modes)
    return (density * payoff_coefficients(option, interval, modes, samples)).sum()


def cos_evaluations(modes):
    return 2 * modes**2


def density_coefficients(model, market, maturity, modes):
    """What multiplies each of the payoff's coefficients, and the interval of log prices that both cover."""
    law = law_at(model, market, maturity)
    low, high = truncation_range(law)
    frequencies = np.pi * np.arange(modes) / (high - low)
    first, second = frequencies[:, None], frequencies[None, :]
    waves = _wave(law, low, first, second) + _wave(law, low, first, -second)
    halves = np.where(np.arange(modes) == 0, 0.5, 1.0)
    return 0.5 * law.discount * np.outer(halves, halves) * waves, (low, high)


def payoff_coefficients(option, interval, modes, samples, xp=jnp):
    """The first `modes` of the DCT-II on each axis. So few are needed that two matrix products replace the FFT."""
    payoff, (low, high) = option.legs(2)[1], interval
    midpoints = (np.arange(samples) + 0.5) / samples
    prices = xp.exp(low + (high - low) * midpoints)
    combine = (xp.minimum if payoff.flip > 0 else xp.maximum) if payoff.rainbow else xp.add
    level = combine(payoff.weights[0] * prices[:, None], payoff.weights[1] * prices[None, :])
    cosines = 2 / samples * np.cos(np.pi * np.outer(np.arange(modes), midpoints))
    return cosines @ xp.maximum(payoff.side * (level - option.strike), 0.0) @ cosines.T


def truncation_range(law):
    """One interval for both log prices, from their first, second and fourth cumulants."""

    def slope(function):
        return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]

    first = slope(lambda t: law.returns.cumulant(list(t * np.eye(2))))
    second = slope(first)
    fourth = slope(slope(second))
    zero = jnp.zeros(2)
    centre, reach = law.location + first(zero), WIDTH * jnp.sqrt(second(zero) + jnp.sqrt(fourth(zero)))
    return (centre - reach).min(), (centre + reach).max()


def _wave(law, low, first, second):
    """`E cos(first (X[0] - low) + second (X[1] - low))`, for the log prices `X`."""
    cumulant = law.returns.cumulant([Complex(jnp.zeros_like(u), u) for u in (first, second)])
    phase = first * (law.location[0] - low) + second * (law.location[1] - low)
    return planar.exp(cumulant + Complex(0.0, phase)).real
