"""Ways to write a correlation matrix as `loadings @ loadings.T + diag(own)`."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, AssetMatrix, PerAsset
from odhaq_jax.numerics import linalg
from odhaq_jax.numerics.linalg import root_of
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.reductions import mix_rows

_LAST_BARRIER = 1e-12
_ROOM = 0.15
"""The share of each asset's own variance that is left to the common factors, so that any correlation can be bumped."""


class Factors(Pytree):
    """`loadings = root_of(corr - diag(own)) @ rotation`. A price depends on neither `rotation` nor `own`."""

    loadings: AssetMatrix
    rotation: AssetMatrix
    own: PerAsset

    def moved(self, returns: Any) -> Self:
        return self.replace(loadings=mix_rows(root_of(returns.corr - jnp.diag(self.own)), self.rotation))


def principal(root: Array, importance: Array, first: Array = None, own: Array = 0.0) -> Factors:
    """Rotate `root` so that `first` leads, and the other factors follow by their effect on `importance * assets`."""
    rotation = linalg.principal_axes(importance[:, None] * root, first)
    return Factors(mix_rows(root, rotation), rotation, jnp.broadcast_to(own, importance.shape))


def common_factors(corr: AssetMatrix, movable: bool) -> Factors:
    """As few and as weak common factors as `corr` allows. They are NaN if it is singular."""
    own = _largest_own(corr) * (1 - _ROOM * movable)
    return principal(root_of(corr - jnp.diag(own)), own**-0.5, own=own)


def _largest_own(corr: AssetMatrix) -> Array:
    """Maximise `sum(log(own))` while `corr - diag(own)` stays positive definite, along a barrier's central path."""
    identity = jnp.eye(len(corr))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        own, barrier, count = state
        inverse = linalg.solve(corr - jnp.diag(own), identity)[0]
        slope = 1 / own - barrier * jnp.diagonal(inverse)
        move = linalg.solve(jnp.diag(own**-2) + barrier * inverse**2, slope)[0]
        decrement = jnp.sqrt(jnp.maximum(slope @ move, 0) / barrier)
        # This damped step never leaves the feasible set.
        return own + move / (1 + decrement), jnp.where(decrement > 0.3, barrier, 0.1 * barrier), count + 1

    start: tuple[Array, ...] = jnp.full(len(corr), 0.5 / jnp.trace(linalg.solve(corr, identity)[0])), 1.0, 0
    return jax.lax.while_loop(lambda state: (state[1] > _LAST_BARRIER) & (state[2] < 600), step, start)[0]
