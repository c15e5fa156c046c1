"""The one loop that runs every method to a tolerance."""

import math
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...checks import is_concrete, is_free_to_read
from ...iterations.core.plan import Plan, State
from ...spaces import Vector, leaves, select
from .anderson import Anderson
from .compiled import sweeper
from .gauge import DRIFT, Gauge
from .heap import reusing_memory
from .options import Options
from .pace import pace_of
from .run import Change, Run, Status, Verdict


class Progress(NamedTuple):
    """What a callback of `solve` is told at each check. ``state`` serves as a ``warm_start``."""

    iterations: int
    state: Vector
    residual: Tensor


class Advice(NamedTuple):
    """What the loop consults. Each part returns a value, and only the loop acts on it.

    Attributes:
        gauge: gives the residual.
        judge: from the plan, the point, the samples whose residual has passed, and at a review those that are stuck.
        accelerations: each makes an offer at a review, from the plan, the point and a `Situation`.
        review: the count of the review after this count.
        leaves: the samples that another solver is to take, of those that go on.
        doubt_from: the count from which every sample counts as stuck.
    """

    gauge: Gauge
    judge: Callable[[Plan, Vector, Tensor, Tensor | None], Verdict] | None = None
    accelerations: tuple[Callable[[Plan, Vector, "Situation"], Change | None], ...] = ()
    review: Callable[[int], int] = lambda count: max(16, 1 << count.bit_length())
    leaves: Callable[["Situation"], Tensor] | None = None
    doubt_from: float = math.inf


class Situation(NamedTuple):
    """The samples that go on, and of those the ones whose residual has stalled, or has passed in vain."""

    active: Tensor
    stalled: Tensor
    refused: Tensor
    spent: int
    """The loop's own count."""
    left: Tensor
    """The iterations that each may still take."""
    residual: Tensor


