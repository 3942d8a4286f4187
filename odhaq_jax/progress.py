"""A sign of life: one line on standard error that says what a long wait is for. It never reaches a pipe or a log.

A task only enters a list and leaves it, so that a warm price can afford one. A thread watches the list and draws the
line, which it can do while the caller is inside XLA.
"""

import contextvars
import os
import sys
import threading
import time
from contextlib import suppress
from typing import Self, TextIO

DELAY_SECONDS = 2.0
REDRAW_SECONDS = 0.25

_IDLE_SECONDS = 5.0  # The watching thread ends after so long without a task, and the next task starts another.
_USUAL_COLUMNS = 120  # For a notebook, or a terminal that does not know its width.
_NOTEBOOK_PACKAGES = ("ipykernel", "marimo")
_OFF = ("0", "false", "no", "off")


class Activity:
    """Something that the user may be waiting for. `remark` may be set to its latest news, such as a fit's error."""

    __slots__ = ("context", "description", "done", "quiet", "remark", "started", "total", "unit")

    def __init__(self, description: str, total: float | None, unit: str, quiet: bool) -> None:
        self.description, self.total, self.unit, self.quiet = description, total, unit, quiet
        self.done, self.remark = 0.0, ""

    def __enter__(self) -> Self:
        self.started = time.monotonic()
        self.context = contextvars.copy_context()  # A notebook finds in it the cell to which output belongs.
        _watcher.open.append(self)
        if not _watcher.is_watching:
            _watcher.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self in _watcher.open:  # A forked child has forgotten its parent's tasks.
            _watcher.open.remove(self)
        if _watcher.line:
            _watcher.wipe_if_over()

    def advance(self, count: float = 1) -> None:
        with _watcher.lock:
            self.done += count

    def __str__(self) -> str:
        if self.total:
            count = f"{min(self.done, self.total):,.0f} of {self.total:,.0f} {self.unit}"
        else:
            count = f"{self.done:,.0f} {self.unit}" if self.done else ""
        news = ", ".join(filter(None, (count.strip(), self.remark)))
        return f"{self.description}: {news}" if news else self.description


def task(description: str, total: float | None = None, unit: str = "", *, quiet: bool = False) -> Activity:
    """A context for work that may be long, in which `advance` counts the `unit`s that are done out of `total`.

    Tasks nest, across threads too. While a `quiet` one is open, nothing is shown.
    """
    return Activity(description, total, unit, quiet)


class _Watcher:
    """The open tasks of all threads, oldest first, and the line that shows them.

    Tasks come and go without the lock. Each changes `open` and then reads `is_watching` or `line`, while the watcher
    changes those and then reads `open` again. So whichever is second sees what the first has done.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.RLock()
        self.open: list[Activity] = []
        self.is_watching = False
        self.line: _StatusLine | None = None

    def start(self) -> None:
        with self.lock, suppress(RuntimeError):  # Python may be shutting down, or out of threads.
            if not self.is_watching:
                threading.Thread(target=self._watch, name="odhaq-progress", daemon=True).start()
                self.is_watching = True

    def wipe_if_over(self) -> None:
        """The line is gone before the outermost task returns, so that the caller may print at once."""
        with self.lock:
            if self.line and self.line.outermost not in self.open:
                self.line.wipe()
                self.line = None

    def _watch(self) -> None:
        last_busy = time.monotonic()
        while True:
            time.sleep(REDRAW_SECONDS)
            with self.lock:
                if activities := self.open.copy():
                    activities[0].context.run(self._draw, activities)
                    last_busy = time.monotonic()
                elif time.monotonic() - last_busy > _IDLE_SECONDS:
                    self.is_watching = False
                    if not self.open:
                        return
                    self.is_watching = True

    def _draw(self, activities: list[Activity]) -> None:
        seconds = time.monotonic() - activities[0].started
        if seconds < DELAY_SECONDS or any(activity.quiet for activity in activities):
            return
        if self.line is None and _is_watched(sys.stderr):
            self.line = _StatusLine(sys.stderr, activities[0])
        if self.line and self.line.outermost in self.open:
            self.line.show(f"[{seconds:.0f} s] {_summary(activities)}")
        self.wipe_if_over()


def _summary(activities: list[Activity]) -> str:
    """The outermost task, the outermost that counts, and the newest that does not, such as a compilation."""
    counting = [each for each in activities if each.total or each.done]
    others = [each for each in activities if each not in counting]
    return " > ".join(map(str, dict.fromkeys([activities[0], *counting[:1], *others[-1:]])))


def _is_watched(stream: TextIO | None) -> bool:
    """Whether a person is likely to be looking at `stream`, and wants the line."""
    import multiprocessing

    if stream is None or os.environ.get("ODHAQ_PROGRESS", "").lower() in _OFF:
        return False
    if multiprocessing.parent_process() is not None:  # Workers share their parent's terminal, and its one line.
        return False
    try:
        return type(stream).__module__.partition(".")[0] in _NOTEBOOK_PACKAGES or stream.isatty()
    except (AttributeError, OSError, ValueError):  # The stream is closed, or only poses as a file.
        return False


class _StatusLine:
    """It is drawn with carriage returns and spaces alone, which every terminal and notebook understands."""

    def __init__(self, stream: TextIO, outermost: Activity) -> None:
        self._stream, self.outermost, self._length = stream, outermost, 0

    def show(self, text: str) -> None:
        room = self._columns() - 1  # A line that wraps could not be wiped.
        text = f"{text} ".ljust(self._length)[:room]
        self._write(f"\r{text}")
        self._length = len(text)

    def wipe(self) -> None:
        if self._length:
            self._write(f"\r{' ' * self._length}\r")

    def _columns(self) -> int:
        with suppress(AttributeError, OSError, ValueError):
            return os.get_terminal_size(self._stream.fileno()).columns or _USUAL_COLUMNS
        return _USUAL_COLUMNS

    def _write(self, text: str) -> None:
        with suppress(OSError, ValueError):  # A terminal that has gone away must not stop the work.
            self._stream.write(text)
            self._stream.flush()


_watcher = _Watcher()
if hasattr(os, "register_at_fork"):  # A child has no watching thread, and may inherit a lock that is held.
    os.register_at_fork(after_in_child=_watcher.reset)
