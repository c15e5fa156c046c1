"""Blocks on a Dask cluster. Each is scattered to one worker, and its jobs go where it is."""

import asyncio
import uuid
from collections import Counter
from concurrent.futures import Future
from typing import Any

from distributed import Client
from distributed.cfexecutor import ClientExecutor

from .block import Block
from .wire import Failure, Packet, Parcel, attempt, wrap


def client_of(executor: Any) -> Client | None:
    """The Dask client that an executor is or belongs to, if any."""
    if isinstance(executor, ClientExecutor):
        return executor._client
    return executor if isinstance(executor, Client) else None


class Cluster:
    """A block moves only when its worker has lost a job.

    All traffic runs on the client's event loop, so that a frozen worker cannot block the coordinator.
    """

    def __init__(self, client: Any, blocks: list[Block]) -> None:
        if client.status != "running" or client.asynchronous:
            raise ValueError("A solve needs a Dask Client that is running, and is not asynchronous.")
        self.client, self.blocks, self.loop = client, blocks, client.loop.asyncio_loop
        self.placed: set[int] = set()
        self.homes: dict[int, Any] = {}
        self.addresses: dict[int, str] = {}
        self.suspects: Counter[str] = Counter()

    def submit(self, j: int, message: Packet, with_block: bool) -> Future[Any]:
        parcel = None if j in self.placed else wrap(self.blocks[j])
        self.placed.add(j)
        return asyncio.run_coroutine_threadsafe(self._job(j, message, parcel), self.loop)

    def abandon(self, j: int) -> None:
        self.placed.discard(j)
        self.loop.call_soon_threadsafe(self._evict, j)

    def close(self) -> None:
        # Dask frees scattered data when the last reference to its future goes.
        self.loop.call_soon_threadsafe(self.homes.clear)

    async def _job(self, j: int, message: Packet, parcel: Parcel | None) -> Any:
        if parcel is not None:
            threads, load = await self.client.nthreads(), Counter(self.addresses.values())
            if not threads:
                raise RuntimeError("the cluster has no workers")
            address = min(sorted(threads), key=lambda worker: (self.suspects[worker], load[worker] / threads[worker]))
            self.addresses[j] = address
            self.homes[j] = await self.client.scatter(parcel, workers=[address], hash=False)
        key = f"torchsplit-{uuid.uuid4().hex}"
        # Pinned, since a job that another worker stole would draw a copy of the block after it.
        job = self.client.submit(_run, self.homes[j], message, key=key, workers=[self.addresses[j]], pure=False)
        # A client shares one fetch among its waiting results. Cancelling that one would fail every later fetch.
        fetch = asyncio.ensure_future(job)
        fetch.add_done_callback(lambda done: done.cancelled() or done.exception())  # A dropped job may fail silently.
        return await asyncio.shield(fetch)

    def _evict(self, j: int) -> None:
        self.homes.pop(j, None)
        if j in self.addresses:
            self.suspects[self.addresses.pop(j)] += 1


def _run(parcel: Parcel, message: Packet) -> Packet | Failure:
    return attempt(parcel.block, message)
