"""The three ways to run a block-iterative method: all blocks at once, by a schedule, and on workers."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from ...spaces import Scalar, Vector
from ..core.plan import Plan, State, Steps
from .coordinator import Coordinator
from .schedules import RecordedSchedule, Round, Schedule
from .system import Cut, System
from .workers import workers_of


class Memory(NamedTuple):
    """The cut that led to a state, the iterations done, when each block last started, and the replies on their way."""

    cut: Cut
    iteration: int = 0
    last: Any = None
    pending: Any = None


class SynchronousPlan(Plan):
    """Every block at every iteration. The memory serves the stopping test alone."""

    method: Any

    def __init__(self, method: Any, ops: Any, steps: Steps, limits: Steps, defaults: Steps) -> None:
        super().__init__(method, ops, steps, limits, defaults)
        self.system: System = ops.system
        self.schedule: Schedule = method.schedule
        self.rounds: list[Round] = []

    def propose(self, state: State) -> State:
        cut = self.system.fresh_cut(state.point)
        return State(self.system.project(state.point, cut), Memory(cut))

    def residual(self, before: State, after: State) -> Tensor:
        return self.residual_from(before.point, after.memory)

    def residual_from(self, point: Vector, memory: Any) -> Tensor:
        return self.system.residual(point, memory.cut)

    def balanced(self, v: Vector) -> Vector:
        return self.system.scale * v

    def gain(self) -> Scalar:
        return (self.method.shortfall(self.ops) / 4).clamp_min(1)

    def recording(self) -> RecordedSchedule | None:
        return RecordedSchedule(self.rounds) if self.rounds else None

    @contextmanager
    def running_on(self, executor: Any) -> Iterator[Plan]:
        if self.schedule.has_delays:
            raise ValueError(
                f"{type(self.schedule).__name__} sets the delays itself, but on an executor the delays come from the "
                "workers. Leave out either the schedule or the executor."
            )
        method, delay = self.method, self.method.delay_bound(len(self.system.blocks))
        workers = workers_of(executor, self.system.blocks)
        with closing(Coordinator(self.system, workers, delay, method.quorum, method.timeout)) as coordinator:
            yield AsynchronousPlan(self, coordinator)


class SelectivePlan(SynchronousPlan):
    """The blocks that the schedule names. A late reply is worked out at once, and held back until it is due."""

    memoryless = False
    fusable = False

    def propose(self, state: State) -> State:
        z, system = state.point, self.system
        cut: Any = None
        iteration, last, pending = 0, [0] * len(system.blocks), ()
        if state.memory and state.memory.iteration:
            cut, iteration, last, pending = state.memory
        started = self.schedule.round(iteration, last, system.primal_count, lambda: system.scores(z, cut))
        last = list(last)
        for j, _ in started:
            last[j] = iteration
        replies, pending = self.exchange(z, iteration, started, pending)
        cut = system.revise(cut, replies)
        return State(system.project(z, cut), Memory(cut, iteration + 1, last, pending))

    def exchange(self, z: Tensor, iteration: int, started: Round, pending: Any) -> tuple[dict[int, Tensor], Any]:
        """Start some blocks. Return the replies for this iteration's cut, and those still to come."""
        if iteration == len(self.rounds):
            self.rounds.append(started)
        replies = self.system.evaluate(z, [j for j, _ in started])
        pending = [*pending, *[(iteration + delay, j, replies[j]) for j, delay in started]]
        due = {j: reply for when, j, reply in pending if when == iteration}
        return due, [entry for entry in pending if entry[0] > iteration]


class AsynchronousPlan(SelectivePlan):
    """The blocks that the schedule names are sent to workers, and the cut takes what has come back."""

    def __init__(self, plan: SynchronousPlan, coordinator: Coordinator) -> None:
        super().__init__(plan.method, plan.ops, plan.steps, plan.limits, plan.defaults)
        self.coordinator, self.rounds = coordinator, plan.rounds
        self.memoryless = plan.memoryless and coordinator.max_delay == 0

    def exchange(self, z: Tensor, iteration: int, started: Round, pending: Any) -> tuple[dict[int, Tensor], Any]:
        results = self.coordinator.exchange(z, iteration, [j for j, _ in started])
        if not self.memoryless:  # Acceleration moves the point between iterations, so that no schedule replays it.
            self.rounds.append([])
            for j, (begun, _) in results.items():
                self.rounds[begun].append((j, iteration - begun))
        return {j: reply for j, (_, reply) in results.items()}, pending
