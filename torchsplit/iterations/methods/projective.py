"""Kuhn–Tucker projective splitting."""

import math
from typing import Any

import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...spaces import (
    Blocks,
    Scalar,
    Vector,
    add_scaled,
    chirp,
    inner,
    norm,
    ratio,
    root,
    scale,
    subtract_scaled,
)
from ..core.base import unlimited_step
from ..core.cut import project_onto_cut
from ..core.inclusion import Inclusion, Term
from ..core.plan import Plan, Steps
from ..core.roles import Linear, Monotone, Operators, Prepared
from ..families.primal_dual import PrimalDual

POWER_STEPS = 12


class ProjectiveSplitting(PrimalDual):
    """Projective splitting for ``0 ∈ Ax + L*B(Lx)``: it projects ``(x, y*)`` onto a cut made from two resolvents.

    Converges for every ``γ > 0``, ``σ > 0`` and ``λ < 2``, and never asks for ``‖L‖`` (Combettes 2024,
    Proposition 9.1). ``step`` is γ, that of ``A``, and ``dual_step`` is σ, that of ``B``. ``B`` and ``L`` may be lists.

    The method is due to Eckstein and Svaiter (2008), and in this form to Alotaibi, Combettes and Shahzad (2014).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        step: any γ > 0. ``None`` is learnable within the range, here and below.
        dual_step: any σ > 0.
        relaxation: λ < 2.
    """

    roles = "ABL"
    step_names = ("step", "dual_step")
    problem = Inclusion(Term.A, Term.LB)
    theorem = "Combettes 2024, Proposition 9.1"
    averaged = False

    def __init__(
        self,
        A: Monotone = None,
        B: Monotone = None,
        L: Linear = None,
        *,
        step: Scalar | None = None,
        dual_step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "B": B, "L": L}, step=step, dual_step=dual_step, relaxation=relaxation)

    def _cut(self, z: Vector, ops: Operators, steps: Steps) -> tuple[Vector, Tensor]:
        (x, y), gamma, sigma = z, steps.step, steps.dual_step
        a = self.solution(z, ops, steps)
        image = ops.L(x)
        b = ops.B.resolvent(add_scaled(image, sigma, y), sigma)
        u, v = x - a, image - b
        # The paper's t = b − La, from differences, so that its rounding error shrinks with them.
        normal = Blocks([add_scaled(scale(1 / gamma, u), 1 / sigma, ops.L.adjoint(v)), ops.L(u) - v])
        return normal, inner(u, u) / gamma + inner(v, v) / sigma

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return project_onto_cut(z, *self._cut(z, ops, steps))

    def solution(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.A.resolvent(subtract_scaled(z[0], steps.step, ops.L.adjoint(z[1])), steps.step)

    def smooth_update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        """A step along the cut's normal whose length is the least that the projection can take.

        On a singular value ``s`` of ``L``, the normal is ``[[1/√γ, s/√σ], [s√γ, −√σ]]`` times a vector whose square
        is the depth. An estimate of ``‖L‖`` within 30% will do, as up to twice that length is still a relaxation.
        """
        gamma, sigma, square = steps.step.detach(), steps.dual_step.detach(), ops.norm_estimate() ** 2
        half = (1 / gamma + sigma + square * (gamma + 1 / sigma)) / 2
        determinant = (sigma + square * gamma) / (gamma * sigma).sqrt()
        length = 1 / (half * (1 + root(1 - (determinant / half) ** 2)))
        return subtract_scaled(z, length, self._cut(z, ops, steps)[0])

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        ops = super().prepare(given, x0, prepared)
        return ops.replace(norm_estimate=NormEstimate(ops.L, x0))

    def factor(self, ops: Operators, steps: Steps) -> Operators:
        return ops.replace(A=ops.A.factor(steps.step), B=ops.B.factor(steps.dual_step))

    def choose_steps(self, ops: Operators, x0: Vector) -> tuple[Steps, Steps, Steps]:
        name = type(self).__name__
        gamma, sigma = (unlimited_step([M]) if M.natural_step is None else M.natural_step for M in (ops.A, ops.B))
        values = Steps(
            self.step(math.inf, gamma, x0, name, ops.A.natural_step is not None),
            self.dual_step(math.inf, sigma, x0, name, ops.B.natural_step is not None),
        )
        return values, Steps(math.inf, math.inf), Steps(gamma, sigma)

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return 1.0

    def plan(self, ops: Operators, steps: Steps, limits: Steps, defaults: Steps) -> Plan:
        return ProjectivePlan(self, ops, steps, limits, defaults)


class ProjectivePlan(Plan):
    """A huge step makes a cut as shallow as a tiny one does."""

    def gain(self) -> Scalar:
        gain = super().gain()
        for value, default in zip(self.steps[:2], self.defaults[:2], strict=True):
            gain = (value / (4 * default)).clamp_min(gain)
        return gain


class NormEstimate:
    """``‖L‖`` from below, by power iteration, worked out when first asked for. It certifies nothing."""

    def __init__(self, L: LinearOperator, like: Vector) -> None:
        self.L, self.like = L, like
        self.value: Tensor | None = None

    def __call__(self) -> Tensor:
        if self.value is None:
            with torch.no_grad():
                v = chirp(self.like)
                for _ in range(POWER_STEPS):
                    v = self.L.normal(scale(ratio(1.0, norm(v)), v))
                self.value = norm(v).sqrt()
        return self.value
