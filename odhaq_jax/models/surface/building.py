"""A `Surface` from levels at some expiries, with more rows where the expiries are far apart."""

import numpy as np
from scipy.special import ndtri

from odhaq_jax.arrays import Array
from odhaq_jax.models.surface.cells import cells_of
from odhaq_jax.models.surface.model import MAX_EXPIRIES, Surface
from odhaq_jax.models.surface.vanillas import time_values

# A surface blends levels, where a smile keeps its shape only if their logs are blended. The difference is a skew that
# grows with the square of the gap: up to this ratio of two times, it is under 0.1 points two deviations out.
_WIDEST_GAP = 1.5
_KEPT_ROOM = 0.1  # of the distance from calendar arbitrage, which a new row must leave on each side


def surface_of(times: Array, levels: Array, fill: bool = True) -> Surface:
    """With a row of `levels` for each of the `times`, raised where they hold calendar arbitrage."""
    rows = list(zip(times, cells_of(levels.shape[1]).without_calendar_arbitrage(levels), strict=True))
    while fill and len(rows) < MAX_EXPIRIES and (gaps := times[1:] / times[:-1]).max(initial=1) > _WIDEST_GAP:
        widest = int(gaps.argmax())
        rows.insert(widest + 1, _halfway(*rows[widest], *rows[widest + 1]))
        times = np.array([time for time, _ in rows])
    levels = np.array([row for _, row in rows])
    deviations = np.array(list(map(deviation_at_the_money, levels)))
    logs = np.log(levels / levels[:, [levels.shape[1] // 2]])
    return Surface(times, deviations / np.sqrt(times), logs / deviations[:, None])


def deviation_at_the_money(levels: Array) -> float:
    """The implied volatility at the forward, times the root of the maturity."""
    return 2 * ndtri(0.5 + 0.5 * time_values(levels, np.ones(1))[0][0])


def _halfway(start: float, first: Array, stop: float, second: Array) -> tuple[float, Array]:
    """A row between two others. It is as near to the blend of their logs as it can be without arbitrage."""
    cells, time = cells_of(len(first)), np.sqrt(start * stop)
    elapsed, low, high = (time - start) / (stop - start), *map(deviation_at_the_money, (first, second))
    share = elapsed * (low + high) / (low + np.sqrt(low**2 + elapsed * (high**2 - low**2)))
    safe = (1 - share) * first + share * second
    change = cells.normalised((1 - share) * np.log(first) + share * np.log(second)) - safe
    widening, gap = (np.sign(cells.edges) * (cells.tails @ each) for each in (change, second - first))
    room = (1 - _KEPT_ROOM) * np.where(widening > 0, 1 - share, share) * np.maximum(gap, 0.0)
    return time, safe + change * np.min(room / np.maximum(np.abs(widening), 1e-300), initial=1.0)
