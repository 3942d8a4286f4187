"""Make Ctrl-C and its kin end a command, once and for certain, by an exception that lets it tidy up.

Python drops an exception raised inside a finaliser or a garbage collector's callback, and JAX has such a callback.
So a signal is remembered, and raised again until it gets through.
"""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_REPEAT_SECONDS = 0.05
_TIDYING_SECONDS = 10

_received: list[int] = []


class Stopped(KeyboardInterrupt):
    """A signal asked the run to end."""

    def __init__(self, number: int) -> None:
        self.number = number


def raise_if_stopped() -> None:
    """Call this before a step that cannot be undone, in case the signal's first exception was dropped."""
    if _received:
        raise Stopped(_received[0])


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """After a signal the block ends in `Stopped`, whatever a library made of the exception on its way."""
    if threading.current_thread() is not threading.main_thread():  # No other thread may handle signals.
        yield
        return
    running, tidy_until, report_unraisable = True, 0.0, sys.unraisablehook
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(_REPEAT_SECONDS):
            if _received:
                _thread.interrupt_main(signal.Signals(_received[0]))

    def stop(number: int, frame: Any) -> None:
        nonlocal tidy_until
        if not _received:
            _received.append(number)
            tidy_until = time.monotonic() + _TIDYING_SECONDS
        if running and not (_is_stopping() and time.monotonic() < tidy_until):
            raise_if_stopped()

    def report_others(unraisable: Any) -> None:
        if not isinstance(unraisable.exc_value, Stopped):
            report_unraisable(unraisable)

    # A signal that is ignored, as under nohup, or that a host program handles, is left alone.
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    handlers = {number: handler for number in _SIGNALS if (handler := signal.getsignal(number)) in defaults}
    repeater = threading.Thread(target=repeat, daemon=True)
    repeater.start()
    try:
        sys.unraisablehook = report_others
        for number in handlers:
            signal.signal(number, stop)
        yield
    finally:
        running = False
        ended.set()
        repeater.join()
        for number, handler in handlers.items():
            signal.signal(number, handler)
        sys.unraisablehook = report_unraisable
        try:
            raise_if_stopped()
        finally:
            _received.clear()


def _is_stopping() -> bool:
    """Whether the code now running is tidying up after `Stopped`."""
    error = sys.exception()
    while error is not None and not isinstance(error, Stopped):
        error = error.__context__
    return error is not None
