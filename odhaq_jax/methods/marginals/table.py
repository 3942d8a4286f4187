"""Tables from a log return to its normal score and back: polynomials on panels, which are split until accurate."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.methods.marginals.surface import SurfaceMargin
from odhaq_jax.methods.marginals.tails import Margin
from odhaq_jax.models.stack import Stack
from odhaq_jax.models.surface.law import SurfaceReturns
from odhaq_jax.numerics import elementary, normal
from odhaq_jax.numerics.elementary import horner
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.xla import kept

TERMS = 12
_NODES = -np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)  # none is at an end, where a density may be infinite
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, TERMS - 1))
_TO_POWERS = np.column_stack(
    [np.pad(np.polynomial.chebyshev.cheb2poly(row), (0, TERMS))[:TERMS] for row in np.eye(TERMS)]
)
_NEWTON_STEPS = 5
_FIRST_EDGES = -np.array([13.0, 4.0])  # the log chances beyond the inner edges of the first panels
# As shares of the tolerance: the error at which a panel is no longer split, and the probability outside all panels.
_NEGLIGIBLE, _OUT_OF_RANGE = 3e-7, 1e-6
_ROUGH = 0.05  # an error in the score, beyond which a straight line serves better than a polynomial
_UNUSED = 1e100


class Piecewise(Pytree):
    """Increasing functions, one for each asset.

    A row of `panels` has a start, the inverse of half its width, half its rise, and then a polynomial on (-1, 1).
    Outside all panels a function goes on in a straight line.
    """

    panels: Array

    def __call__(self, x: Array) -> Array:
        """At points that have the assets on the first axis."""
        terms, inside, excess = self._at(x)
        return horner(terms[3:], inside) + excess * terms[2]

    def with_slope(self, x: Array) -> tuple[Array, Array]:
        terms, inside, excess = self._at(x)
        slope = jnp.where(excess == 0, horner([k * term for k, term in enumerate(terms[4:], 1)], inside), terms[2])
        return horner(terms[3:], inside) + excess * terms[2], slope * terms[1]

    def ends(self) -> tuple[Array, Array]:
        """Where each function's panels start and stop."""
        starts = self.panels[..., 0]
        used = starts < _UNUSED
        return starts[:, 0], jnp.where(used, starts + 2 / jnp.where(used, self.panels[..., 1], 1.0), -_UNUSED).max(
            axis=1
        )

    def _at(self, x: Array) -> tuple[list[Array], Array, Array]:
        count, size, width = self.panels.shape
        x = kept(x)
        passed = x.reshape(count, 1, -1) >= self.panels[:, 1:, :1]
        index = passed.sum(axis=1, dtype=jnp.int32) + size * np.arange(count, dtype=np.int32)[:, None]
        rows = self.panels.reshape(-1, width).at[kept(index).reshape(x.shape)].get(mode="promise_in_bounds")
        terms = [rows[..., k] for k in range(width)]
        position = (x - terms[0]) * terms[1] - 1
        inside = jnp.where(jnp.abs(position) <= 1 + 1e-6, position, jnp.sign(position))
        return terms, inside, position - inside


class Doubt(NamedTuple):
    """A table's errors: that of the `score` on good panels, and the `chance` and `forward` that the rest misplace."""

    score: Array
    chance: Array
    forward: Array


class MarginTable(Pytree):
    """The `score` of each log return, and the `quantile` at each score."""

    score: Piecewise
    quantile: Piecewise


def tabulate(law: Stack, variance: Array, log_growth: Array, tolerance: Array, size: int) -> tuple[MarginTable, Doubt]:
    """For one `law`, on at most `size` panels. Forward mode gives the table's derivatives by the law's numbers."""
    laws: list[Any] = law.laws()
    surfaces = [kind for kind, each in enumerate(laws) if isinstance(each, SurfaceReturns)]

    def by_transform() -> tuple[MarginTable, Doubt]:
        margin = Margin.of(law.without(surfaces), variance)
        edges = _first_edges(jax.lax.stop_gradient(margin), log_growth, tolerance)
        return _tabulate(margin, edges, log_growth, tolerance, size)

    def by_quantiles(kind: int) -> tuple[MarginTable, Doubt]:
        margin = SurfaceMargin(laws[kind])
        edges, chance, forward = jax.lax.stop_gradient(margin).first_panels()
        table, doubt = _tabulate(margin, edges, log_growth, tolerance, size)
        return table, Doubt(doubt.score, doubt.chance + chance, doubt.forward + forward)

    ways = [functools.partial(by_quantiles, kind) for kind in surfaces] + [by_transform] * (len(surfaces) < len(laws))
    places = [surfaces.index(kind) if kind in surfaces else len(surfaces) for kind in range(len(laws))]
    return jax.lax.switch(jnp.array(places)[law.kinds.astype(int)], ways)


