"""Inertia for any method."""

import torch
from torch import Tensor

from ...spaces import Scalar, Vector, add_scaled, leaves, norm, real_dtype
from ..core.base import Iteration
from ..core.plan import Plan, State
from ..core.ranges import Ranged
from .base import WrappedPlan, Wrapper, layers_of

BUDGET = 100.0
DECAY = 1.1
"""The push of iteration ``n`` is at most ``BUDGET / n^DECAY`` times the first move."""


class Inertial(Wrapper):
    """A method that steps from ``zₙ + aₙ(zₙ − zₙ₋₁)``, where ``aₙ`` is the inertia unless a safeguard lowers it.

    The safeguard caps the push at ``100‖z₁ − z₀‖/n^1.1``, and halves the cap when it binds or the residual grows.
    So the pushes are summable for every inertia, the sequence is quasi-Fejér monotone, and the method's conclusion
    stands (Combettes 2024, Section 11). It is not Fejér monotone: the distance to a solution may grow for a while.

    Inertia is due to Polyak (1964), and for monotone operators to Alvarez and Attouch (2001).

    Args:
        iteration: any method.
        inertia: in ``]0, 1[``. ``None`` is learnable, and starts at 0.25.
    """

    theorem = "summable perturbations (Combettes 2024, Section 11)"

    own_steps = ("inertia",)

    def __init__(self, iteration: Iteration, inertia: Scalar | None = None) -> None:
        super().__init__(iteration)
        if any(layer.finds_nearest for layer in layers_of(iteration)):
            raise ValueError("Inertial cannot wrap Haugazeau, whose iterates must stay projections of the start.")
        self.inertia = Ranged("inertia", inertia)

    def wrap(self, plan: Plan, x0: Vector, implicit: bool) -> Plan:
        return InertialPlan(plan, self.inertia(1.0, 0.25, x0, "Inertial"))


class InertialPlan(WrappedPlan):
    """Remembers the last move, the count, the cap and the last residual."""

    def __init__(self, wrapped: Plan, inertia: Tensor) -> None:
        super().__init__(wrapped)
        self.inertia = inertia

    def resume(self, point: Vector) -> State:
        first = leaves(point)[0]
        zero = first.new_zeros(first.shape[0], dtype=real_dtype(first))
        return State(point, (point, zero, zero.clone(), zero.clone(), self.wrapped.resume(point).memory))

    def advance(self, state: State) -> State:
        z, (previous, count, cap, last, memory) = state
        move = z - previous
        length, allowed = norm(self.balanced(move)), cap / count.clamp_min(1) ** DECAY
        capped = self.inertia * length > allowed
        pushed = add_scaled(z, torch.where(capped, allowed / torch.where(capped, length, 1), self.inertia), move)
        point, memory = self.wrapped.advance(State(pushed, memory))
        residual = norm(self.balanced(point - pushed))
        cap = torch.where(count == 0, BUDGET * residual, torch.where(capped | (residual > last), cap / 2, cap))
        return State(point, (z, count + 1, cap, residual, memory))

    def without_memory(self, state: State) -> tuple[Plan, State]:
        inner, within = self.wrapped.without_memory(State(state.point, state.memory[-1]))
        return (inner, within) if inner.memoryless else (self, state)
