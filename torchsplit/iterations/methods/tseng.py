"""Tseng's forward-backward-forward splitting."""

from ...spaces import Scalar, Vector, reciprocal, subtract_scaled
from ..core.base import Iteration
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.roles import Monotone, Operators


class Tseng(Iteration):
    """Tseng's method for ``0 ∈ Ax + Qx``, with ``Q`` β-Lipschitz: ``m = J_γA(x − γQx)``, ``Tx = m − γ(Qm − Qx)``.

    Converges for ``γ < 1/β`` (Combettes 2024, Theorem 7.1, where ``λ = 1``). Its proof gives
    ``‖Tx − x*‖² ≤ ‖x − x*‖² − (1 − γ²β²)‖x − m‖²``, and monotonicity gives ``‖Tx − x‖² ≤ (1 + γ²β²)‖x − m‖²``, so
    every ``λ < 2/(1 + γ²β²)`` is Fejér monotone too. The answer is ``m``, which satisfies the constraints in ``A``.

    The method is due to Tseng (2000).

    Args:
        A: used through its resolvent.
        Q: monotone and β-Lipschitz.
        step: γ < 1/β. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2/(1 + γ²β²).

    Example:
        >>> Q = ts.Affine(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), torch.tensor([-2.0, 1.0]))
        >>> ts.solve(ts.Tseng(Q=Q), torch.zeros(1, 2)).x.round(decimals=3)
        tensor([[1., 2.]])
    """

    roles = "AQ"
    problem = Inclusion(Term.A, Term.Q)
    theorem = "Combettes 2024, Theorem 7.1"
    averaged = False

    def __init__(
        self, A: Monotone = None, Q: Monotone = None, *, step: Scalar | None = None, relaxation: Scalar | None = None
    ) -> None:
        super().__init__({"A": A, "Q": Q}, step=step, relaxation=relaxation)

    def step_limit(self, ops: Operators) -> Scalar:
        return reciprocal(ops.lipschitz("Q"))

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return 2 / (1 + (steps.step * ops.lipschitz("Q")) ** 2)

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return 1.0

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        q = ops.Q(x)
        m = ops.A.resolvent(subtract_scaled(x, steps.step, q), steps.step)
        return subtract_scaled(m, steps.step, ops.Q(m) - q)

    def solution(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.A.resolvent(subtract_scaled(x, steps.step, ops.Q(x)), steps.step)

    def dual(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.Q(self.solution(x, ops, steps))
