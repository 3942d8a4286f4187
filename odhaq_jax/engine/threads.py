"""Run calls on threads of this process. XLA compiles and computes outside Python's lock, so they use every core."""

import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar

import jax

from odhaq_jax.numerics.precision import with_usual_settings

_MOST_THREADS = 8  # Each compilation in flight takes memory, and tracing holds Python's lock.

_Result = TypeVar("_Result")


def side_by_side(calls: Sequence[Callable[[], _Result]]) -> Generator[tuple[int, _Result], None, None]:
    """Each result as it arrives, with the position of its call. After an interruption no further call starts."""
    device = jax.config.values["jax_default_device"]  # A thread does not inherit the caller's choices.

    @with_usual_settings
    def run(position: int) -> tuple[int, _Result]:
        with jax.default_device(device), jax.enable_x64(True):
            return position, calls[position]()

    if len(calls) == 1:
        yield run(0)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(min(cores + 1, _MOST_THREADS), "odhaq")
    try:
        for future in as_completed([pool.submit(run, position) for position in range(len(calls))]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
