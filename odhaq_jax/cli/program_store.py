"""Keep the engine's compiled programs on disk. JAX's own cache is keyed by the trace, so it spares no tracing.

A program's name stands for all that it depends on only if the model is built in, as a market file's is.
"""

import functools
import hashlib
import io
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from odhaq_jax.files.atomic import replacing
from odhaq_jax.pricing.programs import Programs

_PACKAGE = Path(__file__).parents[1]
_DIGEST_BYTES = hashlib.sha256().digest_size
_COMPILED_AFRESH = "/jax/compilation_cache/cache_misses"
_heard = threading.local()


def use_store(folder: Path) -> None:
    """Only for one CPU device, and only if JAX's cache is on."""
    with suppress(OSError):
        sources = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]
        on_one_cpu = [device.platform for device in jax.devices()] == ["cpu"]
        if sources and on_one_cpu and jax.config.values["jax_enable_compilation_cache"]:
            jax.monitoring.register_event_listener(lambda event, **_: setattr(_heard, "last", event))
            Programs.store = functools.partial(_stored, folder, _digest(_pickled((sources, _surroundings()))))


def _stored(folder: Path, origin: bytes, name: Hashable, build: Callable[[], Compiled]) -> Compiled:
    """Whatever goes wrong with the store, the program is built as if there were none."""
    with suppress(Exception):
        data = _path(folder, origin, name).read_bytes()
        if data[:_DIGEST_BYTES] == _digest(data[_DIGEST_BYTES:]):
            return deserialize_and_load(*pickle.loads(data[_DIGEST_BYTES:]))
    _heard.last = None
    program = build()
    with suppress(Exception):
        # One that came from JAX's cache would be saved without its code, and only tracing loads LAPACK and its kin.
        if _heard.last == _COMPILED_AFRESH and "custom-call" not in (program.as_text() or "custom-call"):
            data = pickle.dumps(serialize(program))
            with replacing(_path(folder, origin, name)) as file:
                file.write(_digest(data) + data)
    return program


def _path(folder: Path, origin: bytes, name: Hashable) -> Path:
    return folder / f"{_digest(origin + _pickled(name)).hex()}.program"


def _surroundings() -> list[object]:
    """The libraries, their settings, and the processor, since machines may share a home folder."""
    libraries = [sys.version, *(sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy", "scipy"))]
    settings = sorted(pair for pair in os.environ.items() if re.match("XLA_|JAX_(?!LOG_)", pair[0]))
    described = Path("/proc/cpuinfo")
    features = re.search(r"^(flags|Features).*", described.read_text(), re.MULTILINE) if described.exists() else None
    return [libraries, settings, platform.machine(), features[0] if features else platform.node()]


def _pickled(value: object) -> bytes:
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True  # Equal values give equal bytes, whichever of their parts are one object.
    pickler.dump(value)
    return buffer.getvalue()


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
