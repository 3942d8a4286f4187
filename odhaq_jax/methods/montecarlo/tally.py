"""Running sums over paths, and the mean and 95% error that follow from them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import stdtrit

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.options import Payoff
from odhaq_jax.numerics.pytree import Pytree

STRIKES = 256
"""Strikes that share one pass over the paths."""
_FEW = 30


class Paths(Pytree):
    """One chunk, as `[twin, draw]`: the payoff's `level`, and the value of a holding that is a `cap` on its growth."""

    level: Array
    cap: Array


@jax.jit
def add(sums: Array, paths: Paths, draws: Array, anchor: Paths, payoff: Payoff, strikes: Array, used: Array) -> Array:
    """Add the first `draws` of `paths` to `sums`, whose rows are the `used` strikes and, last, the cap.

    Values are measured from those of one draw, the `anchor`, so that a small variance does not cancel away.
    """
    counted = jnp.arange(paths.level.shape[1]) < draws

    def powers(value: Callable[[Array], Array], twins: Array, anchors: Array) -> Array:
        gap = sum(value(twins[i]) - value(anchors[i]) for i in range(len(twins))) / len(twins)
        return jnp.stack([jnp.where(counted, power, 0.0).sum() for power in (gap, gap * gap, jnp.abs(gap))])

    def add_strike(row: Array, sums: Array) -> Array:
        return sums.at[row].add(powers(lambda level: payoff.at(level, strikes[row]), paths.level, anchor.level))

    return jax.lax.fori_loop(0, used, add_strike, sums.at[-1].add(powers(lambda cap: cap, paths.cap, anchor.cap)))


def mean_and_error(sums: Array, draws: int) -> tuple[Array, Array]:
    """From `sums[replicate, row]` of `draws` each. The draws are independent if there is just one replicate."""
    means, replicates = sums[..., 0] / draws, len(sums)
    if replicates > 1:
        variance, count = means.var(axis=0), replicates
    else:
        variance, count = np.maximum(sums[0, :, 1] / draws - means[0] ** 2, 0.0), draws
    return means.mean(axis=0), stdtrit(count - 1, 0.975) * np.sqrt(variance / (count - 1))


def is_sparse(sums: Array) -> Array:
    """Where so few draws differ from the rest that their variance says little about the error."""
    _, squares, sizes = sums.sum(axis=0).T
    return sizes**2 <= _FEW * squares
