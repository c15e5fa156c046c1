"""The proximal point algorithm on a resolvent composition."""

from typing import Any

from ...operators.base import MonotoneOperator, Zero
from ...spaces import Scalar, Vector, add_scaled, reciprocal, scale
from ..core.base import Iteration
from ..core.plan import Steps
from ..core.ranges import lesser
from ..core.roles import Linear, Monotone, Operators, Prepared
from ..families.subspace import check_flat, flat_hypothesis


class ResolventCompositionMethod(Iteration):
    """The method for ``x ∈ V`` with ``0 ∈ B(Lx)``: ``Tx = proj_V(x + L*(J_γB(Lx) − Lx))``.

    Converges for every ``γ > 0`` and ``λ < 2`` (Combettes 2024, Proposition 5.10). If the problem has no solution,
    the limit solves its relaxation ``L*(Lx − J_γB(Lx)) ⊥ V``, which depends on γ. The dual is ``(Lx − J_γB(Lx))/γ``.

    The theorem needs ``‖L‖ ≤ 1``, so the move is divided by ``‖L‖²`` if that is larger, which keeps the solutions.
    ``B`` and ``L`` may be lists. ``V`` is a subspace or a translate of one, and the whole space if omitted.

    The method is due to Combettes (2023).

    Args:
        B: used through its resolvent.
        L: the linear map in ``B(Lx)``.
        V: a subspace, or a translate of one.
        step: any γ > 0. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2.
    """

    roles = "BLV"
    required = "B"
    problem = "x ∈ V and L*(Lx − J_γB(Lx)) ⊥ V, which is 0 ∈ B(Lx) where that can be met"
    theorem = "Combettes 2024, Proposition 5.10"
    step_moves_solution = True

    def __init__(
        self,
        B: Monotone = None,
        L: Linear = None,
        V: MonotoneOperator | None = None,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"B": B, "L": L, "V": V}, step=step, relaxation=relaxation)

    def check_operator(self, letter: str, operator: Any) -> None:
        if letter == "V":
            check_flat(type(self).__name__, operator, "Use problems.yosida_relaxation, which takes any constraint.")
        super().check_operator(letter, operator)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        ops = super().prepare({"V": Zero(), **given}, x0, prepared)
        return ops.replace(shrink=lesser(reciprocal(ops.L.norm_bound() ** 2), 1.0))

    def default_step(self, ops: Operators) -> Scalar:
        # The step is part of the problem, so it must not follow the constants of B.
        return 1.0 if ops.B.natural_step is None else ops.B.natural_step

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.V.resolvent(x0, 1.0)

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        x = ops.V.resolvent(x, 1.0)  # With this, T is firmly nonexpansive off V too, as a warm start needs.
        y = ops.L(x)
        z = ops.L.adjoint(ops.B.resolvent(y, steps.step) - y)
        return ops.V.resolvent(add_scaled(x, ops.shrink, z), 1.0)

    def dual(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        y = ops.L(x)
        return scale(1 / steps.step, y - ops.B.resolvent(y, steps.step))

    def hypotheses(self, ops: Operators, steps: Steps) -> list[tuple[str, Scalar | None]]:
        return [("‖L‖ ≤ 1, after scaling", lesser(ops.L.norm_bound(), 1.0)), flat_hypothesis(ops.V)]
