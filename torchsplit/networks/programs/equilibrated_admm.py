"""ADMM on an equilibrated `Program`, as in OSQP (Stellato and others, 2020) and COSMO (Garstka and others, 2021)."""

from typing import Any

import torch
from torch import Tensor

from ...iterations.core.plan import Plan, State, Steps
from ...iterations.core.roles import Operators
from ..engine.gauge import Gauge
from .optimality import residuals
from .program import Point, Program
from .systems import DAMPING

RELAXATION = 1.6


class ProgramPlan(Plan):
    """`ADMM` with ``L = [WA; √σI]`` and ``B = ∂g × 0``, written out on one tensor ``[s, √σx]``. ``W`` weights rows.

    It iterates on the reduced program, but takes and gives points of the whole one.
    """

    def __init__(self, program: Program, step: Tensor) -> None:
        self.program, self.ops, self.weights, self.unrelaxed, own = program, Operators({}), None, False, program.reduced
        self.steps, self.W, self.matrices = Steps(step, None, step.new_tensor(RELAXATION)), own.weights, own.matrices
        self.row_steps, self.pull = step[:, None] / self.W**2, step[:, None] * own.q
        self.solve, self.resolvent = own.matrices.subproblem(step, self.W), own.resolvent(self.row_steps)
        self.is_weighted = bool((self.W != 1).any())

    def at(self, point: Point) -> Tensor:
        """The state of a primal and dual point, which is also a warm start."""
        x, z, y = self.program.restricted(point)
        return torch.cat([self.W * (z + self.row_steps * y), DAMPING**0.5 * x], 1)

    def point(self, state: Tensor) -> Point:
        """The primal and dual point of a state."""
        x, z, s = self._step(state)
        return self.program.lifted(Point(x, z, (s - z) / self.row_steps))

    def advance(self, state: State) -> State:
        x, z, _ = self._step(state.point)
        move, following, m = self.matrices.image(x).sub_(z), torch.empty_like(state.point), z.shape[1]
        torch.add(
            state.point[:, :m], move.mul_(self.W) if self.is_weighted else move, alpha=RELAXATION, out=following[:, :m]
        )
        torch.lerp(state.point[:, m:], DAMPING**0.5 * x, RELAXATION, out=following[:, m:])
        return State(following)

    def size(self, point: Tensor) -> Tensor:
        return self.length(point)

    def _step(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        s, x = state[:, : self.W.shape[1]], state[:, self.W.shape[1] :]
        z = self.resolvent(s := s / self.W if self.is_weighted else s)
        reflected = torch.lerp(s, z, 2.0)
        load = self.matrices.back(reflected.mul_(self.W**2) if self.is_weighted else reflected).sub_(self.pull)
        return self.solve(load.add_(x, alpha=DAMPING**0.5)), z, s


class Optimality(Gauge):
    """The residuals of the optimality conditions."""

    def begin(self, plan: Plan, start: State, after: State) -> None:
        pass

    def admit(self, plan: Plan, samples: Tensor, point: Tensor) -> None:
        pass

    def __call__(self, plan: Any, before: State, after: State) -> tuple[Tensor, Tensor]:
        return residuals(plan.program, plan.point(before.point)).worst, plan.residual(before, after)

    def drifts(self, residual: Tensor, stalled: Tensor, count: int) -> Tensor:
        return torch.zeros_like(stalled)
