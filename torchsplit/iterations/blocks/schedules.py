"""Which blocks each iteration starts, and how late their results come.

Blocks are numbered from 0, the primal ones first: with ``m`` of those, ``B[k]`` is block ``m + k``.
"""

import math
import random
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import TypeAlias

from torch import Tensor

Scores: TypeAlias = Callable[[], Tensor]
Round: TypeAlias = list[tuple[int, int]]
"""The blocks that an iteration starts, each with the number of iterations until its result is used."""

SWEEPS = 4
"""The default window, in the iterations that it takes to start every block in turn."""


class Schedule:
    """Every block at every iteration, and the base of the other schedules.

    A subclass overrides `pick`. Whatever it picks, Assumption 9.11 holds: the first iteration takes every block, each
    later one takes a primal and a dual block at least, and a block that has waited for ``window`` iterations is added.

    Args:
        window: the ``R`` of Assumption 9.11. By default, four times the number of blocks of the commoner kind.
    """

    size = 1
    has_delays = False

    def __init__(self, *, window: int | None = None) -> None:
        if window is not None:
            require_whole("window", window, 1)
        self.window = window

    def pick(self, iteration: int, blocks: range, scores: Scores) -> Iterable[int]:
        """Some of ``blocks``, which are the primal ones in one call and the dual ones in the next.

        ``scores()`` has an entry for every block, which is higher the more its old result holds the cut back.
        """
        return blocks

    def bounds(self, primal: int, dual: int) -> tuple[int, int]:
        """The window and the greatest delay, given the number of blocks of each kind."""
        if type(self) is Schedule:
            return 1, 0
        return self.window or SWEEPS * math.ceil(max(primal, dual) / self.size), 0

    def round(self, iteration: int, last: list[int], primal: int, scores: Scores) -> Round:
        """The blocks to start, given the iteration at which each was last started."""
        everything = range(len(last))
        if iteration == 0:
            return [(j, 0) for j in everything]
        due = iteration - self.bounds(primal, len(last) - primal)[0]
        chosen = {j for j in everything if last[j] <= due} if min(last) <= due else set()
        for blocks in (range(primal), range(primal, len(last))):
            if blocks:
                picked = [int(j) for j in self.pick(iteration, blocks, scores)] or [min(blocks, key=last.__getitem__)]
                if min(picked) < blocks[0] or max(picked) > blocks[-1]:
                    raise ValueError(f"{type(self).__name__} picked {picked}, but was asked for blocks in {blocks}.")
                chosen.update(picked)
        return [(j, 0) for j in sorted(chosen)]


class CyclicSchedule(Schedule):
    """The blocks in turn.

    Args:
        size: how many primal blocks, and how many dual ones, an iteration takes.
    """

    def __init__(self, size: int = 1) -> None:
        super().__init__()
        self.size = require_whole("size", size, 1)

    def pick(self, iteration: int, blocks: range, scores: Scores) -> Iterable[int]:
        first = (iteration - 1) * self.size
        return [blocks[(first + n) % len(blocks)] for n in range(min(self.size, len(blocks)))]

    def bounds(self, primal: int, dual: int) -> tuple[int, int]:
        return math.ceil(max(primal, dual) / self.size), 0


class RandomSchedule(Schedule):
    """Blocks drawn uniformly. The window makes convergence sure, and not just almost sure.

    Args:
        size: how many primal blocks, and how many dual ones, an iteration draws.
        window: no block waits longer. By default, four times as long as in a `CyclicSchedule`.
        seed: the same one gives the same draws.
    """

    def __init__(self, size: int = 1, *, window: int | None = None, seed: int = 0) -> None:
        super().__init__(window=window)
        self.size, self.seed = require_whole("size", size, 1), require_whole("seed", seed, 0)

    def pick(self, iteration: int, blocks: range, scores: Scores) -> Iterable[int]:
        return random.Random(f"{self.seed} {iteration} {blocks[0]}").sample(blocks, min(self.size, len(blocks)))


