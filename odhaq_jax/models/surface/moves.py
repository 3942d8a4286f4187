"""Move a surface's implied volatility at the forward, and its skew, by any amount at each expiry."""

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.models.surface.building import deviation_at_the_money, surface_of
from odhaq_jax.models.surface.cells import cells_of
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.models.surface.vanillas import implied_volatilities
from odhaq_jax.numerics.pytree import require

_STEPS, _PRECISION = 60, 1e-8  # of the search for a row, and in volatility
_FOLLOWED = 0.1  # of the largest shift: by so much a row may miss its own, once any arbitrage is taken out
_ROUNDING = 1e-6  # in volatility


def moved(surface: Surface, times: Array, level: Array, skew: Array) -> Surface:
    """With rows at `times`, among them all its own, where the volatility at the forward has risen by `level`.

    The log prices are scaled, which moves the rest of the smile by about as much. Then they are tilted until the
    volatility one deviation below the forward, less that one deviation above, has risen by `skew`.
    """
    rows = [surface.levels(time, np) for time in times]
    before = np.array(list(map(deviation_at_the_money, rows))) / np.sqrt(times)
    require(before + level > 0, "volatility must stay above zero", before + level)
    rows = [_solved(*terms, None) for terms in zip(rows, times, before + level, strict=True)]
    if skew.any():
        skews = skew + np.array(list(map(_skew, rows, times)))
        rows = [_solved(*terms) for terms in zip(rows, times, before + level, skews, strict=True)]

    sound = surface.cells.without_calendar_arbitrage(np.array(rows))
    misses = np.abs(np.array(list(map(deviation_at_the_money, sound))) / np.sqrt(times) - before - level)
    if skew.any():
        misses = np.maximum(misses, np.abs(skews - np.array(list(map(_skew, sound, times)))))
    worst = int(misses.argmax())
    require(
        misses[worst] <= _FOLLOWED * np.abs([level, skew]).max() + _ROUNDING,
        f"the surface cannot follow it without calendar arbitrage: at the expiry in {365 * times[worst]:.4g} days it "
        f"would miss by {100 * misses[worst]:.2g} points",
    )
    return surface_of(times, sound, fill=False)


def _skew(levels: Array, time: float) -> float:
    strikes = np.exp(deviation_at_the_money(levels) * np.array([-1.0, 1.0]))
    return -np.diff(implied_volatilities(levels, time, strikes))[0]


def _solved(levels: Array, time: float, volatility: float, skew: float | None) -> Array:
    """Each step is the one that would be exact for a nearly flat smile."""
    cells, steps = cells_of(len(levels)), np.diff(np.log(levels))
    for _ in range(_STEPS):
        found = deviation_at_the_money(levels) / np.sqrt(time)
        lack = 0.0 if skew is None else skew - _skew(levels, time)
        if abs(volatility - found) < _PRECISION and abs(lack) < _ROUNDING:
            return levels
        tilt = np.clip(lack / volatility, -0.5, 0.5) * 2 * np.tanh(cells.edges / 2)
        steps = steps * volatility / found * np.exp(-tilt)
        levels = cells.normalised(np.cumsum(np.append(0.0, steps)))
    wanted = f"a volatility of {volatility:.1%}" + ("" if skew is None else f" and a skew of {100 * skew:.3g} points")
    raise ValueError(f"the surface cannot follow it: no smile of its shape has {wanted} in {365 * time:.4g} days")
