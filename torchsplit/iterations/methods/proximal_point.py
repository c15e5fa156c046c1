"""The proximal point algorithm."""

import torch
from torch import Tensor

from ...spaces import Scalar, Vector, norm
from ..core.base import Iteration
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.refinements import Sensitivity
from ..core.roles import Monotone, Operators


class ProximalPoint(Iteration):
    """The proximal point algorithm for ``0 ∈ Ax``: ``Tx = J_γA x``.

    Converges for every ``γ > 0`` and ``λ < 2`` (Combettes 2024, Theorem 5.1).

    The method is due to Martinet (1970) and Rockafellar (1976).

    Args:
        A: used through its resolvent.
        step: any γ > 0. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2.

    Example:
        >>> ts.ProximalPoint(ts.L1(1.0), step=2.0, relaxation=1.0)(torch.tensor([[3.0, 0.5]]))
        tensor([[1., 0.]])
    """

    roles = "A"
    problem = Inclusion(Term.A)
    theorem = "Combettes 2024, Theorem 5.1"

    def __init__(self, A: Monotone = None, *, step: Scalar | None = None, relaxation: Scalar | None = None) -> None:
        super().__init__({"A": A}, step=step, relaxation=relaxation)

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return 1.0

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.A.resolvent(x, steps.step)

    def imbalance(self, z: Vector, after: Vector, ops: Operators, steps: Steps) -> Tensor:
        """A longer step is never slower."""
        return torch.full_like(norm(z), torch.inf)

    def sensitivity(self, letter: str, ops: Operators, steps: Steps) -> Sensitivity:
        return Sensitivity(steps.step)
