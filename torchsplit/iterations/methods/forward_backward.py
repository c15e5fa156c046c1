"""Forward-backward splitting."""

from collections.abc import Callable

from ...operators.base import Zero
from ...spaces import Scalar, Vector, reciprocal, subtract_scaled
from ..core.base import Iteration
from ..core.inclusion import Inclusion, Term
from ..core.plan import Plan, State, Steps
from ..core.refinements import Sensitivity
from ..core.roles import Monotone, Operators
from ..kernels.small import affine_kernel


class ForwardBackward(Iteration):
    """Forward-backward splitting for ``0 ∈ Ax + Cx``, with ``C`` α-cocoercive: ``Tx = J_γA(x − γCx)``.

    Converges for ``γ < 2α`` and ``λ < 2 − γ/(2α)`` (Combettes 2024, Theorem 8.1). The dual solution is ``Cx``.

    The method is due to Lions and Mercier (1979), and Passty (1979).

    Args:
        A: used through its resolvent.
        C: α-cocoercive.
        step: γ < 2α. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2 − γ/(2α).

    Example:
        >>> y = torch.tensor([[3.0, 0.5]])
        >>> ts.solve(ts.ForwardBackward(A=ts.L1(1.0), C=ts.SquaredL2(center=y)), y).x.round(decimals=3)
        tensor([[2., 0.]])
    """

    roles = "AC"
    problem = Inclusion(Term.A, Term.C)
    theorem = "Combettes 2024, Theorem 8.1"

    def __init__(
        self, A: Monotone = None, C: Monotone = None, *, step: Scalar | None = None, relaxation: Scalar | None = None
    ) -> None:
        super().__init__({"A": A, "C": C}, step=step, relaxation=relaxation)

    def step_limit(self, ops: Operators) -> Scalar:
        return 2 * ops.cocoercivity("C")

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return 2 - steps.step * reciprocal(self.step_limit(ops))

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.A.resolvent(subtract_scaled(x, steps.step, ops.C(x)), steps.step)

    def dual(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.C(x)

    def is_gradient_step(self, ops: Operators) -> bool:
        return isinstance(ops.A, Zero) and ops.C.is_subdifferential

    def _eager_kernel(self, plan: Plan, state: State) -> Callable[[State, int], State] | None:
        return affine_kernel(plan, state) if type(self) is ForwardBackward else None

    def sensitivity(self, letter: str, ops: Operators, steps: Steps) -> Sensitivity:
        gamma, relaxation = steps.step, steps.relaxation
        low, high = (0.0 if mu is None else gamma * mu for mu in (ops.A.strong_monotonicity, ops.C.strong_monotonicity))
        forward = (1 - gamma * ops.lipschitz("C")).abs().clamp_min(abs(1 - high)) if ops.C.is_subdifferential else 1.0
        rate = (1 - relaxation).abs() + relaxation * forward / (1 + low)
        return Sensitivity(gamma / (1 + low), rate.clamp_max(1))
