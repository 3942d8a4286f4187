"""A price's derivatives, with their errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Deltas, Flags, Gammas, Prices
from odhaq_jax.display import Tabular
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.pytree import Pytree, require, static
from odhaq_jax.pricing.ticket import parameter_groups

MAX_PARAMETERS = 3000


class Sensitivities(Pytree):
    """Each has the option's shape, followed by that of what it is taken with respect to.

    `delta` and `gamma` are by the spots of all the model's assets. `theta` is per year of time passing, and `rho`
    per unit of a parallel shift of the rate. `model` has the model's fields, and holds the derivative by each with
    the others fixed. In a symmetric matrix, an entry is the derivative by it and its mirror image together, and a
    correlation's diagonal is zero.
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


def widened(figures: Array, assets: tuple[int, ...], union: tuple[int, ...], xp: Any) -> Array:
    """The `figures` of an option on some `assets`, as those of one on a `union` that includes them."""
    if figures.shape[-1] == 1 or assets == union:
        return figures
    deltas, gammas = _columns(assets, max(union) + 1, figures.shape[-1])
    first, second = (np.array(union)[index] for index in np.triu_indices(len(union)))
    parameters = np.arange(3 + len(assets), figures.shape[-1] - len(assets) * (len(assets) + 1) // 2)
    return _padded(figures, xp)[..., np.r_[0:3, deltas[list(union)], parameters, gammas[first, second]]]


def _columns(assets: tuple[int, ...], n_assets: int, n_figures: int) -> tuple[Array, Array]:
    """Where each delta and each gamma stands. Other assets read the last column of the padded figures."""
    held, deltas, gammas = np.array(assets), np.full(n_assets, -1), np.full((n_assets,) * 2, -1)
    first, second = (held[index] for index in np.triu_indices(len(held)))
    deltas[held] = 3 + np.arange(len(held))
    gammas[first, second] = gammas[second, first] = n_figures - len(first) + np.arange(len(first))
    return deltas, gammas


def _padded(figures: Array, xp: Any) -> Array:
    return xp.concatenate([figures, xp.zeros((*figures.shape[:-1], 1))], axis=-1)


def arrange(model: Model, assets: tuple[int, ...], figures: Array) -> tuple[Any, Any, Any, Any, Any, Any]:
    """The fields of `Sensitivities`, from the engine's `figures` on the last axis."""
    groups, padded = parameter_groups(model), _padded(figures, np if isinstance(figures, np.ndarray) else jnp)
    deltas, gammas = _columns(assets, model.n_assets, figures.shape[-1])
    leaves, structure = jax.tree.flatten(model)
    columns = np.split(3 + len(assets) + groups, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    by_leaf = [figures[..., own.reshape(np.shape(leaf))][()] for own, leaf in zip(columns, leaves, strict=True)]
    value, theta, rho = (figures[..., k][()] for k in range(3))
    return value, padded[..., deltas], padded[..., gammas], theta, rho, jax.tree.unflatten(structure, by_leaf)
