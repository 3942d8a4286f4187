"""The compiled programs of plain calls. Each is built when it is first needed, or is taken from the store."""

import functools
import hashlib
import io
import os
import pickle
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from odhaq_jax import progress
from odhaq_jax.arrays import Array
from odhaq_jax.engine import store
from odhaq_jax.numerics import xla
from odhaq_jax.numerics.xla import Build

_BUILDS = {"": None, "quick": False, "optimised": True}
_TRUSTED = ("odhaq_jax", "builtins", "collections", "copyreg", "functools", "numpy", "jax", "jaxlib")


class Program:
    """`function(*settings, *arrays)`, which returns one array. The `settings` are static.

    `label` says what it computes, for a user who waits. `work` is for callers to count what they have asked of it.
    """

    def __init__(self, function: Callable[..., Array], settings: tuple[Hashable, ...], label: str) -> None:
        self._function, self._settings, self._label = function, settings, label
        self._compiled: dict[Hashable, jax.stages.Compiled] = {}
        self._lock = threading.RLock()
        self._traceable = jax.jit(functools.partial(function, *settings))
        self.work = 0.0

    @property
    def is_compiled(self) -> bool:
        return bool(self._compiled)

    def __call__(self, build: Build, *arrays: Array) -> np.ndarray:
        """It runs at once on the current device, even inside a user's `jit`."""
        return np.asarray(self.start(build, *arrays))

    def start(self, build: Build, *arrays: Array) -> jax.Array:
        """As a call, but it does not wait for the result."""
        key = build, xla.current_device(), *[array.shape for array in arrays]
        if (compiled := self._compiled.get(key)) is None:
            with self._lock:  # Threads that need one program wait for it, and do not each compile it.
                compiled = self._compiled[key] = self._compiled.get(key) or self._fetch(build, arrays)
        return compiled(*arrays)

    def _fetch(self, build: Build, arrays: Sequence[Array]) -> jax.stages.Compiled:
        if (pinned := pinned_build()) is not None:
            build = Build(pinned, build.whole and pinned)
        examples = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
        lowered = functools.cache(lambda: build.lower(self._traceable, examples))
        with progress.task(f"Compiling {self._label}"):
            # A user's own class may have changed since its program was stored. Only its trace can tell.
            source = _name_if_built_in((self._function, self._settings)) or lowered().as_text().encode()
            name = f"{hashlib.sha256(source).hexdigest()} {build} {examples}"
            return store.fetch(name, xla.current_device(), lambda: build.compile(lowered()))


@functools.lru_cache(1024)
def program_of(function: Callable[..., Array], *settings: Hashable, label: str) -> Program:
    """Equal settings give the same `Program`, and so share what it has compiled."""
    return Program(function, settings, label)


def pinned_build() -> bool | None:
    """Whether the user wants every program optimised, or every one quick. By default the work decides."""
    if (given := os.environ.get("ODHAQ_BUILD", "").lower()) not in _BUILDS:
        raise ValueError(f'ODHAQ_BUILD must be "quick" or "optimised", got {given!r}')
    return _BUILDS[given]


def _name_if_built_in(value: object) -> bytes | None:
    """Bytes that identify `value`, or `None` if it holds code from outside this package and its libraries."""
    pickler = _BuiltInPickler(buffer := io.BytesIO())
    pickler.fast = True  # Equal values give equal bytes, whichever of their parts are one object.
    try:
        pickler.dump(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return buffer.getvalue()


class _BuiltInPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        owner = value if hasattr(value, "__qualname__") else type(value)
        if (getattr(owner, "__module__", None) or "").partition(".")[0] not in _TRUSTED:
            raise pickle.PicklingError(f"{owner!r} is not built in")
        return NotImplemented
