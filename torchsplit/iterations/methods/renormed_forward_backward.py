"""Forward-backward splitting in a given metric."""

from typing import Any

import torch

from ...checks import require
from ...linear.dense import is_small
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.affine import Affine
from ...operators.closed_forms.held_matrix import widen
from ...precision import has_double
from ...spaces import Scalar, Vector, as_scalar, reciprocal, subtract_scaled
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.roles import Monotone, Operators, Prepared
from ..families.renormed import Renormed


class RenormedForwardBackward(Renormed):
    """Forward-backward splitting for ``0 ∈ Ax + Cx`` in the metric ``U``: ``Tx = (U + γA)⁻¹(Ux − γCx)``.

    Converges for ``γ < 2α′`` and ``λ < 2 − γ/(2α′)``, where ``U⁻¹C`` is α′-cocoercive in that metric (Combettes 2024,
    Proposition 8.42 and Theorem 8.1). In general ``α′ = α·λmin(U)``. If ``C`` is a `Quadratic`, or `LeastSquares` with
    a `Matrix`, and has the Hessian ``M``, it is the exact ``1/λmax(U⁻¹M)``, which is what lets a preconditioner
    lengthen the steps. The dual is ``Cx``.

    ``U`` is a `DiagonalMetric`, a positive definite `Quadratic` without ``b``, or a `Product` of them. The inverse is
    exact for a diagonal ``U`` with a `Box`, `L1` or a loss that has one weight, and for dense matrices. Otherwise it
    takes an inner iteration, whose length grows with the condition number of ``U``.

    The method is due to Chen and Rockafellar (1997), and Combettes and Vũ (2014).

    Args:
        A: used through its resolvent.
        C: α-cocoercive.
        U: the metric: a `DiagonalMetric` or a positive definite `Quadratic`.
        step: γ < 2α′. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2 − γ/(2α′).
    """

    roles = "ACU"
    problem = Inclusion(Term.A, Term.C)
    theorem = "Combettes 2024, Proposition 8.42"

    def __init__(
        self,
        A: Monotone = None,
        C: Monotone = None,
        U: MonotoneOperator | None = None,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "C": C, "U": U}, step=step, relaxation=relaxation)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        ops = super().prepare(given, x0, prepared)
        # Whether an `Affine` is symmetric is not known in a traced graph, which must take the same steps.
        symmetric = ops.C.is_subdifferential and not any(type(part) is Affine for part in ops.C.modules())
        U = ops.U.dense_part(x0) if is_small(x0) and symmetric and ops.C.slope is None else None
        M = None if U is None else ops.C.dense_part(x0)
        if U is None or M is None:
            return ops.replace(curvature=reciprocal(ops.cocoercivity("C")) / ops.U.strong_monotonicity)
        eps, U, M = torch.finfo(U.dtype).eps, widen(U), widen(M)
        if not has_double(x0.device):  # They were formed in single precision, so each row gets room for its rounding.
            U, M = (S + sign * torch.diag_embed(S.shape[-1] * eps * S.abs().sum(-1)) for S, sign in ((U, -1), (M, 1)))
        R, failed = torch.linalg.cholesky_ex(U)
        half = torch.linalg.solve_triangular(R, M, upper=False)
        largest = torch.linalg.eigvalsh(torch.linalg.solve_triangular(R, half.mH, upper=False))[..., -1]
        if not has_double(x0.device):
            require(failed == 0, "U is too badly conditioned for a device without float64. Use the CPU.")
        return ops.replace(curvature=as_scalar(largest.clamp_min(0) * (1 + 1e-6), x0))

    def step_limit(self, ops: Operators) -> Scalar:
        return reciprocal(ops.curvature / 2)

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return 2 - steps.step * ops.curvature / 2

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.inversion.solve(subtract_scaled(ops.U(x), steps.step, ops.C(x)), x)

    def dual(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.C(x)
