"""Ways to write a correlation matrix as `loadings @ loadings.T + diag(own)`."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.numerics.pytree import Array, Pytree

_RIDGE = 1e-14  # gives a singular matrix a Cholesky factor, and the right derivatives
_NO_FACTOR = 1e-10
_ROOM = 0.15
"""The share of the assets' own variance that a plan hands to the common factors. Then every correlation can move."""


class Factors(Pytree):
    """`loadings = cholesky(corr - diag(own)) @ rotation`, on the host.

    A price does not depend on `rotation` or `own`, so they are constants for autodiff. That spares it `eigh`, whose
    derivative fails at equal correlations.
    """

    loadings: Array
    rotation: Array
    own: Array

    def moved(self, returns: Any) -> Self:
        return self.replace(loadings=jnp.linalg.cholesky(returns.corr - jnp.diag(self.own)) @ self.rotation)


class CommonFactors(Factors):
    """Factors that leave each asset a positive variance of its `own`."""

    tightness: Array = None

    def moved(self, returns: Any) -> Self:
        own = self.own * self.tightness / _tightness(jax.lax.stop_gradient(returns.corr), self.own, jnp)
        return Factors.moved(self.replace(own=own), returns)


def root_of(corr: Array) -> tuple[Array, Array]:
    """The Cholesky factor of `corr - diag(own)`, and `own`, which is a tiny negative ridge."""
    own = np.full(len(corr), -_RIDGE * len(corr))
    try:
        return np.linalg.cholesky(corr - np.diag(own)), own
    except np.linalg.LinAlgError:  # rounded to just outside the semidefinite matrices
        own += 2 * np.linalg.eigvalsh(corr)[0]
        return np.linalg.cholesky(corr - np.diag(own)), own


def principal(root: Array, own: Array, importance: Array, first: Array = None) -> Factors:
    """Rotate `root` so that `first` leads, and the other factors follow by their effect on `importance * assets`."""
    weighted = importance[:, None] * root
    if first is None:
        rotation = np.linalg.svd(weighted)[2].T
    else:
        others = np.linalg.svd(first[None])[2][1:].T
        rotation = np.column_stack([first, others @ np.linalg.svd(weighted @ others)[2].T])
    return Factors(root @ rotation, rotation, own)


def without_ridge(factors: Factors) -> Factors:
    """Clear the factors that only the ridge made. Between twin assets, a price feels the ridge's square root."""
    real = np.sum(factors.loadings**2, axis=0) > -4 * factors.own[0]
    return factors.replace(loadings=factors.loadings * real)


def common_factors(corr: Array, flexible: bool) -> CommonFactors | None:
    """As few and as weak common factors as `corr` allows, or `None` if it is singular."""
    return _common_factors(corr.tobytes(), len(corr), flexible)


@functools.lru_cache(1024)
def _common_factors(entries: bytes, n_assets: int, flexible: bool) -> CommonFactors | None:
    corr = np.frombuffer(entries).reshape(n_assets, n_assets)
    if np.linalg.eigvalsh(corr)[0] < 1e-6:
        return None
    own = _largest_own(corr) * (1 - _ROOM if flexible else 1)
    root = np.linalg.cholesky(corr - np.diag(own))
    rotation = principal(root, own, own**-0.5).rotation
    rotation = rotation[:, np.sum((root @ rotation) ** 2, axis=0) > _NO_FACTOR]
    loadings = root @ rotation
    return CommonFactors(loadings, rotation, 1 - np.sum(loadings**2, axis=1), _tightness(corr, own, np))


def _largest_own(corr: Array) -> Array:
    """Maximise `sum(log(own))` while `corr - diag(own)` stays positive definite, along a barrier's central path."""
    own = np.full(len(corr), 0.5 * np.linalg.eigvalsh(corr)[0])
    for barrier in 10.0 ** -np.arange(13):
        for _ in range(50):
            inverse = np.linalg.inv(corr - np.diag(own))
            slope = 1 / own - barrier * np.diagonal(inverse)
            step = np.linalg.solve(np.diag(own**-2) + barrier * inverse**2, slope)
            decrement = np.sqrt(max(slope @ step, 0) / barrier)
            own = own + step / (1 + decrement)  # this damped step never leaves the feasible set
            if decrement < 0.3:
                break
    return own


def _tightness(corr: Array, own: Array, xp: Array) -> Array:
    """Nearly the largest eigenvalue of `diag(own) / corr`, from the trace of its 64th power."""
    power = xp.linalg.inv(corr) * own
    scale = xp.trace(power)
    power = power / scale
    for _ in range(6):
        power = power @ power
    return scale * xp.trace(power) ** (1 / 64)
