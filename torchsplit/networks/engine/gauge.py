"""The residual by which the loop judges a point."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...iterations.core.plan import Plan, State
from ...spaces import Vector, ratio

if TYPE_CHECKING:
    from .loop import Loop, Run

DRIFT = 0.01
"""Without a solution the iterates drift at a steady pace, and their relative residual falls only because they grow. So
a sample whose absolute residual has stopped falling does not pass while the relative one exceeds ``DRIFT/count``."""


class Gauge:
    """The relative residual ``gain · ‖Tz − z‖ / ‖z‖``, guarded against the ways in which it can look small.

    A tiny step is undone by the plan's gain, and what rounding may have lost of such a step is added back. Iterates
    that run away cannot inflate ``‖z‖`` beyond the start plus a hundred first steps. A solution at the origin is
    measured against a thousandth of the first step, or of 1 if that is less.

    A subclass may question a sample that passes, in `confirm`, and help those that are slow, in `assist`.
    """

    def begin(self, plan: Plan, start: State, after: State) -> None:
        """Take the scales from the first iteration."""
        self.follow(plan)
        first = self.gain * plan.residual(start, after)
        self.floor, self.cap = first.clamp_max(1) / 1000, plan.size(start.point) + 100 * first

    def follow(self, plan: Plan) -> None:
        """Measure with this plan from now on."""
        self.plan, self.gain = plan, plan.gain()
        slowness = self.gain * (0.25 / plan.steps.relaxation).clamp_min(1)
        self.rounding = (slowness - 1) * torch.finfo(slowness.dtype).eps / 4

    def __call__(self, before: State, after: State) -> tuple[Tensor, Tensor]:
        """The relative and the absolute residual at ``before``."""
        size = self.plan.size(before.point)
        absolute = self.gain * self.plan.residual(before, after)
        relative = ratio(absolute + self.rounding * size, size.clamp(self.floor, self.cap))
        return relative + 0 * absolute, absolute  # The product carries a NaN past the guard of `ratio`.

    def drifts(self, residual: Tensor, stalled: Tensor, count: int) -> Tensor:
        """Whether a relative residual is small only because the iterates have grown."""
        return stalled & (residual > DRIFT / count)

    def confirm(self, loop: "Loop", passed: Tensor) -> Tensor:
        """Those of the samples that met the tolerance which are solved."""
        return passed

    def is_due(self, count: int) -> bool:
        """Whether to `assist` after this many iterations."""
        return False

    def assist(self, loop: "Loop") -> None:
        """Move the samples that go on, change their steps, or give them up. It may do so finitely often."""

    def resumable(self, run: "Run") -> Vector:
        """The run's point as a warm start."""
        return run.point