class Loop:
    """A solve under way. The host reads one flag after each sweep of a few iterations, and nothing inside a sweep.

    When the loop checks and reviews depends on its count alone, so that no sample's path depends on another's.
    """

    def __init__(self, plan: Plan, state: State, options: Options, advice: Advice, budget: Tensor | None) -> None:
        if options.accelerate:
            plan, state = plan.without_memory(state)
        self.options, self.advice, self.gauge = options, advice, advice.gauge
        self.anderson: Anderson | None = None
        self.plan, self.advance = plan, sweeper(plan, state, options.compile)
        before, self.state = self.advance(state, 1)
        require_same_space(before.point, self.state.point)
        self.gauge.begin(plan, before, self.state)
        residual, absolute = self.gauge(plan, before, self.state)
        ones = torch.ones_like(residual, dtype=torch.int64)
        self.budget = options.max_iter * ones if budget is None else budget
        self.count, self.lowest, self.active = 1, [absolute], residual.isfinite() & (self.budget > 0)
        self.stalled = self.refused = torch.zeros_like(self.active)
        self.goal = torch.full_like(residual, options.tol)
        self.waiting = self.stalled if advice.judge is not None and plan.memoryless else None
        self.earlier = 0
        self.run = Run(before.point, self.stalled, residual, ones, [residual], [1], left=self.stalled)

    def finish(self, callback: Callable[[int, Run], Any] | None) -> Run:
        """Iterate until every sample has stopped or its iterations have run out.

        Samples whose residual has passed wait for one verdict on them all. Those that it refuses begin a second round
        from where they waited, and are then judged whenever they pass.
        """
        options, run = self.options, self.run
        if not is_concrete(run.residual):  # Without values there is no stop to test for. Three sweeps give the shapes.
            for _ in range(3):
                start = self._sweep(1)[0]
                self._extrapolate(start, options.accelerate and self.plan.memoryless, self.active)
            return run
        self._round(run.residual <= min(options.tol, DRIFT), callback)
        if self.waiting is not None:
            self.active, self.waiting, self.stalled = self.waiting, None, torch.zeros_like(self.active)
            self.earlier, self.count, self.lowest = self.count - 1, 1, [torch.full_like(run.residual, torch.inf)]
            self.state, self.anderson = State(run.point), None
            self._round(self.active, callback)
        return run

    def _round(self, passed: Tensor, callback: Callable[[int, Run], Any] | None) -> None:
        options, run = self.options, self.run
        if not (going := self._stop(passed)):
            return
        sweeps, patience = pace_of(self.plan, self.state, options)
        sweeps = chain([1] * self.plan.may_leap, sweeps)
        sweep, due = next(sweeps), self.advice.review(0)
        while going:
            if self.count >= due and options.tol > 0 and (due or self.plan.memoryless):
                going, due = self._review(), self.advice.review(self.count)
                continue
            length = min(sweep, options.max_iter - self.count)
            start, passed = self._sweep(length)
            if callback is not None:
                callback(run.checked_at[-1], run)
            sweep = next(sweeps)
            if options.accelerate and not self.plan.memoryless:
                self._use(*self.plan.without_memory(self.state))
            accelerate = options.accelerate and self.plan.memoryless and patience <= self.count < options.max_iter
            if going := self._stop(passed):
                # The last sweep starts from an accepted point, since nothing could undo a bad trial. So does a review.
                room = run.iterations + sweep < self.budget if sweep == length and self.count < due else None
                self._extrapolate(start, accelerate, room)
            if self.anderson is not None and sweep != length:
                self.anderson.change_sweep()

    def _sweep(self, length: int) -> tuple[Vector, Tensor]:
        """Make some iterations. The result is where they began, and which samples meet the tolerance."""
        run, start = self.run, self.state.point
        active = self.active & (run.iterations + length <= self.budget)
        before, self.state = self.advance(self.state, length)
        self.count += length
        residual, absolute = self.gauge(self.plan, before, self.state)
        every = is_free_to_read(active) and active.all()
        run.point = before.point if every else select(active, before.point, run.point)
        run.residual = torch.where(active, residual, run.residual)
        run.iterations = run.iterations.add(active, alpha=length)
        run.history.append(run.residual)
        run.checked_at.append(self.earlier + self.count)
        self.lowest.append(torch.fmin(self.lowest[-1], absolute))
        self.stalled = self.lowest[-1] > 0.97 * self.lowest[(len(self.lowest) - 1) // 2]
        drifting = self.gauge.drifts(residual, self.stalled, self.count)
        run.stalled = drifting if run.stalled is None else drifting.where(active, run.stalled)
        finite = residual < math.inf
        self.active = active & (finite if self.anderson is None else finite | self.anderson.on_trial)
        return start, (residual <= self.goal) & ~drifting

    def _stop(self, passed: Tensor, stuck: Tensor | None = None) -> bool:
        """Stop the samples that have a verdict or no iterations left, and say whether any go on."""
        run, passed = self.run, passed & self.active
        if self.waiting is not None:
            self.waiting, self.active, passed = self.waiting | passed, self.active ^ passed, passed ^ passed
        asked, self.active = passed if stuck is None else passed | stuck, self.active & (run.iterations < self.budget)
        some_asked, some_active = torch.stack([asked, self.active]).any(1).tolist()
        if not some_asked:
            return some_active
        judge = self.advice.judge
        status, error, hopeless = judge(self.plan, run.point, passed, stuck) if judge else (passed.long(), None, {})
        if error is not None:
            run.error = torch.where(asked, error, torch.nan if run.error is None else run.error)
            # A sample that is refused is tested again once its residual has fallen enough, or at the next review.
            share = (0.3 * self.options.tol**0.5 / error).nan_to_num(0).clamp(0.01, 0.3)
            self.goal = torch.where(passed, 0.999 * share * run.residual - torch.finfo(share.dtype).tiny, self.goal)
        run.converged, run.hopeless = run.converged | (status == Status.SOLVED), run.hopeless | hopeless
        self.active, self.refused = self.active & (status == Status.MAX_ITER), self.refused | passed
        return bool(self.active.any())

    def _review(self) -> bool:
        """Seek certificates, let samples leave, and take the accelerations' offers."""
        run, advice, tol = self.run, self.advice, self.options.tol
        again = self.refused & (run.residual <= tol) & ~self.gauge.drifts(run.residual, self.stalled, self.count)
        stuck = self.active & (self.stalled | self.refused | (self.count >= advice.doubt_from))
        if self.count > 1 and not self._stop(again, stuck):
            return False
        if advice.leaves is not None and self.plan.memoryless:
            leaving = advice.leaves(self._situation())
            run.left, self.active = run.left | leaving, self.active & ~leaving  # type: ignore[operator]
        for acceleration in advice.accelerations if self.plan.memoryless else ():
            change = acceleration(self.plan, self.state.point, self._situation())
            if change is not None and not self._take(change):
                return False
        return advice.leaves is None or bool(self.active.any())

    def _situation(self) -> Situation:
        run, active = self.run, self.active
        left = self.budget - run.iterations
        return Situation(active, active & self.stalled, active & self.refused, self.count, left, run.residual)

    def _take(self, change: Change) -> bool:
        """Go on from the offered point, which is checked at once, by one iteration."""
        run, samples = self.run, change.samples
        self._use(change.plan or self.plan, State(select(samples, change.point, self.state.point)))
        if change.factor is not None:
            run.plan, run.factor = self.plan, change.factor if run.factor is None else run.factor * change.factor
        self.gauge.admit(self.plan, samples, change.point)
        residual = self.gauge(self.plan, *self.advance(self.state, 1))[0]
        run.point, run.residual = select(samples, change.point, run.point), residual.where(samples, run.residual)
        run.iterations, run.history[-1] = run.iterations + change.iterations + samples, run.residual
        self.lowest = [torch.where(samples, torch.inf, value) for value in self.lowest]
        self.goal, self.stalled = torch.where(samples, self.options.tol, self.goal), self.stalled & ~samples
        self.refused = self.refused & ~samples
        if self.anderson is not None:
            self.anderson.forget(samples)
        return self._stop(samples & (residual <= min(self.options.tol, DRIFT)))

    def _use(self, plan: Plan, state: State) -> None:
        if plan is not self.plan:
            self.plan, self.advance = plan, sweeper(plan, state, self.options.compile)
            if self.anderson is not None:
                self.anderson.plan = plan
        self.state = state

    def _extrapolate(self, start: Vector, accelerate: bool, room: Tensor | None) -> None:
        if accelerate and self.anderson is None:
            self.anderson = Anderson(self.plan, start, self.state.point)
        elif accelerate and self.anderson is not None:
            self.state = State(self.anderson.next_start(start, self.state.point, room))


@torch.no_grad()
def iterate(
    plan: Plan,
    state: State,
    options: Options,
    advice: Advice,
    callback: Callable[[int, Run], Any] | None = None,
    budget: Tensor | None = None,
) -> Run:
    """Iterate until every sample has a verdict, or has used ``max_iter`` iterations or its own ``budget``."""
    with reusing_memory(state.point):
        return Loop(plan, state, options, advice, budget).finish(callback)


def require_same_space(start: Vector, after: Vector) -> None:
    """Refuse a start that the operators broadcast or promote to something else."""
    for u, v in zip(leaves(start), leaves(after), strict=True):
        if u.shape != v.shape or u.dtype != v.dtype:
            raise ValueError(
                f"The start has shape {tuple(u.shape)} and dtype {u.dtype}, but the operators turn it into shape "
                f"{tuple(v.shape)} and dtype {v.dtype}. Start from a tensor of the solution's shape and dtype."
            )
