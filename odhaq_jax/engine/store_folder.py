"""The folder of stored programs: where it is, and how its files stay whole, private and within a bound on their size.

No process takes a lock. A file appears by renaming, and one that is damaged, foreign or gone reads as absent.
"""

import dataclasses
import hashlib
import os
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import jax

DEFAULT_MEGABYTES = 1000

_ENTRY, _DRAFT = ".program", ".program-draft"
_DIGEST_BYTES = hashlib.sha256().digest_size


@dataclasses.dataclass(frozen=True)
class StoreFolder:
    """The files in `path`, of which the least recently used are deleted once they exceed `most_bytes`."""

    path: Path
    most_bytes: float

    @classmethod
    def of_user(cls) -> "StoreFolder | None":
        """The folder that the user's settings ask for. None if they turn the store off, or there is no home folder."""
        most_bytes = 1e6 * _megabytes()
        if most_bytes and jax.config.values["jax_enable_compilation_cache"]:
            with suppress(RuntimeError):
                return cls(_location(), most_bytes)
        return None

    def read(self, key: str) -> bytes | None:
        path = self.path / f"{key}{_ENTRY}"
        try:
            with path.open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                digest, entry = file.read(_DIGEST_BYTES), file.read()
        except OSError:
            return None
        if digest != _digest(key, entry):
            return None
        with suppress(OSError):  # A read-only folder still serves what it holds.
            os.utime(path)
        return entry

    def write(self, key: str, entry: bytes) -> None:
        """Raises `OSError` if the folder is full or read-only, and leaves no part of the entry behind."""
        if _DIGEST_BYTES + len(entry) > self.most_bytes:
            return
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(_DRAFT, dir=self.path)  # Only its owner may read or write it.
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(key, entry) + entry)
            os.replace(draft, self.path / f"{key}{_ENTRY}")
        finally:
            Path(draft).unlink(missing_ok=True)
        self._trim()

    def _trim(self) -> None:
        """The drafts of processes that were killed count too. Files that are not ours are left alone."""
        files = []
        for path in self.path.iterdir():
            if path.suffix in (_ENTRY, _DRAFT):
                with suppress(OSError):  # Another process may be trimming as well.
                    status = path.stat()
                    files.append((status.st_mtime, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            total += size
            if total > self.most_bytes:
                with suppress(OSError):
                    path.unlink()


def _digest(key: str, entry: bytes) -> bytes:
    """It covers the key, so that a whole file under the wrong name is refused too."""
    return hashlib.sha256(key.encode() + entry).digest()


def _is_private(status: os.stat_result) -> bool:
    """An entry is unpickled and run, so nobody else may have written it. Windows leaves that to the folder."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _megabytes() -> float:
    text = os.environ.get("ODHAQ_CACHE_MB") or str(DEFAULT_MEGABYTES)
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise ValueError(f"ODHAQ_CACHE_MB must be a number of megabytes, or 0 to store no programs, got {text!r}")


def _location() -> Path:
    """Raises `RuntimeError` if it needs a home folder and the user has none."""
    if chosen := os.environ.get("ODHAQ_CACHE_DIR"):
        return Path(chosen).expanduser()
    of_jax = str(jax.config.values["jax_compilation_cache_dir"] or "")
    if of_jax and "://" not in of_jax:  # JAX's cache may be in a cloud's bucket.
        return Path(of_jax, "odhaq-programs").expanduser()
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(base, "odhaq-jax", "programs")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "odhaq-jax" / "programs"
