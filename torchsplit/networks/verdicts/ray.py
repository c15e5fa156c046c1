"""Looking ahead along the entries that drift.

A small residual at ``z`` may only mean a short step. If the update still points forward far along its own direction,
the solutions lie beyond that point: its cut (Combettes 2024, Theorem 4.2) leaves ``z`` behind.
"""

import torch
from torch import Tensor

from ...iterations.core.plan import Plan, State
from ...spaces import Vector, add_scaled, blockwise, norm, ratio

STEADY = 0.1
"""An entry drifts if one more step changes its move by less than this share."""


class Ray:
    """The half-line from ``z`` along the part of ``Tz − z`` that drifts. Distances on it count steps."""

    def __init__(self, plan: Plan, z: Vector) -> None:
        self.plan, self.z = plan, z
        ahead = plan.smooth_update(z)
        self.move, following = ahead - z, plan.smooth_update(ahead) - ahead
        self.eps = torch.finfo(plan.steps.relaxation.dtype).eps

        def drifting(u: Tensor, v: Tensor, at: Tensor) -> Tensor:
            return u * ((v - u).abs() <= STEADY * u.abs() + self.eps * at.abs()) * (u.abs() > 2 * self.eps * at.abs())

        self.direction = blockwise(drifting, self.move, following, z)
        self.length = plan.length(self.direction)
        self.is_whole = (self.length > 0) & (self.length >= 0.9 * plan.length(self.move))
        """Whether nearly all of the residual is drift."""
        self._first = plan.inner(self.direction, self.move)
        self.is_straight = self.is_whole & (self._share(following) > 0.98)

    def at(self, steps: Tensor) -> Vector:
        """The point so many steps ahead."""
        return add_scaled(self.z, steps, self.direction)

    def pull(self, steps: Tensor) -> Tensor:
        """How much of the update points forward there: 1 at ``z``, and at most 0 past the solutions."""
        w = self.at(steps)
        return self._share(self.plan.smooth_update(w) - w).nan_to_num(-1, -1, -1)

    def leads_far(self, distance: Tensor, share: float) -> Tensor:
        """Whether the pull lasts over this distance, and the answer changes by this share of itself on the way."""
        steps = ratio(distance, self.length).clamp_min(4)
        far = (self._first > 0) & (self.pull(steps) > 0.01)
        if not far.any():
            return far
        here, there = (self.plan.read(State(point)) for point in (self.z, self.at(steps)))
        return far & (self.is_straight | (norm(there - here) > share / 4 * norm(here)))

    def bends(self, samples: Tensor, distance: Tensor) -> Tensor:
        """Whether the pull stays whole and then ends at once, within this distance.

        Then nothing cancels in the residual, however small it is beside ``z``: the iterate is on its way to a bound.
        """
        going, bent = samples & self.is_straight, torch.zeros_like(samples)
        steps = torch.full_like(self.length, 2)
        while going.any():
            pull = self.pull(steps)
            bent |= going & (pull < 0.5)
            going, steps = going & (pull > 0.9) & (steps * self.length < distance), 2 * steps
        return bent

    def end(self, samples: Tensor) -> tuple[Tensor, Vector]:
        """The samples whose pull ends before rounding hides it, and the point just past that."""
        low, high, going = torch.zeros_like(self.length), torch.ones_like(self.length), samples
        # Entries that start near zero keep their precision far longer than the iterate as a whole.
        most = torch.where(self.is_whole, 0.05 / self.eps, self.eps**-2).to(low)
        while going.any():
            low, high = torch.where(going, high, low), torch.where(going, 4 * high, high)
            going = going & (self.pull(high) > 0) & (high < most)
        found = samples & (high < most)
        for _ in range(12 if found.any() else 0):
            middle = (low + high) / 2
            ahead = self.pull(middle) > 0
            low, high = torch.where(ahead, middle, low), torch.where(ahead, high, middle)
        return found, self.at(high)

    def _share(self, move: Vector) -> Tensor:
        return ratio(self.plan.inner(self.direction, move), self._first)
