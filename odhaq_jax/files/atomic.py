"""Write a file so that a reader, or a run that is interrupted, finds either the old one or the new one whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from odhaq_jax.interrupts import raise_if_stopped


def check_writable(target: str | os.PathLike[str]) -> None:
    """Raise the `OSError` that `replacing` would, so that a long run need not end in it."""
    path = Path(target).expanduser().resolve()
    for fails, code, culprit in (
        (path.is_dir(), errno.EISDIR, target),
        (not path.parent.is_dir(), errno.ENOENT, path.parent),
        (path.exists() and not os.access(path, os.W_OK), errno.EACCES, target),
        (not _is_stream(Path(target)) and not os.access(path.parent, os.W_OK), errno.EACCES, path.parent),
    ):
        if fails:
            raise OSError(code, os.strerror(code), str(culprit))


@contextmanager
def replacing(target: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file to write to, which takes the place of `target` only if the block ends without an exception."""
    path = Path(target).expanduser()
    if _is_stream(path):
        with path.open("wb") as stream:
            yield stream
        return

    check_writable(path)
    path = path.resolve()  # A link stays a link.
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        raise_if_stopped()
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Pipes and devices are written to, never replaced."""
    return path.is_fifo() or path.is_char_device()
