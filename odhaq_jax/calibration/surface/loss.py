"""What the fit of a surface minimises, with its Gauss-Newton equations.

The unknowns are `log_steps`: for each expiry, the log of each step between the logs of its levels. Any such numbers
give rising levels, and equal ones give a flat smile. The loss has three parts: the quotes, the roughness of the
`log_steps`, and a penalty on any tail that does not widen from one expiry to the next.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.surface.bands import Bands
from odhaq_jax.models.surface.cells import CELLS, cells_of
from odhaq_jax.models.surface.vanillas import time_values

FRAME = cells_of(CELLS)

# These weights were chosen on real chains, by how many strikes that a fit did not see fell between bid and ask.
# `python -m benchmarks surfaces` measures the same on a synthetic one. A miss is in half-widths of the quote's band.
_SAFE = 0.7  # Up to this miss a quote is only drawn gently to its mid.
# The weights of the squared miss, and of its part beyond `_SAFE`. Without a spread, the band is the quotes' noise.
_WITH_SPREAD, _WITHOUT_SPREAD = np.array([[0.3], [30.0]]), np.array([[1.0], [0.0]])
_GIVING_UP = 3.0  # the cost at which a quote has lost half of its pull
_BENDING, _TILTING, _DRIFTING = 10.0, 1.0, 1.0
_QUOTED_SCORE = 3.5  # Few quotes lie beyond it, so from there on the tails are made to straighten out.
_LEAST_FORWARD_VARIANCE = 0.02  # as a share of the variance so far, which keeps the local volatility above zero


def levels_of(log_steps: Array) -> Array:
    logs = np.cumsum(np.exp(log_steps), axis=-1)
    return FRAME.normalised(np.concatenate([np.zeros_like(logs[..., :1]), logs], axis=-1))


def _with_slopes(log_steps: Array) -> tuple[Array, Array]:
    """The levels, and their slopes. A larger step raises the levels above it, and all fall to keep their mean."""
    levels, above = levels_of(log_steps), np.arange(CELLS - 1) < np.arange(CELLS)[:, None]
    share_above, share_below = ((levels * FRAME.chances) @ side for side in (above, ~above))
    slopes = levels[:, :, None] * np.where(above, share_below[:, None], -share_above[:, None])
    return levels, slopes * np.exp(log_steps)[:, None]


class _QuoteTerms(NamedTuple):
    """The `cost` of one expiry's quotes, its first two derivatives by each miss, and the `slopes` of the misses."""

    cost: float
    force: Array
    stiffness: Array
    slopes: Array


class Equations(NamedTuple):
    """A `gradient`, and a Hessian that has a block for each expiry and one between each two neighbours."""

    gradient: Array
    within: Array
    between: Array

    def step(self, damping: float) -> Array:
        count, size = self.gradient.shape
        columns = np.zeros((count, size, 3 * size))
        columns[:, :, :size] = self.within + damping * np.eye(size)
        columns[:-1, :, size : 2 * size] = self.between
        bands = columns[:, np.arange(size)[:, None], np.arange(size)[:, None] + np.arange(2 * size)]
        bands = bands.reshape(count * size, -1).T[: count * size]
        return -solveh_banded(bands, self.gradient.ravel(), lower=True, check_finite=False).reshape(count, size)


