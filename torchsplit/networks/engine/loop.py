"""The one loop that runs every method to a tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...checks import is_concrete
from ...iterations.core.plan import Plan, State
from ...spaces import Vector, as_lists, leaves, ratio, select
from .anderson import Anderson
from .compiled import sweeper
from .options import Options
from .pace import pace_of

DRIFT = 0.01
"""Without a solution the iterates drift at a steady pace, and their relative residual falls only because they grow. So
a sample whose absolute residual has stopped falling is not converged while the relative one exceeds ``DRIFT/count``."""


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


class Gauge:
    """The relative residual ``gain · ‖Tz − z‖ / ‖z‖``, guarded against the ways in which it can look small.

    A tiny step is undone by the plan's gain, and what rounding may have swallowed of such a step is added back.
    Iterates that run away cannot inflate ``‖z‖`` beyond the start plus a hundred first steps. A solution at the
    origin is measured against a thousandth of the first step, or of 1 if that is less.
    """

    def __init__(self, plan: Plan, start: State, after: State) -> None:
        self.plan, self.gain = plan, plan.gain()
        first = self.gain * plan.residual(start, after)
        self.floor, self.cap = first.clamp_max(1) / 1000, plan.size(start.point) + 100 * first
        slowness = self.gain * (0.25 / plan.steps.relaxation).clamp_min(1)
        self.swallowed = (slowness - 1) * torch.finfo(first.dtype).eps / 4

    def __call__(self, before: State, after: State) -> tuple[Tensor, Tensor]:
        """The relative and the absolute residual at ``before``."""
        size = self.plan.size(before.point)
        absolute = self.gain * self.plan.residual(before, after)
        relative = ratio(absolute + self.swallowed * size, size.clamp(self.floor, self.cap))
        return relative + 0 * absolute, absolute  # The product carries a NaN past the guard of `ratio`.


@torch.no_grad()
def iterate(plan: Plan, state: State, options: Options, callback: Callable[[Progress], Any] | None = None) -> Run:
    """Iterate until every sample meets the tolerance or the iterations run out.

    The host reads one flag after each sweep of a few iterations, and nothing inside a sweep.
    """
    advance = sweeper(plan, state, options.compile)
    before, state = advance(state, 1)
    require_same_space(before.point, state.point)
    gauge = Gauge(plan, before, state)
    residual, absolute = gauge(before, state)
    converged = residual <= min(options.tol, DRIFT)
    run = Run(before.point, converged, residual, torch.ones_like(converged, dtype=torch.int64), [residual], [1])
    active = ~converged & residual.isfinite()
    sweeps, patience = pace_of(plan, state, options)
    lowest, count, sweep = [absolute], 1, next(sweeps)
    anderson: Anderson | None = None
    concrete = is_concrete(residual)  # Without values there is no stop to test for, and three sweeps give the shapes.
    while count < options.max_iter and (active.any() if concrete else len(lowest) < 4):
        start = state.point
        length = min(sweep, options.max_iter - count) if concrete else 1
        before, state = advance(state, length)
        count += length
        residual, absolute = gauge(before, state)
        run.point = select(active, before.point, run.point) if len(active) > 1 else before.point
        run.residual = torch.where(active, residual, run.residual)
        run.iterations = run.iterations + length * active
        lowest.append(torch.fmin(lowest[-1], absolute))
        run.stalled = (lowest[-1] > 0.97 * lowest[(len(lowest) - 1) // 2]) & (residual > DRIFT / count)
        run.converged = run.converged | (active & (residual <= options.tol) & ~run.stalled)
        usable = residual.isfinite() if anderson is None else residual.isfinite() | anderson.on_trial
        active = active & ~run.converged & usable
        run.history.append(run.residual)
        run.checked_at.append(count)
        if callback is not None:
            callback(Progress(count, as_lists(run.point), run.residual))
        sweep = next(sweeps)
        if not (options.accelerate and plan.memoryless and patience <= count < options.max_iter):
            continue
        if anderson is None:
            anderson = Anderson(plan, start, state.point)
        else:
            # The last sweep starts from an accepted point, since nothing could undo a bad trial.
            extrapolate = sweep == length and count + sweep < options.max_iter
            state = State(anderson.next_start(start, state.point, extrapolate))
        if sweep != length:
            anderson.change_sweep()
    return run


def require_same_space(start: Vector, after: Vector) -> None:
    """Refuse a start that the operators broadcast or promote to something else."""
    for u, v in zip(leaves(start), leaves(after), strict=True):
        if u.shape != v.shape or u.dtype != v.dtype:
            raise ValueError(
                f"The start has shape {tuple(u.shape)} and dtype {u.dtype}, but the operators turn it into shape "
                f"{tuple(v.shape)} and dtype {v.dtype}. Start from a tensor of the solution's shape and dtype."
            )
