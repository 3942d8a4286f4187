"""A signal ends a command and spares the old output. Each case runs in a process that signals itself."""

import os
import signal
import subprocess
import sys
import textwrap
import threading

import pytest

from odhaq_jax.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

PROGRAM = """
import atexit, gc, signal, sys, time
from odhaq_jax.cli import main, price
from odhaq_jax.files.atomic import replacing

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGTERM, signal.SIG_DFL)
signal.signal(signal.SIGHUP, signal.{hangup})

def send(*unused):
    signal.raise_signal(signal.{name})

def send_in_a_collection():
    gc.callbacks.append(lambda *unused: (gc.callbacks.clear(), send()))
    gc.collect()

def work_on():
    while True:
        time.sleep(0.01)

def run(arguments):
    with replacing("out.csv") as file:
        file.write(b"new")
{body}
    return 0

price.run = run
sys.exit(main())
"""
WAYS = {
    "plainly": "send()",
    "dropped by the collector": "send_in_a_collection(); work_on()",
    "dropped just before the end": "send_in_a_collection()",
    "swallowed": "try: send()\nexcept BaseException: pass\nwork_on()",
    "disguised": "try: send()\nexcept BaseException: raise ImportError('initialization failed') from None",
}


@pytest.fixture
def outcome(tmp_path):
    def run(body, name="SIGINT", hangup="SIG_DFL"):
        (tmp_path / "out.csv").write_text("old")
        program = PROGRAM.format(body=textwrap.indent(body, " " * 8), name=name, hangup=hangup)
        command = [sys.executable, "-c", program, "price", "book.csv", "--market", "market.toml"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
        return done.returncode, done.stderr, {path.name: path.read_text() for path in tmp_path.iterdir()}

    return run


@pytest.mark.parametrize("body", WAYS.values(), ids=WAYS)
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGHUP", 129)])
def test_a_signal_leaves_the_old_file_and_no_draft(outcome, body, name, status):
    assert outcome(body, name) == (status, "odhaq: interrupted\n", {"out.csv": "old"})


def test_a_second_signal_does_not_cut_the_tidying_short(outcome):
    body = "try: send()\nfinally: send(); print('tidied', file=sys.stderr)"
    assert outcome(body) == (130, "tidied\nodhaq: interrupted\n", {"out.csv": "old"})


def test_a_signal_skips_the_shutdown_that_would_crash_a_compilation(outcome):
    body = "atexit.register(print, 'shut down', file=sys.stderr); send()"
    assert outcome(body) == (130, "odhaq: interrupted\n", {"out.csv": "old"})


def test_a_signal_waits_for_a_compiled_module_to_load(outcome):
    body = """
import _imp
initialise = _imp.exec_dynamic
_imp.exec_dynamic = lambda module: (send(), print("loaded", file=sys.stderr), initialise(module))
import numpy
work_on()
"""
    status, errors, files = outcome(body)
    assert (status, errors.splitlines()[0], files) == (130, "loaded", {"out.csv": "old"})


def test_a_signal_that_is_ignored_stays_ignored(outcome):
    assert outcome("send()", "SIGHUP", hangup="SIG_IGN") == (0, "", {"out.csv": "new"})


def test_ctrl_c_after_the_work_changes_nothing(outcome):
    assert outcome("atexit.register(send)") == (0, "", {"out.csv": "new"})


def test_a_host_program_gets_its_handlers_back_and_may_call_from_a_thread():
    def handlers():
        return signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM), sys.unraisablehook

    def refuse():
        statuses.append(main(["calibrate", "quotes.csv"]))

    before, statuses, thread = handlers(), [], threading.Thread(target=refuse)
    refuse()
    thread.start()
    thread.join()
    assert statuses == [2, 2] and handlers() == before
