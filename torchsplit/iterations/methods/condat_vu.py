"""The primal-dual method of Condat and Vũ."""

from typing import Any

from ...checks import require
from ...operators.base import Zero
from ...spaces import Blocks, Scalar, Vector, add_scaled, reciprocal, root, subtract_scaled, towards
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.refinements import Sensitivity
from ..core.roles import Linear, Monotone, Operators, Partner, Prepared
from ..families.primal_dual import Preconditioned


class CondatVu(Preconditioned):
    """The method for ``0 ∈ Ax + L*(B □ D)(Lx) + Cx``, with ``C`` α-cocoercive and ``D`` 1/ν-strongly monotone.

    ``p = J_τA(x − τ(L*y* + Cx))`` and ``q* = J_σB⁻¹(y* + σ(L(2p − x) − D⁻¹y*))`` (Combettes 2024, Proposition 8.44).
    ``B``, ``L`` and ``D`` may be lists.

    This is forward-backward splitting with step 1 in the metric ``U``, where ``(C, D⁻¹)`` is ``1/m``-cocoercive for the
    larger root ``m`` of ``(m/τ − 1/α)(m/σ − ν) = m²‖L‖²``. So it converges for ``m < 2``, that is
    ``(1/τ − 1/(2α))(1/σ − ν/2) > ‖L‖²``, and ``λ < 2 − m/2`` (Proposition 8.42). This range contains Vũ's, and
    without ``D`` it is Condat's ``1/τ − σ‖L‖² > 1/(2α)``.

    The method is due to Condat (2013) and Vũ (2013).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        C: α-cocoercive.
        D: the partner of ``B`` in the parallel sum; none if omitted.
        step: τ < 2α. ``None`` is learnable within the range, here and below.
        dual_step: σ within the inequality above.
        relaxation: λ < 2 − m/2.

    Example:
        >>> y = torch.tensor([[0.0, 4.0]])
        >>> method = ts.CondatVu(B=ts.L1(1.0), L=ts.Matrix(torch.tensor([[1.0, -1.0]])), C=ts.SquaredL2(center=y))
        >>> ts.solve(method, y).x.round(decimals=3)
        tensor([[1., 3.]])
    """

    roles = "ABLCD"
    problem = Inclusion(Term.A, Term.LBD, Term.C)
    theorem = "Combettes 2024, Propositions 8.42 and 8.44"
    fill = 0.9

    def __init__(
        self,
        A: Monotone = None,
        B: Monotone = None,
        L: Linear = None,
        C: Monotone = None,
        D: Partner = None,
        *,
        step: Scalar | None = None,
        dual_step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        operators = {"A": A, "B": B, "L": L, "C": C, "D": D}
        super().__init__(operators, step=step, dual_step=dual_step, relaxation=relaxation)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        ops = super().prepare(given, x0, prepared)
        modulus = ops.cocoercivity("D_inverse")
        require(modulus is not None and modulus > 0, "CondatVu needs a strongly monotone D. Use CombettesPesquet.")
        return ops

    def curvatures(self, ops: Operators) -> tuple[Scalar, Scalar]:
        return reciprocal(ops.cocoercivity("C")), reciprocal(ops.cocoercivity("D_inverse"))

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        a, b = self.curvatures(ops)
        u, v = a * steps.step, b * steps.dual_step
        coupling = steps.step * steps.dual_step * ops.L.norm_bound() ** 2
        m = (u + v + root((u - v) ** 2 + 4 * u * v * coupling)) / (2 * (1 - coupling))
        return 2 - m / 2

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        (x, y), tau, sigma = z, steps.step, steps.dual_step
        p = ops.A.resolvent(subtract_scaled(x, tau, ops.L.adjoint(y) + ops.C(x)), tau)
        ascent = ops.L(towards(x, p, 2.0))
        if not isinstance(ops.D_inverse, Zero):
            ascent = ascent - ops.D_inverse(y)
        return Blocks([p, ops.B_inverse.resolvent(add_scaled(y, sigma, ascent), sigma)])

    def sensitivity(self, letter: str, ops: Operators, steps: Steps) -> Sensitivity:
        return self._sensitivity(ops, steps)
