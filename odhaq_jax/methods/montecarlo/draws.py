"""From random numbers to paths, a chunk at a time. Each kind of law has its own way to draw, and the stage has none.

A path keeps only what the contract reads, so memory does not grow with the number of paths.
"""

import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.options import Payoff
from odhaq_jax.methods.montecarlo.paths import coordinates_of, growths, mean_prices
from odhaq_jax.methods.montecarlo.streams import CHUNK, PseudoRandom, QuasiRandom, split_mix
from odhaq_jax.models.averages import AverageLaw
from odhaq_jax.models.base import Law
from odhaq_jax.models.mixtures import diffuses
from odhaq_jax.numerics.autodiff import no_derivative
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.quadrature.sobol import Scramblings

PATH_CHUNK = 256
"""Draws in a chunk of paths, which holds every asset at every date."""


class Paths(Pytree):
    """One chunk, as `[twin, draw]`: the payoff's `level`, and the value of a holding that is a `cap` on its growth."""

    level: Array
    cap: Array


class RandomChunk(NamedTuple):
    """The Sobol `points` of one chunk, if there are any, and the `seed` of all its other noise."""

    seed: Array
    points: Array


class Randomness(NamedTuple):
    """The random numbers of a whole simulation: a seed for each replicate, and its Sobol sequence if it has one."""

    seeds: Array
    sequences: Scramblings | None
    length: int

    @classmethod
    def of(cls, dimension: int, length: int, words: Array, replicates: int, sobol: bool) -> Self:
        """For chunks of this `length`, from a seed of two 32-bit `words`. Without one they are always the same."""
        high, low = jnp.asarray((0, 0) if words is None else words, jnp.uint64)
        seeds = split_mix(high << 32 | low, np.arange(replicates + 1))
        if not sobol:
            return cls(seeds[:replicates], None, length)
        if words is None:
            sequences = Scramblings.of(replicates, dimension, np.random.default_rng(0).integers, np, endless=True)
        else:
            integers = functools.partial(_integers, PseudoRandom(seeds[-1]))
            sequences = Scramblings.of(replicates, dimension, integers, jnp, endless=True)
        return cls(seeds[:replicates], sequences, length)

    def in_order(self, ranks: Array) -> Self:
        """Its points' rows are then the Sobol coordinates of these `ranks`."""
        return self._replace(sequences=jax.tree.map(lambda table: table[:, ranks], self.sequences))

    def chunk(self, replicate: Array, number: Array) -> RandomChunk:
        points = None if self.sequences is None else self.sequences.uniforms(replicate, number, self.length)
        return RandomChunk(split_mix(self.seeds[replicate], number), points)


def chunk_length(law: Law) -> int:
    return PATH_CHUNK if isinstance(law, AverageLaw) else CHUNK


def draw(law: Law, payoff: Payoff, chunk: RandomChunk, antithetic: bool) -> Paths:
    """The paths have derivatives by the law. Those that would be biased are NaN."""
    prices = (
        _at_fixings(law, chunk, antithetic) if isinstance(law, AverageLaw) else _at_maturity(law, chunk, antithetic)
    )
    return Paths(*(each.level(prices).sum(axis=0) for each in (payoff, cap_of(payoff))))


def cap_of(payoff: Payoff) -> Payoff:
    """A basket that is worth at least the payoff, but for a constant."""
    return Payoff((payoff.side * payoff.weights).clip(0.0) * (not payoff.digital), payoff.side)


def _at_maturity(law: Law, chunk: RandomChunk, antithetic: bool) -> Array:
    """The prices, as `[asset, date, twin, draw]`, on the one date."""
    seed, points = chunk
    noise = PseudoRandom(seed, antithetic) if points is None else QuasiRandom(seed, antithetic, points)
    # Scaling the forward, rather than taking exp(location), leaves a certain price exact, as a digital needs.
    drift = law.location - jnp.log(law.forward)
    return (law.forward[:, None, None] * jnp.exp(drift[:, None, None] + law.returns.sample(noise)))[:, None]


def _at_fixings(law: AverageLaw, chunk: RandomChunk, antithetic: bool) -> Array:
    """What each price adds to the mean, as `[asset, fixing, twin, draw]`."""
    if diffuses(law.returns):
        return mean_prices(law, growths(law, *chunk, PATH_CHUNK, antithetic))
    # A draw of a clock or of a count of jumps is not a smooth function of its law.
    growth = growths(jax.lax.stop_gradient(law), *chunk, PATH_CHUNK, antithetic)
    return mean_prices(law, growth + no_derivative((law.model, law.steps)))


def dimension_of(law: Law) -> int:
    """The Sobol coordinates that one draw uses."""
    if isinstance(law, AverageLaw):
        return coordinates_of(law.returns, len(law.steps)).total
    noise = QuasiRandom(jnp.uint64(0), False, None)
    jax.eval_shape(lambda returns: returns.sample(noise), law.returns)
    return noise.dimension


def _integers(noise: PseudoRandom, limits: Array, size: tuple[int, ...]) -> Array:
    """Like NumPy's `Generator.integers`, for `limits` that are powers of two."""
    bits = split_mix(noise.next_seed(), jax.lax.iota(jnp.uint64, math.prod(size)).reshape(size))
    return (bits >> 33).astype(int) & (limits - 1)
