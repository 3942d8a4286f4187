"""A step under local volatility: Euler's in the log price, with the variance that the whole step has at its start."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.models.process import Move, Process, StepNoise
from odhaq_jax.numerics import cubic, single
from odhaq_jax.numerics.xla import kept

# The log prices of a table are `unit * sinh(u)` for evenly spaced `u`. So they follow the smile at any time, although
# it narrows with the root of the time. The unit and the reach are in deviations at the horizon.
_POINTS, _UNIT, _REACH = 256, 0.05, 50.0
_SPACING = 2 * math.asinh(_REACH / _UNIT) / (_POINTS - 1)
_MIDDLE = 0.5 * (_POINTS - 1)
_SAME_TIME = 1e-10
_LEAST_VARIANCE = 1e-30


class VarianceTable(NamedTuple):
    """One asset's local variance, integrated from time zero, at the `table_logs` of its `deviation`.

    From each of the `starts` on it is a quadratic in time, whose `terms` are `[period, power, log price]`. `doubt` is
    the error that the table leaves in a call or a put, as a share of the forward.
    """

    starts: Array
    terms: Array
    deviation: Scalar
    doubt: Scalar

    def until(self, times: Array) -> Array:
        """With a row for each of the `times`."""
        # The variance may jump at an expiry. Two steps that meet there must take the same side, however they round.
        periods = jnp.maximum((self.starts < times[:, None] - _SAME_TIME).sum(axis=1) - 1, 0)
        elapsed, terms = kept(((times - self.starts[periods])[:, None], self.terms[periods]))
        return terms[:, 0] + elapsed * (terms[:, 1] + elapsed * terms[:, 2])


def table_logs(deviation: Scalar) -> Array:
    """The logs of the prices over their forward at which a table has its values."""
    return deviation * (_UNIT * np.sinh(_SPACING * (np.arange(_POINTS) - _MIDDLE)))


class LocalVolProcess(Process):
    """Each field of `tables` has a row for each asset."""

    tables: VarianceTable

    @property
    def is_local(self) -> bool:
        return True

    @property
    def doubt(self) -> Scalar:
        return self.tables.doubt.sum()

    def timetable(self, starts: Array, years: Array) -> Array:
        """The deviation of each step, as `[step, asset, log price]`."""
        edges = jnp.append(starts[0], starts + years)
        totals = kept(jax.vmap(lambda table: table.until(edges), out_axes=1)(self.tables))
        return kept(jnp.sqrt(jnp.maximum(totals[1:] - totals[:-1], _LEAST_VARIANCE)))

    def step(self, state: Any, logs: Array, row: Any, years: Scalar, noise: StepNoise) -> Move:
        scaled = logs * (1 / (_UNIT * self.tables.deviation[:, None]))
        position = kept(_MIDDLE + single.asinh(scaled) * (1 / _SPACING))
        scale = kept(jnp.abs(cubic.interpolate(row, position)))
        return Move(-0.5 * scale**2, scale, scale**2)
