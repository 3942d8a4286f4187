"""This release, and how to install more of it. There is no package on PyPI, so a hint names a clone or a URL."""

import importlib.util
import time

VERSION = "0.1.0"
IMPORTED_AT = time.time()  # The package imports this module before any other.

_EXTRAS = {"matplotlib": "plot", "pyarrow": "parquet", "distributed": "cluster"}


def install_hint(extra: str = "") -> str:
    """The commands that install this package with an `extra`, or upgrade it."""
    brackets, upgrade = (f"[{extra}]", "") if extra else ("", "--upgrade ")
    clone = f'`pip install {upgrade}".{brackets}"` in {"your" if extra else "a newer"} clone'
    return f'Run {clone}, or `pip install {upgrade}"odhaq-jax{brackets} @ git+URL"` with the URL of the repository.'


def require_module(module: str, purpose: str) -> None:
    """Raise `ValueError` unless the optional `module` is installed. It is not imported, which can take seconds."""
    if importlib.util.find_spec(module) is None:
        name = "Dask" if module == "distributed" else module
        raise ValueError(f"{purpose} needs {name}. {install_hint(_EXTRAS[module])}")
