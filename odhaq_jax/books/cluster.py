"""Spread tasks over a Dask cluster. Dask itself reruns the work of a worker that dies."""

import collections
import logging
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import jax

from odhaq_jax.books.tasks import Task, TaskOutcome
from odhaq_jax.installation import VERSION, require_module

MAX_WORKERS = 256
CONNECT_SECONDS = 10
PATIENCE_SECONDS = 60
"""How long a cluster may have no worker before the run gives up."""

_TASKS_IN_FLIGHT = 2000  # Bounds the scheduler's memory, whatever the size of the book.
_CACHE_SETTINGS = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the cluster at `scheduler`, or else of `workers` new processes that listen on loopback only."""
    require_module("distributed", "a run with workers or a scheduler")
    import distributed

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


def run_on(client: Any, tasks: Sequence[Task]) -> Iterator[tuple[int, TaskOutcome]]:
    """Each outcome as it arrives, with the position of its task.

    A task that kills its workers is cut into pieces, down to single trades. Dask also blames the tasks that waited on
    those workers, so a trade fails only if it kills them with nothing else in flight.
    """
    import distributed

    waiting, suspects = collections.deque(enumerate(tasks)), collections.deque[tuple[int, Task]]()
    pending, finished = dict[Any, tuple[int, Task]](), queue.SimpleQueue[Any]()
    while waiting or pending or suspects:
        try:
            alone = not (waiting or pending)
            ready = [suspects.popleft()] if alone else []
            ready += [waiting.popleft() for _ in range(min(len(waiting), _TASKS_IN_FLIGHT - len(pending)))]
            for order, task in ready:
                future = client.submit(_Parcel(task), key=f"odhaq-{uuid.uuid4().hex}")
                future.add_done_callback(finished.put)
                pending[future] = order, task
            future = _patiently(client, finished.get)
            order, task = pending.pop(future)
            outcomes = _patiently(client, future.result)  # This waits too, if the worker that held them has died.
        except distributed.KilledWorker:
            outcomes = task.failure("every worker that tried it died, perhaps for want of memory") if alone else []
            waiting.extend((order, piece) for piece in task.pieces())
            if not (alone or task.pieces()):
                suspects.append((order, task))
        except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
            raise ValueError("the connection to the Dask scheduler was lost") from error
        except ImportError as error:
            raise ValueError(f"the cluster needs odhaq-jax {VERSION} on every machine: {error}") from error
        yield from ((order, outcome) for outcome in outcomes)


def _patiently(client: Any, wait: Callable[..., Any]) -> Any:
    """Wait for as long as the cluster has workers. Dask alone would wait for ever, even with none."""
    last_staffed = time.monotonic()
    while time.monotonic() - last_staffed <= PATIENCE_SECONDS:
        with suppress(queue.Empty, TimeoutError):
            return wait(timeout=1)
        if client.nthreads():
            last_staffed = time.monotonic()
    raise ValueError(f"the cluster has had no worker for {PATIENCE_SECONDS} seconds")


class _Parcel:
    """A task, as an object that Dask sends whole instead of searching it for other tasks."""

    def __init__(self, task: Task) -> None:
        self.task, self.version = task, VERSION

    def __call__(self) -> list[TaskOutcome]:
        if self.version != VERSION:
            raise ImportError(f"a worker has version {VERSION}")
        return self.task.run()


@contextmanager
def _local_cluster(distributed: Any, workers: int | None) -> Iterator[Any]:
    """Dask would close a worker for good if it is absent 15 seconds after a death, though it may be restarting."""
    import dask

    cache = {name.upper(): str(jax.config.values[name]) for name in _CACHE_SETTINGS}
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,  # Tracing and the adaptive grid run in Python, where threads would only wait.
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env=cache if jax.config.values[_CACHE_SETTINGS[0]] else {},
    )
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "365d"}), cluster:
        yield cluster
