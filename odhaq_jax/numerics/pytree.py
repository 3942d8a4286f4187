"""Immutable dataclasses that JAX can trace, map and differentiate."""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from odhaq_jax.arrays import Array
from odhaq_jax.display import constructor_call

_FLOAT = np.dtype(np.float64)
_FEW_BYTES = 4096  # up to which Python sums numbers faster than NumPy checks them
_traced_conditions = contextvars.ContextVar[list[Array]]("traced_conditions")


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
    _static_names = ()  # type: tuple[str, ...]

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))  # type: ignore[arg-type]
        statics = cls._static_names = tuple(field.name for field in fields if field.metadata.get("static"))
        leaves = cls._leaf_names = tuple(field.name for field in fields if field.name not in statics)
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

        def flatten(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            return tree._children(), tuple([tree.__dict__[name] for name in statics])

        def flatten_with_keys(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(tree)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Pytree:
            tree = object.__new__(cls)
            tree.__dict__.update(zip(leaves + statics, (*children, *structure), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    __repr__ = constructor_call

    def _children(self) -> list[Any]:
        return [self.__dict__[name] for name in self._leaf_names]

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return type(self)(**{name: self.__dict__[name] for name in self._leaf_names + self._static_names} | changes)


class Input(Pytree):
    """A pytree that users build: numbers become float64, and impossible values are refused.

    Once checked, it keeps its `_form`, which selects a compiled program, and its `_numbers`, which that program reads.
    Both are `None` in a tree that is traced, or that JAX has rebuilt.
    """

    _form = None  # type: Hashable
    _numbers = None  # type: Any

    may_be_infinite = ()  # type: tuple[str, ...]
    """The fields in which infinity has a meaning."""

    def __post_init__(self) -> None:
        fields = self.__dict__
        for name in self._leaf_names:
            if (value := fields[name]) is not None:
                fields[name] = np.float64(value) if type(value) is float else _as_leaf(name, value)
        fields.update(self.shaped())
        self.validate()

    def shaped(self) -> dict[str, Any]:
        """Check shapes, which are known under a trace too, and return the fields to store in a fuller form."""
        return {}

    def check(self) -> None:
        """Raise `ValueError` if the values, which are finite here, are impossible."""

    def validate(self) -> None:
        """Check the values once, unless they are traced. A tree that JAX rebuilt has not met its constructor."""
        if self._numbers is not None:
            return
        fields, parts, form = self.__dict__, [], [type(self)]  # type: tuple[dict[str, Any], list[Any], list[Any]]
        try:
            for name in self._leaf_names:
                form.append(_describe(fields[name], parts))
        except _Traced:
            return
        numbers = b"".join(parts)
        if len(numbers) > _FEW_BYTES or not math.isfinite(sum(memoryview(numbers).cast("d"))):
            self._check_numbers(np)
        self.check()
        fields["_form"], fields["_numbers"] = (*form, *map(fields.get, self._static_names)), numbers

    def _check_numbers(self, xp: Any) -> None:
        """Those of its own fields. An input within it checks its own."""
        for name in self._leaf_names:
            for leaf in jax.tree.leaves(self.__dict__[name], is_leaf=lambda child: isinstance(child, Input)):
                if name in self.may_be_infinite:
                    require(~xp.isnan(leaf), f"{name} must be a number", leaf)
                elif not isinstance(leaf, Input):
                    require(xp.isfinite(leaf), f"{name} must be finite", leaf)


def is_valid(tree: Any) -> Array:
    """What `Input.validate` would say of traced inputs. A `check` that needs concrete values is passed over."""
    conditions = [jnp.array(True)]

    def check(node: Any) -> None:
        for each in jax.tree.leaves(node, is_leaf=lambda child: isinstance(child, Input)):
            if isinstance(each, Input):
                check(each._children())
                each._check_numbers(jnp)
                with contextlib.suppress(jax.errors.JAXTypeError):
                    each.check()

    token = _traced_conditions.set(conditions)
    try:
        check(tree)
    finally:
        _traced_conditions.reset(token)
    return functools.reduce(jnp.logical_and, conditions)


def require(holds: Array, message: str, got: Array = None) -> None:
    """Raise `ValueError` unless `holds` is true everywhere. A traced condition goes to `is_valid` instead."""
    if holds is True or holds is np.True_ or (type(holds) is np.ndarray and 0 not in holds.tobytes()):
        return
    if isinstance(holds, Tracer):
        _traced_conditions.get([]).append(jnp.all(holds))
    elif not np.all(holds):
        shown = "" if got is None else f", got {np.array2string(np.asarray(got), threshold=12, separator=', ')}"
        raise ValueError(message + shown)


def flag(name: str, value: Any) -> bool:
    """A term that is true or false, as Python's own, which selects one program."""
    require(isinstance(value, bool | np.bool_), f"{name} must be True or False, got {value!r:.80}")
    return bool(value)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def namespace(tree: Any) -> Any:
    """`jax.numpy` if `tree` is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(tree) else np


def to_host(tree: Any) -> Any:
    """Fetch the leaves as NumPy arrays, which are far cheaper than JAX arrays for small eager work."""
    return jax.tree.map(np.asarray, tree)


class _Traced(Exception):
    """An input has a leaf with no concrete value."""


def _describe(value: Any, parts: list[Any]) -> Hashable:
    """The form of one field. Its numbers are added to `parts`, in the order of its leaves."""
    if type(value) is np.float64:
        parts.append(value)
        return ()
    if value is None:
        return None
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        parts.append(value.tobytes())
        return value.shape
    if isinstance(value, tuple):
        return tuple, *[_describe(item, parts) for item in value]
    if isinstance(value, Input):
        value.validate()
        if value._numbers is None:
            raise _Traced
        parts.append(value._numbers)
        return value._form
    if isinstance(value, Tracer):
        raise _Traced
    return _describe(np.asarray(value).astype(_FLOAT).view(_FLOAT), parts)


def _as_leaf(name: str, value: Any) -> Any:
    if value is None:
        return None
    if type(value) not in (list, int, np.ndarray):
        if isinstance(value, Pytree | Tracer):
            return value
        if isinstance(value, jax.Array) and value.dtype == _FLOAT and len(value.devices()) > 1:
            return value  # keep the user's sharding
    try:
        array = np.array(value)
    except (TypeError, ValueError):  # traced or ragged
        array = np.array(None)
    if array.dtype is not _FLOAT:
        if isinstance(value, list | tuple) and array.dtype == object:
            if any(isinstance(item, Pytree) for item in value):
                return tuple(_as_leaf(name, item) for item in value)
            if is_traced(value):
                return jnp.asarray(value)
        array = _as_floats(name, value, array)
    if not array.ndim:
        return array[()]
    array.setflags(write=False)
    return array


def _as_floats(name: str, value: Any, array: np.ndarray) -> np.ndarray:
    kinds = {np.asarray(item).dtype.kind for item in array.flat} if array.dtype == object else {array.dtype.kind}
    advice = "give a time in years, such as days / 365"
    require(not kinds & {"m", "M"}, f"{name} must be a number, not a date or a duration: {advice}")
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if "c" not in kinds:
            return np.array(value, dtype=_FLOAT)
    raise ValueError(f"{name} must be a real number or a rectangular array of them, got {value!r:.200}")
