"""Tseng's method on a Lagrangian."""

from ...spaces import Blocks, Scalar, Vector, add_scaled, reciprocal, scale, subtract_scaled
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.roles import Linear, Monotone, Operators
from ..families.lagrangian import Lagrangian
from ..families.tseng_type import TsengType


class LagrangianTseng(TsengType, Lagrangian):
    """Tseng's method on the saddle operator of ``0 ∈ Ax + L*B(Lx) + Cx``, with ``y = Lx`` as a constraint.

    With ``β = √(1 + ‖L‖²)``, it converges for ``γ < 1/β`` (Combettes 2024, Proposition 7.5). With an α-cocoercive
    ``C`` it is Example 8.50, and has the ranges of `ForwardBackwardHalfForward`. The paper states both for
    subdifferentials, but uses only that the saddle operator is monotone. ``B`` and ``L`` may be lists.

    The method is due to Tseng (2000), here on the Lagrangian.

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        C: α-cocoercive.
        step: γ < 4α/(1 + √(1 + 16α²β²)), with β² = 1 + ‖L‖². ``None`` is learnable within the range, here and below.
        relaxation: λ < (2 − γ/(2α))/(1 + γ²β²).
    """

    roles = "ABLC"
    problem = Inclusion(Term.A, Term.LB, Term.C)
    theorem = "Combettes 2024, Proposition 7.5 and Example 8.50"

    def __init__(
        self,
        A: Monotone = None,
        B: Monotone = None,
        L: Linear = None,
        C: Monotone = None,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "B": B, "L": L, "C": C}, step=step, relaxation=relaxation)

    def constants(self, ops: Operators) -> tuple[Scalar, Scalar]:
        return self.coupling(ops), reciprocal(ops.cocoercivity("C"))

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        (x, y, v), gamma = z, steps.step
        r = scale(gamma, ops.L(x) - y)
        m = self.solution(z, ops, steps)
        n = ops.B.resolvent(add_scaled(y, gamma, v), gamma)
        x = subtract_scaled(m, gamma, ops.L.adjoint(r))
        return Blocks([x, add_scaled(n, gamma, r), add_scaled(v, gamma, ops.L(m) - n)])

    def solution(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        x, _, v = z
        return ops.A.resolvent(subtract_scaled(x, steps.step, ops.C(x) + ops.L.adjoint(v)), steps.step)
