"""Dask, on a cluster of this test's own on the loopback interface."""

import asyncio
import logging
import os
import signal
import sys
import threading
import time
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from torchsplit.iterations.blocks import wire

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
cluster = pytest.importorskip("torchsplit.iterations.blocks.cluster")
pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")

generator = torch.Generator().manual_seed(0)
H = torch.randn(4, 12, 3, generator=generator, dtype=torch.float64) / 12**0.5
Y = torch.randn(4, 1, 12, generator=generator, dtype=torch.float64)
X0 = [torch.zeros(1, 3, dtype=torch.float64)]


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": logging.CRITICAL}
    options |= {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    # A spawned worker takes seconds to import torch.
    start_method = "fork" if sys.platform == "linux" else "spawn"
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": start_method}),
        distributed.LocalCluster(**options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def sent(monkeypatch):
    """The names of the blocks that leave the coordinator."""
    names, dumps = [], wire._dumps
    monkeypatch.setattr(wire, "_dumps", lambda block: names.append(block.name) or dumps(block))
    return names


def solve(executor, timeout=300, callback=None):
    B = [ts.LeastSquares(ts.Matrix(M), y) for M, y in zip(H, Y, strict=True)]
    method = ts.BlockProjectiveSplitting(B=B, quorum=3, max_delay=4, timeout=timeout)
    solution = ts.solve(method, X0, tol=1e-3, executor=executor, callback=callback)
    expected = torch.linalg.lstsq(H.flatten(0, 1), Y.reshape(-1, 1)).solution.T
    assert_close(solution.x[0], expected, atol=5e-3, rtol=0)


def parcels(client):
    return {key: list(workers) for key, workers in client.who_has().items() if str(key).startswith("Parcel")}


def test_each_block_goes_to_one_worker_once_and_is_released(client, sent):
    homes = []
    solve(client.get_executor(), callback=lambda _: homes.append(parcels(client)))
    assert sorted(sent) == ["A[0]", "B[0]", "B[1]", "B[2]", "B[3]"]
    assert all(home == homes[0] for home in homes)
    assert sorted(len(workers) for workers in homes[0].values()) == [1] * 5
    assert len({workers[0] for workers in homes[0].values()}) == 2
    deadline = time.monotonic() + 60
    while parcels(client) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not parcels(client)


def test_an_exception_names_its_block(client):
    method = ts.BlockProjectiveSplitting(B=[ts.L1(0.1), ts.CustomResolvent(lambda u, step: 1 / 0)], timeout=300)
    with pytest.raises(ts.BlockError, match=r"(?s)B\[1\] failed with ZeroDivisionError.*On the worker"):
        ts.solve(method, X0, executor=client)


def test_dropping_a_job_while_its_result_is_fetched_leaves_the_client_working(client, monkeypatch):
    fetching, allowed, fetch = threading.Event(), threading.Event(), client._gather_remote

    async def slow_fetch(*args):
        fetching.set()
        while not allowed.is_set():
            await asyncio.sleep(0.01)
        return await fetch(*args)

    monkeypatch.setattr(client, "_gather_remote", slow_fetch)
    monkeypatch.setattr(cluster, "_run", lambda parcel, message: None)
    job = cluster.Cluster(client, [SimpleNamespace(name="B[0]")]).submit(0, None, with_block=False)
    assert fetching.wait(60)
    job.cancel()
    client.nthreads()  # A round trip, during which the loop handles the cancellation.
    allowed.set()
    assert client.submit(abs, -3).result(timeout=20) == 3


def interrupt(client, number):
    """A callback that sends a signal to one of the cluster's workers at the first check, and that worker's id."""
    pid = min(client.run(os.getpid).values())
    return lambda progress: os.kill(pid, number) if progress.iterations == 9 else None, pid


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs POSIX signals")
def test_a_frozen_worker_costs_only_time(client, sent):
    callback, pid = interrupt(client, signal.SIGSTOP)
    try:
        solve(client, timeout=2.0, callback=callback)
    finally:
        os.kill(pid, signal.SIGCONT)
    assert len(sent) > 5


@pytest.mark.filterwarnings("error:The workers lost block")
def test_a_killed_worker_costs_only_time_and_its_blocks_move(client, sent):
    solve(client, callback=interrupt(client, getattr(signal, "SIGKILL", signal.SIGTERM))[0])
    assert len(sent) > 5
