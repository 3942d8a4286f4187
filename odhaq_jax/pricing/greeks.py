"""A price's derivatives, with their errors."""

from typing import Any

import jax
import numpy as np

from odhaq_jax.models.base import Model
from odhaq_jax.numerics.pytree import Array, Pytree, require, static
from odhaq_jax.pricing.ticket import parameter_groups

MAX_PARAMETERS = 3000


class Sensitivities(Pytree):
    """Each has the option's shape, followed by that of what it is taken with respect to.

    `delta` and `gamma` are by the spots of all the model's assets. `theta` is per year of time passing, and `rho`
    per unit of a parallel shift of the rate. `model` has the model's fields, and holds the derivative by each with
    the others fixed. In a symmetric matrix, an entry is the derivative by it and its mirror image together, and a
    correlation's diagonal is zero.
    """

    value: Array
    delta: Array
    gamma: Array
    theta: Array
    rho: Array
    model: Any


class Greeks(Sensitivities):
    """`error` holds the error of each figure. `converged` is true where all of them meet the tolerance.

    A derivative may be off by `rtol` of itself, plus what would shift the price by its own tolerance over a typical
    move, such as one standard deviation of a spot.
    """

    error: Sensitivities
    converged: Array
    evaluations: int
    method: str = static()


def check_size(model: Model) -> None:
    require(
        parameter_groups(model).max() < MAX_PARAMETERS, f"greeks have a limit of {MAX_PARAMETERS:,} model parameters"
    )


def arrange(model: Model, assets: tuple[int, ...], figures: Array, xp: Any) -> tuple[Any, ...]:
    """The fields of `Sensitivities`, from the engine's `figures` on the last axis."""
    groups, held, shape = parameter_groups(model), np.array(assets), figures.shape[:-1]
    padded = xp.concatenate([figures, xp.zeros((*shape, 1))], axis=-1)  # other assets read the last column
    deltas, gammas = np.full(model.n_assets, -1), np.full((model.n_assets,) * 2, -1)
    first, second = (held[index] for index in np.triu_indices(len(held)))
    deltas[held] = 3 + np.arange(len(held))
    gammas[first, second] = gammas[second, first] = figures.shape[-1] - len(first) + np.arange(len(first))
    leaves, structure = jax.tree.flatten(model)
    columns = np.split(3 + len(held) + groups, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    by_leaf = [figures[..., own.reshape(np.shape(leaf))][()] for own, leaf in zip(columns, leaves, strict=True)]
    value, theta, rho = (figures[..., k][()] for k in range(3))
    return value, padded[..., deltas], padded[..., gammas], theta, rho, structure.unflatten(by_leaf)
