"""Standard errors of fitted parameters, and which of them the quotes do not identify."""

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.coordinates import Space, typical_size
from odhaq_jax.calibration.entries import parameters
from odhaq_jax.models.base import Model

_FLAT = 1e-7  # A direction whose slope is this small beside the steepest is flat, to the accuracy of the prices.
_INVOLVED = 1e-3
_STEP = 1e-6


def standard_errors(space: Space, point: Array, residuals: Array, jacobian: Array) -> tuple[Model, tuple[str, ...]]:
    """A tree like the model that holds the errors, and the names of the entries that are not identified.

    These are the usual errors of nonlinear least squares, which take the weighted `residuals` as independent noise of
    one size. An entry that can move without moving any price has an infinite error, and a fixed one has zero.
    """
    size = typical_size(point)
    padded = np.vstack([jacobian * size, np.zeros((len(point), len(point)))])
    _, slopes, directions = np.linalg.svd(padded, full_matrices=False)
    steep = slopes > _FLAT * slopes[0]
    freedom = len(residuals) - steep.sum()
    noise = np.sqrt(residuals @ residuals / freedom) if freedom > 0 else np.nan

    def entries(point: Array) -> Array:
        return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(space.coordinates.model(point))])

    # How each entry of the model moves along each direction. For most entries this is only a lookup.
    moves = np.array([entries(point + step) - entries(point - step) for step in _STEP * size * directions]) / (
        2 * _STEP
    )
    errors = np.where(moves.any(axis=0), noise * np.linalg.norm(moves[steep] / slopes[steep, None], axis=0), 0.0)
    errors[np.linalg.norm(moves[~steep], axis=0) > _INVOLVED * typical_size(entries(point))] = np.inf

    model, leaves, unidentified, unquoted = space.coordinates.model(point), [], [], set(space.unquoted)
    for parameter in parameters(model):
        error, errors = errors[: parameter.value.size].reshape(parameter.value.shape), errors[parameter.value.size :]
        for name, index, _ in parameter.entries():
            if name in unquoted:
                error[index] = error[index[::-1]] = np.inf
            if error[index] > typical_size(parameter.value[index]):
                unidentified.append(name)
        leaves.append(error)
    return jax.tree.unflatten(space.coordinates.structure, leaves), tuple(unidentified)
