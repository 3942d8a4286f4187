"""A progress bar for long runs, which never ends up in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, wanted: bool) -> Iterator[Callable[[float], None]]:
    """A function to call with each number of trades done. It draws on standard error, if that is a terminal."""
    if not (wanted and sys.stderr and sys.stderr.isatty()):
        yield lambda count: None
        return

    from rich import progress
    from rich.console import Console

    columns = ("Pricing", progress.BarColumn(), progress.MofNCompleteColumn(), "trades", progress.TimeRemainingColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("", total=total)
        yield lambda count: bar.advance(task, count)
