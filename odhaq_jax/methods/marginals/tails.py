"""One asset's tail probabilities at nearby points, from one damped and bent Fourier contour that they share."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Points
from odhaq_jax.methods.fourier.contour import Contour
from odhaq_jax.methods.fourier.revivals import SCAN, revivals
from odhaq_jax.models.stack import Stack, least_margin
from odhaq_jax.numerics import elementary, planar
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.xla import kept

_FURTHEST_DAMPING = 300.0  # The largest damping that is tried, times the law's standard deviation.
_EDGE_STEPS = np.arange(1, 33) / 32
_EDGE_SPANS = 16.0 / 32.0 ** np.arange(4)  # in logs, of each round of the search for the strip's edges
_SHARES = 1 / (1 + np.exp(-np.linspace(-10.5, 6.0, 80)))  # of the way to an edge, for the dampings that are tried

_WIDTH = 1.5  # as for a price's contour
_PROBES = np.r_[np.arange(1.5, 5.2, 0.33), 5.7, 6.4, 7.3, 8.5, 10.0, 12.0, 15.0, 19.0, 25.0, 36.0]
_BLOCK, _MOST_HALVINGS = 64, 8
_FREQUENCIES = np.array([0.0, 1.0, 0.93])  # of the rule, and of its null rules


class Tails(NamedTuple):
    """The `chances` of ending below some points if `side` is -1, or above them if it is 1."""

    chances: Array
    errors: Array
    side: Array


class Margin(Pytree):
    """One `law`, with its cumulant `heights` at the real `exponents`, which have a row for each sign.

    `noise` is the variance of a normal term that is added to it. Its characteristic function revives up to the
    frequency `revival`.
    """

    law: Stack
    noise: Array
    deviation: Array
    exponents: Array = None
    heights: Array = None
    revival: Array = 0.0

    @classmethod
    def of(cls, law: Stack, variance: Array) -> "Margin":
        noise = jnp.where(variance > 1e-24, 0.0, 1e-24)  # Even a return with no variance needs normal scores.
        margin = cls(law, noise, jnp.sqrt(jnp.maximum(variance, 1e-24)))
        fixed = jax.lax.stop_gradient(margin)
        exponents = kept(fixed._edges() * _SHARES)
        heights = fixed.law.apply(lambda each: each.cumulant([exponents])) + 0.5 * noise * exponents**2
        margin = margin.replace(exponents=exponents, heights=kept(jnp.where(jnp.isfinite(heights), heights, 1e300)))
        return margin if all(each.cone for each in law.laws()) else margin.replace(revival=fixed._last_revival())

    def beyond(self, log_chances: Array, tilt: Array) -> Array:
        """Chernoff's bounds on the points that have these tail chances, in a row for each side.

        The upper tail is weighed by `exp(tilt X)`.
        """
        sides, tilts = np.array([[-1.0], [1.0]]), jnp.stack([0 * tilt, tilt])[..., None]
        rates = (sides * self.exponents)[:, None] - tilts
        bounds = (self.heights[:, None] - log_chances[..., None]) / rates
        return sides * jnp.where(rates > 0, bounds, jnp.inf).min(axis=-1)

    def tails(self, points: Points, tolerance: Array) -> Tails:
        """At increasing `points`, to the relative `tolerance` if it is within reach. Only the law is differentiated."""
        contour = jax.lax.stop_gradient(self)._contour(points, tolerance)
        log_peaks = contour.height - contour.centre * points

        def add_block(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            sums, size = state
            index = block * _BLOCK + jnp.arange(_BLOCK, dtype=float)
            w, slope = contour.at(index * (contour.reach / size))
            log_moment, scale = kept((self._cumulant(w) - contour.height, slope / w))
            values = kept((planar.exp(log_moment - (w - contour.centre) * points[:, None]) * scale).real)
            weights = elementary.cos(math.pi * _FREQUENCIES[:, None] * index) * jnp.where(index > 0, 1.0, 0.5)
            terms = jnp.concatenate([weights[:, None] * values, jnp.abs(values)[None]])
            return sums + terms.sum(axis=-1), size

        def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
            blocks = state[0]
            start: tuple[Array, ...] = jnp.zeros((len(_FREQUENCIES) + 1, len(points))), 1.0 * _BLOCK * blocks
            sums = jax.lax.fori_loop(0, blocks, add_block, start)[0] * (contour.reach / (math.pi * start[1]))
            value, aliased, rounded = sums[0], jnp.abs(sums[1:-1]).max(axis=0), 4 * EPSILON * sums[-1]
            unmet = (aliased > tolerance * jnp.abs(value) + 4 * rounded).any()
            return 2 * blocks, value, aliased + rounded, unmet & (blocks < 2**_MOST_HALVINGS)

        start: tuple[Array, ...] = contour.blocks, 0 * points, 0 * points, True
        _, value, error, _ = jax.lax.while_loop(lambda state: state[3], refine, start)
        side, peaks = jnp.sign(contour.centre), jnp.exp(log_peaks)
        return Tails(side * value * peaks, jax.lax.stop_gradient((error + contour.unseen) * peaks), side)

    def _cumulant(self, w: Complex) -> Complex:
        return self.law.apply(lambda each: each.cumulant([w])) + w * w * (0.5 * self.noise)

    def _edges(self) -> Array:
        """The least and the greatest exponent that are worth trying, as a column."""
        sides = np.array([[-1.0], [1.0]])

        def closer(inside: Array, span: Array) -> tuple[Array, None]:
            trials = sides * jnp.exp(inside + span * _EDGE_STEPS)
            margins = self.law.apply(lambda each: jax.vmap(lambda w: least_margin(each, w))(trials.ravel()))
            steps = jnp.where(margins.reshape(2, -1) > 0, _EDGE_STEPS[-2], _EDGE_STEPS - _EDGE_STEPS[0])
            return inside + span * steps.min(axis=1, keepdims=True), None

        furthest = elementary.log(_FURTHEST_DAMPING / jnp.minimum(self.deviation, 1.0))
        return sides * jnp.exp(jax.lax.scan(closer, jnp.full((2, 1), furthest - _EDGE_SPANS[0]), _EDGE_SPANS)[0])

    def _last_revival(self) -> Array:
        def scan(each: Any) -> Array:
            if each.cone:
                return jnp.zeros(())
            frequencies = SCAN / self.deviation
            log_sizes = kept(each.cumulant([Complex(0 * frequencies, frequencies)]).real)
            last = jnp.where(revivals(log_sizes) > math.log(EPSILON), frequencies, 0.0).max()
            return jnp.where(last < 0.5 * frequencies[-1], last, jnp.inf)

        return self.law.apply(scan)

    def _contour(self, points: Points, tolerance: Array) -> "_Contour":
        """The damping that makes the peak lowest, kept off the strip's edge, and the wing that dies out sooner."""
        w, middle = self.exponents, 0.5 * (points[0] + points[-1])
        penalised = kept(
            self.heights - w * middle - np.log(_SHARES * (1 - _SHARES)) - elementary.log(jnp.abs(w[:, -1:]))
        )
        side, best = jnp.divmod(jnp.argmin(penalised[:, 1:-1]), len(_SHARES) - 2)
        near, values, heights = (
            jax.lax.dynamic_slice(each, (side, best), (1, 3))[0] for each in (w, penalised, self.heights)
        )
        curvature = 2 * jnp.diff(jnp.diff(values) / jnp.diff(near))[0] / (near[2] - near[0])
        centre, deviation = near[1], jax.lax.rsqrt(jnp.clip(curvature, near[1] ** -2, 1e4 * near[1] ** -2))
        sine = jnp.array([math.sin(0.5 * each.cone) for each in self.law.laws()])[self.law.kinds.astype(int)]

        wings = _Contour(*kept((centre, heights[1], _WIDTH * deviation, sine * np.array([[1.0], [-1.0]]))))
        w, slope = wings.at(_PROBES)
        w = Complex(*jnp.broadcast_arrays(w.real, w.imag))
        shift = jnp.maximum((centre - w.real) * points[0], (centre - w.real) * points[-1])
        log_sizes = self._cumulant(w).real - wings.height + shift + 0.5 * elementary.log(slope.norm() / w.norm())
        log_sizes = kept(jnp.where(jnp.isnan(log_sizes), 1e3, log_sizes))
        matters = log_sizes > elementary.log(tolerance) - 12.0
        reaches = jnp.where(matters, np.append(_PROBES[1:], _PROBES[-1]), _PROBES[0]).max(axis=1)
        wing = jnp.argmin(reaches + log_sizes.max(axis=1).clip(0.0))

        # Revivals are as narrow as the central peak, so the nodes are then spread evenly.
        revives, last = self.revival > 0, 1.3 * jnp.where(self.revival < jnp.inf, self.revival, 1.0)
        last = jnp.maximum(last, wings.width * 0.5 * jnp.exp(reaches[wing]))
        blocks = jnp.where(revives, jnp.clip(2 * last / (deviation * _BLOCK), 1, 2**_MOST_HALVINGS), 1).astype(int)
        width, reach = jnp.where(revives, last, wings.width), jnp.where(revives, math.asinh(1.0), reaches[wing])
        unseen = jnp.exp(jnp.minimum(log_sizes[wing, -1], 0.0)) + (self.revival == jnp.inf)
        return kept(_Contour(centre, wings.height, width, wings.sine[wing, 0], reach, blocks, unseen))


class _Contour(NamedTuple):
    """The cumulant at the `centre` is `height`. The first rule has so many `blocks` of nodes, out to `reach`."""

    centre: Array
    height: Array
    width: Array
    sine: Array
    reach: Array = None
    blocks: Array = None
    unseen: Array = None

    def at(self, t: Array) -> tuple[Complex, Complex]:
        return Contour(self.centre, self.width, self.sine, None).point(t)
