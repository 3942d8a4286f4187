"""Run every experiment, and rewrite the tables of docs/paper.md and the pictures in docs/figures."""

import os
import platform
import time

import jax

from benchmarks.harness import table
from benchmarks.study import damping, nodes, prices, race, rules
from benchmarks.study.report import PAGE, rewrite


def main():
    jax.config.update("jax_enable_x64", True)
    claims, tables, start = [], {}, time.perf_counter()
    for experiment in (prices, rules, damping, nodes, race):
        print(f"{time.perf_counter() - start:4.0f} s  {experiment.__doc__}", flush=True)
        findings = experiment.run()
        claims += findings.claims
        tables |= findings.tables
    tables["claims"] = table(claims, ("The paper says", "We measure", "Holds"))
    tables["machine"] = (
        f"This run took {(time.perf_counter() - start) / 60:.0f} minutes, {time.process_time() / 60:.0f} of them "
        f"processor time, on {os.cpu_count()} {platform.machine()} cores with JAX {jax.__version__}."
    )
    PAGE.write_text(rewrite(PAGE.read_text(encoding="utf-8"), tables), encoding="utf-8")
    print(f"\n{tables['claims']}\n\n{tables['machine']} See {PAGE}.")


if __name__ == "__main__":
    main()
