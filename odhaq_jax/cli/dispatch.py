"""Parse the command line, run one subcommand, and turn whatever a user can get wrong into one line of text.

A subcommand is a module of this package with `add_arguments(parser)` and `run(arguments) -> int`. It imports JAX
only inside `run`, so that `--help` answers at once. For a user's mistake it raises `ValueError` or `OSError`.
"""

import argparse
import atexit
import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from odhaq_jax.files.spelling import suggest
from odhaq_jax.interrupts import Stopped, stopping_on_signals

COMMANDS = {
    "price": "price a book of trades, with their risk",
    "explain": "split a book's change in value between two markets into its sources",
    "calibrate": "fit a model to option quotes and write a market file",
}
REFUSED, PIPE_CLOSED = 2, 141
SIGNALLED = 128  # Plus the signal's number, as in a shell.


def main(argv: Sequence[str] | None = None) -> int:
    """Run `odhaq` and return its exit status. Without `argv` the process is ours, and a signal ends it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A name that the console cannot show must not end a run.
    try:
        with stopping_on_signals(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments = _parse(sys.argv[1:] if argv is None else list(argv))
            status = arguments.run(arguments)
            sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more on its way out.
        return PIPE_CLOSED
    except (ValueError, OSError, MemoryError) as error:
        if os.environ.get("ODHAQ_TRACEBACK"):
            raise
        print(f"odhaq: error: {_explain(error)}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt as stop:
        with suppress(OSError):  # After SIGHUP the terminal is gone.
            print("odhaq: interrupted", file=sys.stderr, flush=True)
        status = SIGNALLED + (stop.number if isinstance(stop, Stopped) else signal.SIGINT)
        if argv is None:  # XLA may still be compiling in a thread, which crashes if Python shuts down around it.
            os._exit(status)
        return status
    finally:
        if argv is None:  # The outcome is settled, and Ctrl-C in JAX's exit handlers would only add a traceback.
            atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)


class _PrintVersion(argparse.Action):
    """Looks the version up only when asked, since that takes as long as all of `--help`."""

    def __call__(self, parser: argparse.ArgumentParser, *unused: Any, **more: Any) -> None:
        from importlib import metadata

        try:
            print(f"odhaq-jax {metadata.version('odhaq-jax')}")
        except metadata.PackageNotFoundError:
            print("odhaq-jax, run from a clone that is not installed")
        parser.exit()


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="odhaq", description="Price European options on several assets.")
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    chosen = argv[0] if argv else "--help"
    if chosen not in COMMANDS and not chosen.startswith("-"):
        parser.error(f"unknown command {chosen!r}. {suggest(chosen, COMMANDS)}")
    for name, summary in COMMANDS.items():
        # An abbreviation that works today would break when a longer option is added.
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"{__package__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)

    arguments, unknown = parser.parse_known_args(argv or [chosen])
    if unknown:
        command, word = commands.choices[chosen], unknown[0].partition("=")[0]
        advice = suggest(word, command._option_string_actions) if word.startswith("-") else ""
        command.error(f"unknown argument {word!r}. {advice}".rstrip())
    return arguments


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return "out of memory" if isinstance(error, MemoryError) else str(error)


def _show_warning(message: Warning | str, *source: Any, **more: Any) -> None:
    print(f"odhaq: warning: {message}", file=sys.stderr)