class Loss:
    """For `bands` that are widened to at least the `least_width` on each side of their mids.

    `strictness` weighs the penalty on calendar arbitrage.
    """

    def __init__(self, bands: Bands, least_width: Array, strictness: float, is_last: bool) -> None:
        self._bands, self._rows, self._strictness = bands, bands.by_expiry(), strictness
        self._is_last = is_last
        # In logs a price is nearly linear in the unknowns. The offset keeps a worthless option's log finite.
        self._offset = width = np.maximum(bands.high - bands.mid, least_width)
        low, high = np.log(np.maximum(bands.mid, width)), np.log(bands.mid + 2 * width)
        self._centre, self._half = (low + high) / 2, (high - low) / 2

        size, ratios = CELLS - 1, bands.times[1:] / bands.times[:-1]
        first, second = np.diff(np.eye(size), axis=0), np.diff(np.eye(size), 2, axis=0)
        tilting = _TILTING * (0.1 + (FRAME.centres[1:-1] / _QUOTED_SCORE) ** 6)
        self._roughness = _BENDING * second.T @ second + first.T @ (tilting[:, None] * first)
        self._growth = 0.5 * np.log(ratios)[:, None]
        self._drifting = _DRIFTING / size / (np.log(ratios) + 0.01)[:, None]
        self._least_widening = 0.5 * np.log1p(_LEAST_FORWARD_VARIANCE * (ratios - 1))[:, None] + 1e-4

    def __call__(self, log_steps: Array) -> tuple[float, Equations]:
        (count, size), (levels, by_step) = log_steps.shape, _with_slopes(log_steps)
        total = Equations(np.zeros((count, size)), np.zeros((count, size, size)), np.zeros((count - 1, size, size)))
        cost = self._add_calendar(total, levels, by_step) + self._add_roughness(total, log_steps)
        for expiry, rows in enumerate(self._rows):
            quotes = self._quotes(rows, levels[expiry], by_step[expiry])
            cost += quotes.cost
            total.gradient[expiry] += quotes.force @ quotes.slopes
            total.within[expiry] += quotes.slopes.T @ (quotes.stiffness[:, None] * quotes.slopes)
        return cost, total

    def leverages(self, log_steps: Array, equations: Equations) -> Array:
        """For each quote, the share of a small change in it that the surface would follow."""
        (levels, by_step), shares = _with_slopes(log_steps), np.zeros(len(self._bands.mid))
        for expiry, rows in enumerate(self._rows):
            quotes = self._quotes(rows, levels[expiry], by_step[expiry])
            followed = quotes.slopes @ np.linalg.pinv(equations.within[expiry], hermitian=True)
            shares[rows] = quotes.stiffness * (followed * quotes.slopes).sum(axis=1)
        return shares

    def _quotes(self, rows: Array, levels: Array, by_step: Array) -> _QuoteTerms:
        """The cost of a quote grows only like the log of its miss. In the last round it is bounded, as a count is."""
        values, slopes = time_values(levels, self._bands.moneyness[rows])
        shifted, weight = values + self._offset[rows], self._bands.weight[rows]
        miss = (np.log(shifted) - self._centre[rows]) / self._half[rows]
        excess = miss - np.clip(miss, -_SAFE, _SAFE)
        pull, push = np.where(self._bands.has_spread[rows], _WITH_SPREAD, _WITHOUT_SPREAD)
        relative = (pull * miss**2 + push * excess**2) / _GIVING_UP
        cost = 0.5 * _GIVING_UP * weight @ (relative / (1 + relative) if self._is_last else np.log1p(relative))

        weight = weight / (1 + relative) ** (1 + self._is_last)
        slopes = (slopes / (shifted * self._half[rows])[:, None]) @ by_step
        return _QuoteTerms(cost, weight * (pull * miss + push * excess), weight * (pull + push * (excess != 0)), slopes)

    def _add_calendar(self, total: Equations, levels: Array, by_step: Array) -> float:
        means = levels @ FRAME.tails.T
        log_means = np.log(means)
        lack = np.maximum(self._least_widening - np.diff(np.log(np.abs(log_means)), axis=0), 0.0)
        slopes = (FRAME.tails @ by_step) / (means * log_means)[:, :, None]
        earlier, later = (each * (lack > 0)[:, :, None] for each in (slopes[:-1], -slopes[1:]))
        for rows, own in ((slice(None, -1), earlier), (slice(1, None), later)):
            total.gradient[rows] += self._strictness * (lack[:, None] @ own)[:, 0]
            total.within[rows] += self._strictness * own.mT @ own
        total.between[:] += self._strictness * earlier.mT @ later
        return 0.5 * self._strictness * float((lack**2).sum())

    def _add_roughness(self, total: Equations, log_steps: Array) -> float:
        """Within a smile, and from one expiry to the next beyond what the root of the time explains."""
        bent, drift = log_steps @ self._roughness, np.diff(log_steps, axis=0) - self._growth
        coupling = self._drifting[:, :, None] * np.eye(CELLS - 1)
        total.gradient[:] += bent - np.diff(self._drifting * drift, axis=0, prepend=0.0, append=0.0)
        total.within[:] += self._roughness
        total.within[:-1] += coupling
        total.within[1:] += coupling
        total.between[:] -= coupling
        return 0.5 * float((bent * log_steps).sum() + (self._drifting * drift**2).sum())
