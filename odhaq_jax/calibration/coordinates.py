"""The map from the numbers that an optimiser moves to a model, and the box that they move in.

The numbers are the model's own entries, so fixing, bounding and standard errors need no translation. The main exception
is NIG's `Delta`, which moves as scales on its diagonal and correlations off it, and keeps its determinant.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.bounds import usual_bounds
from odhaq_jax.calibration.correlation import from_partials, to_partials
from odhaq_jax.calibration.entries import Parameter, Range, check_names, covers, parameters
from odhaq_jax.models.base import Model
from odhaq_jax.models.copula import Copula
from odhaq_jax.models.mixtures import NIG
from odhaq_jax.numerics.pytree import Pytree, is_traced, require, static

MAX_FREE = 500
Bounds = Mapping[str, tuple[float | None, float | None]]

_FAR = 10.0  # typical sizes, past which an optimiser is not told of a bound
_LARGEST_PARTIAL = 0.9999
_SHRINK = 0.95  # A singular matrix has no partial correlations.


class Coordinates(Pytree):
    """Entry `k` of the flattened model is `concatenate([point, held])[source[k]]`."""

    held: Array
    source: Array
    determinant: Array
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    partials: tuple[int, ...] = static()
    """The leaves that hold partial correlations."""
    still: int = static()
    """How many leaves at the start have no derivative. A copula's fixed margins are costly to differentiate."""

    def model(self, point: Array) -> Model:
        """The model at `point`, unchecked. On the host this stays in NumPy, which is far quicker than eager JAX."""
        xp: Any = jnp if is_traced(point) else np
        entries, leaves = xp.concatenate([point, self.held])[self.source], []
        for shape in self.shapes:
            leaves.append(entries[: math.prod(shape)].reshape(shape))
            entries = entries[math.prod(shape) :]
        leaves = [from_partials(leaf) if k in self.partials else leaf for k, leaf in enumerate(leaves)]
        if xp is jnp:
            leaves[: self.still] = jax.lax.stop_gradient(leaves[: self.still])
        model = jax.tree.unflatten(self.structure, leaves)
        if self.determinant is not None:
            scales, identity = xp.diagonal(model.Delta), np.eye(model.n_assets)
            delta = xp.where(identity, 1.0, model.Delta) * xp.outer(scales, scales)
            model.__dict__["Delta"] = delta * xp.abs(self.determinant / xp.linalg.det(delta)) ** (1 / len(delta))
        return model


class Space(NamedTuple):
    """Where a fit may go. `names` has the entry of the model that each of its numbers stands for.

    `unquoted` names the correlations that are held because no quote is on both assets.
    """

    coordinates: Coordinates
    start: Array
    lower: Array
    upper: Array
    unquoted: tuple[str, ...]
    names: tuple[str, ...]

    def bounds_near(self, point: Array) -> tuple[Array, Array]:
        """With the far ones left open. An optimiser scales its steps by the room it has, so those would distort it."""
        reach = _FAR * typical_size(point)
        lower = np.where(point - self.lower > reach, -np.inf, self.lower)
        return lower, np.where(self.upper - point > reach, np.inf, self.upper)

    def refusal(self, point: Array) -> str | None:
        """Why there is no model at `point`, or None if there is one."""
        try:
            with np.errstate(all="ignore"):
                self.coordinates.model(point).validate()
        except ValueError as error:
            return str(error)
        return None


def typical_size(point: Array) -> Array:
    """What counts as a large move of each number."""
    return np.maximum(np.abs(point), 0.25)


