"""Forward-backward splitting on the dual of a strongly monotone problem."""

from typing import Any

from ...checks import require
from ...spaces import Blocks, Scalar, Vector, add_scaled, reciprocal, scale, subtract_scaled, zeros_like
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.ranges import finite_or, lesser
from ..core.roles import Linear, Monotone, Operators, Partner, Prepared
from ..families.anchored import Anchored


class DualForwardBackward(Anchored):
    """The method for ``0 ∈ Ax + L*(B □ D)(Lx) + ρ(x − z)``, with ``D`` ν-strongly monotone.

    The last term is given as ``C=SquaredL2(rho, center=z)`` or ``C=LeastSquares(Identity(), z)``. The state is the
    dual alone: ``x = J_{A/ρ}(z − L*y*/ρ)`` and ``Ty* = J_γB⁻¹(y* + γ(Lx − D⁻¹y*))``. With ``1/α = 1/ν + ‖L‖²/ρ``, it
    converges for ``γ < 2α`` and ``λ < 2 − γ/(2α)``, and ``x`` converges strongly (Combettes 2024, Proposition 8.36).
    ``B``, ``L`` and ``D`` may be lists.

    The method is due to Combettes, Dũng and Vũ (2010).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        C: ``SquaredL2(rho, center=z)``.
        D: the partner of ``B`` in the parallel sum; none if omitted.
        step: γ < 2α, where 1/α is ‖L‖²/ρ plus the Lipschitz constant of ``D⁻¹``. ``None`` is learnable within the
            range, here and below.
        relaxation: λ < 2 − γ/(2α).
    """

    roles = "ABLCD"
    required = "BC"
    problem = Inclusion(Term.A, Term.LBD, Term.C)
    theorem = "Combettes 2024, Proposition 8.36"

    def __init__(
        self,
        A: Monotone = None,
        B: Monotone = None,
        L: Linear = None,
        C: Monotone = None,
        D: Partner = None,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "B": B, "L": L, "C": C, "D": D}, step=step, relaxation=relaxation)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        ops = super().prepare(given, x0, prepared)
        nu = ops.cocoercivity("D_inverse")
        require(nu is not None and nu > 0, "DualForwardBackward needs a strongly monotone D. Use CombettesPesquet.")
        rho, z = self.anchor(ops.C, x0)
        index, bound = 1 / rho, ops.L.norm_bound()
        curvature = reciprocal(nu) + index * bound**2
        units = finite_or(reciprocal(curvature) * bound, 0.0)
        return ops.replace(A=ops.A.factor(index), rho=rho, index=index, z=z, curvature=curvature, units=units)

    def factor(self, ops: Operators, steps: Steps) -> Operators:
        return ops.replace(B_inverse=ops.B.inverse().factor(steps.step))

    def step_limit(self, ops: Operators) -> Scalar:
        return reciprocal(ops.curvature / 2)

    def default_step(self, ops: Operators) -> Scalar:
        step = finite_or(0.7 * self.step_limit(ops), 1.0)
        return step if ops.B.natural_step is None else lesser(1 / ops.B.natural_step, step)

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return 2 - steps.step * ops.curvature / 2

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        return zeros_like(ops.L(x0))

    def read(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.A.resolvent(subtract_scaled(ops.z, ops.index, ops.L.adjoint(y)), ops.index)

    def update(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        ascent = ops.L(self.read(y, ops, steps)) - ops.D_inverse(y)
        return ops.B_inverse.resolvent(add_scaled(y, steps.step, ascent), steps.step)

    def dual(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        return y

    def point_at(self, x: Vector, dual: Vector | None, ops: Operators, steps: Steps) -> Vector:
        return self.start(x, ops, steps) if dual is None else dual

    def residual_scale(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        # The rounding error of an update is relative to x, which may dwarf the dual.
        return Blocks([y, scale(ops.units, self.read(y, ops, steps))])
