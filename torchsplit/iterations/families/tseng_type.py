"""The ranges of the methods that correct a forward-backward step with a second forward step."""

from torch import Tensor

from ...spaces import Scalar, reciprocal, root
from ..core.base import Iteration
from ..core.plan import Steps
from ..core.roles import Operators


class TsengType(Iteration):
    """A case of ``w = J_γA(z − γ(Cz + Qz))``, ``Tz = w − γ(Qw − Qz)``, with ``C`` α-cocoercive and ``Q`` β-Lipschitz.

    With ``e = z − w`` and ``d = z − Tz``, the cut of Theorem 4.8 is ``⟨z − z*, d⟩ ≥ ⟨e, d⟩ − γ‖e‖²/(4α)``. Now
    ``2⟨e, d⟩ ≥ ‖d‖² + (1 − γ²β²)‖e‖²``, and monotonicity gives ``‖d‖² ≤ (1 + γ²β²)‖e‖²``. So the limit on λ is
    ``(2 − γ/(2α))/(1 + γ²β²)``, which exceeds the paper's ``λ = 1`` just when ``γ < 4α/(1 + √(1 + 16α²β²))``.
    """

    averaged = False

    def constants(self, ops: Operators) -> tuple[Scalar, Scalar]:
        """``β`` and ``1/α``."""
        raise NotImplementedError(f"{type(self).__name__} does not define constants().")

    def step_limit(self, ops: Operators) -> Scalar:
        beta, curvature = self.constants(ops)
        square = (curvature / 4) ** 2 + beta**2
        return reciprocal(curvature / 4 + (root(square) if isinstance(square, Tensor) else square**0.5))

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        beta, curvature = self.constants(ops)
        return (2 - steps.step * curvature / 2) / (1 + (steps.step * beta) ** 2)

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return 1.0
