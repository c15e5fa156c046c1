"""Spingarn's method of partial inverses."""

from typing import Any

from ...operators.base import MonotoneOperator
from ...spaces import Scalar, Vector
from ..core.inclusion import Summand
from ..core.plan import Steps
from ..core.roles import Monotone, Operators
from ..families.subspace import check_flat, flat_hypothesis
from .douglas_rachford import ShadowIteration


class PartialInverse(ShadowIteration):
    """The method for ``x ∈ V``, ``x* ∈ V⊥`` and ``x* ∈ Ax``, where ``V`` is a subspace or a translate of one.

    On ``z = x + γx*`` it is ``p = J_γA z`` and ``Tz = z − p + proj_V(2p − z)``. Converges for ``λ < 2`` (Combettes
    2024, Theorem 5.13), and for every ``γ > 0``, since ``γA`` has the same solutions ``x``. The dual is ``x*``.

    The method is due to Spingarn (1983).

    Args:
        A: used through its resolvent.
        V: a subspace, or a translate of one.
        step: any γ > 0. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2.
    """

    roles = "AV"
    required = "V"
    problem = "x ∈ V, x* ∈ V⊥, x* ∈ Ax"
    theorem = "Combettes 2024, Theorem 5.13"

    def __init__(
        self,
        A: Monotone = None,
        V: MonotoneOperator | None = None,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "V": V}, step=step, relaxation=relaxation)

    def check_operator(self, letter: str, operator: Any) -> None:
        if letter == "V":
            check_flat(type(self).__name__, operator, "Use DouglasRachford(A=..., B=...), which takes any constraint.")
        super().check_operator(letter, operator)

    def shadow(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.V.resolvent(z, 1.0)

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        return self.shadow(x0, ops, steps)

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        p = ops.A.resolvent(z, steps.step)
        return z - p + self.shadow(2 * p - z, ops, steps)

    def _summands(self, ops: Operators) -> list[Summand]:
        """The dual is the element of ``A``, so that takes the letter of the term with a dual."""
        return [Summand("A", ops.V), Summand("B", ops.A)]

    def hypotheses(self, ops: Operators, steps: Steps) -> list[tuple[str, Scalar | None]]:
        return [flat_hypothesis(ops.V)]
