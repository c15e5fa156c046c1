"""The predictor-corrector proximal multiplier method of Chen and Teboulle."""

from ...spaces import Blocks, Scalar, Vector, add_scaled, scale, subtract_scaled
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.roles import Linear, Monotone, Operators
from ..families.lagrangian import Lagrangian


class ChenTeboulle(Lagrangian):
    """The method of Remark 7.6 in Combettes 2024, for ``0 ∈ Ax + L*B(Lx)``. Its two resolvents are independent.

    With ``K(x, y) = Lx − y``, this is `ChambollePock` with ``τ = σ = γ`` on ``w = (x, y)`` and the predictor
    ``p = v* + γKw``. So it converges for ``γ < 1/√(1 + ‖L‖²)``, which contains the remark's range, and ``λ < 2``, in
    the metric ``‖w‖² − γ²‖Kw‖² + ‖v*‖²``. ``B`` and ``L`` may be lists.

    The method is due to Chen and Teboulle (1994).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        step: γ < 1/√(1 + ‖L‖²). ``None`` is learnable within the range, here and below.
        relaxation: λ < 2.
    """

    roles = "ABL"
    problem = Inclusion(Term.A, Term.LB)
    theorem = "Combettes 2024, Remark 7.6 and Example 5.20"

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

    def step_limit(self, ops: Operators) -> Scalar:
        return 1 / self.coupling(ops)

    def default_step(self, ops: Operators) -> Scalar:
        free = ops.A.natural_step is None and ops.B.natural_step is None
        return 0.95 * self.step_limit(ops) if free else super().default_step(ops)

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        (x, y, v), gamma = z, steps.step
        p = add_scaled(v, gamma, ops.L(x) - y)
        x = ops.A.resolvent(subtract_scaled(x, gamma, ops.L.adjoint(p)), gamma)
        y = ops.B.resolvent(add_scaled(y, gamma, p), gamma)
        return Blocks([x, y, add_scaled(v, gamma, ops.L(x) - y)])

    def metric(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        x, y, v = z
        gap = scale(steps.step**2, ops.L(x) - y)
        return Blocks([x - ops.L.adjoint(gap), y + gap, v])
