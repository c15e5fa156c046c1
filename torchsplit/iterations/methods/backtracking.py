"""Forward-backward steps with a line search."""

from typing import Any

import torch
from torch import Tensor

from ...checks import is_concrete
from ...internals import across_maps
from ...operators.base import MonotoneOperator
from ...spaces import Scalar, Vector, blockwise, chirp, inner, norm, ratio, scale, select, subtract_scaled
from ..core.base import Iteration
from ..core.inclusion import Inclusion, Term
from ..core.plan import Plan, Steps
from ..core.ranges import finite_or, lesser
from ..core.roles import Monotone, Operators, Prepared

THETA = 0.45
HALVINGS = 60


class Backtracking(Iteration):
    """A method for ``0 ∈ Ax + Qx``, where ``Q`` is monotone and continuous on ``dom A``, with no known constant.

    Each iteration halves γ until ``p = J_γA(x − γQx)`` passes a test, with θ = 0.45. If ``Q`` is a gradient the test is
    ``γ⟨Qp − Qx, p − x⟩ ≤ θ‖p − x‖²`` and ``Tx = p`` (Bello Cruz and Nghia, 2016). Convexity then gives
    ``‖p − x*‖² ≤ ‖x − x*‖² − (1 − 2θ)‖p − x‖²``, so ``λ < 2 − 2θ``. Otherwise it is ``γ‖Qp − Qx‖ ≤ θ‖p − x‖`` and
    ``Tx = p − γ(Qp − Qx)`` (Tseng, 2000), which needs ``Q`` on the whole space. A trial that meets NaN fails the test.

    The search reads its test on the host, so it cannot be traced.

    Args:
        A: used through its resolvent.
        Q: single-valued, such as ``CustomForward(gradient, is_subdifferential=True)``.
        step: the first trial of each search, any γ > 0. ``None`` is learnable, and starts from the local curvature.
        relaxation: in ``]0, 1.1[``.

    Example:
        >>> Q = ts.CustomForward(lambda x: x.exp() - 2, is_subdifferential=True)
        >>> ts.solve(ts.Backtracking(Q=Q), torch.full((1, 1), 5.0)).x.round(decimals=3)
        tensor([[0.6930]])
    """

    roles = "AQ"
    required = "Q"
    problem = Inclusion(Term.A, Term.Q)
    theorem = "Bello Cruz and Nghia 2016 for a gradient, and Tseng 2000 otherwise"
    averaged = False
    assumes = ("Q is locally Lipschitz around the iterates",)

    def __init__(
        self, A: Monotone = None, Q: Monotone = None, *, step: Scalar | None = None, relaxation: Scalar | None = 1.0
    ) -> None:
        super().__init__({"A": A, "Q": Q}, step=step, relaxation=relaxation)

    def check_operator(self, letter: str, operator: Any) -> None:
        if not (letter == "Q" and isinstance(operator, MonotoneOperator) and operator.has_forward):
            super().check_operator(letter, operator)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        ops = super().prepare(given, x0, prepared)
        x = self.start(x0, ops, Steps())
        return ops.replace(default_step=finite_or(_local_step(ops.Q, x), 1.0))

    def default_step(self, ops: Operators) -> Scalar:
        natural = ops.A.natural_step
        return ops.default_step if natural is None else lesser(natural, ops.default_step)

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return 2 - 2 * THETA

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        """A point of ``dom A``, outside which ``Q`` may be undefined: the nearest, unless ``A`` has a natural step."""
        return ops.A.resolvent(x0, 1e-30 if ops.A.natural_step is None else ops.A.natural_step)

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        pull, gamma = ops.Q(x), steps.step
        factor = torch.ones_like(norm(x))
        for _ in range(HALVINGS):
            move, change = self._trial(x, pull, ops, factor * gamma)
            slope = inner(change, move) if ops.Q.is_subdifferential else norm(change) * norm(move)
            passed = (factor * gamma * slope <= THETA * inner(move, move)) & slope.isfinite()
            if not is_concrete(every := across_maps(passed)) or every.all():
                break
            factor = torch.where(passed, factor, factor / 2)
        p = x + move if ops.Q.is_subdifferential else subtract_scaled(x + move, factor * gamma, change)
        return select(passed, p, blockwise(lambda t: torch.full_like(t, torch.nan), x))

    def smooth_update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        """At a solution every step passes the test, so the curvature there chooses one."""
        step = lesser(steps.step, finite_or(0.7 * _local_step(ops.Q, x), steps.step))
        move, change = self._trial(x, ops.Q(x), ops, step)
        return x + move if ops.Q.is_subdifferential else subtract_scaled(x + move, step, change)

    def solution(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        if ops.Q.is_subdifferential:
            return x
        return self.start(
            x if ops.A.natural_step is None else subtract_scaled(x, ops.A.natural_step, ops.Q(x)), ops, steps
        )

    def imbalance(self, z: Vector, after: Vector, ops: Operators, steps: Steps) -> Tensor:
        """Any mismatch with the curvature costs iterations or halvings, so it counts in full."""
        return finite_or(_local_step(ops.Q, z) / steps.step, 1.0)  # type: ignore[return-value]

    def plan(self, ops: Operators, steps: Steps, limits: Steps, defaults: Steps) -> Plan:
        plan = super().plan(ops, steps, limits, defaults)
        plan.fusable = False
        return plan

    @staticmethod
    def _trial(x: Vector, pull: Vector, ops: Operators, gamma: Scalar) -> tuple[Vector, Vector]:
        p = ops.A.resolvent(subtract_scaled(x, gamma, pull), gamma)
        return p - x, ops.Q(p) - pull


@torch.no_grad()
def _local_step(Q: MonotoneOperator, x: Vector) -> Tensor:
    """One over an estimate of the Lipschitz constant at ``x``, by power iteration on differences."""
    pull = Q(x)
    v, size = chirp(x), norm(x)
    distance = torch.finfo(size.dtype).eps ** (1 / 3) * torch.where(size > 0, size, 1)
    for _ in range(6):
        v = Q(x + scale(ratio(distance, norm(v)), v)) - pull
    return distance / norm(v)
