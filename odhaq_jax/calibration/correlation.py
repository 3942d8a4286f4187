"""Valid correlation matrices: the nearest one, and coordinates that reach them all."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.models.parameters import MAX_ASSETS, check_symmetric
from odhaq_jax.numerics.pytree import is_traced, require

_TOLERANCE = 1e-13
_MAX_PROJECTIONS = 5000


def nearest_correlation(matrix: Array, *, min_eigenvalue: float = 1e-8) -> Array:
    """The correlation matrix nearest to a symmetric `matrix`, in the sum of squared differences.

    No eigenvalue of the result is below `min_eigenvalue`, and a matrix that already qualifies comes back unchanged.
    The method is alternating projections with Dykstra's correction (Higham 2002).

    >>> oj.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])[0].round(4).tolist()
    [1.0, 0.7607, 0.1573]
    """
    matrix = np.array(matrix, dtype=float)
    square = matrix.ndim == 2 and 1 <= len(matrix) == matrix.shape[1] <= MAX_ASSETS
    require(square, f"matrix must be square, with 1 to {MAX_ASSETS} rows, got shape {matrix.shape}")
    require(np.isfinite(matrix), "matrix must be finite")
    require(np.abs(matrix) <= 2, "matrix must hold correlations as fractions, such as 0.5", np.abs(matrix).max())
    require(0 <= min_eigenvalue < 1, "min_eigenvalue must be at least 0 and below 1", min_eigenvalue)
    check_symmetric("matrix", matrix)

    identity = np.eye(len(matrix))
    nearest, correction = np.where(identity, 1.0, (matrix + matrix.T) / 2), 0.0
    if np.linalg.eigvalsh(nearest)[0] >= min_eigenvalue:
        return nearest
    for _ in range(_MAX_PROJECTIONS):
        values, vectors = np.linalg.eigh(shifted := nearest - correction)
        definite = vectors * np.maximum(values, min_eigenvalue) @ vectors.T
        nearest, correction = np.where(identity, 1.0, (definite + definite.T) / 2), definite - shifted
        if np.abs(np.diagonal(definite) - 1).max() < _TOLERANCE:
            break
    # Restoring the diagonal costs the last digits of definiteness, which a step towards the identity gives back.
    lowest = min(np.linalg.eigvalsh(nearest)[0], min_eigenvalue)
    return np.where(identity, 1.0, nearest * (1 - min_eigenvalue) / (1 - lowest))


def from_partials(partials: Array) -> Array:
    """The correlations with these partial correlations, each given the earlier assets. The diagonal passes through.

    Any numbers between -1 and 1 give a positive definite matrix (Lewandowski, Kurowicka and Joe 2009).
    """
    xp: Any = jnp if is_traced(partials) else np
    below, identity = xp.tril(partials, -1), np.eye(len(partials))
    share = xp.sqrt(1 - below**2)
    root = (below + identity) * xp.cumprod(share, axis=1) / share
    return xp.where(identity, partials, root @ root.T)


def to_partials(corr: Array) -> Array:
    """The inverse of `from_partials`, for a positive definite `corr`."""
    identity = np.eye(len(corr))
    root = np.linalg.cholesky(np.where(identity, 1.0, corr))
    remaining = np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1]
    below = np.tril(root / np.sqrt(remaining + (remaining == 0)), -1)
    return np.where(identity, corr, below + below.T)
