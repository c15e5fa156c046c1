"""Blocks on a `concurrent.futures.Executor`."""

import sys
import uuid
from concurrent.futures import Executor, Future
from typing import Any, Protocol

from .block import Block
from .wire import Failure, Missing, Packet, Parcel, attempt, wrap

KEPT_SOLVES = 2
"""Nothing tells a pool's process that a solve is over, so it keeps the blocks of only this many."""

_own: dict[str, list[Block]] = {}
_received: dict[str, dict[int, Block | Failure]] = {}


class Workers(Protocol):
    """Where the blocks of one solve run."""

    def submit(self, j: int, message: Packet, with_block: bool) -> Future[Any]:
        """Start block ``j``. The result is a `Packet`, a `Failure`, or `Missing` unless ``with_block`` is set."""

    def abandon(self, j: int) -> None:
        """Note that the last job of block ``j`` was lost, or took too long."""

    def close(self) -> None:
        """Release the blocks."""


def workers_of(executor: Any, blocks: list[Block]) -> Workers:
    """The workers behind an executor, a Dask client, or the executor of a Dask client."""
    if "distributed" in sys.modules:
        from .cluster import Cluster, client_of

        client = client_of(executor)
        if client is not None:
            return Cluster(client, blocks)
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {type(executor).__name__}."
        )
    return Pool(executor, blocks)


class Pool:
    """Any executor. Threads share the blocks, and another process asks for each the first time that it needs it."""

    def __init__(self, executor: Executor, blocks: list[Block]) -> None:
        self.executor, self.blocks, self.solve = executor, blocks, uuid.uuid4().hex
        _own[self.solve] = blocks

    def submit(self, j: int, message: Packet, with_block: bool) -> Future[Any]:
        return self.executor.submit(_run, self.solve, j, message, wrap(self.blocks[j]) if with_block else None)

    def abandon(self, j: int) -> None:
        pass  # A pool hands the next job to whichever worker is free.

    def close(self) -> None:
        del _own[self.solve]


def _run(solve: str, j: int, message: Packet, parcel: Parcel | None) -> Packet | Failure | Missing:
    if parcel is not None:
        _received.setdefault(solve, {})[j] = parcel.block
        for old in list(_received)[:-KEPT_SOLVES]:
            _received.pop(old, None)
        return attempt(parcel.block, message)
    own = _own.get(solve)
    block = _received.get(solve, {}).get(j) if own is None else own[j]
    return Missing() if block is None else attempt(block, message)
