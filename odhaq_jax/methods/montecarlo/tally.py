"""Running sums over the paths of one law, for all the strikes that share them, and the means that follow."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.methods.montecarlo.draws import Paths

_FEW = 30  # draws, which are too few for their variance to be believed


class Tally(NamedTuple):
    """Each `mean` and its `standard_error`, which says little if the draws that differ from the rest are `sparse`."""

    mean: Array
    standard_error: Array
    sparse: Array

    @classmethod
    def of(cls, sums: Array, anchor: Array, draws: Array) -> Self:
        """From `sums[replicate, ...]` of `draws` each. The draws are independent if there is just one replicate."""
        means, replicates = sums[..., 0] / draws, len(sums)
        if replicates > 1:
            variance = means.var(axis=0) / (replicates - 1)
        else:
            variance = jnp.maximum(sums[0, ..., 1] / draws - means[0] ** 2, 0.0) / (draws - 1)
        squares, sizes = sums[..., 1].sum(axis=0), sums[..., 2].sum(axis=0)
        return cls(anchor + means.mean(axis=0), jnp.sqrt(variance), sizes**2 <= _FEW * squares)


def tally(
    draw: Callable[[Array, Array], Paths],
    paid: Callable[[Array, Array], Array],
    wanted: Array,
    replicates: int,
    draws: Array,
) -> tuple[Tally, Tally]:
    """The tallies of `paid(row, level)` for the `wanted` rows, and that of the paths' cap.

    `draw(replicate, step)` gives the next paths of a replicate, of which the first `draws` in all are counted.
    Values are measured from those of the very first draw, the anchor, so that a small variance does not cancel away.
    """
    size, draw = len(wanted), jax.jit(draw)
    rows, n_rows = jnp.argsort(~wanted), wanted.sum()
    shapes = draw.eval_shape(jnp.zeros((), int), jnp.zeros((), int))
    twins, length = shapes.level.shape

    def add_step(replicate: Array, step: Array, state: tuple[Paths, Array]) -> tuple[Paths, Array]:
        anchor, sums = state
        paths, is_first = draw(replicate, step), (replicate == 0) & (step == 0)
        anchor = jax.tree.map(lambda new, old: jnp.where(is_first, new[:, :1], old), paths, anchor)
        counted = jnp.arange(length) < draws - step * length

        def add_row(rank: Array, sums: Array) -> Array:
            own = functools.partial(paid, rows[rank])
            return sums.at[rows[rank]].add(_powers(own, paths.level, anchor.level, counted))

        sums = sums.at[size].add(_powers(lambda cap: cap, paths.cap, anchor.cap, counted))
        return anchor, jax.lax.fori_loop(0, n_rows, add_row, sums)

    def of_replicate(anchor: Paths, replicate: Array) -> tuple[Paths, Array]:
        start = anchor, jnp.zeros((size + 1, 3))
        return jax.lax.fori_loop(0, -(-draws // length), functools.partial(add_step, replicate), start)

    blank = Paths(jnp.zeros((twins, 1)), jnp.zeros((twins, 1)))
    anchor, sums = jax.lax.scan(of_replicate, blank, jnp.arange(replicates))
    anchors = jax.vmap(lambda row: paid(row, anchor.level).mean())(jnp.arange(size))
    return Tally.of(sums[:, :size], anchors, draws), Tally.of(sums[:, size], anchor.cap.mean(), draws)


def _powers(value: Callable[[Array], Array], twins: Array, anchors: Array, counted: Array) -> Array:
    """The sums of the gaps from the anchor, of their squares and of their sizes. Twins count as one draw."""
    gap = sum(value(twins[i]) - value(anchors[i]) for i in range(len(twins))) / len(twins)
    return jnp.stack([jnp.where(counted, power, 0.0).sum() for power in (gap, gap * gap, jnp.abs(gap))])
