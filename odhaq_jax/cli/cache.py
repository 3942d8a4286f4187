"""Keep compiled programs between runs. The cache only ever saves time: no fault in it stops a run."""

import glob
import os
import re
import sys
from contextlib import suppress
from pathlib import Path


def keep_compilations() -> None:
    """Switch on JAX's persistent cache, in the user's cache folder unless JAX has been given another."""
    import jax

    if _configured_folder() is None:
        try:
            folder = _default_folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Private, since what it holds is executed.
        except (OSError, RuntimeError):  # RuntimeError: the user has no home folder.
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # By default JAX keeps only what took a second to compile, and a run is made of many shorter compilations.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def is_cache_warning(message: str) -> bool:
    return "persistent compilation cache" in message


def forget_damaged_entry(message: str) -> None:
    """JAX compiles afresh when it cannot read an entry, but never overwrites one. Deleting it lets the cache heal."""
    if (program := re.match(r"Error reading .*? entry for '(\w+)'", message)) and (folder := _configured_folder()):
        with suppress(OSError):
            for entry in Path(folder).glob(f"{glob.escape(program[1])}-*-cache"):
                entry.unlink()


def _configured_folder() -> str | None:
    import jax

    return jax.config.values["jax_compilation_cache_dir"]


def _default_folder() -> Path:
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(base, "odhaq-jax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "odhaq-jax"
