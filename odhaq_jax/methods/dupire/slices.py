"""The local variance of one margin at one time.

With `k` the log of a strike over the forward, Dupire's variance is `2 (dC / dt) / (exp(k) density(k))`. Far from the
forward that is 0 / 0, so each way to find it keeps to where both are accurate, and holds its last value beyond.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.models.base import Model, Returns
from odhaq_jax.models.stack import least_margin
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.models.surface.vanillas import score_grid
from odhaq_jax.numerics import cubic, planar
from odhaq_jax.numerics.elementary import log
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.xla import kept

_NODES, _TIME_STEP = 4096, 3e-4
_NEGLIGIBLE = 27.0  # Less the log of what the transform may leave out, both of the tails and of the frequencies.
_LEAST_DENSITY = 1e-9  # of the peak. Below it, what was left out shows in the ratio.
_TILTS = np.array([[-0.5], [0.5]]) * 2.0 ** np.arange(0, 20, 0.5)  # The first are the exponents 0 and 1.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-12, 25.0  # The first is for a year, and the second for all the time so far.


class Slice(NamedTuple):
    """The local `variances`, and what they miss of the yearly growth of any call, as a share of the forward.

    They are those of a law that is blurred by a normal term, whose variance is `blur`. `peak` is its greatest density.
    `jump` is the root of its fourth cumulant over its second. At short times, that is the size of its jumps, or zero.
    """

    variances: Array
    missed: Scalar
    blur: Scalar
    peak: Scalar
    jump: Scalar


def slice_of(margin: Model, time: Scalar, logs: Array) -> Slice:
    """At these `logs` of the price over its forward."""
    return _of_surface(margin, time, logs) if isinstance(margin, Surface) else _of_transform(margin, time, logs)


def _of_surface(surface: Surface, time: Scalar, logs: Array) -> Slice:
    """At fixed scores, all that Dupire's formula needs is linear in the levels."""
    grid = score_grid(surface.shapes.shape[1])
    levels, change = jax.jvp(surface.levels, (time,), (jnp.ones_like(time),))
    prices, slopes = grid.quantile @ levels, grid.slope @ jnp.diff(levels) + 1e-100
    weights = grid.density * prices**2 / slopes + 1e-100
    log_variances, missed = _ratio(2 * grid.option @ change, weights, time, 0.5)
    variances = jnp.exp(cubic.interpolate(log_variances, cubic.position_of(log(prices), logs)))
    return Slice(variances, missed, *jnp.zeros(3))


def _of_transform(margin: Model, time: Scalar, logs: Array) -> Slice:
    """One FFT gives the density, and another the growth of the calls.

    Both are along the exponents `1/2 + i u`, which every law with a forward has. If the characteristic function has not
    died out by the last frequency, as with jumps at short times, both are blurred until it has. Their ratio is then a
    mean of the local variance nearby, with the density for its weight.
    """
    low, high, jump = _survey(jax.lax.stop_gradient(margin.returns(time)))
    frequencies = np.arange(_NODES // 2) * (2 * math.pi / (high - low))
    exponent = Complex(0.5 + 0 * frequencies, frequencies)

    def cumulant(time: Scalar) -> Array:
        found = _cumulant(margin.returns(time), exponent)
        return jnp.stack([found.real, found.imag])

    # A central difference is good to 1e-7 here. With autodiff, a vega would take three times as long to compile.
    before, after = kept(jax.vmap(cumulant)(time * (1 + _TIME_STEP * np.array([-1.0, 1.0]))))
    (size, angle), rate = 0.5 * (before + after), (after - before) / (2 * _TIME_STEP * time)
    last = slice(-_NODES // 16, None)
    excess = jax.lax.stop_gradient(size[last] - size[0]) + _NEGLIGIBLE
    blur = 2 * jnp.maximum(excess / frequencies[last] ** 2, 0.0).max()
    wave = planar.exp(Complex(size - 0.5 * blur * frequencies**2, angle - frequencies * low))
    growth = wave * Complex(*rate) * (-2 / (0.25 + frequencies**2))
    spectra = jnp.stack([jax.lax.complex(each.real, -each.imag) for each in (growth, wave)])
    growths, densities = jnp.fft.irfft(spectra, _NODES) * (_NODES / (high - low))

    spacing, floor = (high - low) / _NODES, jax.lax.stop_gradient(_LEAST_DENSITY * densities.max())
    sound = densities > floor
    first, final = jnp.argmax(sound), _NODES - 1 - jnp.argmax(sound[::-1])
    # Both transforms lack a factor of exp(k / 2). Calls beyond the extent are worth nothing.
    worth = 0.5 * jnp.exp(0.5 * jnp.minimum(low + spacing * np.arange(_NODES), 0.0))
    log_variances, missed = _ratio(growths, jnp.maximum(densities, floor), time, worth)
    position = jnp.clip((logs - low) / spacing, first + 2, final - 2)
    return Slice(jnp.exp(cubic.interpolate(log_variances, position)), missed, blur, densities.max(), jump)


def _ratio(growths: Array, weights: Array, time: Scalar, worth: Array) -> tuple[Array, Scalar]:
    """The logs of the variances within their limits, and the most by which the limits change the growth of a call."""
    variances = jnp.clip(growths / weights, _LEAST_VARIANCE, _MOST_VARIANCE / time)
    return kept(log(variances)), (worth * jnp.abs(variances * weights - growths)).max()


def _cumulant(returns: Returns, exponent: Array) -> Array:
    """Of the log of the price over its forward."""
    return returns.cumulant([exponent]) - exponent * returns.log_growth()[0]


def _survey(returns: Returns) -> tuple[Scalar, Scalar, Scalar]:
    """Chernoff's bounds on where the density times `exp(k / 2)` is not negligible, and the `jump` of a `Slice`."""
    exponents, (central, gap) = (0.5 + _TILTS).ravel(), np.linspace(0.0, 1.0, 5, retstep=True)
    near, far = jnp.split(_cumulant(returns, jnp.append(central, exponents)), [len(central)])
    inside = jax.vmap(lambda exponent: least_margin(returns, exponent))(exponents) > 0
    usable = jnp.cumprod((inside & jnp.isfinite(far)).reshape(2, -1), axis=1) > 0
    below, above = jnp.where(usable, (far.reshape(2, -1) + _NEGLIGIBLE) / np.abs(_TILTS), 2 * _NEGLIGIBLE).min(axis=1)
    second, fourth = jnp.diff(near, 2)[1], jnp.diff(near, 4)[0]
    return -below, above, jnp.sqrt(jnp.abs(fourth) / jnp.maximum(second, 1e-30)) / gap
