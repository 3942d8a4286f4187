"""Shapes and checks for the kinds of parameter that models share."""

import jax.numpy as jnp
import numpy as np

from odhaq_jax.numerics.pytree import Array, Input, require

MAX_ASSETS = 200
ROUNDING = 1e-9
"""How far a matrix may be from symmetric or semidefinite before it counts as wrong rather than rounded."""


def scalar(name: str, value: Array) -> Array:
    require(value is not None and np.size(value) == 1, f"{name} must be one number, got shape {np.shape(value)}")
    return value.reshape(())


def scalars(model: Input) -> dict[str, Array]:
    """The fields of a one-asset model, each as one number."""
    return {name: scalar(name, getattr(model, name)) for name in model._leaf_names}


def per_asset(name: str, value: Array, n_assets: int | None = None) -> Array:
    """A vector with one entry per asset. A number stands for every asset, or for one if the count is open."""
    require(value is not None and np.ndim(value) <= 1, f"{name} must be a number or a list with one entry per asset")
    if value.ndim == 0:
        return value * np.ones(n_assets or 1)
    require(1 <= len(value) <= MAX_ASSETS, f"{name} must cover 1 to {MAX_ASSETS} assets, got {len(value)}")
    require(n_assets in (None, len(value)), f"{name} has {len(value)} entries for {n_assets} assets")
    return value


def square(name: str, value: Array, n_assets: int) -> Array:
    """A matrix over the assets. `None` is the identity, and a number fills everything off a unit diagonal."""
    identity = np.eye(n_assets)
    if value is None:
        return identity
    if value.ndim == 0:
        return identity + value * (1 - identity)
    require(value.shape == identity.shape, f"{name} must be {n_assets} by {n_assets}, one row per asset", value.shape)
    return value


def check_symmetric(name: str, matrix: Array) -> None:
    require(np.abs(matrix - matrix.T) <= ROUNDING * np.abs(matrix).max(), f"{name} must be symmetric")


def check_correlation(name: str, corr: Array) -> None:
    check_symmetric(name, corr)
    require(np.abs(np.diagonal(corr) - 1) <= ROUNDING, f"{name} must have ones on its diagonal", np.diagonal(corr))
    require(np.abs(corr) <= 1 + ROUNDING, f"{name} entries must lie between -1 and 1")
    lowest = np.linalg.eigvalsh(corr)[0]
    require(
        lowest >= -ROUNDING,
        f"{name} must be positive semidefinite, but has the eigenvalue {lowest:.3g}; nearest_correlation repairs it",
    )


def off_diagonal(corr: Array) -> Array:
    """`corr` as a function of its mirrored pairs alone, so that every method gives it the same gradient."""
    return jnp.where(np.eye(len(corr), dtype=bool), 1.0, 0.5 * (corr + corr.T))
