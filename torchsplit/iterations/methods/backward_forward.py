"""Backward-forward splitting."""

from ...spaces import Scalar, Vector, reciprocal, subtract_scaled
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.roles import Monotone, Operators
from .douglas_rachford import ShadowIteration


class BackwardForward(ShadowIteration):
    """Backward-forward splitting for ``0 ∈ Ax + Cx``, with ``C`` α-cocoercive: ``x = J_γA y``, ``Ty = x − γCx``.

    This is Remark 8.8 of Combettes 2024. It is `DavisYin` with its ``A`` zero, so it converges for ``γ < 2α`` and
    ``λ < 2 − γ/(2α)``. Every iterate ``x`` satisfies the constraints in ``A``, at any relaxation. The dual is ``Cx``.

    The method is due to Attouch, Peypouquet and Redont (2018).

    Args:
        A: used through its resolvent.
        C: α-cocoercive.
        step: γ < 2α. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2 − γ/(2α).
    """

    roles = "AC"
    problem = Inclusion(Term.A, Term.C)
    theorem = "Combettes 2024, Remark 8.8 and Proposition 6.10"

    def __init__(
        self, A: Monotone = None, C: Monotone = None, *, step: Scalar | None = None, relaxation: Scalar | None = None
    ) -> None:
        super().__init__({"A": A, "C": C}, step=step, relaxation=relaxation)

    def step_limit(self, ops: Operators) -> Scalar:
        return 2 * ops.cocoercivity("C")

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return 2 - steps.step * reciprocal(self.step_limit(ops))

    def shadow(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.A.resolvent(y, steps.step)

    def update(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        x = ops.A.resolvent(y, steps.step)
        return subtract_scaled(x, steps.step, ops.C(x))

    def dual(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.C(self.read(y, ops, steps))

    def point_at(self, x: Vector, dual: Vector | None, ops: Operators, steps: Steps) -> Vector:
        return subtract_scaled(x, steps.step, ops.C(x))
