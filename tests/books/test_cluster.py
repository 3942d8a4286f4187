"""Real Dask clusters, on loopback."""

import dataclasses
import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import pandas as pd
import psutil
import pytest

import odhaq_jax as oj
from odhaq_jax.books import cluster
from odhaq_jax.books.parts import StructuredTrades, cut
from odhaq_jax.books.tasks import Task

MARKET = oj.MarketFile(list("ABC"), oj.Market([100, 95, 105], 0.03), oj.GBM([0.2, 0.35, 0.3], 0.4))


def synthetic_book(size, payoff, assets):
    random = np.random.default_rng(0)
    terms = {"payoff": payoff, "assets": random.choice(assets, size), "strike": random.uniform(80, 120, size)}
    return pd.DataFrame(terms | {"maturity": 0.5 + random.integers(size // 8, size=size) / size})


BOOK = synthetic_book(200, "call", ["A", "B", "C", "unknown"])
pytestmark = pytest.mark.filterwarnings("ignore:.*trades are not ok")


@pytest.mark.slow
def test_workers_give_the_local_results():
    options = {"scenarios": {f"day {day}": {"spot": day / 500, "days": day} for day in range(100)}}
    local = oj.price_book(BOOK, MARKET, **options)
    pd.testing.assert_frame_equal(oj.price_book(BOOK, MARKET, workers=2, **options), local, check_exact=True)


@pytest.mark.slow
def test_workers_price_and_explain_a_book_in_two_currencies():
    euro = oj.Currency("EURUSD", 1.1, 0.01, ["B"], 0.1, {"A": 0.1, "B": -0.3, "C": 0.0})
    old = dataclasses.replace(MARKET, currency="USD", currencies={"EUR": euro})
    new = dataclasses.replace(old, market=old.market.replace(spot=[101, 93, 104]))
    book, shocks = BOOK.assign(currency=["USD", "EUR"] * 100), {"it": {"fx": -0.1, "volatility": 0.02, "days": 3}}
    runs = partial(oj.price_book, book, old, scenarios=shocks), partial(oj.explain_book, book, old, new)
    with cluster.connect(1, None) as client, pytest.warns(UserWarning, match="priced as quantos"):
        for run in runs:
            pd.testing.assert_frame_equal(run(scheduler=client.scheduler.address), run(), check_exact=True)


@pytest.mark.slow
def test_a_trade_that_kills_its_workers_fails_alone():
    def work(job, part):
        if 5 in part.rows:
            os._exit(1)
        return {"price": 1.0 * part.rows}, []

    tasks = [Task(work, None, part) for part in cut(StructuredTrades(np.arange(12), [None] * 12), 4)]
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), cluster.connect(1, None) as client:
        outcomes = [outcome for _, outcome in cluster.run_on(client, tasks)]
    assert sorted(row for each in outcomes for row in each.figures.get("price", [])) == [*range(5), *range(6, 12)]
    [(rows, [fault])] = [(each.rows, each.faults) for each in outcomes if each.faults]
    assert (list(rows), fault.status) == ([5], "failed") and "died" in fault.reason


@pytest.mark.slow
def test_a_worker_killed_mid_run_changes_nothing(monkeypatch):
    book = synthetic_book(4000, "call", ["A", "B", "C"])
    local = oj.price_book(book, MARKET)
    monkeypatch.setattr("odhaq_jax.books.run._PART", 4)
    with cluster.connect(2, None) as client, ThreadPoolExecutor(1) as thread:
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [each for process in processes for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}

        run = thread.submit(oj.price_book, book, MARKET, scheduler=client.scheduler.address)
        busy = []
        while not busy:  # Wait for a worker that has finished some tasks and is in the middle of another.
            assert not run.done()
            time.sleep(0.02)
            states = client.run(
                lambda dask_worker: (dask_worker.state.executed_count, len(dask_worker.state.executing))
            )
            busy = [address for address, counts in states.items() if all(counts)]
        victim = psutil.Process(client.run(lambda: psutil.Process().pid, workers=busy[:1])[busy[0]])
        victim.kill()
        assert not run.done()
        pd.testing.assert_frame_equal(run.result(timeout=120), local, check_exact=True)


def test_a_cluster_without_workers_is_given_up(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0.5)
    with cluster.connect(0, None) as client, pytest.raises(ValueError, match="no worker"):
        oj.price_book(BOOK, MARKET, scheduler=client.scheduler.address)


def test_an_address_where_nothing_answers(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match="no Dask scheduler answers"):
            oj.price_book(BOOK, MARKET, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


def test_only_a_cluster_needs_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert len(oj.price_book(BOOK.head(2), MARKET)) == 2
    with pytest.raises(ValueError, match=r"odhaq-jax\[cluster\]"):
        oj.price_book(BOOK, MARKET, workers=2)
