"""The monotone + skew algorithm."""

from ...spaces import Blocks, Scalar, Vector, add_scaled, subtract_scaled
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.roles import Linear, Monotone, Operators
from ..families.primal_dual import PrimalDual
from ..families.tseng_type import TsengType


class MonotoneSkew(TsengType, PrimalDual):
    """Tseng's method on the Kuhn–Tucker pair of ``0 ∈ Ax + L*B(Lx)``. Its two resolvents are independent.

    Converges for ``γ < 1/‖L‖`` (Combettes 2024, Proposition 7.3) and ``λ < 2/(1 + γ²‖L‖²)``, as `Tseng` does. ``B``
    and ``L`` may be lists.

    The method is due to Briceño-Arias and Combettes (2011).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        step: γ < 1/‖L‖. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2/(1 + γ²‖L‖²).
    """

    roles = "ABL"
    problem = Inclusion(Term.A, Term.LB)
    theorem = "Combettes 2024, Proposition 7.3"

    def __init__(
        self,
        A: Monotone = None,
        B: Monotone = None,
        L: Linear = None,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "B": B, "L": L}, step=step, relaxation=relaxation)

    def constants(self, ops: Operators) -> tuple[Scalar, Scalar]:
        return ops.L.norm_bound(), 0.0

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        (x, y), gamma = z, steps.step
        m = self.solution(z, ops, steps)
        n = ops.B_inverse.resolvent(add_scaled(y, gamma, ops.L(x)), gamma)
        return Blocks([subtract_scaled(m, gamma, ops.L.adjoint(n - y)), add_scaled(n, gamma, ops.L(m - x))])

    def solution(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.A.resolvent(subtract_scaled(z[0], steps.step, ops.L.adjoint(z[1])), steps.step)
