"""Peaceman–Rachford splitting."""

from typing import Any

import torch
from torch import Tensor

from ...checks import require
from ...operators.base import MonotoneOperator, cocoercivity_of
from ...spaces import Scalar, Vector, add_scaled, as_scalar, reciprocal, root
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.ranges import lesser
from ..core.roles import Monotone, Operators, Prepared
from .douglas_rachford import ShadowIteration


class PeacemanRachford(ShadowIteration):
    """Peaceman–Rachford splitting for ``0 ∈ Ax + Bx``: ``x = J_γB y``, ``z = J_γA(2x − y)``, ``Ty = y + 2(z − x)``.

    ``A`` or ``B`` must be strongly monotone (Combettes 2024, Section 6). The classical method is ``λ = 1``, and the
    limit on λ exceeds 1 in two cases:

    - If that operator is also Lipschitz, ``T`` is a ρ-contraction, and the limit is ``2/(1 + ρ)``.
    - If both are strongly monotone, ``⟨y − y*, x − z⟩ ≥ (1 + γμ)‖x − z‖²`` with ``1/μ = 1/μ_A + 1/μ_B``, and the limit
      is ``1 + γμ``.

    Otherwise ``y`` may oscillate for ever at ``λ = 1``, so λ stays below 1: Douglas–Rachford with relaxation ``2λ``.

    The method is due to Peaceman and Rachford (1955), and in this form to Lions and Mercier (1979).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        step: any γ > 0. ``None`` is learnable within the range, here and below.
        relaxation: λ below the limit above.
    """

    roles = "AB"
    problem = Inclusion(Term.A, Term.B)
    theorem = "Combettes 2024, Proposition 5.8, for the product of two reflected resolvents"

    def __init__(
        self, A: Monotone = None, B: Monotone = None, *, step: Scalar | None = None, relaxation: Scalar | None = None
    ) -> None:
        super().__init__({"A": A, "B": B}, step=step, relaxation=relaxation)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        ops = super().prepare(given, x0, prepared)
        require(
            _modulus(ops.A) + _modulus(ops.B) > 0,
            "PeacemanRachford may not converge unless A or B is strongly monotone, and neither declares that. "
            "Use DouglasRachford(A=..., B=...).",
        )
        return ops

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        gamma = steps.step
        rho = _contraction(ops.A, gamma) * _contraction(ops.B, gamma)
        mu = reciprocal(reciprocal(_modulus(ops.A)) + reciprocal(_modulus(ops.B)))
        return torch.maximum(2 / (1 + rho), 1 + gamma * mu)

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return lesser(0.9 * limit, 1.0)

    def update(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        x = ops.B.resolvent(y, steps.step)
        z = ops.A.resolvent(2 * x - y, steps.step)
        return add_scaled(y, 2.0, z - x)

    def hypotheses(self, ops: Operators, steps: Steps) -> list[tuple[str, Scalar | None]]:
        return [("A + B is μ-strongly monotone, with μ > 0", _modulus(ops.A) + _modulus(ops.B))]

    def _make_room(self, ops: Operators, steps: Steps) -> Steps:
        return steps  # A smaller step does not widen this method's range.


def _modulus(A: MonotoneOperator) -> Scalar:
    mu = A.strong_monotonicity
    return 0.0 if mu is None else mu


def _contraction(A: MonotoneOperator, gamma: Tensor) -> Tensor:
    """A Lipschitz constant of ``2J_γA − Id``, which maps ``x + γa`` to ``x − γa`` on the graph of ``A``."""
    alpha = cocoercivity_of(A)
    if alpha is None or A.strong_monotonicity is None:
        return torch.ones_like(gamma)
    low, high = gamma * as_scalar(A.strong_monotonicity, gamma), gamma * reciprocal(as_scalar(alpha, gamma))
    if A.is_subdifferential:
        return torch.maximum((2 / (1 + low) - 1).abs(), (2 / (1 + high) - 1).abs())
    # For differences, ‖x‖² ≤ ⟨x, a⟩/μ and ‖a‖² ≤ ⟨x, a⟩/α.
    return root(1 - 4 * low / (1 + low * (2 + high)))
