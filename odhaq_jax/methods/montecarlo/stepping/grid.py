"""The steps that a path takes, in blocks of one size. A date on which a contract acts always ends a block."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerDate

_FEWEST_STEPS, _MOST_STEPS = 32, 512  # up to the maturity, where a step has an error. More dates raise both.
_LARGEST_BLOCK, _USUAL_EVENTS = 8, 16
_MOST_SEGMENTS = 32
_CROWDING = 0.75  # Steps are even in this power of time, as a local volatility changes fastest near today.


class GridLayout(NamedTuple):
    """What is static in a grid. It has room for `n_blocks` of `size` steps, and for `most_steps` that are not padding.

    If a step has an error, each path is also taken in steps that are `halved`.
    """

    size: int
    n_blocks: int
    most_steps: int
    halved: bool

    @classmethod
    def of(cls, n_dates: int, n_events: int, halved: bool) -> Self:
        """For so many dates, of which at most `n_events` must end a block, besides the last."""
        usual = max(n_dates, 2 * _FEWEST_STEPS) if halved else n_dates
        size = 1 << int(np.clip(usual // max(n_events, _USUAL_EVENTS), 1, _LARGEST_BLOCK)).bit_length() - 1
        most = max(_MOST_STEPS, 2 * n_dates) if halved else n_dates
        return cls(size, -(-(most + (size - 1) * (n_events + 1)) // size), most, halved)

    @property
    def parts(self) -> tuple[int, ...]:
        """Into how many parts each version of a path cuts a step."""
        return (1, 2) if self.halved else (1,)

    @property
    def n_segments(self) -> int:
        """The runs of blocks whose total moves come from Sobol points."""
        return min(self.n_blocks, _MOST_SEGMENTS)

    @property
    def is_short(self) -> bool:
        """Whether each step is a segment."""
        return self.size == 1 and self.n_blocks <= _MOST_SEGMENTS and not self.halved


class StepGrid(NamedTuple):
    """Each step, as `[block, step]`, leads towards one of the `dates`, and covers a share of the gap before it.

    That share runs from `begins` to `ends`. Padding covers none. A step `arrives` if it ends on its date, and a block
    `closes` if it ends on an event. The first `n_used` blocks are in use.
    """

    dates: Array
    begins: Array
    ends: Array
    arrives: Array
    closes: Array
    n_used: Array

    @classmethod
    def of(cls, layout: GridLayout, years: PerDate, events: PerDate, steps: PerDate) -> Self:
        """With so many `steps` up to each date. The last date that has any is one of the `events`."""
        runs = jnp.cumsum(events) - events
        spare = -jax.ops.segment_sum(steps, runs, len(runs))[runs] % layout.size
        # Padding goes first in its run, so that the last step before an event is a real one.
        stops = jnp.cumsum(steps + spare * _starts_a_run(events))
        slots = np.arange(layout.n_blocks * layout.size).reshape(-1, layout.size)
        dates = jnp.searchsorted(stops, jnp.minimum(slots, stops[-1] - 1), side="right")
        left, arrives = stops[dates] - slots, stops[dates] - slots == 1
        shares = jnp.clip(1 - jnp.stack([left, left - 1]) / steps[dates], 0.0, 1.0)
        if layout.halved:
            shares = _crowded(shares, jnp.append(0.0, years)[dates], years[dates])
        begins, ends = shares
        return cls(dates, begins, ends, arrives, (arrives & events[dates])[:, -1], stops[-1] // layout.size)

    def times(self, years: PerDate, parts: int) -> tuple[Array, Array]:
        """When each of so many `parts` of the steps starts and ends, as `[block, step]`."""
        within = np.arange(parts + 1) / parts
        shares = (1 - within) * self.begins[..., None] + within * self.ends[..., None]
        earlier, later = jnp.append(0.0, years)[self.dates][..., None], years[self.dates][..., None]
        times = (1 - shares) * earlier + shares * later
        return times[..., :-1].reshape(len(times), -1), times[..., 1:].reshape(len(times), -1)


def fewest_steps(layout: GridLayout, years: PerDate, count: Array, events: PerDate) -> PerDate:
    """The steps up to each of the first `count` dates, on the coarsest grid."""
    is_real = np.arange(len(years)) < count
    if not layout.halved:
        return is_real.astype(int)
    clock = (years / (years[-1] + 1e-300)) ** _CROWDING
    steps = jnp.maximum(jnp.ceil(_FEWEST_STEPS * jnp.diff(clock, prepend=0.0)), 1).astype(int)
    # Between two events, steps that fill the block cost no more than padding would.
    return is_real * (steps + (events & _starts_a_run(events)) * (-steps % layout.size))


def _starts_a_run(events: PerDate) -> PerDate:
    return jnp.append(True, events[:-1])


def _crowded(shares: Array, earlier: Array, later: Array) -> Array:
    """The shares of a gap's time that match these `shares` of its span on the clock."""
    times = ((1 - shares) * earlier**_CROWDING + shares * later**_CROWDING) ** (1 / _CROWDING)
    return jnp.where((shares > 0) & (shares < 1), (times - earlier) / (later - earlier + 1e-300), shares)
