"""Runs the benchmarks named on the command line, or all of them.

A benchmark that has a table in docs/benchmarks.md rewrites it. The others are only printed.
"""

import importlib
import os
import platform
import re
import sys
import tempfile

import jax

from benchmarks.harness import HEADER, ROOT, print_rows, table

MODULES = [
    "peers",
    "asians",
    "americans",
    "notes",
    "calibration",
    "waits",
    "hints",
    "fourier",
    "trains",
    "batches",
    "simulation",
    "paths",
    "smiles",
    "surfaces",
    "books",
    "note_books",
    "scenarios",
    "memory",
]
PAGE = ROOT / "docs" / "benchmarks.md"


def publish(name, text):
    device = f"{jax.devices()[0].device_kind}, {os.cpu_count()} {platform.machine()} cores"
    machine = f"Device: {device}. Python {platform.python_version()}, JAX {jax.__version__}."
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page = marked.sub(lambda found: f"{found[1]}{text}\n\n{machine}\n{found[2]}", PAGE.read_text("utf-8"))
    PAGE.write_text(page, "utf-8")


def main():
    jax.config.update("jax_enable_x64", True)
    scratch = tempfile.TemporaryDirectory()  # No figure may depend on the programs that an earlier run has stored.
    os.environ["XDG_CACHE_HOME"] = scratch.name
    os.environ.pop("ODHAQ_CACHE_DIR", None)
    for name in sys.argv[1:] or MODULES:
        module = importlib.import_module(f"benchmarks.{name}")
        rows, header = list(module.measure()), getattr(module, "HEADER", HEADER)
        print_rows(rows, header)
        publish(name, table(rows, header))


if __name__ == "__main__":
    main()
