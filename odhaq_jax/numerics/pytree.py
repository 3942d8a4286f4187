"""Immutable dataclasses that JAX can trace, map and differentiate."""

import dataclasses
from typing import Any, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any
"""A NumPy array on the host and a JAX array under a trace. Constructors also take numbers and lists."""


def static(**options: Any) -> Any:
    """Declare a field that is part of the pytree's structure rather than a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses become frozen dataclasses and pytrees.

    Unflattening skips `__init__`, because JAX rebuilds trees from tracers, cotangents and axis specifications,
    which no constructor could accept.
    """

    _leaf_names = ()  # type: tuple[str, ...]

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        statics = tuple(field.name for field in fields if field.metadata.get("static"))
        leaves = cls._leaf_names = tuple(field.name for field in fields if field.name not in statics)
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

        def flatten(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            values = tree.__dict__
            return [values[name] for name in leaves], tuple([values[name] for name in statics])

        def flatten_with_keys(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(tree)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Pytree:
            tree = object.__new__(cls)
            tree.__dict__.update(zip(leaves + statics, (*children, *structure), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


class Input(Pytree):
    """A pytree that users build: numbers become float64 arrays, and impossible values are refused."""

    def __post_init__(self) -> None:
        for name in self._leaf_names:
            self.__dict__[name] = _as_leaf(name, self.__dict__[name])
        self.__dict__.update(self.shaped())
        if not is_traced(self):
            self.validate()

    def shaped(self) -> dict[str, Any]:
        """Check shapes, which are known under a trace too, and return the fields to store in a fuller form."""
        return {}

    def check(self) -> None:
        """Raise `ValueError` if the values, which are concrete and finite here, are impossible."""

    @property
    def is_checked(self) -> bool:
        return "_valid" in self.__dict__

    def validate(self) -> None:
        """Check the values once. A tree that JAX rebuilt has not been through its constructor."""
        if self.is_checked:
            return
        for name in self._leaf_names:
            for leaf in jax.tree.leaves(self.__dict__[name], is_leaf=lambda node: isinstance(node, Input)):
                if isinstance(leaf, Input):
                    leaf.validate()
                else:
                    require(np.isfinite(leaf), f"{name} must be finite", leaf)
        self.check()
        self.__dict__["_valid"] = True


def require(holds: Array, message: str, got: Array = None) -> None:
    """Raise `ValueError` unless `holds` is true everywhere."""
    if holds is not True and not np.all(holds):
        shown = "" if got is None else f", got {np.array2string(np.asarray(got), threshold=12, separator=', ')}"
        raise ValueError(message + shown)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def to_host(tree: Any) -> Any:
    """Fetch the leaves as NumPy arrays, which are far cheaper than JAX arrays for small eager work."""
    return jax.tree.map(np.asarray, tree)


def _as_leaf(name: str, value: Any) -> Any:
    if value is None or isinstance(value, Pytree | jax.core.Tracer):
        return value
    if isinstance(value, jax.Array) and value.dtype == np.float64 and len(value.devices()) > 1:
        return value  # keep the user's sharding
    if isinstance(value, list | tuple):
        if any(isinstance(item, Pytree) for item in value):
            return tuple(_as_leaf(name, item) for item in value)
        if is_traced(value):
            return jnp.asarray(value)
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a real number or a rectangular array of them, got {value!r}") from None
    array.flags.writeable = False
    return array
