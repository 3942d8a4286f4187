"""Keep compiled programs between runs. The cache only ever saves time: no fault in it stops a run."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_process_is_ours = False


def keep_compilations() -> None:
    """Switch on JAX's persistent cache, through the environment so that a refusal need not wait for JAX to load."""
    global _process_is_ours
    if "jax" in sys.modules:  # We are a guest in a program that has settings of its own.
        return
    _process_is_ours = True
    # By default JAX keeps only what took a second to compile, and a run is made of many shorter compilations.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if _FOLDER not in os.environ:
        with suppress(OSError, RuntimeError):  # RuntimeError: the user has no home folder.
            folder = _default_folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Private, since what it holds is executed.
            os.environ[_FOLDER] = str(folder)


def keep_programs() -> None:
    """Keep whole programs in the same folder, which spares tracing too. This loads JAX."""
    if _process_is_ours and (folder := os.environ.get(_FOLDER)):
        from odhaq_jax.cli.program_store import use_store

        use_store(Path(folder))


def is_cache_warning(message: str) -> bool:
    return "persistent compilation cache" in message


def forget_damaged_entry(message: str) -> None:
    """JAX compiles afresh when it cannot read an entry, but never overwrites one. Deleting it lets the cache heal."""
    if (program := re.match(r"Error reading .*? entry for '(\w+)'", message)) and (folder := os.environ.get(_FOLDER)):
        with suppress(OSError):
            for entry in Path(folder).glob(f"{program[1]}-*-cache"):
                entry.unlink()


def _default_folder() -> Path:
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(base, "odhaq-jax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "odhaq-jax"
