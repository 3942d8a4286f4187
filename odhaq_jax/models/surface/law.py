"""The law of a `Surface` at one maturity, which has its quantiles and its option prices in closed form."""

import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset
from odhaq_jax.models.base import Returns
from odhaq_jax.models.noise import Noise
from odhaq_jax.models.surface.cells import LAST_SCORE, ScoreCells, cells_of
from odhaq_jax.numerics import normal

NO_SURFACE_TRANSFORM = (
    "a Surface has no characteristic function, so it cannot be priced by Fourier, nor be a factor of a FactorModel: "
    "leave method unset, and join several assets with a Copula"
)

# The bisections leave a bracket of 0.016, over which the quantile is so nearly straight that Newton's method is safe.
_BISECTIONS, _NEWTON_STEPS = 10, 4


class SurfaceReturns(Returns):
    """The price over its forward is `quantile(Z)`, for a standard normal `Z`. See `cells.py` for the `levels`."""

    levels: Array

    has_transform = False

    @property
    def cells(self) -> ScoreCells:
        return cells_of(len(self.levels))

    @property
    def cone(self) -> float:
        return 0.0

    def quantile(self, scores: Array) -> Array:
        cells = self.cells
        passed = normal.below((scores[..., None] - cells.edges) / cells.blur)
        return self.levels[0] + (jnp.diff(self.levels) * passed).sum(axis=-1)

    def slope(self, scores: Array) -> Array:
        """Of the quantile. It is never quite zero, so that one may divide by it."""
        cells = self.cells
        bells = jnp.exp(-0.5 * ((scores[..., None] - cells.edges) / cells.blur) ** 2)
        return (jnp.diff(self.levels) * bells).sum(axis=-1) / (cells.blur * math.sqrt(2 * math.pi)) + 1e-100

    def score(self, moneyness: Array) -> Array:
        """The inverse of `quantile`. It stops at `LAST_SCORE` on either side."""
        return _score(self, jnp.asarray(moneyness, float))

    def option(self, score: Array, side: Array) -> Array:
        """A call for a `side` of 1 or a put for -1, struck at the quantile of `score`, in units of the forward.

        Each step between two levels adds the chance that the price ends beyond it, and that it is beyond the strike.
        """
        cells = self.cells
        stretch = math.hypot(1.0, cells.blur)
        beyond_strike, beyond_step = side * (cells.edges - score) / cells.blur, -side * cells.edges / stretch
        chances = normal.both_below(beyond_strike, beyond_step, np.full(len(cells.edges), -cells.blur / stretch))
        return (jnp.diff(self.levels) * chances).sum()

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        raise ValueError(NO_SURFACE_TRANSFORM)

    def margins(self, exponent: PerAsset) -> Array:
        raise ValueError(NO_SURFACE_TRANSFORM)

    def moments(self) -> tuple[Array, Array]:
        raise ValueError(NO_SURFACE_TRANSFORM)

    def log_growth(self) -> PerAsset:
        return jnp.zeros(1)

    def variances(self, n_assets: int) -> PerAsset:
        logs, chances = jnp.log(self.levels), self.cells.chances
        return (chances * (logs - (chances * logs).sum()) ** 2).sum()[None]

    def take(self, assets: Array) -> Self:
        return self

    def sample(self, noise: Noise) -> Array:
        return jnp.log(self.quantile(noise.shocks(jnp.ones(1), jnp.eye(1))))


@jax.custom_jvp
def _score(law: SurfaceReturns, moneyness: Array) -> Array:
    def step(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        score, low, high = state
        excess = law.quantile(score) - moneyness
        low, high = jnp.where(excess < 0, score, low), jnp.where(excess > 0, score, high)
        by_newton = jnp.clip(score - excess / law.slope(score), low, high)
        return jnp.where(count < _BISECTIONS, 0.5 * (low + high), by_newton), low, high

    middle = jnp.zeros_like(moneyness)
    start = middle, middle - LAST_SCORE, middle + LAST_SCORE
    return jax.lax.fori_loop(0, _BISECTIONS + _NEWTON_STEPS, step, start)[0]


@_score.defjvp
def _score_jvp(primals: tuple[SurfaceReturns, Array], tangents: tuple[SurfaceReturns, Array]) -> tuple[Array, Array]:
    """The quantile is linear in the levels, so their tangent has a quantile too."""
    score = _score(*primals)
    inside = jnp.abs(score) < LAST_SCORE
    slope = jnp.where(inside, primals[0].slope(score), 1.0)
    return score, inside / slope * (tangents[1] - tangents[0].quantile(score))