def _tabulate(
    margin: Margin | SurfaceMargin, edges: Array, log_growth: Array, tolerance: Array, size: int
) -> tuple[MarginTable, Doubt]:
    count = len(edges) - 1

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Fit a panel that is waiting, or else split the worst and fit its first part."""
        bounds, urgency, fits, doubts, count = state
        worst = jnp.argmax(urgency)
        (low, high), splits = bounds[worst], urgency[worst] < jnp.inf
        middle = jnp.where(splits, _split(low, high), high)
        fit, doubt = _fit(margin, low, middle, log_growth, tolerance)
        need = jnp.where(doubt[0] > tolerance, jnp.minimum(doubt[2], 1e10), 0.0)
        bounds = bounds.at[jnp.where(splits, count, size)].set(jnp.stack([middle, high]), mode="drop")
        urgency = urgency.at[jnp.where(splits, count, size)].set(jnp.inf, mode="drop").at[worst].set(need)
        return (
            bounds.at[worst, 1].set(middle),
            urgency,
            fits.at[worst].set(fit),
            doubts.at[worst].set(doubt),
            count + splits,
        )

    def goes_on(state: tuple[Array, ...]) -> Array:
        return state[1].max() > jnp.where(state[4] < size, _NEGLIGIBLE * tolerance, 1e100)

    bounds = jnp.full((size, 2), _UNUSED).at[:count].set(jnp.stack([edges[:-1], edges[1:]], axis=1))
    urgency = jnp.where((np.arange(size) < count) & (tolerance > 0), jnp.inf, 0.0)
    start: tuple[Array, ...] = (
        bounds,
        urgency,
        jnp.zeros((size, 2, TERMS + 3)).at[..., 0].set(_UNUSED),
        jnp.zeros((size, 3)),
        count,
    )
    bounds, urgency, fits, doubts, _ = jax.lax.while_loop(goes_on, step, start)

    fits, rough = fits[jnp.argsort(bounds[:, 0])], ~(doubts[:, :1] <= tolerance)
    lost = jnp.where(rough, doubts[:, 1:], 0.0).sum(axis=0) + jnp.where(urgency.max() < jnp.inf, 0.0, jnp.inf)
    doubt = Doubt(jnp.where(rough, 0.0, doubts[:, :1]).max(), *(lost + 2 * _OUT_OF_RANGE * tolerance))
    return MarginTable(Piecewise(fits[:, 0]), Piecewise(fits[:, 1])), doubt


def _first_edges(margin: Margin, log_growth: Array, tolerance: Array) -> Array:
    """The edges of the first panels. Zero is one, as a Levy density peaks there and the contour changes side."""
    last = elementary.log(_OUT_OF_RANGE * tolerance + 1e-300)
    log_chances = jnp.stack([jnp.append(last, _FIRST_EDGES), jnp.append(last + log_growth, _FIRST_EDGES)])
    lower, upper = margin.beyond(log_chances, np.array([1.0, 0.0, 0.0]))
    edges = jnp.hstack([lower, 0.5 * (lower[-1] + upper[-1]), upper[::-1]])
    nearest = 1 + jnp.argmin(jnp.abs(edges[1:-1]))
    return edges.at[nearest].multiply(1.0 - ((edges[0] < 0) & (edges[-1] > 0)))


def _split(low: Array, high: Array) -> Array:
    """Panels narrow geometrically towards zero."""
    near, far = jnp.minimum(jnp.abs(low), jnp.abs(high)), jnp.maximum(jnp.abs(low), jnp.abs(high))
    towards_zero = jnp.sign(low + high) * jnp.where(near > 0, jnp.sqrt(near * far), 0.3 * far)
    return jnp.where(
        low * high < 0, 0.0, 0.5 * towards_zero + 0.5 * jnp.where(near > 0, 0.5 * (low + high), towards_zero)
    )


def _fit(
    margin: Margin | SurfaceMargin, low: Array, high: Array, log_growth: Array, tolerance: Array
) -> tuple[Array, Array]:
    """One panel's row in each direction, and the fields of its `Doubt`."""
    half = 0.5 * (high - low)
    chances, errors, side = kept(margin.tails(low + half * (1 + _NODES), tolerance))
    chances = jnp.clip(jnp.where(chances > errors, chances, errors), 1e-290, 1 - 1e-15)
    scores = kept(-side * normal.quantile(chances))
    densities = jnp.exp(-0.5 * scores**2) / math.sqrt(2 * math.pi)

    powers, misfit = _interpolate(scores)
    score_error = misfit + (errors / densities).max()
    line = jnp.zeros(TERMS).at[:2].set(jnp.stack([scores[-1] + scores[0], jnp.abs(scores[-1] - scores[0])]) / 2)
    powers = kept(jnp.where(score_error < _ROUGH, powers, line))
    centre, rise = powers[::2].sum(), jnp.maximum(powers[1::2].sum(), 1e-30)

    def newton(positions: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        slopes = jnp.maximum(horner(list(powers[1:] * np.arange(1, TERMS)), positions), 1e-30)
        miss = horner(list(powers), positions) - (centre + rise * _NODES)
        return jnp.clip(positions - miss / slopes, -1.0, 1.0), (miss, slopes)

    positions, (misses, slopes) = jax.lax.scan(newton, jnp.asarray(_NODES), length=_NEWTON_STEPS)
    inverse, misplaced = _interpolate(positions)
    misplaced += jnp.abs(misses[-1] / slopes[-1]).max()
    inverse = half * jnp.where(misplaced < _ROUGH, inverse, np.eye(TERMS)[1]) + (low + half) * np.eye(TERMS)[0]

    error = score_error + misplaced * slopes[-1].max()
    chance = jnp.minimum(jnp.minimum(error, 1.0) * densities.max() + errors.max(), 1.0)
    weighed = (densities * jnp.exp(low + half * (1 + _NODES) - log_growth)).max() / densities.max()
    rows = jnp.stack([jnp.hstack([low, 1 / half, rise, powers]), jnp.hstack([centre - rise, 1 / rise, half, inverse])])
    return rows, jax.lax.stop_gradient(jnp.stack([error, chance, 2 * half * chance * weighed]))


def _interpolate(values: Array) -> tuple[Array, Array]:
    """The polynomial through `values` at the nodes, and its error, which the last Chebyshev coefficients measure."""
    coefficients = kept((_TO_CHEBYSHEV * values).sum(axis=1))
    return (_TO_POWERS * coefficients).sum(axis=1), jnp.abs(coefficients[-1]) + 0.3 * jnp.abs(coefficients[-2])
