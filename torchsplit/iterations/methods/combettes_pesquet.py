"""The primal-dual method of Combettes and Pesquet."""

from ...spaces import Blocks, Scalar, Vector, add_scaled, subtract_scaled
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.ranges import lesser
from ..core.roles import Linear, Monotone, Operators, Partner
from ..families.primal_dual import PrimalDual
from ..families.tseng_type import TsengType


class CombettesPesquet(TsengType, PrimalDual):
    """Tseng's method on the Kuhn–Tucker pair of ``0 ∈ Ax + L*(B □ D)(Lx) + Qx``.

    ``Q`` is μ-Lipschitz and ``D⁻¹`` is ν-Lipschitz. With ``β = max(μ, ν) + ‖L‖``, it converges for ``γ < 1/β``
    (Combettes 2024, Proposition 7.10) and ``λ < 2/(1 + γ²β²)``, as `Tseng` does. ``B``, ``L`` and ``D`` may be lists.

    The method is due to Combettes and Pesquet (2012).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        D: the partner of ``B`` in the parallel sum; none if omitted.
        Q: monotone and β-Lipschitz.
        step: γ < 1/χ, where χ is ‖L‖ plus the larger Lipschitz constant of ``Q`` and ``D⁻¹``. ``None`` is learnable
            within the range, here and below.
        relaxation: λ < 2/(1 + γ²χ²).
    """

    roles = "ABLDQ"
    problem = Inclusion(Term.A, Term.LBD, Term.Q)
    theorem = "Combettes 2024, Proposition 7.10"

    def __init__(
        self,
        A: Monotone = None,
        B: Monotone = None,
        L: Linear = None,
        D: Partner = None,
        Q: Monotone = None,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "B": B, "L": L, "D": D, "Q": Q}, step=step, relaxation=relaxation)

    def constants(self, ops: Operators) -> tuple[Scalar, Scalar]:
        return ops.L.norm_bound() - lesser(-ops.lipschitz("Q"), -ops.lipschitz("D_inverse")), 0.0

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        gamma, pull = steps.step, _coupling(z, ops)
        x, y = subtract_scaled(z, gamma, pull)
        m = Blocks([ops.A.resolvent(x, gamma), ops.B_inverse.resolvent(y, gamma)])
        return add_scaled(m, gamma, pull - _coupling(m, ops))

    def solution(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        x, y = z
        return ops.A.resolvent(subtract_scaled(x, steps.step, ops.Q(x) + ops.L.adjoint(y)), steps.step)


def _coupling(z: Vector, ops: Operators) -> Vector:
    x, y = z
    return Blocks([ops.Q(x) + ops.L.adjoint(y), ops.D_inverse(y) - ops.L(x)])
