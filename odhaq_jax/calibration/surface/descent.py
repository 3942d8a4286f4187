"""Find a surface's levels, by Levenberg-Marquardt on all its expiries at once.

The first rounds see wide bands, within which every sound quote pulls. The bands then narrow to the true ones, and by
then a stale quote is too far from the smile to matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.surface.bands import Bands
from odhaq_jax.calibration.surface.loss import FRAME, Loss, levels_of


class _Round(NamedTuple):
    """The least half-width of a band, in volatility; the penalty on calendar arbitrage; the gain that ends it."""

    width: float
    strictness: float
    gain: float


_ROUNDS = (
    _Round(5e-2, 3.0, 1e-2),
    _Round(1e-2, 1e2, 1e-2),
    _Round(2e-3, 1e3, 1e-2),
    _Round(4e-4, 1e4, 1e-2),
    _Round(1e-6, 1e4, 1e-3),
)
_FINEST = 5e-5  # in volatility, of the band around a quote that has no spread
_MEDIANS_IN_A_DEVIATION = 1.48  # for the size of normal noise
_NEAR_THE_MONEY = 7  # quotes, whose median volatility is the first guess
_LARGEST_LOG_STEP = np.log(10.0)  # which keeps all the levels within the range of a float
_SHORTER = 1.0, 0.3, 0.1
_LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e8


class Descent(NamedTuple):
    """The `levels` may hold a trace of calendar arbitrage, which is only penalised.

    `noise` is how far, in volatility, the quotes that have no spread scatter around the surface.
    """

    levels: Array
    noise: float
    steps: int
    settled: bool


def descend(bands: Bands, goes_on: Callable[[int, Array], bool]) -> Descent:
    """`goes_on` is asked before each step, with the count of those so far and the levels."""
    log_steps, noise, steps, settled = _first_guess(bands), _FINEST, 0, True
    for stage in _ROUNDS:
        widths = np.where(bands.has_spread, stage.width, max(stage.width / 2, noise))
        loss, damping = Loss(bands, widths * bands.vega, stage.strictness, stage is _ROUNDS[-1]), 1.0
        cost, equations = loss(log_steps)
        while damping < _MOST_DAMPING and (settled := settled and goes_on(steps, levels_of(log_steps))):
            steps, move = steps + 1, equations.step(damping)
            for share in _SHORTER:
                trial = np.minimum(log_steps + share * move / max(1.0, np.abs(move).max()), _LARGEST_LOG_STEP)
                if (found := loss(trial))[0] < cost:
                    break
            else:
                damping *= 10
                continue
            gain, log_steps, (cost, equations) = cost - found[0], trial, found
            damping = max(damping / 3, _LEAST_DAMPING) if share == 1 else 2 * damping
            if share == 1 and gain < stage.gain * cost + 1e-4:
                break
        if (lone := ~bands.has_spread & (bands.weight > 0)).any():
            noise = _noise(bands, lone, levels_of(log_steps), loss.leverages(log_steps, equations))
    return Descent(levels_of(log_steps), noise, steps, settled)


def _first_guess(bands: Bands) -> Array:
    """Its tails are fat, because a quote that the surface prices at nothing has no slope to pull by."""
    deviations = []
    for time, rows in zip(bands.times, bands.by_expiry(), strict=True):
        rows = rows[bands.volatility[rows] > 0]
        nearest = rows[np.argsort(np.abs(np.log(bands.moneyness[rows])))[:_NEAR_THE_MONEY]]
        deviations.append([np.median(bands.volatility[nearest]) * np.sqrt(time)])
    fatness = np.where(FRAME.edges < 0, 0.3, 0.1) / (1 + 4 * np.array(deviations))
    steps = deviations * np.diff(FRAME.centres) * (1 + fatness * np.minimum(np.abs(FRAME.edges), 4) ** 2)
    return np.minimum(np.log(steps), _LARGEST_LOG_STEP)


def _noise(bands: Bands, lone: Array, levels: Array, leverages: Array) -> float:
    """The misses understate it, as far as the surface has followed each quote."""
    misses = np.abs(bands.time_values(levels) - bands.mid) / bands.vega / np.sqrt(np.maximum(1 - leverages, 1e-4))
    return max(_MEDIANS_IN_A_DEVIATION * float(np.median(misses[lone])), _FINEST)
