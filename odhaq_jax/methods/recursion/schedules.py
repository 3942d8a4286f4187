"""Schedules that stand in for "at any time": more and more dates, and the limit of their prices."""

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerDate, Scalar
from odhaq_jax.contracts.note import NoteTerms
from odhaq_jax.contracts.path import FAR, SAME_DATE
from odhaq_jax.methods.recursion.grid import rate_of
from odhaq_jax.models.base import Returns
from odhaq_jax.models.paths import PathLaw

N_SCHEDULES = 5
"""Each has twice the dates of the one before. Four give the limit, and the other checks it."""

_HIGH_FREQUENCY = 1e7
_SAFETY = 2.0  # Tuned: see `python -m benchmarks.constants recursion.schedules`.


def subdivided(law: PathLaw, own: PerDate, least: int, doublings: Array) -> tuple[PerDate, Scalar]:
    """The padded times and the count of a schedule that has today, a contract's `own` dates and its market's.

    Between two of those the steps are equal. There are at `least` so many in all, before the `doublings`.
    """
    knots = jnp.sort(jnp.append(own, law.market_dates()[0][1:]))
    gaps = jnp.diff(knots, prepend=0.0)
    shares = jax.lax.stop_gradient(gaps / law.maturity)
    counts = jnp.where(gaps > SAME_DATE, jnp.maximum(jnp.ceil(least * shares - SAME_DATE), 1), 0) * 2.0**doublings
    ends, rows = counts.cumsum(), jnp.arange((least + len(knots) + 1) << (N_SCHEDULES - 1))
    stretch = jnp.minimum(jnp.searchsorted(ends, rows), len(knots) - 1)
    left = jnp.maximum(ends[stretch] - rows, 0) / jnp.maximum(counts[stretch], 1)
    return jnp.where(rows > 0, knots[stretch] - left * gaps[stretch], 0.0), ends[-1] + 1


def watched_on(terms: NoteTerms, times: PerDate, count: Scalar) -> NoteTerms:
    """The note whose barrier is watched on these `times`, which include all its own."""
    position = jnp.minimum(jnp.searchsorted(terms.times, times - SAME_DATE), len(terms.times) - 1)
    is_own = abs(terms.times[position] - times) <= SAME_DATE
    elsewhere = {"coupon": 0.0, "coupon_barrier": FAR, "trigger": FAR, "redemption": 0.0, "payments": times}
    moved = {name: jnp.where(is_own, getattr(terms, name)[position], other) for name, other in elsewhere.items()}
    return terms.replace(times=times, count=count, watched=jnp.ones_like(times), **moved)


def roughness(yearly: Returns) -> Scalar:
    """The power of a short step's length to which its move is proportional: a half for a diffusion, at most one."""
    decay = -rate_of(yearly, [jnp.array([1.0, 2.0]) * _HIGH_FREQUENCY]).real + 1e-300
    return 1 / jnp.clip(jnp.log2(decay[1] / decay[0]), 1.0, 2.0)


def limit(found: Array, powers: Array) -> tuple[Array, Array]:
    """The limit of what the schedules have `found`, coarsest first, and its error, by Richardson's extrapolation.

    It removes three `powers` of the step. A power that is given twice also removes its product with the step's log.
    """
    for power in powers:
        before, found = found, found[1:] + (found[1:] - found[:-1]) / (2**power - 1)
    return found[-1], _SAFETY * jnp.maximum(abs(found[-1] - found[0]), abs(found[-1] - before[-1]))
