"""Douglas–Rachford splitting on the Kuhn–Tucker pair."""

from typing import Any

from ...operators.calculus.skew import Skew
from ...spaces import Blocks, Scalar, Vector, reciprocal, zeros_like
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.ranges import finite_or
from ..core.roles import Linear, Monotone, Operators, Prepared
from .douglas_rachford import ShadowIteration


class PrimalDualDouglasRachford(ShadowIteration):
    """Douglas–Rachford splitting of ``A × B⁻¹`` and the `Skew` operator of ``L``, for ``0 ∈ Ax + L*B(Lx)``.

    Converges for every ``γ > 0`` and ``λ < 2`` (Combettes 2024, Remark 7.4). It applies ``(Id + γ²L*L)⁻¹`` once an
    iteration: in closed form where ``L`` has one, and otherwise by an inner iteration. ``B`` and ``L`` may be lists.

    The method is due to Briceño-Arias and Combettes (2011).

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
    theorem = "Combettes 2024, Remark 7.4 and Theorem 6.2"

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
        return ops.replace(skew=Skew(ops.L).prepare(Blocks([x0, ops.L(x0)])))

    def factor(self, ops: Operators, steps: Steps) -> Operators:
        gamma = steps.step
        factored = {"A": ops.A, "B_inverse": ops.B.inverse(), "skew": ops.skew}
        return ops.replace(default_step=self.default_step(ops), **{k: M.factor(gamma) for k, M in factored.items()})

    def default_step(self, ops: Operators) -> Scalar:
        if ops.A.natural_step is not None:
            return ops.A.natural_step
        natural = ops.B.natural_step
        return finite_or(2 * reciprocal(ops.L.norm_bound()), 1.0) if natural is None else 1 / natural

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        return Blocks([x0, zeros_like(ops.L(x0))])

    def shadow(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.skew.resolvent(z, steps.step)

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        pair = self.shadow(z, ops, steps)
        u, v = 2 * pair - z
        return z - pair + Blocks([ops.A.resolvent(u, steps.step), ops.B_inverse.resolvent(v, steps.step)])

    def read(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return self.shadow(z, ops, steps)[0]

    def solution(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.A.resolvent(2 * self.read(z, ops, steps) - z[0], steps.step)

    def point_at(self, x: Vector, dual: Vector | None, ops: Operators, steps: Steps) -> Vector:
        if dual is None:
            return self.start(x, ops, steps)
        return Blocks([x, dual]) + ops.skew(Blocks([x, dual])) * steps.step

    def dual(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return self.shadow(z, ops, steps)[1]
