"""The map from the numbers that an optimiser moves to a model, and the box that they move in.

The numbers are the model's own entries, so fixing, bounding and standard errors need no translation. The exception is
NIG's `Delta`, which moves as scales on its diagonal and correlations off it, and keeps its determinant.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.calibration.entries import check_names, covers, parameters
from odhaq_jax.models.base import Model
from odhaq_jax.models.mixtures import NIG
from odhaq_jax.numerics.pytree import Array, Pytree, is_traced, require, static

MAX_FREE = 500
Bounds = Mapping[str, tuple[float | None, float | None]]


class Coordinates(Pytree):
    """Entry `k` of the flattened model is `concatenate([point, held])[source[k]]`."""

    held: Array
    source: Array
    determinant: Array
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    definite: tuple[int, ...] = static()
    """The leaves that must stay positive definite."""

    def model(self, point: Array) -> Model:
        """The model at `point`, unchecked. On the host this stays in NumPy, which is far quicker than eager JAX."""
        xp: Any = jnp if is_traced(point) else np
        entries, leaves = xp.concatenate([point, self.held])[self.source], []
        for shape in self.shapes:
            leaves.append(entries[: math.prod(shape)].reshape(shape))
            entries = entries[math.prod(shape) :]
        model = jax.tree.unflatten(self.structure, leaves)
        if self.determinant is not None:
            scales, identity = xp.diagonal(model.Delta), np.eye(model.n_assets)
            delta = xp.where(identity, 1.0, model.Delta) * xp.outer(scales, scales)
            model.__dict__["Delta"] = delta * xp.abs(self.determinant / xp.linalg.det(delta)) ** (1 / len(delta))
        return model


class Space(NamedTuple):
    """Where a fit may go. `unquoted` names the correlations that are held because no quote is on both assets."""

    coordinates: Coordinates
    names: tuple[str, ...]
    start: Array
    lower: Array
    upper: Array
    unquoted: tuple[str, ...]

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


def space_around(model: Model, fixed: Collection[str], bounds: Bounds, linked: Array) -> Space:
    """The space of models like `model`. `linked[i, j]` says whether some quote depends on both assets."""
    leaves = list(parameters(model))
    _check_constraints(model, fixed, bounds)
    determinant = None
    if isinstance(model, NIG) and model.n_assets > 1 and "Delta" not in fixed:
        model, determinant = _with_split_delta(model, rescale=not {"alpha", "delta"} & {*fixed, *bounds})
        leaves = [leaf._replace(value=value) for leaf, value in zip(leaves, jax.tree.leaves(model), strict=True)]

    free, unquoted, sources = [], [], []
    for leaf in leaves:
        source = np.full(leaf.value.shape, -1)
        for name, index, (lower, upper) in leaf.entries():
            if any(covers(pattern, name) for pattern in fixed) or (leaf.kind == "Delta" and index == (0, 0)):
                continue
            if leaf.kind and leaf.value.shape == linked.shape and index[0] != index[1] and not linked[index]:
                unquoted.append(name)
                continue
            for low, high in (limits for pattern, limits in bounds.items() if covers(pattern, name)):
                lower, upper = max(lower, lower if low is None else low), min(upper, upper if high is None else high)
            require(lower < upper, f"the bounds of {name} leave it no room; to hold it still, list it in fixed")
            source[index] = source[index[::-1] if leaf.kind else index] = len(free)
            free.append((name, leaf.value[index], lower, upper))
        sources.append(source.ravel())
    require(bool(free), "there is nothing to fit: every parameter is fixed, or is a correlation that no quote bears on")
    require(len(free) <= MAX_FREE, f"{len(free)} free parameters are over the limit of {MAX_FREE}; fix some of them")

    source = np.concatenate(sources)
    coordinates = Coordinates(
        held=np.concatenate([leaf.value.ravel() for leaf in leaves]),
        source=np.where(source < 0, len(free) + np.arange(len(source)), source),
        determinant=determinant,
        structure=jax.tree.structure(model),
        shapes=tuple(leaf.value.shape for leaf in leaves),
        definite=tuple(k for k, leaf in enumerate(leaves) if leaf.kind and sources[k].max() >= 0),
    )
    names, start, lower, upper = zip(*free, strict=True)
    lower, upper = np.array(lower), np.array(upper)
    return Space(coordinates, names, _inside(np.array(start), lower, upper), lower, upper, tuple(unquoted))


def _inside(point: Array, lower: Array, upper: Array) -> Array:
    """Move in from the edges, where the slope often vanishes: prices depend on the square of a volatility."""
    point = np.clip(point, lower, upper)
    inset = 0.05 * np.minimum(typical_size(point), upper - lower)
    return point + inset * (point == lower) - inset * (point == upper)


def _with_split_delta(model: NIG, rescale: bool) -> tuple[NIG, Array]:
    """An unchecked copy whose `Delta` holds scales and correlations, and the determinant that it is to keep."""
    determinant = np.linalg.det(model.Delta)
    if rescale:  # The same law, in the convention that the determinant is one.
        size = determinant ** (0.5 / model.n_assets)
        model = model.replace(alpha=model.alpha / size, delta=model.delta * size, Delta=model.Delta / size**2)
        determinant = np.float64(1.0)
    scales, split = np.sqrt(np.diagonal(model.Delta)), jax.tree.map(np.asarray, model)
    split.__dict__["Delta"] = np.where(np.eye(len(scales)), scales, model.Delta / np.outer(scales, scales))
    return split, determinant


def _check_constraints(model: Model, fixed: Collection[str], bounds: Bounds) -> None:
    require(isinstance(bounds, Mapping), "bounds must map names to pairs, as in {'nu': (0.1, 0.5)}")
    check_names("fixed", fixed, model)
    check_names("bounds", bounds, model)
    tied = isinstance(model, NIG) and any(name.startswith("Delta") for name in [*bounds, *set(fixed) - {"Delta"}])
    require(not tied, "the determinant ties the entries of Delta, so it takes no bounds and is fixed only as a whole")
    for pattern, limits in bounds.items():
        pair = np.shape(limits) == (2,) and all(limit is None or limit == float(limit) for limit in limits)
        require(pair, f"the bounds of {pattern} must be a pair (lower, upper), with None for open, got {limits!r}")
