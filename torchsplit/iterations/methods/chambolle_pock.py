"""The primal-dual method of Chambolle and Pock."""

from torch import Tensor

from ...spaces import Blocks, Scalar, Vector, add_scaled, norm, subtract_scaled, towards
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.refinements import Sensitivity, balancing_factor
from ..core.roles import Linear, Monotone, Operators
from ..families.primal_dual import Preconditioned


class ChambollePock(Preconditioned):
    """The method for ``0 ∈ Ax + L*B(Lx)``: ``p = J_τA(x − τL*y*)``, ``q* = J_σB⁻¹(y* + σL(2p − x))``.

    Converges for ``τσ‖L‖² < 1`` and ``λ < 2`` (Combettes 2024, Example 5.20). ``B`` and ``L`` may be lists.

    The method is due to Chambolle and Pock (2011).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        step: any τ > 0. ``None`` is learnable within the range, here and below.
        dual_step: σ < 1/(τ‖L‖²).
        relaxation: λ < 2.

    Example:
        >>> y = torch.tensor([[0.0, 4.0]])
        >>> method = ts.ChambollePock(A=ts.SquaredL2(center=y), B=ts.L1(1.0), L=ts.Matrix(torch.tensor([[1.0, -1.0]])))
        >>> ts.solve(method, y).x.round(decimals=3)
        tensor([[1., 3.]])
    """

    roles = "ABL"
    problem = Inclusion(Term.A, Term.LB)
    theorem = "Combettes 2024, Example 5.20"

    def __init__(
        self,
        A: Monotone = None,
        B: Monotone = None,
        L: Linear = None,
        *,
        step: Scalar | None = None,
        dual_step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "B": B, "L": L}, step=step, dual_step=dual_step, relaxation=relaxation)

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        (x, y), tau, sigma = z, steps.step, steps.dual_step
        p = ops.A.resolvent(subtract_scaled(x, tau, ops.L.adjoint(y)), tau)
        q = ops.B_inverse.resolvent(add_scaled(y, sigma, ops.L(towards(x, p, 2.0))), sigma)
        return Blocks([p, q])

    def imbalance(self, z: Vector, after: Vector, ops: Operators, steps: Steps) -> Tensor:
        moved, (x, y) = after - z, after
        primal = norm(moved[1]) / steps.dual_step, norm(ops.L(x))
        # Without a force from A, the terms of L*y cancel among themselves. The steps' product is about 1/‖L‖².
        pull = norm(ops.L.adjoint(y)).maximum(0.1 * norm(y) / (steps.step * steps.dual_step) ** 0.5)
        return balancing_factor(primal, (norm(moved[0]) / steps.step, pull))

    def sensitivity(self, letter: str, ops: Operators, steps: Steps) -> Sensitivity:
        return self._sensitivity(ops, steps)
