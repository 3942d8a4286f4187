"""Randomised quasi-Monte Carlo, for integrands with too many axes for a grid, or too rough for one."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.reductions import multiply_rows
from odhaq_jax.numerics.xla import kept
from odhaq_jax.quadrature.axes import Axis
from odhaq_jax.quadrature.base import Rule, Tiers, check_seed

REPLICATES = 16
STANDARD_ERRORS = 4.5
"""With 16 normal replicates, the true error is larger once in 2,400 times."""
_CHUNK_BITS, _MOST_BITS, _BITS = 8, 22, 30
CELL = 2.0**-_BITS
"""The spacing of the values that a coordinate can take."""
_WEIGHTS = np.vstack(
    [
        np.full(REPLICATES, 1 / REPLICATES),
        (np.eye(REPLICATES) - 1 / REPLICATES) * STANDARD_ERRORS / math.sqrt(REPLICATES * (REPLICATES - 1)),
    ]
)
"""The mean of the replicates, and the deviation of each from it."""


@dataclass(frozen=True)
class Sobol(Rule):
    """Sixteen scrambled Sobol sequences, lengthened until they agree. The same `seed` gives the same price.

    >>> inputs = oj.GBM([0.2, 0.3], corr=0.5), oj.BasketPut(100, 1.0), oj.Market([100, 100])
    >>> print(oj.price(*inputs, rtol=1e-4, method=oj.Conditioning(oj.Sobol(seed=1))).value.round(2))
    8.68
    """

    seed: int = 0

    def __post_init__(self) -> None:
        check_seed(self.seed)

    @functools.lru_cache(64)  # noqa: B019
    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        return _Sequences(axes, self.seed)


class Scramblings(NamedTuple):
    """Independent scramblings of the Sobol sequence, with a row for each and then one for each axis.

    A point is the exclusive or of one direction number for each bit of its index, so none need be stored.
    """

    directions: Array
    shifts: Array

    @classmethod
    def of(cls, count: int, n_axes: int, integers: Callable[..., Array], xp: Any, endless: bool = False) -> Self:
        """`integers(limits, size=...)` draws whole numbers below powers of two, on the host or on the device.

        A sequence has 2^22 points. An `endless` one goes on to 2^30, by random shifts of those.
        """
        # Matousek's scrambling: each bit of a coordinate flips random bits below it, and all points are shifted.
        powers = 1 << np.arange(_BITS)
        flips = powers + integers(powers, size=(count, n_axes, 1, _BITS))
        directions = _combined(flips, _direction_numbers(n_axes)[..., None] & powers > 0, xp)
        shifts = integers(1 << _BITS, size=(count, n_axes, 1))
        if endless:
            further = integers(1 << _BITS, size=(count, n_axes, _BITS - _MOST_BITS))
            directions = xp.concatenate([directions, further], axis=-1)
        return cls(directions.astype(np.int32), shifts.astype(np.int32))

    def uniforms(self, replicate: Array, number: Array, length: int) -> Array:
        """One scrambling's chunk of this `number`, of shape (axes, length). `length` is a power of two.

        The points of a chunk differ in their low bits. So they are a table of all sums of two short lists.
        """
        few = 1 << (length.bit_length() - 1) // 2
        indices = jnp.concatenate([np.arange(few), number * length + np.arange(0, length, few)])
        bits = (indices[:, None] >> np.arange(self.directions.shape[-1])) & 1 > 0
        sums = kept(_combined(jnp.asarray(self.directions)[replicate, :, None], bits, jnp))
        digits = (sums[:, few:, None] ^ sums[:, None, :few]).reshape(len(sums), -1)
        return kept(((digits ^ jnp.asarray(self.shifts)[replicate]).astype(float) + 0.5) * CELL)


class _Sequences:
    length, gain = 1 << _CHUNK_BITS, 2.0
    sizes = REPLICATES << np.arange(_CHUNK_BITS, _MOST_BITS + 1)

    def __init__(self, axes: tuple[Axis, ...], seed: int) -> None:
        self._axes = axes
        self._scramblings = Scramblings.of(REPLICATES, len(axes), np.random.default_rng(seed).integers, np)

    def chunk(self, tier: Array, index: Array) -> tuple[Array, Array]:
        replicate = index % REPLICATES
        uniform = self._scramblings.uniforms(replicate, index // REPLICATES, self.length)
        samples, start = [], 0
        for axis, equals in itertools.groupby(self._axes):
            samples.append(axis.sample(uniform[start : (start := start + len(list(equals)))]))
        points, densities = (jnp.concatenate(parts) for parts in zip(*samples, strict=True))
        share = jnp.asarray(_WEIGHTS)[:, replicate, None] * REPLICATES / jnp.asarray(self.sizes)[tier]
        return points, share * multiply_rows(densities)


def _combined(numbers: Array, chosen: Array, xp: Any) -> Array:
    """The exclusive or of the `chosen` ones among `numbers`, along the last axis."""
    return xp.bitwise_xor.reduce(xp.where(chosen, numbers, 0), axis=-1)


@functools.cache
def _direction_numbers(n_axes: int) -> Array:
    """Of shape (axes, bits). In Gray-code order, the point at `2^(k+1) - 1` is the k-th direction number."""
    from scipy.stats import qmc  # slow to import, and few prices need it

    sequence = qmc.Sobol(n_axes, scramble=False, bits=_BITS)
    sequence.random(1)
    points = [sequence.fast_forward((1 << bit) - 1).random(1)[0] for bit in range(_MOST_BITS)]
    return (np.transpose(points) * 2**_BITS).astype(np.int64)