def space_around(model: Model, fixed: Collection[str], bounds: Bounds, linked: Array, partial: bool = False) -> Space:
    """The space of models like `model`. `linked[i, j]` says whether some quote depends on both assets.

    With `partial`, each correlation matrix that the user leaves alone moves as a whole, by its partial correlations.
    """
    leaves, determinant = list(parameters(model)), None
    if isinstance(model, NIG) and model.n_assets > 1 and "Delta" not in fixed:
        leaves, determinant = _with_split_delta(model, rescale=not {"alpha", "delta"} & {*fixed, *bounds})

    free: list[tuple[float, float, float]] = []
    names, unquoted, sources, partials, usual = [], [], [], [], usual_bounds(model)
    for position, leaf in enumerate(leaves):
        constrained = any(covers(pattern, name) for pattern in (*fixed, *bounds) for name, _, _ in leaf.entries())
        if whole := partial and leaf.kind in ("correlation", "Delta") and len(leaf.value) > 2 and not constrained:
            partials.append(position)
            shrunk = np.where(np.eye(len(leaf.value)), 1.0, _SHRINK) * leaf.value
            leaf = leaf._replace(value=to_partials(shrunk), range=(-_LARGEST_PARTIAL, _LARGEST_PARTIAL))
        source = np.full(leaf.value.shape, -1)
        for name, index, limits in leaf.entries():
            if any(covers(pattern, name) for pattern in fixed) or (leaf.kind == "Delta" and index == (0, 0)):
                continue
            if (
                leaf.kind
                and not whole
                and leaf.value.shape == linked.shape
                and index[0] != index[1]
                and not linked[index]
            ):
                unquoted.append(name)
            else:
                source[index] = source[index[::-1] if leaf.kind else index] = len(free)
                free.append((float(leaf.value[index]), *_narrowed(name, limits, bounds, usual.get(leaf.name))))
                names.append(name)
        sources.append(source.ravel())
    free = free or [(0.0, -np.inf, np.inf)]  # A number that moves nothing lets a fixed model be priced like any other.
    require(len(free) <= MAX_FREE, f"{len(free)} free parameters are over the limit of {MAX_FREE}; fix some of them")

    source = np.concatenate(sources)
    coordinates = Coordinates(
        held=np.concatenate([leaf.value.ravel() for leaf in leaves]),
        source=np.where(source < 0, len(free) + np.arange(len(source)), source),
        determinant=determinant,
        structure=jax.tree.structure(model),
        shapes=tuple(leaf.value.shape for leaf in leaves),
        partials=tuple(partials),
        still=len(leaves) - 1 if isinstance(model, Copula) and "margins" in fixed else 0,
    )
    start, lower, upper = np.array(free).T
    return Space(coordinates, _inside(start, lower, upper), lower, upper, tuple(unquoted), tuple(names))


def _narrowed(name: str, limits: Range, bounds: Bounds, usual: Range | None) -> Range:
    """The user's `bounds` on an entry take the place of the `usual` ones. The model's own `limits` always hold."""
    lower, upper = limits
    for low, high in [given for pattern, given in bounds.items() if covers(pattern, name)] or [usual or limits]:
        lower, upper = max(lower, lower if low is None else low), min(upper, upper if high is None else high)
    require(lower < upper, f"the bounds of {name} leave it no room; to hold it still, list it in fixed")
    return lower, upper


def _inside(point: Array, lower: Array, upper: Array) -> Array:
    """Move in from the edges, where the slope often vanishes: prices depend on the square of a volatility."""
    point = np.clip(point, lower, upper)
    inset = 0.05 * np.minimum(typical_size(point), upper - lower)
    return point + inset * (point == lower) - inset * (point == upper)


def _with_split_delta(model: NIG, rescale: bool) -> tuple[list[Parameter], Array]:
    """The parameters with scales and correlations in `Delta`, and the determinant that it is to keep."""
    determinant = np.linalg.det(model.Delta)
    if rescale:  # The same law, in the convention that the determinant is one.
        size = determinant ** (0.5 / model.n_assets)
        model = model.replace(alpha=model.alpha / size, delta=model.delta * size, Delta=model.Delta / size**2)
        determinant = np.float64(1.0)
    scales = np.sqrt(np.diagonal(model.Delta))
    split = np.where(np.eye(len(scales)), scales, model.Delta / np.outer(scales, scales))
    return [leaf._replace(value=split) if leaf.kind == "Delta" else leaf for leaf in parameters(model)], determinant


def check_constraints(model: Model, fixed: Collection[str], bounds: Bounds) -> None:
    require(isinstance(bounds, Mapping), "bounds must map names to pairs, as in {'nu': (0.1, 0.5)}")
    check_names("fixed", fixed, model)
    check_names("bounds", bounds, model)
    tied = isinstance(model, NIG) and any(name.startswith("Delta") for name in [*bounds, *set(fixed) - {"Delta"}])
    require(not tied, "the determinant ties the entries of Delta, so it takes no bounds and is fixed only as a whole")
    for pattern, limits in bounds.items():
        pair = np.array(limits, object).shape == (2,) and all(
            limit is None or limit == float(limit) for limit in limits
        )
        require(pair, f"the bounds of {pattern} must be a pair (lower, upper), with None for open, got {limits!r}")
