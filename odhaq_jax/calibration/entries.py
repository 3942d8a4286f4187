"""A model's parameters, number by number: their names, and the range of each."""

import difflib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.models.base import Model
from odhaq_jax.models.bates import Bates
from odhaq_jax.models.cgmy import CGMY
from odhaq_jax.models.heston import Heston
from odhaq_jax.models.jumps import Kou, Merton
from odhaq_jax.models.mixtures import GBM, NIG, VarianceGamma
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.numerics.pytree import Pytree, require

Range = tuple[float, float]

_ANY, _POSITIVE, _CORRELATION = (-math.inf, math.inf), (0.0, math.inf), (-1.0, 1.0)
_FALLS, _RISES = (0.01, math.inf), (1.01, math.inf)  # The decay of a tail, which must leave room for a contour.
# Knowing a model's limits lets a fit slide along an edge, where the model's own check could only stop it.
_RANGES: dict[type, dict[str, Range]] = {
    GBM: {"sigma": _POSITIVE},
    VarianceGamma: {"sigma": _POSITIVE, "nu": _POSITIVE},
    NIG: {"alpha": _POSITIVE, "delta": _POSITIVE},
    Merton: dict.fromkeys(("sigma", "jump_intensity", "jump_std"), _POSITIVE),
    Kou: {"sigma": _POSITIVE, "jump_intensity": _POSITIVE, "p_up": (0.0, 1.0), "eta_up": _RISES, "eta_down": _FALLS},
    CGMY: {"C": _POSITIVE, "G": _FALLS, "M": _RISES, "Y": (-math.inf, 2.0)},
    Heston: dict.fromkeys(("v0", "kappa", "theta", "vol_of_vol"), _POSITIVE) | {"rho": _CORRELATION},
}
_RANGES[Bates] = _RANGES[Heston] | _RANGES[Merton]


class Parameter(NamedTuple):
    """One leaf of a model. `kind` is "correlation", "covariance" or "Delta" for a symmetric matrix, otherwise "".

    Only the first `in_use` numbers are parameters, if that is given. The rest are a surface's table and its padding.
    """

    name: str
    value: Array
    kind: str
    range: Range
    in_use: int | None = None

    def entries(self) -> Iterator[tuple[str, tuple[int, ...], Range]]:
        """The name, index and range of each number that can vary by itself."""
        for index in itertools.islice(np.ndindex(self.value.shape), self.in_use):
            limits = self.range
            if self.kind and index[0] == index[1] and self.kind != "correlation" and self.value.size > 1:
                limits = _POSITIVE
            elif self.kind and index[0] >= index[1]:
                continue
            yield self.name + (f"[{', '.join(map(str, index))}]" if self.value.size > 1 else ""), index, limits


def parameters(tree: Any, name: str = "", owner: Any = None) -> Iterator[Parameter]:
    """The leaves of a model in JAX's order, with names such as `nu` and `own[1].sigma`."""
    if isinstance(tree, Pytree):
        for field in tree._leaf_names:
            yield from parameters(getattr(tree, field), f"{name}.{field}".lstrip("."), tree)
    elif isinstance(tree, tuple):
        for position, item in enumerate(tree):
            yield from parameters(item, f"{name}[{position}]", owner)
    elif tree is not None and isinstance(owner, Surface):
        count = len(np.unique(owner.times)) if name.endswith("volatilities") else 0
        yield Parameter(name, np.asarray(tree, dtype=float), "", _POSITIVE, count)
    elif tree is not None:
        field, value = name.rpartition(".")[2], np.asarray(tree, dtype=float)
        kind = _kind(owner, field, value)
        known = next((_RANGES[base] for base in type(owner).__mro__ if base in _RANGES), {})
        yield Parameter(name, value, kind, _CORRELATION if kind in ("correlation", "Delta") else known.get(field, _ANY))


def _kind(owner: Any, field: str, value: Array) -> str:
    if not isinstance(owner, Model) or value.shape != (owner.n_assets,) * 2 or not np.allclose(value, value.T):
        return ""
    if "corr" in field or field == "rho":
        return "correlation"
    if "cov" in field and value.size > 1:
        return "covariance"
    return "Delta" if isinstance(owner, NIG) and field == "Delta" else ""


def covers(pattern: str, name: str) -> bool:
    """Whether the user's `pattern` means the entry `name`: `sigma` covers `sigma[1]`, and `own` all under it."""
    pattern, name = pattern.replace(" ", ""), name.replace(" ", "")
    return name == pattern or name.startswith((pattern + "[", pattern + "."))


def check_names(keyword: str, patterns: Iterable[Any], model: Model) -> None:
    """Raise `ValueError` unless each of the user's `patterns` means some parameter."""
    leaves = list(parameters(model))
    known = [leaf.name for leaf in leaves] + [name for leaf in leaves for name, _, _ in leaf.entries()]
    for pattern in patterns:
        require(isinstance(pattern, str), f"{keyword} must give parameters by name, such as 'nu', got {pattern!r}")
        if not any(covers(pattern, name) for name in known):
            choices = difflib.get_close_matches(pattern, dict.fromkeys(known)) or [leaf.name for leaf in leaves]
            raise ValueError(f"{keyword}: the model has no parameter {pattern!r}. Choose from {', '.join(choices)}")


def with_values(keyword: str, model: Model, values: Mapping[str, float]) -> Model:
    """The model with each entry that a name covers set to that name's number."""
    check_names(keyword, values, model)
    for pattern, number in values.items():
        require(np.ndim(number) == 0, f"{keyword}: {pattern} takes one number; put arrays in the model itself")
    leaves = []
    for leaf in parameters(model):
        leaves.append(value := leaf.value.copy())
        for name, index, _ in leaf.entries():
            for number in (number for pattern, number in values.items() if covers(pattern, name)):
                value[index] = value[index[::-1] if leaf.kind else index] = number
    return jax.tree.unflatten(jax.tree.structure(model), leaves).replace()
