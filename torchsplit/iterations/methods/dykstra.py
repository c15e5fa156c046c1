"""The barycentric Dykstra-like algorithm."""

from typing import Any

from ...spaces import Blocks, Scalar, Vector, scale, zeros_like
from ..core.inclusion import Summand
from ..core.plan import Steps
from ..core.roles import Monotone, Operators, Prepared, assemble, is_list
from ..families.anchored import Anchored


class Dykstra(Anchored):
    """The resolvent of a sum: ``0 ∈ A₁x + … + Aₚx + ρ(x − z)``. With sets, the projection onto their intersection.

    ``A`` is the list of terms, and ``C=SquaredL2(rho, center=z)`` gives the point. With ``x = z − mean(uₖ)`` and
    ``zₖ = x + uₖ``, the update is ``uₖ ← zₖ − J_{pAₖ/ρ} zₖ``, and ``x`` converges strongly (Combettes 2024,
    Proposition 8.39, where ``ρ = λ = 1``). It is `DualForwardBackward` at ``γ = α = ρ/p``, so it has no step, and
    ``λ < 3/2``. The dual is a list, with one element of each ``Aₖx``.

    The method is due to Dykstra (1983), and in this form to Combettes (2009).

    Args:
        A: the list of terms, each used through its resolvent.
        C: ``SquaredL2(rho, center=z)``.
        relaxation: λ < 3/2. ``None`` is learnable within the range.
    """

    roles = required = "AC"
    step_names = ()
    problem = "0 ∈ A₁x + … + Aₚx + Cx, with Cx = ρ(x − z)"
    theorem = "Combettes 2024, Propositions 8.39 and 8.36"

    def __init__(self, A: Monotone = None, C: Monotone = None, *, relaxation: Scalar | None = None) -> None:
        super().__init__({"A": A, "C": C}, relaxation=relaxation)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        terms = list(given["A"]) if is_list(given["A"]) else [given["A"]]
        ops = assemble("Dykstra", "BLC", {"B": terms, "C": given["C"]}, x0, prepared)
        rho, z = self.anchor(ops.C, x0)
        index = len(terms) / rho
        return ops.replace(B=ops.B.factor(index), rho=rho, index=index, z=z)

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return 1.5

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        return zeros_like(ops.L(x0))

    def read(self, u: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.z - ops.L.adjoint(u) / len(u)

    def update(self, u: Vector, ops: Operators, steps: Steps) -> Vector:
        z = u + ops.L(self.read(u, ops, steps))
        return z - ops.B.resolvent(z, ops.index)

    def dual(self, u: Vector, ops: Operators, steps: Steps) -> Vector:
        return scale(1 / ops.index, u)

    def point_at(self, x: Vector, dual: Vector | None, ops: Operators, steps: Steps) -> Vector:
        return self.start(x, ops, steps) if dual is None else scale(ops.index, dual)

    def _summands(self, ops: Operators) -> list[Summand]:
        return [Summand("B", ops.B, ops.L), Summand("C", ops.C)]

    def residual_scale(self, u: Vector, ops: Operators, steps: Steps) -> Vector:
        return Blocks([u, self.read(u, ops, steps)])
