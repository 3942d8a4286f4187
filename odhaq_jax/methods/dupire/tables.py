"""The local variance of each margin over time, with the error that a table of it leaves in a price."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.methods.dupire.slices import Slice, slice_of
from odhaq_jax.models.base import Model
from odhaq_jax.models.processes.local_vol import VarianceTable, table_logs
from odhaq_jax.models.stack import Stack
from odhaq_jax.models.surface.model import Surface

_PERIODS = 24
_STARTS = (np.arange(_PERIODS) / _PERIODS) ** 3  # of the horizon. A smile changes fastest at first.
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_TOGETHER = 8  # slices. It divides the count of them, so that none is left over to be compiled apart.
_SHORTEST = 1e-6  # years
_LEAST_DEVIATION = 1e-4
# What interpolation leaves in a price, over the deviation, and what jumps leave, over their size. Each is a few times
# the most that `python -m benchmarks.local_vol` measures.
_INTERPOLATION, _JUMPS = 5e-5, 0.015


def tables_of(margins: Sequence[Model], assets: Array, horizon: Scalar) -> VarianceTable:
    """A row for each of the `assets`, or of all if it is `None`. Each class of margin is traced once."""
    horizon = jnp.maximum(jax.lax.stop_gradient(horizon), _SHORTEST)
    periods = max(len(_expiries(margin)) for margin in margins) + _PERIODS
    stack = Stack.of(margins)

    def of_row(row: Stack) -> VarianceTable:
        return row.apply(lambda margin: _padded(table_of(margin, horizon), periods))

    return jax.lax.map(of_row, stack if assets is None else stack.take(assets))


def table_of(margin: Model, horizon: Scalar) -> VarianceTable:
    """Within each period the variance is the straight line through its values at Gauss's two points."""
    fixed = jax.lax.stop_gradient(margin)
    deviation = jnp.maximum(jnp.sqrt(fixed.returns(horizon).variances(1)[0]), _LEAST_DEVIATION)
    starts = jnp.sort(jnp.append(horizon * _STARTS, jnp.minimum(_expiries(fixed), horizon)))
    widths = jnp.diff(starts, append=horizon)[:, None]

    @jax.checkpoint
    def at(time: Scalar) -> Slice:
        return slice_of(margin, time, table_logs(deviation))

    slices = jax.lax.map(at, (starts[:, None] + widths * _GAUSS).ravel(), batch_size=_TOGETHER)
    early, late = slices.variances[::2], slices.variances[1::2]
    mean = 0.5 * (early + late)
    rise = jnp.clip((late - early) * np.sqrt(3), -2 * mean, 2 * mean)
    totals = widths * mean
    terms = jnp.cumsum(totals, axis=0) - totals, mean - 0.5 * rise, 0.5 * rise / jnp.maximum(widths, 1e-12)
    doubt = _doubt(*jax.lax.stop_gradient((slices, widths, deviation)))
    return VarianceTable(starts, jnp.stack(terms, axis=1), deviation, doubt)


def _doubt(slices: Slice, widths: Array, deviation: Scalar) -> Scalar:
    """The error from interpolation, from the limits on the variance, from any blur, and from jumps.

    To mimic jumps, the local variance must grow as `1 / t` in the wings, and may vanish at the peak. No step is short
    enough for that at first. The error falls slowly and unevenly, so a comparison of two steps does not reveal it.
    """
    missed = (widths[:, 0] * slices.missed.reshape(-1, 2).mean(axis=1)).sum()
    blurred = 0.5 * slices.blur.max() * slices.peak[-1]
    return _INTERPOLATION * deviation + missed + blurred + _JUMPS * jnp.minimum(slices.jump[0], 2 * deviation)


def _expiries(margin: Model) -> Array:
    """The times at which the local variance may jump."""
    return margin.times if isinstance(margin, Surface) else np.zeros(0)


def _padded(table: VarianceTable, periods: int) -> VarianceTable:
    """With more periods, which never start."""
    more = periods - len(table.starts)
    starts = jnp.pad(table.starts, (0, more), constant_values=1e100)
    return table._replace(starts=starts, terms=jnp.pad(table.terms, ((0, more), (0, 0), (0, 0))))
