"""A price's derivatives, with their errors."""

from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array, Deltas, Flags, Gammas, Prices
from odhaq_jax.display import Tabular
from odhaq_jax.engine.estimate import Estimate
from odhaq_jax.engine.leg import parameter_groups
from odhaq_jax.engine.sums import Batch
from odhaq_jax.models.base import Model
from odhaq_jax.models.surface.model import held_leaves
from odhaq_jax.numerics.pytree import Pytree, require, static

MAX_PARAMETERS = 3000

_FIRST_DELTA = 3  # The engine's figures are the price, theta, rho, the deltas, the parameters' and then the gammas.


class Sensitivities(Pytree):
    """Each has the option's shape, followed by that of what it is taken with respect to.

    `delta` and `gamma` are by the spots of all the model's assets. `theta` is per year of time passing, and `rho`
    per unit of a parallel shift of the rate. `model` has the model's fields, and holds the derivative by each with
    the others fixed. In a symmetric matrix, an entry is the derivative by it and its mirror image together, and a
    correlation's diagonal is zero. A `Surface` has only its `volatilities`.
    """

    value: Prices
    delta: Deltas
    gamma: Gammas
    theta: Prices
    rho: Prices
    model: Any


class Greeks(Tabular, Sensitivities):
    """`error` holds the error of each figure. `converged` is true where all of them meet the tolerance.

    A derivative may be off by `rtol` of itself, plus what would shift the price by its own tolerance over a typical
    move, such as one standard deviation of a spot.

    >>> inputs = oj.GBM(0.2), oj.Call(100, 1.0), oj.Market(100)
    >>> oj.greeks(*inputs).model.sigma.round(2)  # vega
    array([39.7])
    """

    error: Sensitivities
    converged: Flags
    evaluations: int
    method: str = static()

    def _rows(self) -> dict[str, Array]:
        """A row for each figure of each option."""
        count, shape, names, columns = np.size(self.value), np.shape(self.value), [], []
        own = Sensitivities(self.value, self.delta, self.gamma, self.theta, self.rho, self.model)
        for (path, value), error in zip(jax.tree.leaves_with_path(own), jax.tree.leaves(self.error), strict=True):
            name = jax.tree_util.keystr(path).removeprefix(".").removeprefix("model.")
            names += [f"{name}{list(index) or ''}" for index in np.ndindex(np.shape(value)[len(shape) :])]
            columns.append(np.reshape([value, error], (2, count, -1)))
        value, error = np.concatenate(columns, axis=2).reshape(2, -1)
        options = {"option": np.repeat(range(count), len(names))} if shape else {}
        return options | {"figure": names * count, "value": value, "error": error}

    def _caption(self) -> str:
        return f"Greeks ({self.method}, {'converged' if np.all(self.converged) else 'not all converged'})"


def check_size(model: Model) -> None:
    require(
        parameter_groups(model).max() < MAX_PARAMETERS, f"greeks have a limit of {MAX_PARAMETERS:,} model parameters"
    )


def on_all_assets(n_assets: int, xp: Any, batch: Batch, found: Estimate) -> Estimate:
    """A batch's Greeks, which are by each leg's own assets, as Greeks by all the model's. The others are zero."""
    count, size = batch.assets.shape
    n_figures, rows = found.value.shape[-1], np.arange(count)[:, None]
    n_gammas, blank = size * (size + 1) // 2, n_figures
    deltas, gammas = np.full((count, n_assets), blank), np.full((count, n_assets, n_assets), blank)
    first, second = (batch.assets[:, index] for index in np.triu_indices(size))
    deltas[rows, batch.assets] = _FIRST_DELTA + np.arange(size)
    gammas[rows, first, second] = gammas[rows, second, first] = n_figures - n_gammas + np.arange(n_gammas)
    same = np.tile(np.arange(n_figures), (count, 1))
    parameters = same[:, _FIRST_DELTA + size : -n_gammas]
    columns = np.hstack([same[:, :_FIRST_DELTA], deltas, parameters, gammas[:, *np.triu_indices(n_assets)]])

    def widened(figures: Array) -> Array:
        padded = xp.concatenate([figures, xp.zeros((*figures.shape[:-1], 1))], axis=-1)
        return xp.take_along_axis(padded, columns.reshape(count, *[1] * (figures.ndim - 2), -1), axis=-1)

    return found._replace(value=widened(found.value), error=widened(found.error), slack=widened(found.slack))


def arrange(model: Model, figures: Array) -> tuple[Any, Any, Any, Any, Any, Any]:
    """The fields of `Sensitivities`, from `figures` by all the model's assets, on the last axis."""
    count, groups = model.n_assets, parameter_groups(model)
    first, second = np.triu_indices(count)
    gammas = np.empty((count, count), int)
    gammas[first, second] = gammas[second, first] = figures.shape[-1] - len(first) + np.arange(len(first))
    leaves, structure = jax.tree.flatten(model)
    columns = np.split(_FIRST_DELTA + count + groups, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    by_leaf = [
        None if held else figures[..., own.reshape(np.shape(leaf))][()]
        for own, leaf, held in zip(columns, leaves, held_leaves(model), strict=True)
    ]
    value, theta, rho = (figures[..., k][()] for k in range(_FIRST_DELTA))
    deltas = figures[..., _FIRST_DELTA : _FIRST_DELTA + count]
    return value, deltas, figures[..., gammas], theta, rho, jax.tree.unflatten(structure, by_leaf)
