"""The method of partial inverses on the graph of a linear map."""

from typing import Any

from ...operators.base import Zero
from ...spaces import Blocks, Scalar, Vector, as_scalar
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.roles import Linear, Monotone, Operators, Prepared
from ..subproblems.kernel_inverse import invert
from ..subproblems.quadratics import Gram
from .douglas_rachford import ShadowIteration


class CompositePartialInverse(ShadowIteration):
    """The method of partial inverses for ``0 ∈ Ax + L*B(Lx)``, with ``V`` the graph of ``L``.

    Its state is ``(x + γx*, Lx + γy*)``. Converges for ``λ < 2`` (Combettes 2024, Proposition 5.15), and for every
    ``γ > 0``, which scales ``A`` and ``B`` alike. It applies ``(Id + L*L)⁻¹`` once an iteration: in closed form where
    ``L`` has one, and otherwise by conjugate gradients. ``B`` and ``L`` may be lists.

    The method is due to Alghamdi, Alotaibi, Combettes and Shahzad (2014).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        step: any γ > 0. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2.
    """

    roles = "ABL"
    required = "B"
    problem = Inclusion(Term.A, Term.LB)
    theorem = "Combettes 2024, Proposition 5.15"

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

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        ops = super().prepare(given, x0, prepared)
        return ops.replace(inversion=invert(Gram(ops.L, 1.0), Zero(), as_scalar(1.0, x0), x0, "Use ChambollePock."))

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        return Blocks([x0, ops.L(x0)])

    def read(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.inversion.solve(z[0] + ops.L.adjoint(z[1]), z[0])

    def shadow(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return self.start(self.read(z, ops, steps), ops, steps)

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        p = Blocks([ops.A.resolvent(z[0], steps.step), ops.B.resolvent(z[1], steps.step)])
        return z - p + self.shadow(2 * p - z, ops, steps)

    def solution(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.A.resolvent(z[0], steps.step)

    def point_at(self, x: Vector, dual: Vector | None, ops: Operators, steps: Steps) -> Vector:
        z = self.start(x, ops, steps)
        return z if dual is None else z + Blocks([-ops.L.adjoint(dual), dual]) * steps.step

    def dual(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return super().dual(z, ops, steps)[1]
