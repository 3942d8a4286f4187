"""Run tasks on threads of this process. XLA compiles and computes outside Python's lock, so they use every core."""

import os
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

import jax

from odhaq_jax.books.tasks import Task, TaskOutcome

_MOST_THREADS = 8  # Each compilation in flight takes memory, and tracing holds Python's lock.


def run_here(tasks: Sequence[Task]) -> Generator[tuple[int, TaskOutcome], None, None]:
    """Each outcome as it arrives, with the position of its task. After an interruption no further task starts."""
    device = jax.config.values["jax_default_device"]  # A thread does not inherit the caller's choice.

    def run(order: int) -> list[tuple[int, TaskOutcome]]:
        with jax.default_device(device):
            return [(order, outcome) for outcome in tasks[order].run()]

    if len(tasks) == 1:
        yield from run(0)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(min(cores + 1, _MOST_THREADS), "odhaq")
    try:
        for future in as_completed([pool.submit(run, order) for order in range(len(tasks))]):
            yield from future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
