"""Starts blocks on workers, collects what has come back, and stands in for a worker that dies or stalls."""

import logging
import statistics
import time
import warnings
from collections import deque
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from torch import Tensor

from .system import System
from .wire import Failure, Missing, Packet, attempt
from .workers import Workers

LEAST_TIMEOUT = 30.0
PATIENCE = 20
"""The default timeout is this many times what the slowest block usually takes, and at least the seconds above."""

STRIKES = 3
"""A block whose jobs are lost this often in a row stays with the coordinator."""

QUICK = 8
"""A block is quick if it usually returns this many times sooner than the slowest."""

logger = logging.getLogger("torchsplit")


@dataclass
class Job:
    """One evaluation of a block, from the point of the iteration ``begun``."""

    block: int
    begun: int
    message: Packet
    sent: float
    future: Future[Any] | None = None


class Coordinator:
    """Keeps at most one job running for each block, and lets none be more than ``max_delay`` iterations old."""

    def __init__(self, system: System, workers: Workers, max_delay: int, quorum: int, timeout: float | None) -> None:
        self.system, self.workers = system, workers
        self.max_delay, self.quorum, self.timeout = max_delay, quorum, timeout
        self.jobs: dict[int, Job] = {}  # The oldest first.
        self.finished: SimpleQueue[tuple[int, Future[Any], float]] = SimpleQueue()
        self.results: dict[int, tuple[int, Tensor]] = {}
        self.durations: list[deque[float]] = [deque(maxlen=5) for _ in system.blocks]
        self.usual = [0.0] * len(system.blocks)
        self.strikes = [0] * len(system.blocks)
        self.heard = time.monotonic()
        self.warned = False

    def exchange(self, z: Tensor, iteration: int, chosen: list[int]) -> dict[int, tuple[int, Tensor]]:
        """Start the chosen blocks that are idle. Return each new reply, with the iteration at which it began."""
        self.results = {}
        idle = [j for j in chosen if j not in self.jobs]
        for j, message in zip(idle, self.system.messages(z, idle), strict=True):
            self.jobs[j] = job = Job(j, iteration, Packet(message), time.monotonic())
            self._send(job, with_block=False)
        self.heard = time.monotonic()
        while self._receive(0.0):
            pass
        # The first cut needs a graph point of every block.
        due = iteration - self.max_delay if iteration else 0
        while self.jobs and (len(self.results) < self.quorum or next(iter(self.jobs.values())).begun <= due):
            timeout = self.timeout or max(LEAST_TIMEOUT, PATIENCE * max(self.usual))
            if not self._receive(self.heard + timeout - time.monotonic()):
                self._take_over(next(iter(self.jobs.values())), f"no result came for {timeout:.3g} s")
        # Quick blocks alone would spin through the iterations, and through the bound on the delay, with no news.
        slowest = max(self.usual)
        until = time.monotonic() + slowest / QUICK
        while self.jobs and max(self.usual[j] for j in self.results) < slowest / QUICK:
            if not self._receive(until - time.monotonic()):
                break
        return self.results

    def close(self) -> None:
        """Drop the jobs that are still out, without waiting for them, and release the blocks."""
        for job in self.jobs.values():
            if job.future is not None:
                job.future.cancel()
        self.workers.close()

    def _send(self, job: Job, with_block: bool) -> None:
        if self.strikes[job.block] >= STRIKES:
            return self._evaluate(job)
        try:
            job.future = self.workers.submit(job.block, job.message, with_block)
        except BrokenExecutor as error:
            return self._take_over(job, repr(error))
        j, finished = job.block, self.finished  # A callback that held the job would make a cycle.
        job.future.add_done_callback(lambda future: finished.put((j, future, time.monotonic())))

    def _receive(self, wait: float) -> bool:
        """Handle one finished job, if there is one within so many seconds."""
        try:
            j, future, when = self.finished.get(wait > 0, max(wait, 0.0))
        except Empty:
            return False
        job = self.jobs.get(j)
        if job is None or job.future is not future:  # It was taken over.
            return True
        self.heard = time.monotonic()
        try:
            outcome = future.result()
        except (Exception, CancelledError) as error:  # An operator's own exception comes as a Failure.
            self._take_over(job, repr(error))
            return True
        if isinstance(outcome, Missing):
            self._send(job, with_block=True)
        else:
            self.strikes[j] = 0
            self._finish(job, outcome, when - job.sent)
        return True

    def _take_over(self, job: Job, reason: str) -> None:
        name = self.system.blocks[job.block].name
        logger.info("The coordinator evaluates block %s itself: %s", name, reason)
        if job.future is not None:
            job.future.cancel()
        self.workers.abandon(job.block)
        self.strikes[job.block] += 1
        if self.strikes[job.block] == STRIKES and not self.warned:
            self.warned = True
            warnings.warn(
                f"The workers lost block {name} {STRIKES} times in a row ({reason}), so the coordinator evaluates it, "
                "and any other such block, from now on. The answer is not affected.",
                RuntimeWarning,
                stacklevel=2,
            )
        self._evaluate(job)

    def _evaluate(self, job: Job) -> None:
        begun = time.monotonic()
        outcome = attempt(self.system.blocks[job.block], job.message)
        self._finish(job, outcome, time.monotonic() - begun)

    def _finish(self, job: Job, outcome: Packet | Failure, duration: float) -> None:
        j = job.block
        if isinstance(outcome, Failure):
            outcome.raise_for(self.system.blocks[j].name)
        del self.jobs[j]
        self.results[j] = job.begun, outcome.rows
        self.durations[j].append(duration)
        self.usual[j] = statistics.median_low(self.durations[j])
