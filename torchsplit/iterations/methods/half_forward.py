"""Forward-backward-half-forward splitting."""

from ...spaces import Scalar, Vector, reciprocal, subtract_scaled
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.roles import Monotone, Operators
from ..families.tseng_type import TsengType


class ForwardBackwardHalfForward(TsengType):
    """The method for ``0 ∈ Ax + Cx + Qx``: ``w = J_γA(x − γ(Cx + Qx))``, ``Tx = w − γ(Qw − Qx)``.

    ``C`` is α-cocoercive and evaluated once, and ``Q`` is β-Lipschitz. Converges for ``γ < 4α/(1 + √(1 + 16α²β²))``
    (Combettes 2024, Proposition 8.48) and ``λ < (2 − γ/(2α))/(1 + γ²β²)``. The answer is ``w``, and the dual
    ``Cx + Qx``.

    The method is due to Briceño-Arias and Davis (2018).

    Args:
        A: used through its resolvent.
        C: α-cocoercive.
        Q: monotone and β-Lipschitz.
        step: γ < 4α/(1 + √(1 + 16α²β²)). ``None`` is learnable within the range, here and below.
        relaxation: λ < (2 − γ/(2α))/(1 + γ²β²).
    """

    roles = "ACQ"
    problem = Inclusion(Term.A, Term.C, Term.Q)
    theorem = "Combettes 2024, Proposition 8.48"

    def __init__(
        self,
        A: Monotone = None,
        C: Monotone = None,
        Q: Monotone = None,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "C": C, "Q": Q}, step=step, relaxation=relaxation)

    def constants(self, ops: Operators) -> tuple[Scalar, Scalar]:
        return ops.lipschitz("Q"), reciprocal(ops.cocoercivity("C"))

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        q = ops.Q(x)
        w = ops.A.resolvent(subtract_scaled(x, steps.step, ops.C(x) + q), steps.step)
        return subtract_scaled(w, steps.step, ops.Q(w) - q)

    def solution(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.A.resolvent(subtract_scaled(x, steps.step, ops.C(x) + ops.Q(x)), steps.step)

    def dual(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        w = self.solution(x, ops, steps)
        return ops.C(w) + ops.Q(w)
