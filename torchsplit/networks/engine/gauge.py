"""The residual by which the loop decides when to ask for a verdict."""

import torch
from torch import Tensor

from ...iterations.core.plan import Plan, State
from ...spaces import Vector

DRIFT = 0.01
"""Without a solution the iterates drift at a steady pace, and their relative residual falls only because they grow. So
a sample whose absolute residual has stopped falling does not pass while the relative one exceeds ``DRIFT/count``."""


class Gauge:
    """The relative residual ``gain · ‖Tz − z‖ / ‖z‖``, guarded against the ways in which it can look small.

    A tiny step is undone by the plan's gain, and what rounding may have lost of such a step is added back. Iterates
    that run away cannot inflate ``‖z‖`` beyond the start plus a hundred first steps. A solution at the origin is
    measured against a thousandth of the first step, or of 1 if that is less.
    """

    _plan: Plan | None = None

    def begin(self, plan: Plan, start: State, after: State) -> None:
        """Take the scales from the first iteration."""
        first = plan.gain() * plan.residual(start, after)
        self.floor = (first / 1000).clamp(torch.finfo(first.dtype).tiny ** 0.5, 1e-3)
        self.cap = (plan.size(start.point) + 100 * first).maximum(self.floor)

    def admit(self, plan: Plan, samples: Tensor, point: Vector) -> None:
        """Count the size of a point to which these samples jump."""
        self.cap = torch.where(samples, self.cap.maximum(4 * plan.size(point)), self.cap)

    def __call__(self, plan: Plan, before: State, after: State) -> tuple[Tensor, Tensor]:
        """The relative and the absolute residual at ``before``."""
        if plan is not self._plan:
            self._plan, self.gain = plan, plan.gain()
            slowness = self.gain * (0.25 / plan.steps.relaxation).clamp_min(1)
            self.rounding = (slowness - 1) * torch.finfo(slowness.dtype).eps / 4
        size = plan.size(before.point)
        absolute = self.gain * plan.residual(before, after)
        return torch.addcmul(absolute, self.rounding, size) / size.clamp(self.floor, self.cap), absolute

    def drifts(self, residual: Tensor, stalled: Tensor, count: int) -> Tensor:
        """Whether a relative residual is small only because the iterates have grown."""
        return stalled & (residual > DRIFT / count)
