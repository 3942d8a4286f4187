"""Run every experiment, and rewrite the tables of docs/paper.md and the pictures in docs/figures.

Experiments that are named on the command line run alone, and leave the table of claims as it is.
"""

import os
import platform
import sys
import time

import jax

from benchmarks.harness import table
from benchmarks.study import damping, nodes, prices, race, rules, train
from benchmarks.study.report import PAGE, rewrite

EXPERIMENTS = {each.__name__.rpartition(".")[2]: each for each in (prices, rules, train, damping, nodes, race)}


def main():
    jax.config.update("jax_enable_x64", True)
    claims, tables, start = [], {}, time.perf_counter()
    for experiment in (EXPERIMENTS[name] for name in sys.argv[1:] or EXPERIMENTS):
        print(f"{time.perf_counter() - start:4.0f} s  {experiment.__doc__}", flush=True)
        findings = experiment.run()
        claims += findings.claims
        tables |= findings.tables
    if not sys.argv[1:]:
        tables["claims"] = table(claims, ("The paper says", "We measure", "Holds"))
        tables["machine"] = (
            f"This run took {(time.perf_counter() - start) / 60:.0f} minutes, {time.process_time() / 60:.0f} of them "
            f"processor time, on {os.cpu_count()} {platform.machine()} cores with JAX {jax.__version__}."
        )
    PAGE.write_text(rewrite(PAGE.read_text(encoding="utf-8"), tables), encoding="utf-8")
    print(f"See {PAGE}.")


if __name__ == "__main__":
    main()
