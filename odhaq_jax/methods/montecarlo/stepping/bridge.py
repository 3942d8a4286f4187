"""The noise of each step, made a block at a time, so that no path is ever stored.

Time is cut into a few segments. Sobol points give the move of each Brownian motion over each segment, through the
modes of its path, and a pseudo-random Brownian bridge fills the segments in. The first mode of the first motion is the
*lead*: the normal along which a contract is smoothed.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.methods.montecarlo.draws import PATH_CHUNK, RandomChunk
from odhaq_jax.methods.montecarlo.stepping.grid import GridLayout, StepGrid
from odhaq_jax.methods.montecarlo.streams import PseudoRandom, split_mix
from odhaq_jax.models.brownian import time_modes
from odhaq_jax.numerics import single
from odhaq_jax.numerics.xla import kept


class Needs(NamedTuple):
    """A step takes so many `normals`, which are increments of Brownian motions, and so many `uniforms`."""

    normals: int
    uniforms: int

    def ranks(self, layout: GridLayout) -> Array:
        """The Sobol coordinate of the draw at maturity, of each mode of each motion, and of a short path's uniforms.

        Those that move a path most take the first coordinates, which are the most even.
        """
        modes, steps = np.arange(layout.n_segments)[:, None], np.arange(layout.n_segments * layout.is_short)[:, None]
        keys = (2 * modes + 1) * np.sqrt(np.arange(self.normals) + 1), (steps + 3) * (np.arange(self.uniforms) + 1)
        return np.argsort(np.argsort(np.hstack([0, *map(np.ravel, keys)]), kind="stable"))


class StepDraws(NamedTuple):
    """Standard `normals` and `uniforms`, as `[step, row, path]`."""

    normals: Array
    uniforms: Array

    def paired(self) -> "StepDraws":
        """For steps of twice the length. Each pair hands on the uniforms of the half whose first one is larger."""
        first, second = self.uniforms[::2], self.uniforms[1::2]
        larger = jnp.where(first[:, :1] > second[:, :1], first, second)
        uniforms = jnp.concatenate([larger[:, :1] ** 2, larger[:, 1:]], axis=1)
        return StepDraws((self.normals[::2] + self.normals[1::2]) * 0.5**0.5, uniforms)


class Bridge(NamedTuple):
    """`modes` turn independent normals into the standard normal moves over the segments, which have these `lengths`.

    Each block lies in one of the `segments`, of which so many years are `left` when it starts, and may be the one that
    `opens` it. `years` has the lengths of the finest steps. The lead adds `drifts * sqrt(years)` of itself to a step.
    """

    modes: Array
    lengths: Array
    segments: Array
    opens: Array
    left: Array
    years: Array
    drifts: Array

    @classmethod
    def of(cls, layout: GridLayout, grid: StepGrid, years: Array) -> Self:
        starts, ends = grid.times(years, layout.parts[-1])
        steps, segments = jnp.maximum(ends - starts, 0.0), _segments(layout, grid)
        spans = steps.sum(axis=1)
        lengths = jax.ops.segment_sum(spans, segments, layout.n_segments)
        left = jnp.maximum(jnp.cumsum(lengths)[segments] - jnp.cumsum(spans), 0.0) + spans

        # The lead moves a path as the root of time does, so it has the same share of the variance on every date.
        roots = jnp.sqrt(jnp.cumsum(jnp.append(0.0, lengths)))
        slopes = jnp.where(roots[1:] > 0, 1 / (roots[1:] + roots[:-1] + 1e-300), 0.0)
        slopes = jax.lax.cummax(slopes, reverse=True)
        modes = time_modes(lengths, -jnp.diff(slopes, append=0.0), layout.n_segments)
        drifts = jnp.where(lengths > 0, modes[:, 0] * jax.lax.rsqrt(lengths + 1e-300), 0.0)[segments]
        return cls(modes, lengths, segments, jnp.diff(segments, prepend=-1) > 0, left, steps, drifts)


class PathNoise:
    """The noise of one `chunk` of paths. If it is `antithetic`, its second half mirrors its first."""

    def __init__(self, layout: GridLayout, needs: Needs, bridge: Bridge, chunk: RandomChunk, antithetic: bool) -> None:
        self._layout, self._needs, self._bridge = layout, needs, bridge
        self._seed, self._antithetic = chunk.seed, antithetic
        points = self._stream(0).uniforms(len(needs.ranks(layout))) if chunk.points is None else chunk.points
        n_modes = layout.n_segments * needs.normals
        weights = self._mirrored(
            single.quantile(points[1 : 1 + n_modes]).reshape(layout.n_segments, needs.normals, -1), 0.0
        )
        self.lead, self.last_uniform = weights[0, 0], self._mirrored(points[0], 1.0)
        self._moves = kept(jnp.tensordot(bridge.modes, weights, 1))
        self._uniforms = self._mirrored(points[1 + n_modes :], 1.0)

    def start(self) -> Array:
        """What is left of each motion's move over the present segment."""
        return None if self._layout.is_short else jnp.zeros_like(self._moves[0])

    def of_block(self, rest: Array, block: Array) -> tuple[Array, StepDraws]:
        """The `rest` after this `block`, and the draws of its finest steps."""
        bridge, needs, stream = self._bridge, self._needs, self._stream(block + 1)
        if self._layout.is_short:
            uniforms = self._uniforms.reshape(len(self._moves), needs.uniforms, len(self.lead))
            return rest, StepDraws(self._moves[block][None], uniforms[block][None])
        segment, left, years = bridge.segments[block], bridge.left[block], bridge.years[block]
        rest = jnp.where(bridge.opens[block], jnp.sqrt(bridge.lengths[segment]) * self._moves[segment], rest)

        # Free draws for the steps, and one for the years after them, share out what they miss of the segment's move.
        roots, count = jnp.sqrt(jnp.append(years, jnp.maximum(left - years.sum(), 0.0))), len(years)
        free = self._mirrored(single.quantile(stream.uniforms((count + 1) * needs.normals)), 0.0)
        free = free.reshape(count + 1, *rest.shape)
        missed = rest - sum(root * draws for root, draws in zip(roots, free, strict=True))
        rate = kept(jnp.where(left > 0, missed / left, 0.0))
        uniforms = self._mirrored(stream.uniforms(count * needs.uniforms), 1.0)
        draws = StepDraws(free[:-1] + roots[:-1, None, None] * rate, uniforms.reshape(count, -1, rest.shape[-1]))
        return roots[-1] * (free[-1] + roots[-1] * rate), draws

    def _stream(self, index: Array) -> PseudoRandom:
        return PseudoRandom(split_mix(self._seed, index), size=PATH_CHUNK)

    def _mirrored(self, draws: Array, total: float) -> Array:
        return jnp.concatenate([draws, total - draws], axis=-1) if self._antithetic else draws


def _segments(layout: GridLayout, grid: StepGrid) -> Array:
    """Every event ends a segment, if there are enough. The others are spread evenly over the blocks."""
    blocks, count = np.arange(layout.n_blocks), layout.n_segments
    earlier, n_events = jnp.cumsum(grid.closes) - grid.closes, grid.closes.sum()
    shared = earlier * jnp.minimum(count, n_events) // n_events
    shared += jnp.maximum(count - n_events, 0) * blocks // grid.n_used
    return jnp.minimum(jnp.where(grid.n_used <= count, blocks, shared), count - 1)
