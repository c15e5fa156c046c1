"""The one loop that runs every method to a tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...checks import is_concrete
from ...iterations.core.plan import Plan, State
from ...spaces import Vector, as_lists, blockwise, leaves, select
from .anderson import Anderson
from .compiled import sweeper
from .gauge import DRIFT, Gauge
from .heap import keep_free_memory
from .options import Options
from .pace import pace_of


class Status(IntEnum):
    """How a sample ended. `Solution.status` has the names in lower case."""

    MAX_ITER = 0
    SOLVED = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    FAILED = 4


class Progress(NamedTuple):
    """What a callback of `solve` is told at each check. ``state`` serves as a ``warm_start``."""

    iterations: int
    state: Vector
    residual: Tensor


@dataclass
class Run:
    """Where each sample stopped, and why."""

    point: Vector
    converged: Tensor
    residual: Tensor
    iterations: Any = None
    history: list[Tensor] = field(default_factory=list)
    checked_at: list[int] = field(default_factory=list)
    stalled: Tensor | None = None
    """Whether the iterates drift, as they do where there is no solution."""
    refuted: Tensor | None = None
    """Whether the residual met the tolerance at a point that was then shown to be no solution."""
    factor: Tensor | None = None
    """What the step was multiplied by, if it was adapted. ``point`` belongs to that step."""
    hopeless: dict[int, tuple[Status, Vector]] = field(default_factory=dict)
    """The samples that have no solution, each with its certificate."""

    def status(self) -> list[str]:
        """The name of each sample's `Status`."""
        if not is_concrete(self.converged):
            return []
        codes = torch.where(self.residual.isfinite(), self.converged.long(), Status.FAILED).tolist()
        return [Status(self.hopeless.get(n, [code])[0]).name.lower() for n, code in enumerate(codes)]