class GreedySchedule(Schedule):
    """The blocks whose old results hold the cut back most.

    It reads values, so it waits for the device, and the samples of a batch share one choice: they affect each other's
    iterates, though each still converges to a solution of its own problem.

    Args:
        size: how many primal blocks, and how many dual ones, an iteration takes.
        window: no block waits longer. By default, four times as long as in a `CyclicSchedule`.
    """

    def __init__(self, size: int = 1, *, window: int | None = None) -> None:
        super().__init__(window=window)
        self.size = require_whole("size", size, 1)

    def pick(self, iteration: int, blocks: range, scores: Scores) -> Iterable[int]:
        if len(blocks) <= self.size:
            return blocks
        return [blocks[n] for n in scores()[blocks.start : blocks.stop].topk(self.size).indices.tolist()]


class DelayedSchedule(Schedule):
    """Another schedule whose results come late at random: asynchrony in one process, repeatable and differentiable.

    Args:
        schedule: which blocks to start.
        max_delay: the ``T`` of Assumption 9.12. Each delay is uniform from 0 to this.
        seed: the same one gives the same delays.
    """

    has_delays = True

    def __init__(self, schedule: Schedule | str, max_delay: int, *, seed: int = 0) -> None:
        super().__init__()
        self.schedule = as_schedule(schedule)
        if self.schedule.has_delays:
            raise ValueError(f"{type(self.schedule).__name__} has delays of its own, so it cannot be delayed.")
        self.max_delay, self.seed = require_whole("max_delay", max_delay, 0), require_whole("seed", seed, 0)

    def bounds(self, primal: int, dual: int) -> tuple[int, int]:
        return self.schedule.bounds(primal, dual)[0], self.max_delay

    def round(self, iteration: int, last: list[int], primal: int, scores: Scores) -> Round:
        draws, most = random.Random(f"delay {self.seed} {iteration}"), self.max_delay if iteration else 0
        return [(j, draws.randint(0, most)) for j, _ in self.schedule.round(iteration, last, primal, scores)]


class RecordedSchedule(Schedule):
    """A list of rounds, such as ``Solution.schedule``, which replays a solve. After the last it takes every block.

    Args:
        rounds: for each iteration, the pairs ``(block, delay)`` of the blocks that it starts and the iterations until
            their results are used. The first round has every block, with no delay. ``rounds`` stays as an attribute,
            and survives a trip through JSON.
    """

    has_delays = True

    def __init__(self, rounds: Sequence[Sequence[Sequence[int]]]) -> None:
        super().__init__()
        self.rounds = [
            [(require_whole("A block", j, 0), require_whole("A delay", delay, 0)) for j, delay in pairs]
            for pairs in rounds
        ]
        self.count = len(self.rounds[0]) if self.rounds else 0
        if not self.count or sorted(self.rounds[0]) != [(j, 0) for j in range(self.count)]:
            raise ValueError("The first round must have every block once, with no delay (Assumption 9.11).")
        if any(j >= self.count for pairs in self.rounds for j, _ in pairs):
            raise ValueError(f"A round names a block beyond the {self.count} of the first round.")

    def bounds(self, primal: int, dual: int) -> tuple[int, int]:
        last, window = [0] * self.count, 1
        for iteration, pairs in enumerate(self.rounds):
            for j, _ in pairs:
                window, last[j] = max(window, iteration - last[j]), iteration
        return max(window, len(self.rounds) - min(last)), max(delay for pairs in self.rounds for _, delay in pairs)

    def round(self, iteration: int, last: list[int], primal: int, scores: Scores) -> Round:
        if len(last) != self.count:
            raise ValueError(f"The schedule was recorded with {self.count} blocks, but the problem has {len(last)}.")
        return self.rounds[iteration if iteration < len(self.rounds) else 0]


NAMED = {"all": Schedule, "cyclic": CyclicSchedule, "random": RandomSchedule, "greedy": GreedySchedule}


def as_schedule(schedule: Schedule | str) -> Schedule:
    """A schedule, given one or its name."""
    if isinstance(schedule, Schedule):
        return schedule
    if not isinstance(schedule, str) or schedule not in NAMED:
        raise ValueError(f"schedule must be a Schedule or one of {', '.join(NAMED)}, not {schedule!r}.")
    return NAMED[schedule]()


def require_whole(name: str, value: object, least: int) -> int:
    """Refuse anything but an integer that is at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer that is at least {least}, not {value!r}.")
    return int(value)
