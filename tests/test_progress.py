"""The sign of life, as a pseudo-terminal sees it."""

import contextvars
import io
import os
import select
import sys
import threading
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, suppress

import pytest

import odhaq_jax as oj
from odhaq_jax import progress

termios = pytest.importorskip("termios")

LONG_ENOUGH = 0.4  # for the line to appear, if it were going to


class Terminal:
    def __init__(self):
        self.screen, device = os.openpty()
        os.set_blocking(device, False)  # A test that is slow to read must not block the line's writer.
        self.stream, self.received = os.fdopen(device, "w"), ""

    def read(self, seconds=0.05):
        while select.select([self.screen], [], [], seconds)[0]:
            self.received += os.read(self.screen, 4096).decode()
            seconds = 0
        return self.received

    def wait_for(self, text):
        deadline = time.monotonic() + 20
        while text not in self.read():
            assert time.monotonic() < deadline, self.received

    def visible(self):
        """What is left once each carriage return has sent the cursor back."""
        line = ""
        for part in self.read(0.2).split("\r"):
            line = part + line[len(part) :]
        return line.strip()


@pytest.fixture(autouse=True)
def short_delay(monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.02)
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0.01)


@pytest.fixture
def terminal():
    terminal = Terminal()
    yield terminal
    with suppress(OSError):
        terminal.stream.close()
    with suppress(OSError):
        os.close(terminal.screen)


def test_one_line_shows_the_nested_tasks_of_all_threads_and_is_wiped(terminal):
    def compile_something():
        with progress.task("Pricing", total=5, unit="contracts"), progress.task("Compiling a put"):
            terminal.wait_for(" s] Pricing the book: 1,200 of 3,000 trades > Compiling a put")

    with redirect_stderr(terminal.stream), progress.task("Pricing the book", total=3000, unit="trades") as book:
        book.advance(1200)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(compile_something).result()
        book.advance(300)
        terminal.wait_for("1,500 of 3,000 trades")
        assert terminal.visible().endswith("] Pricing the book: 1,500 of 3,000 trades")
    assert terminal.visible() == "" and "\n" not in terminal.received


def test_an_error_wipes_the_line_too(terminal):
    with redirect_stderr(terminal.stream), pytest.raises(KeyboardInterrupt), progress.task("Compiling"):
        terminal.wait_for("Compiling")
        raise KeyboardInterrupt
    assert terminal.visible() == ""


def test_the_line_fits_a_narrow_terminal(terminal):
    termios.tcsetwinsize(terminal.screen, (24, 20))
    with redirect_stderr(terminal.stream), progress.task("Compiling " * 10):
        terminal.wait_for("Compiling")
    assert max(map(len, terminal.read().split("\r"))) == 19


@pytest.mark.parametrize("reason", ["short wait", "quiet", "variable", "worker process"])
def test_a_terminal_may_get_nothing(reason, terminal, monkeypatch):
    if reason == "short wait":
        monkeypatch.setattr(progress, "DELAY_SECONDS", 60)
    if reason == "variable":
        monkeypatch.setenv("ODHAQ_PROGRESS", "0")
    if reason == "worker process":
        monkeypatch.setattr("multiprocessing.parent_process", object)
    with redirect_stderr(terminal.stream), progress.task("Pricing", quiet=reason == "quiet"), progress.task("Inner"):
        time.sleep(LONG_ENOUGH)
    assert terminal.read() == ""


def test_a_log_gets_nothing(capfd):
    with progress.task("Pricing"):
        time.sleep(LONG_ENOUGH)
    assert capfd.readouterr() == ("", "")


def test_a_notebook_gets_the_line_in_the_cell_that_waits(monkeypatch):
    cell, cells, written = contextvars.ContextVar("cell", default=None), set(), threading.Event()

    class OutStream(io.StringIO):
        __module__ = "ipykernel.iostream"

        def write(self, text):
            cells.add(cell.get())
            written.set()

    monkeypatch.setattr(sys, "stderr", OutStream())
    cell.set("second")
    with progress.task("Pricing"):
        assert written.wait(20)
    assert cells == {"second"}


@pytest.mark.filterwarnings("error")
def test_a_terminal_that_goes_away_does_not_stop_the_work(terminal):
    with redirect_stderr(terminal.stream), progress.task("Pricing", total=1) as pricing:
        terminal.wait_for("Pricing")
        terminal.stream.close()
        time.sleep(LONG_ENOUGH)
        pricing.advance()
    assert str(pricing) == "Pricing: 1 of 1"


def test_the_watching_thread_ends_when_idle_and_comes_back(terminal, monkeypatch):
    monkeypatch.setattr(progress, "_IDLE_SECONDS", 0)
    for description in ("First", "Second"):
        with redirect_stderr(terminal.stream), progress.task(description):
            terminal.wait_for(description)
            (watcher,) = [thread for thread in threading.enumerate() if thread.name == "odhaq-progress"]
        watcher.join(20)
        assert not watcher.is_alive()


def test_many_threads_lose_no_count():
    def work(_):
        for _ in range(2000):
            with progress.task("Inner"):
                outer.advance()

    with progress.task("Outer") as outer, ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    assert outer.done == 16_000


def test_a_task_costs_microseconds():
    def enter_and_leave():
        with progress.task("Pricing", total=1, unit="contracts"):
            pass

    assert min(timeit.repeat(enter_and_leave, timer=time.thread_time, number=20_000, repeat=3)) / 20_000 < 10e-6


def test_a_fit_shows_its_steps_and_its_error(terminal, monkeypatch):
    def step(model, rmse):
        monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
        terminal.wait_for(f"RMSE {rmse:.6g}")

    monkeypatch.setattr(progress, "DELAY_SECONDS", 1e6)  # Nobody reads the terminal during the first compilation.
    quotes = [oj.Quote(oj.Call(100.0, 1.0), price=7.97), oj.Quote(oj.Put(90.0, 1.0), volatility=0.2)]
    with redirect_stderr(terminal.stream):
        oj.calibrate(oj.GBM(0.3), quotes, oj.Market(100.0), progress=step)
    assert "Fitting GBM to 2 quotes: 2 models tried" in terminal.received
