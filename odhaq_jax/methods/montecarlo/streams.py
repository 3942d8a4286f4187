"""Pseudo-random and quasi-random `Noise`, in arithmetic that XLA vectorises."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, ndtri, xlogy

from odhaq_jax.arrays import Array
from odhaq_jax.numerics import elementary
from odhaq_jax.numerics.reductions import mix_rows
from odhaq_jax.numerics.xla import kept
from odhaq_jax.quadrature.sobol import CELL

CHUNK = 8192
"""Draws made at a time: enough to hide the cost of a call, few enough to stay in cache."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE_BITS = np.uint64(0x3FF0000000000000)


def split_mix(seed: Array, index: Array) -> Array:
    """Output `index` of SplitMix64 (Steele, Lea and Flood 2014). JAX's own generator does not vectorise on a CPU."""
    bits = seed + (jnp.asarray(index, dtype=jnp.uint64) + 1) * _GOLDEN
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


class PseudoRandom:
    """A chunk of `size` draws, all determined by a 64-bit `seed`."""

    def __init__(self, seed: Array, antithetic: bool = False, size: int = CHUNK) -> None:
        self.seed, self.antithetic, self.size = seed, antithetic, size
        self.calls = 0

    def next_seed(self) -> Array:
        self.calls += 1
        return split_mix(self.seed, self.calls)

    def uniforms(self, rows: int) -> Array:
        bits = split_mix(self.next_seed(), lax.iota(jnp.uint64, rows * self.size).reshape(rows, self.size))
        return lax.bitcast_convert_type((bits >> 12) | _ONE_BITS, jnp.float64) - (1 - 2.0**-53)

    def normals(self, rows: int) -> Array:
        """By Box and Muller's transform, which takes two uniforms but far less arithmetic than an inversion."""
        radius = jnp.sqrt(-2 * elementary.log(self.uniforms(rows)))
        return kept(radius * elementary.cos(2 * math.pi * self.uniforms(rows)))

    def root(self, values: Array, vectors: Array) -> Array:
        """The symmetric root is continuous in the matrix, so one key gives nearby models nearby paths."""
        return (vectors * values) @ vectors.T

    def uniform(self) -> Array:
        return self.uniforms(1)[0]

    def normal(self) -> Array:
        return self.normals(1)[0]

    def correlated(self, corr: Array) -> Array:
        """`N(0, corr)` by eigenvalues, as a singular matrix has no Cholesky factor."""
        if len(corr) == 1:
            return self.normals(1)
        variances, vectors = jnp.linalg.eigh(corr)
        return kept(mix_rows(self.root(jnp.sqrt(jnp.maximum(variances, 0.0)), vectors), self.normals(len(corr))))

    def shocks(self, scale: Array, corr: Array) -> Array:
        signs = np.array([[1.0], [-1.0]] if self.antithetic else [[1.0]])
        return self.correlated(corr)[:, None] * (scale[:, None, None] * signs)

    def gamma(self, shape: Array) -> Array:
        """Marsaglia and Tsang (2000) for `shape + 1`, which rejects under 5%, shrunk by `U^(1 / shape)`."""
        centre, seed = shape + 2 / 3, self.next_seed()

        def propose(noise: PseudoRandom) -> Array:
            normal = noise.normal()
            step = normal / jnp.sqrt(9 * centre)
            excess = step * (3 + step * (3 + step))
            cube = jnp.maximum((1 + step) ** 3, 1e-300)
            log_odds = 0.5 * normal**2 + centre * (elementary.log_near_one(cube, excess) - excess)
            return jnp.where((step > -1) & (noise.uniform() < jnp.exp(log_odds)), centre * cube, -1.0)

        def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
            attempt, draws = state
            return attempt + 1, jnp.where(
                draws < 0, propose(PseudoRandom(split_mix(seed, attempt), size=self.size)), draws
            )

        shrinkage = jnp.exp(elementary.log(self.uniform()) / shape)
        # The cap only stops a NaN shape from looping for ever.
        start: tuple[Array, Array] = 0, propose(self)
        _, draws = lax.while_loop(lambda state: (state[1].min() < 0) & (state[0] < 50), retry, start)
        return draws * shrinkage

    def poisson(self, mean: Array) -> Array:
        """By inversion, over the counts within nine deviations of the mean."""
        uniform, reach = self.uniform(), 9 * jnp.sqrt(mean)
        first, last, highest = jnp.floor(jnp.maximum(mean - reach, 0.0)), mean + reach + 30, uniform.max()

        def climb(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, below, counts = state
            below = below + jnp.exp(xlogy(count, mean) - mean - gammaln(count + 1))
            return count + 1, below, counts + (uniform > below)

        start = first, jnp.zeros(()), jnp.full(self.size, first)
        return lax.while_loop(lambda state: (state[1] < highest) & (state[0] < last), climb, start)[2]


class QuasiRandom(PseudoRandom):
    """Draws that use up the rows of `points`, the coordinates of one chunk of a Sobol sequence, in turn.

    With `None` for points, it serves only to count the `dimension` that a model needs.
    """

    def __init__(self, seed: Array, antithetic: bool, points: Array) -> None:
        super().__init__(seed, antithetic)
        self.points, self.dimension = points, 0

    def uniforms(self, rows: int) -> Array:
        """Each point moves at random within its cell, so that the far tails are drawn too."""
        self.dimension += rows
        middles = 0.5 if self.points is None else self.points[self.dimension - rows : self.dimension]
        return jnp.clip(middles + (super().uniforms(rows) - 0.5) * CELL, 2.0**-83, 1 - 2.0**-53)

    def normals(self, rows: int) -> Array:
        return kept(ndtri(self.uniforms(rows)))

    def root(self, values: Array, vectors: Array) -> Array:
        """Principal components, so that the first and most even coordinates carry the most variance."""
        return (vectors * values)[:, ::-1]
