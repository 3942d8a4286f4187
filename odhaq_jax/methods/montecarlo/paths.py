"""Exact draws of the prices at every fixing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.methods.montecarlo.streams import PseudoRandom, split_mix
from odhaq_jax.models.averages import AverageLaw
from odhaq_jax.models.base import Returns
from odhaq_jax.models.brownian import time_modes
from odhaq_jax.numerics import normal
from odhaq_jax.numerics.linalg import root_of
from odhaq_jax.numerics.reductions import mix_rows
from odhaq_jax.numerics.xla import kept

# Sobol coordinates for the slow modes of the Brownian parts, and for clocks and jumps. Further ones gain little.
_MODE_COORDINATES, _OTHER_COORDINATES = 48, 96


class PathCoordinates(NamedTuple):
    """A step takes so many Brownian `shocks` and `others`. Sobol points drive so many `modes`, and `early` steps."""

    shocks: int
    others: int
    modes: int
    early: int

    @property
    def total(self) -> int:
        return self.modes * self.shocks + self.early * self.others


class _Step(PseudoRandom):
    """One step's noise, which uses up the rows of two arrays. Without them it only counts the rows that it needs."""

    def __init__(self, seed: Array, antithetic: bool, size: int, shocks: Array = None, others: Array = None) -> None:
        super().__init__(seed, antithetic, size)
        self._given, self.used = (shocks, others), [0, 0]

    def _next(self, kind: int, rows: int) -> Array:
        self.used[kind] += rows
        given = self._given[kind]
        return super().uniforms(rows) if given is None else given[self.used[kind] - rows : self.used[kind]]

    def uniforms(self, rows: int) -> Array:
        return self._next(1, rows)

    def normal(self) -> Array:
        return normal.quantile(self.uniform())

    def correlated(self, corr: Array) -> Array:
        """By Cholesky's factor, which has derivatives where eigenvalues are equal."""
        return mix_rows(root_of(corr), self._next(0, len(corr)))


def coordinates_of(returns: Returns, n_steps: int) -> PathCoordinates:
    """`returns` may have shapes for leaves. It raises `ValueError` if they cannot be sampled."""
    noise = _Step(jnp.uint64(0), False, 1)
    jax.eval_shape(lambda each: each.sample(noise), returns)
    shocks, others = noise.used
    modes = min(n_steps, max(_MODE_COORDINATES // max(shocks, 1), 2))
    return PathCoordinates(shocks, others, modes, min(n_steps, _OTHER_COORDINATES // max(others, 1)))


def growths(law: AverageLaw, seed: Array, points: Array, size: int, antithetic: bool) -> Array:
    """Each price over its forward, as `[asset, fixing, twin, draw]`, for `size` draws.

    `points` has a row of uniforms for each of the law's coordinates, or is `None` for pseudo-random draws throughout.
    """
    n_steps, noise = len(law.steps), PseudoRandom(split_mix(seed, 0), size=size)
    needs = coordinates_of(law.returns, n_steps)
    shocks = noise.normals(n_steps * needs.shocks).reshape(n_steps, -1)
    others = noise.uniforms(n_steps * needs.others)
    if points is not None:
        modes = time_modes(*jax.lax.stop_gradient((law.steps, law.shares)), needs.modes)
        slow = kept(normal.quantile(points[: needs.modes * needs.shocks])).reshape(needs.modes, -1)
        shocks = modes @ slow if needs.modes == n_steps else shocks + modes @ (slow - modes.T @ shocks)
        others = others.at[: needs.early * needs.others].set(points[needs.modes * needs.shocks :])

    def step(index: Array, years: Array, *own: Array) -> Array:
        returns = law.over(jnp.where(years > 0, years, 1.0))  # a step of no length would have no derivative
        draws = returns.sample(_Step(split_mix(seed, index + 1), antithetic, size, *own))
        return jnp.where(years > 0, draws - returns.log_growth()[:, None, None], 0.0)

    def add(total: Array, each: tuple[Array, ...]) -> tuple[Array, Array]:
        total = total + step(*each)
        return total, jnp.exp(total)

    by_step = shocks.reshape(n_steps, needs.shocks, size), others.reshape(n_steps, needs.others, size)
    start = jnp.zeros((law.forward.shape[1], 1 + antithetic, size))
    return jax.lax.scan(add, start, (jnp.arange(n_steps), law.steps, *by_step))[1].swapaxes(0, 1)


def mean_prices(law: AverageLaw, growth: Array) -> Array:
    """What each asset at each fixing adds to the mean, in the shape of `growth`."""
    return law.amounts.T[:, :, None, None] * growth
