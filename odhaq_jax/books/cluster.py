"""Spread ladders over a Dask cluster. Dask itself reruns the work of a worker that dies."""

import itertools
import logging
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import jax

from odhaq_jax import __version__
from odhaq_jax.books.ladders import Ladder
from odhaq_jax.books.valuation import Columns, Job, failure, value

MAX_WORKERS = 256
CONNECT_SECONDS = 10
PATIENCE_SECONDS = 60
"""How long a cluster may have no worker before the run gives up."""

_LADDERS_A_TASK = 16  # Enough that pricing outweighs Dask's millisecond or two for each task.
_TASKS_IN_FLIGHT = 2000  # Bounds the scheduler's memory, whatever the size of the book.
_CACHE_SETTINGS = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the cluster at `scheduler`, or else of `workers` new processes that listen on loopback only."""
    try:
        import distributed
    except ImportError:
        raise ValueError("workers and scheduler need Dask: pip install 'odhaq-jax[cluster]'") from None

    with ExitStack() as stack:
        log = logging.getLogger("distributed.client")  # It prints a traceback for a fault that we report in a line.
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
        cluster = scheduler or stack.enter_context(_local_cluster(distributed, workers))
        try:
            client = distributed.Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(f"no Dask scheduler answers at {cluster}: {error}") from error
        yield stack.enter_context(client)


def value_on(client: Any, job: Job, ladders: Sequence[Ladder]) -> Iterator[tuple[int, Columns]]:
    """Each ladder's position and results, in the order in which they finish."""
    import distributed

    size = min(_LADDERS_A_TASK, 1 + len(ladders) // 64)  # A small book is still shared out.
    starts, pending, finished = iter(range(0, len(ladders), size)), dict[Any, int](), queue.SimpleQueue[Any]()
    while True:
        try:
            for start in itertools.islice(starts, _TASKS_IN_FLIGHT - len(pending)):
                future = client.submit(_Task(job, ladders[start : start + size]), key=f"odhaq-{uuid.uuid4().hex}")
                future.add_done_callback(finished.put)
                pending[future] = start
            if not pending:
                return
            future = _patiently(client, finished.get)
            start = pending.pop(future)
            results = _patiently(client, future.result)  # This waits too, if the worker that held the result has died.
        except distributed.KilledWorker:
            reason = "every worker that tried it died, perhaps for want of memory"
            results = [failure(ladder, reason) for ladder in ladders[start : start + size]]
        except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
            raise ValueError("the connection to the Dask scheduler was lost") from error
        except ImportError as error:
            raise ValueError(f"the cluster needs odhaq-jax {__version__} on every machine: {error}") from error
        yield from enumerate(results, start)


def _patiently(client: Any, wait: Callable[..., Any]) -> Any:
    """Wait for as long as the cluster has workers. Dask would wait for ever."""
    last_staffed = time.monotonic()
    while time.monotonic() - last_staffed <= PATIENCE_SECONDS:
        with suppress(queue.Empty, TimeoutError):
            return wait(timeout=1)
        if client.nthreads():
            last_staffed = time.monotonic()
    raise ValueError(f"the cluster has had no worker for {PATIENCE_SECONDS} seconds")


class _Task:
    """Some ladders, as an object that Dask sends whole instead of searching it for other tasks."""

    def __init__(self, job: Job, ladders: Sequence[Ladder]) -> None:
        self.job, self.ladders, self.version = job, ladders, __version__

    def __call__(self) -> list[Columns]:
        if self.version != __version__:
            raise ImportError(f"a worker has version {__version__}")
        return [value(self.job, ladder) for ladder in self.ladders]


def _local_cluster(distributed: Any, workers: int | None) -> Any:
    cache = {name.upper(): str(jax.config.values[name]) for name in _CACHE_SETTINGS}
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,  # Planning runs in Python, so threads would only wait for each other.
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env=cache if jax.config.values[_CACHE_SETTINGS[0]] else {},
    )
