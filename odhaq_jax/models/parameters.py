"""Shapes and checks for the kinds of parameter that models share."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dpotrf

from odhaq_jax.arrays import Array, AssetMatrix
from odhaq_jax.numerics.linalg import cholesky
from odhaq_jax.numerics.pytree import Input, require

MAX_ASSETS = 200
ROUNDING = 1e-9
"""How far a matrix may be from symmetric or semidefinite before it counts as wrong rather than rounded."""


def scalar(name: str, value: Array) -> Array:
    if value is None or np.size(value) != 1:
        raise ValueError(f"{name} must be one number, got shape {np.shape(value)}")
    return value.reshape(())[()]


def scalars(model: Input) -> dict[str, Array]:
    """The fields of a one-asset model, each as one number."""
    fields = model.__dict__
    return {name: scalar(name, fields[name]) for name in model._leaf_names if type(fields[name]) is not np.float64}


def per_asset(name: str, value: Array, n_assets: int | None = None) -> Array:
    """A vector with one entry per asset. A number stands for every asset, or for one if the count is open."""
    if getattr(value, "ndim", 2) > 1:
        raise ValueError(f"{name} must be a number or a list with one entry per asset")
    if value.ndim == 0:
        return value * np.ones(n_assets or 1)
    if not 1 <= len(value) <= MAX_ASSETS:
        raise ValueError(f"{name} must cover 1 to {MAX_ASSETS} assets, got {len(value)}")
    if n_assets not in (None, len(value)):
        raise ValueError(f"{name} has {len(value)} entries for {n_assets} assets")
    return value


def square(name: str, value: Array, n_assets: int) -> Array:
    """A matrix over the assets. `None` is the identity, and a number fills everything off a unit diagonal."""
    if value is None or value.ndim == 0:
        identity = np.eye(n_assets)
        return identity if value is None else identity + value * (1 - identity)
    if value.shape != (n_assets, n_assets):
        raise ValueError(f"{name} must be {n_assets} by {n_assets}, one row per asset, got {list(value.shape)}")
    return value


def is_definite(matrix: Array) -> Array:
    """Whether a symmetric `matrix` has a Cholesky factor."""
    if isinstance(matrix, jax.core.Tracer):
        return jnp.isfinite(cholesky(matrix)[-1, -1])
    return not dpotrf(matrix)[1]


def check_symmetric(name: str, matrix: Array) -> None:
    require(abs(matrix - matrix.T) <= ROUNDING * abs(matrix).max(), f"{name} must be symmetric")


def check_correlation(name: str, corr: AssetMatrix) -> None:
    exact = type(corr) is np.ndarray and corr.tobytes() == corr.tobytes("F") and set(corr.diagonal().tolist()) == {1}
    if exact and is_definite(corr):  # the usual case, in a tenth of the time
        return
    check_symmetric(name, corr)
    require(abs(corr.diagonal() - 1) <= ROUNDING, f"{name} must have ones on its diagonal", corr.diagonal())
    require(abs(corr) <= 1 + ROUNDING, f"{name} entries must lie between -1 and 1")
    semidefinite = is_definite(corr + ROUNDING * np.eye(len(corr)))
    lowest = f"has the eigenvalue {np.linalg.eigvalsh(corr)[0]:.3g}" if semidefinite is False else ""
    require(semidefinite, f"{name} must be positive semidefinite, but {lowest}; nearest_correlation repairs it")


def off_diagonal(corr: AssetMatrix) -> Array:
    """`corr` as a function of its mirrored pairs alone, so that every method gives it the same gradient."""
    return jnp.where(np.eye(len(corr), dtype=bool), 1.0, 0.5 * (corr + corr.T))
