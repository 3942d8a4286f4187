"""Keep compiled programs between processes.

JAX's own cache is keyed by the trace, so it spares no tracing. This store is keyed by a name, and by everything else
that could make a program stale. It only ever saves time: after any fault, the program is built as if there were none.
"""

import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import scipy
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from odhaq_jax.engine.store_folder import StoreFolder
from odhaq_jax.installation import IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]

# Every other setting of JAX is taken to change a program, so that one which a later JAX adds is on the safe side.
_HARMLESS_SETTING = re.compile("cache|_log|dump|traceback|pprint|transfer_guard|default_device|_platform")

# These calls out of a program depend on the process that traced it: Python callbacks, and a GPU's calls of LAPACK.
_UNPORTABLE_CALL = re.compile("callback|hybrid")


def fetch(name: str, device: jax.Device, build: Callable[[], Compiled]) -> Compiled:
    """The program that an earlier process stored under `name` for `device`, or else the one that `build` makes.

    `name` must cover the function, its static settings, the shapes of its arguments, its XLA options and any code from
    outside this package. `build` must compile on the calling thread, or its program is not stored.
    """
    folder = StoreFolder.of_user()
    if folder is None or _source_digest() is None:
        return build()
    key = _key(name, device)
    with suppress(Exception):
        if entry := folder.read(key):
            return _loaded(entry, device)
    _last_compilation.is_fresh = False
    program = build()
    if _last_compilation.is_fresh:
        with suppress(Exception):
            if _source_is_as_imported() and (entry := _entry(program, device)):
                folder.write(key, entry)
    return program


def _entry(program: Compiled, device: jax.Device) -> bytes | None:
    """The bytes to store, or None for a program that another process could not run on `device` alone."""
    text = program.as_text()
    if text is None or any(each.device_set != {device} for each in jax.tree.leaves(program.output_shardings)):
        return None
    calls = re.findall(r'custom_call_target="(.*?)"', text)
    if any(map(_UNPORTABLE_CALL.search, calls)):
        return None
    return pickle.dumps((any(call.startswith("lapack_") for call in calls), serialize(program)))


def _loaded(entry: bytes, device: jax.Device) -> Compiled:
    calls_lapack, (code, inputs, outputs) = pickle.loads(entry)
    if calls_lapack:
        _link_lapack(device)
    return deserialize_and_load(code, inputs, outputs, backend=device.client, execution_devices=[device])


@functools.cache
def _link_lapack(device: jax.Device) -> None:
    """JAX links LAPACK when it first lowers a call of it. Until then, a program that calls it crashes the process."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32, sharding=jax.sharding.SingleDeviceSharding(device))
    jax.jit(jnp.linalg.cholesky).lower(matrix)


def _key(name: str, device: jax.Device) -> str:
    libraries = [sys.version, *(library.__version__ for library in (jax, jaxlib, np, scipy))]
    settings = sorted(pair for pair in jax.config.values.items() if not _HARMLESS_SETTING.search(pair[0]))
    flags = sorted(pair for pair in os.environ.items() if pair[0].startswith(("XLA_", "LIBTPU_")))
    hardware = [device.platform, device.device_kind, device.id, device.client.platform_version, _processor()]
    return hashlib.sha256(repr((name, _source_digest(), libraries, settings, flags, hardware)).encode()).hexdigest()


@functools.cache
def _processor() -> str:
    """The instructions that this machine has, or else its name. Machines may share a home folder."""
    with suppress(OSError):
        if features := re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return f"{platform.machine()} {features[0]}"
    return f"{platform.machine()} {platform.node()}"


@functools.cache
def _source_digest() -> str | None:
    """None if the source cannot be read, or may not be the one that this process runs."""
    with suppress(OSError):
        sources = [(path.relative_to(_PACKAGE).parts, path.read_bytes()) for path in sorted(_PACKAGE.rglob("*.py"))]
        if sources and _source_is_as_imported():
            return hashlib.sha256(pickle.dumps(sources)).hexdigest()
    return None


def _source_is_as_imported() -> bool:
    """After an edit or an upgrade, a running process holds old modules, and may import new ones beside them."""
    return all(path.stat().st_mtime <= IMPORTED_AT for path in _PACKAGE.rglob("*.py"))


class _LastCompilation(threading.local):
    """Whether XLA itself made this thread's last program.

    One that came out of JAX's persistent cache serialises without its machine code. It would load, and fail when run.
    """

    is_fresh = False
    _was_cached = False

    def hear(self, event: str, *seconds: float, **details: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            self._was_cached = True
        elif event == "/jax/core/compile/backend_compile_duration":  # This ends every compilation, cached or not.
            self.is_fresh, self._was_cached = not self._was_cached, False


_last_compilation = _LastCompilation()
jax.monitoring.register_event_listener(_last_compilation.hear)
jax.monitoring.register_event_duration_secs_listener(_last_compilation.hear)
