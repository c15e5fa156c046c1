"""Three-operator splitting."""

from ...spaces import Scalar, Vector, reciprocal, subtract_scaled
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.refinements import Sensitivity
from ..core.roles import Monotone, Operators
from .douglas_rachford import ShadowIteration


class DavisYin(ShadowIteration):
    """Three-operator splitting for ``0 ∈ Ax + Bx + Cx``, with ``C`` α-cocoercive.

    ``x = J_γB y``, ``z = J_γA(2x − y − γCx)`` and ``Ty = y + z − x``. Converges for ``γ < 2α`` and ``λ < 2 − γ/(2α)``
    (Combettes 2024, Proposition 6.10). The answer is ``x``, which satisfies the constraints in ``B`` exactly.

    The method is due to Davis and Yin (2017).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        C: α-cocoercive.
        step: γ < 2α. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2 − γ/(2α).

    Example:
        >>> y = torch.tensor([[3.0, 0.5]])
        >>> ts.solve(ts.DavisYin(A=ts.L1(1.0), B=ts.Box(0.5, 9.0), C=ts.SquaredL2(center=y)), y).x.round(decimals=3)
        tensor([[2.0000, 0.5000]])
    """

    roles = "ABC"
    problem = Inclusion(Term.A, Term.B, Term.C)
    theorem = "Combettes 2024, Proposition 6.10"

    def __init__(
        self,
        A: Monotone = None,
        B: Monotone = None,
        C: Monotone = None,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "B": B, "C": C}, step=step, relaxation=relaxation)

    def step_limit(self, ops: Operators) -> Scalar:
        return 2 * ops.cocoercivity("C")

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return 2 - steps.step * reciprocal(self.step_limit(ops))

    def update(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        x = ops.B.resolvent(y, steps.step)
        z = ops.A.resolvent(subtract_scaled(2 * x - y, steps.step, ops.C(x)), steps.step)
        return y + z - x

    def sensitivity(self, letter: str, ops: Operators, steps: Steps) -> Sensitivity:
        """A change ``δ`` in ``x`` moves ``z`` by at most ``2δ``, since ``Id − γC`` is nonexpansive."""
        return Sensitivity(steps.step * (3 if letter == "B" else 1), read_push=steps.step * (letter == "B"))
