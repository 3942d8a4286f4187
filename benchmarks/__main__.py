"""Runs the benchmarks named on the command line, or all of them. A full run rewrites the table in the docs."""

import importlib
import os
import platform
import sys
import tempfile

import jax

from benchmarks.harness import ROOT, print_rows, table

MODULES = [
    "peers",
    "fourier",
    "batches",
    "simulation",
    "smiles",
    "asians",
    "calibration",
    "reading",
    "books",
    "scenarios",
    "processes",
]
START, END = "<!-- figures -->", "<!-- end of figures -->"


def main():
    jax.config.update("jax_enable_x64", True)
    scratch = tempfile.TemporaryDirectory()  # No figure may depend on the programs that an earlier run has stored.
    os.environ["XDG_CACHE_HOME"] = scratch.name
    os.environ.pop("ODHAQ_CACHE_DIR", None)
    rows = []
    for name in sys.argv[1:] or MODULES:
        print_rows(measured := importlib.import_module(f"benchmarks.{name}").measure())
        rows += measured
    if not sys.argv[1:]:
        device = f"{jax.devices()[0].device_kind}, {os.cpu_count()} {platform.machine()} cores"
        machine = f"Device: {device}. Python {platform.python_version()}, JAX {jax.__version__}."
        page = ROOT / "docs" / "benchmarks.md"
        before, rest = page.read_text().split(START)
        page.write_text(f"{before}{START}\n{machine}\n\n{table(rows)}\n{END}{rest.split(END)[1]}")


if __name__ == "__main__":
    main()
