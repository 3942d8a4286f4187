"""Turns Ctrl-C and other ending signals into one exception, so that a command always stops and can tidy up.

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
from importlib.machinery import ExtensionFileLoader
from types import FrameType

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_REPEAT_SECONDS = 0.05
_GRACE_SECONDS = 10
_LOADING_EXTENSION = (ExtensionFileLoader.create_module.__code__, ExtensionFileLoader.exec_module.__code__)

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
    running, wait_until, ended = True, 0.0, threading.Event()
    report_dropped = sys.unraisablehook

    def repeat() -> None:
        while not ended.wait(_REPEAT_SECONDS):
            if _received:
                _thread.interrupt_main(signal.Signals(_received[0]))

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal wait_until
        if not _received:
            _received.append(number)
            wait_until = time.monotonic() + _GRACE_SECONDS
        can_wait = time.monotonic() < wait_until and (_is_stopping() or _is_loading_extension(frame))
        if running and not can_wait:
            raise_if_stopped()

    # A signal that is ignored, as under nohup, or that a host program handles, is left alone.
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    handlers = {number: handler for number in _SIGNALS if (handler := signal.getsignal(number)) in defaults}
    repeater = threading.Thread(target=repeat, daemon=True)
    repeater.start()
    try:
        for number in handlers:
            signal.signal(number, stop)
        sys.unraisablehook = lambda dropped: None if _received else report_dropped(dropped)
        yield
    finally:
        running = False
        ended.set()
        repeater.join()
        for number, handler in handlers.items():
            signal.signal(number, handler)
        sys.unraisablehook = report_dropped
        try:
            raise_if_stopped()
        finally:
            _received.clear()


def _is_loading_extension(frame: FrameType | None) -> bool:
    """A compiled module can crash if an exception cuts its initialisation short."""
    while frame is not None and frame.f_code not in _LOADING_EXTENSION:
        frame = frame.f_back
    return frame is not None


def _is_stopping() -> bool:
    """Whether the code now running is tidying up after `Stopped`."""
    error = sys.exception()
    while error is not None and not isinstance(error, Stopped):
        error = error.__context__
    return error is not None
