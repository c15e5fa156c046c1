"""The proximal point algorithm in a given metric."""

from ...operators.base import MonotoneOperator
from ...spaces import Scalar, Vector
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.roles import Monotone, Operators
from ..families.renormed import Renormed


class RenormedProximalPoint(Renormed):
    """The proximal point algorithm for ``0 ∈ Ax`` in the metric ``U``: ``Tx = (U + γA)⁻¹Ux``.

    Converges for every ``γ > 0`` and ``λ < 2`` (Combettes 2024, Proposition 5.16). `RenormedForwardBackward` says
    what ``U`` may be, and when the inverse has a closed form.

    The method is due to Martinet (1970) and Rockafellar (1976), here in another metric.

    Args:
        A: used through its resolvent.
        U: the metric: a `DiagonalMetric` or a positive definite `Quadratic`.
        step: any γ > 0. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2.
    """

    roles = "AU"
    problem = Inclusion(Term.A)
    theorem = "Combettes 2024, Proposition 5.16"

    def __init__(
        self,
        A: Monotone = None,
        U: MonotoneOperator | None = None,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "U": U}, step=step, relaxation=relaxation)

    def default_step(self, ops: Operators) -> Scalar:
        return super().default_step(ops) * ops.lipschitz("U")

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return 1.0

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.inversion.solve(ops.U(x), x)