class Loop:
    """A solve under way. The host reads one flag after each sweep of a few iterations, and nothing inside a sweep.

    Attributes:
        plan: the one in force, which a gauge may have replaced.
        state: where the next sweep starts.
        before: the state that the last check judged.
        active: the samples that go on.
        stalled: those whose residual has stopped falling.
        look_soon: whether the next check comes after one iteration.
    """

    def __init__(self, plan: Plan, state: State, options: Options, gauge: Gauge) -> None:
        if options.accelerate:
            plan, state = plan.without_memory(state)
        self.options, self.gauge, self.look_soon = options, gauge, plan.may_leap
        self.anderson: Anderson | None = None
        self.plan, self.advance = plan, sweeper(plan, state, options.compile)
        self.before, self.state = self.advance(state, 1)
        require_same_space(self.before.point, self.state.point)
        gauge.begin(plan, self.before, self.state)
        residual, absolute = gauge(self.before, self.state)
        self.count, self.lowest, self.active = 1, [absolute], residual.isfinite()
        self.stalled = torch.zeros_like(self.active)
        ones = torch.ones_like(residual, dtype=torch.int64)
        self.run = Run(self.before.point, self.stalled, residual, ones, [residual], [1])

    def finish(self, callback: Callable[[Progress], Any] | None) -> Run:
        """Iterate until every sample has stopped or the iterations run out."""
        options, run = self.options, self.run
        sweeps, patience = pace_of(self.plan, self.state, options)
        if not is_concrete(run.residual):  # Without values there is no stop to test for. Three sweeps give the shapes.
            for _ in range(3):
                start = self._sweep(1)[0]
                self._extrapolate(start, options.accelerate and self.plan.memoryless, True)
            return run
        going, sweep = self._stop(run.residual <= min(options.tol, DRIFT)), next(sweeps)
        while going and self.count < options.max_iter:
            if self.gauge.is_due(self.count):
                self.gauge.assist(self)
                if self.count >= options.max_iter or not self.active.any():
                    break
            length, self.look_soon = 1 if self.look_soon else min(sweep, options.max_iter - self.count), False
            start, passed = self._sweep(length)
            if callback is not None:
                callback(Progress(self.count, as_lists(self.gauge.resumable(run)), run.residual))
            sweep = next(sweeps)
            if options.accelerate and not self.plan.memoryless:
                self.use(*self.plan.without_memory(self.state))
            accelerate = options.accelerate and self.plan.memoryless and patience <= self.count < options.max_iter
            # The last sweep starts from an accepted point, since nothing could undo a bad trial. So does assistance.
            room = sweep == length and self.count + sweep < options.max_iter and not self.gauge.is_due(self.count)
            end = self.state
            going = self._stop(passed)
            if going and self.state is end:
                self._extrapolate(start, accelerate, room)
            elif going and self.anderson is not None:  # Some were moved. The others go on as they would have.
                moved, jumped, self.state = self.anderson.stale, self.state, end
                self._extrapolate(start, accelerate, room)
                self.state = State(select(moved, jumped.point, self.state.point))
                self.anderson.forget(moved)
            if self.anderson is not None and sweep != length:
                self.anderson.change_sweep()
        return run

    def move(self, samples: Tensor, point: Vector) -> None:
        """Go on from ``point`` in these samples."""
        self.state = State(select(samples, point, self.state.point), self.state.memory)
        self.lowest = [torch.where(samples, torch.inf, value) for value in self.lowest]
        self.gauge.cap = torch.where(samples, self.gauge.cap.maximum(4 * self.plan.size(point)), self.gauge.cap)
        if self.anderson is not None:
            self.anderson.forget(samples)

    def use(self, plan: Plan, state: State) -> None:
        """Go on with another plan for the same problem."""
        if plan is not self.plan:
            self.plan, self.state, self.advance = plan, state, sweeper(plan, state, self.options.compile)
            self.gauge.follow(plan)
            if self.anderson is not None:
                self.anderson.plan = plan

    def give_up(self, samples: Tensor, status: Status, certificate: Vector) -> None:
        """Stop these samples, which have no solution."""
        for n in samples.nonzero()[:, 0].tolist():
            self.run.hopeless[n] = status, as_lists(blockwise(lambda t, n=n: t[n], certificate))
        self.active = self.active & ~samples

    def _sweep(self, length: int) -> tuple[Vector, Tensor]:
        """Make some iterations. The result is where they began, and which samples meet the tolerance."""
        run, active, start = self.run, self.active, self.state.point
        self.before, self.state = self.advance(self.state, length)
        self.count += length
        residual, absolute = self.gauge(self.before, self.state)
        run.point = select(active, self.before.point, run.point) if len(active) > 1 else self.before.point
        run.residual = torch.where(active, residual, run.residual)
        run.iterations = run.iterations + length * active
        run.history.append(run.residual)
        run.checked_at.append(self.count)
        self.lowest.append(torch.fmin(self.lowest[-1], absolute))
        self.stalled = self.lowest[-1] > 0.97 * self.lowest[(len(self.lowest) - 1) // 2]
        run.stalled = self.gauge.drifts(residual, self.stalled, self.count)
        finite = residual.isfinite()
        self.active = active & (finite if self.anderson is None else finite | self.anderson.on_trial)
        return start, (residual <= self.options.tol) & ~run.stalled

    def _stop(self, passed: Tensor) -> bool:
        """Stop the samples that are solved, and say whether any go on."""
        passed = passed & self.active
        some_passed, some_active = torch.stack([passed, self.active]).any(1).tolist()
        if not some_passed:
            return some_active
        solved = self.gauge.confirm(self, passed)
        self.run.converged, self.active = self.run.converged | solved, self.active & ~solved
        return bool(self.active.any())

    def _extrapolate(self, start: Vector, accelerate: bool, room: bool) -> None:
        if accelerate and self.anderson is None:
            self.anderson = Anderson(self.plan, start, self.state.point)
        elif accelerate and self.anderson is not None:
            self.state = State(self.anderson.next_start(start, self.state.point, room))


@torch.no_grad()
def iterate(
    plan: Plan, state: State, options: Options, gauge: Gauge, callback: Callable[[Progress], Any] | None = None
) -> Run:
    """Iterate until the gauge has stopped every sample or the iterations run out."""
    keep_free_memory(state.point)
    return Loop(plan, state, options, gauge).finish(callback)


def require_same_space(start: Vector, after: Vector) -> None:
    """Refuse a start that the operators broadcast or promote to something else."""
    for u, v in zip(leaves(start), leaves(after), strict=True):
        if u.shape != v.shape or u.dtype != v.dtype:
            raise ValueError(
                f"The start has shape {tuple(u.shape)} and dtype {u.dtype}, but the operators turn it into shape "
                f"{tuple(v.shape)} and dtype {v.dtype}. Start from a tensor of the solution's shape and dtype."
            )
