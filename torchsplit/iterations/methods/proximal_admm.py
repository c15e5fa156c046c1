"""The proximal alternating direction method of multipliers."""

import math

from ...spaces import Blocks, Scalar, Vector, add_scaled, towards
from ..core.plan import Steps
from ..core.roles import Linear, Monotone, Operators
from ..families.augmented import Augmented
from ..subproblems.kernel_inverse import invert
from ..subproblems.quadratics import Gram

REFUSAL = (
    "ProximalADMM needs an A that has a resolvent or is quadratic. For a smooth A of another kind, use CondatVu and "
    "pass it as C. If A is quadratic, the subproblem is too ill-conditioned: rescale the unknowns, or use float64."
)


class ProximalADMM(Augmented):
    """`ADMM` with the terms ``c₁‖x − xₙ‖²/(2γ)`` and ``c₂‖y − yₙ‖²/(2γ)`` added to its two subproblems.

    This is Remark 7.7 of Combettes 2024, with ``cᵢ = γ²μᵢ²``. It is ADMM for the problem with a copy of ``√c₁x`` and
    of ``√c₂y``, so it converges for every ``γ > 0`` and ``λ < 2``, on ``(y + γv*, x, y)`` with the weights
    ``(1, c₁, c₂)``. The x-subproblem is strongly monotone, so it can be solved for every ``A`` and ``L``: in the ways
    that `ADMM` lists, at worst by an inner iteration whose length grows with ``‖L‖²/c₁``.

    The method is due to Eckstein (1994).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        damping: ``(c₁, c₂)``, both positive.
        step: any γ > 0. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2.
    """

    theorem = "Combettes 2024, Remark 7.7 and Theorem 6.2"

    def __init__(
        self,
        A: Monotone = None,
        B: Monotone = None,
        L: Linear = None,
        *,
        damping: tuple[float, float] = (0.25, 0.05),
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "B": B, "L": L}, step=step, relaxation=relaxation)
        if not (isinstance(damping, tuple | list) and len(damping) == 2 and all(0 < c < math.inf for c in damping)):
            raise ValueError(f"damping must be two positive numbers, not {damping}. Without damping, use ADMM.")
        self.damping = float(damping[0]), float(damping[1])

    def factor(self, ops: Operators, steps: Steps) -> Operators:
        inversion = invert(Gram(ops.L, self.damping[0]), ops.A, steps.step, ops.origin, REFUSAL)
        index = steps.step / (1 + self.damping[1])
        return ops.replace(B=ops.B.factor(index), index=index, inversion=inversion, default_step=self.default_step(ops))

    def _split(self, z: Vector, ops: Operators) -> Vector:
        return ops.B.resolvent(towards(z[2], z[0], 1 / (1 + self.damping[1])), ops.index)

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        y = ops.L(x0)
        return Blocks([y, x0, y])

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        s, x, y = z[0], z[1], self._split(z, ops)
        x = ops.inversion.solve(add_scaled(ops.L.adjoint(2 * y - s), self.damping[0], x), x)
        return Blocks([s + ops.L(x) - y, x, y])

    def shadow(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        y = self._split(z, ops)
        return Blocks([y, z[1], y])

    def read(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return z[1]

    def dual(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return super().dual(z, ops, steps)[0]

    def point_at(self, x: Vector, dual: Vector | None, ops: Operators, steps: Steps) -> Vector:
        y = ops.L(x)
        return Blocks([y if dual is None else add_scaled(y, steps.step, dual), x, y])

    def metric(self, v: Vector, ops: Operators, steps: Steps) -> Vector:
        return Blocks([v[0], self.damping[0] * v[1], self.damping[1] * v[2]])
