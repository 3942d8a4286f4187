"""Tries other values for the tuned constants: `python -m benchmarks.constants [NAME...]`.

Each value gets a copy of the package with that constant replaced, and a new process with the store of programs off.
The true error is taken against a far tighter price, by the default method and with today's constants. It is compared
with the stated error only where that price's own error is at most a quarter as large. A ratio above 1 means that
an error was understated.
"""

import argparse
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import odhaq_jax as oj
from benchmarks.constants import source
from benchmarks.constants.table import TABLE, rows_named

HEADER = ("Value", "Evaluations per price", "Converged", "Compared", "Worst true / stated error", "Warm processor time")


def measure(name, count):
    """Runs the constant's workload in this process: once to compile, and once more for the time."""
    workload = TABLE[name][0]
    trades = workload.trades(count)
    workload.run(trades)
    start = time.process_time()
    result = workload.run(trades)
    figures = {"seconds": time.process_time() - start}
    if result is not None:
        for field in ("value", "error", "converged", "evaluations"):
            figures[field] = np.asarray(getattr(result, field)).tolist()
    return figures


def measure_with(name, value, count):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(source.ROOT / "odhaq_jax", Path(folder) / "odhaq_jax")
        source.path_of(name, Path(folder)).write_text(source.module_with(name, value))
        # The build is pinned, so that the timed run compiles nothing.
        settings = {"ODHAQ_BUILD": "optimised", **os.environ, "ODHAQ_CACHE_MB": "0"}
        settings["PYTHONPATH"] = os.pathsep.join([folder, str(source.ROOT)])
        command = [sys.executable, "-m", __package__, "--child", "--count", str(count), name]
        return json.loads(subprocess.run(command, cwd=folder, env=settings, stdout=subprocess.PIPE, check=True).stdout)


@functools.cache
def reference_of(workload, count):
    return workload.reference(workload.trades(count))


def cells(figures, reference):
    seconds = f"{figures['seconds']:.3g} s"
    if reference is None:
        return "", "", "", "", seconds
    value, error, converged = (np.array(figures[field]) for field in ("value", "error", "converged"))
    compared = converged & (error > 0) & (4 * reference.error <= error)
    ratios = np.abs(value - reference.value)[compared] / error[compared]
    worst = f"{ratios.max():.2g}" if compared.any() else "unknown"
    evaluations = f"{figures['evaluations'] / value.size:,.0f}"
    return evaluations, f"{converged.mean():.1%}", f"{compared.mean():.0%}", worst, seconds


def print_row(*row):
    print(f"| {' | '.join(row)} |", flush=True)


def compare(name, count):
    workload, others = TABLE[name]
    print(f"\n{name}, on {count} of {workload}\n")
    print_row(*HEADER)
    print_row(*["---"] * len(HEADER))
    today = source.value_of(name)
    for value, label in [(today, f"{today} (today)"), *((other, str(other)) for other in others)]:
        print_row(label, *cells(measure_with(name, value, count), reference_of(workload, count)))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a constant, a module or a folder; by default all")
    parser.add_argument("--count", type=int, default=500, help="the contracts in each workload")
    parser.add_argument("--list", action="store_true", help="show today's values, and run nothing")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if not rows_named(name)]:
        parser.error(f"no tuned constant is named {unknown[0]!r}. --list shows them all")
    warnings.simplefilter("ignore", oj.ConvergenceWarning)  # The share that converges is one of the figures.
    for name in dict.fromkeys(row for given in arguments.names for row in rows_named(given)) or TABLE:
        if arguments.child:
            print(json.dumps(measure(name, arguments.count)))
        elif arguments.list:
            print(f"{name} = {source.value_of(name)}")
        else:
            compare(name, arguments.count)


if __name__ == "__main__":
    main()
