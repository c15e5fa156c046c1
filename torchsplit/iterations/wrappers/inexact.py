"""Inner iterations that start loose and tighten, for any method."""

from typing import Any

import torch
from torch import nn

from ...operators.closed_forms.least_squares import LeastSquares
from ...operators.inner.iterated import Iterated, with_tolerance
from ...spaces import Vector, leaves, real_dtype
from ..blocks.base import BlockIteration
from ..core.base import Iteration
from ..core.plan import Plan
from ..core.roles import Operators
from ..subproblems.kernel_inverse import Conjugate
from .base import Wrapper
from .scheduled import ScheduledPlan


class Inexact(Wrapper):
    """A method whose inner iterations stop early at first: their tolerance falls tenfold every few iterations.

    It reaches every resolvent that takes conjugate gradients or an inner iteration, and the subproblems of `ADMM` and
    the like, and replaces their own tolerances. Those of the schedule are summable, so the sequence is quasi-Fejér
    monotone and the method's conclusion stands (Combettes 2024, Section 11). The residual that stops a solve, its
    answer and its gradient use full accuracy. A method with no inner iteration is left as it is, and so are the
    operators inside a `Yosida`, a `ParallelSum` or a `ParallelComposition`.

    Args:
        iteration: any method but a block-iterative one. To add inertia, write ``Inertial(Inexact(method))``.
        tolerance: the first relative tolerance, in ``]0, 1[``.
        every: the iterations between two tightenings.
    """

    theorem = "summable errors (Combettes 2024, Section 11)"

    def __init__(self, iteration: Iteration, *, tolerance: float = 1e-2, every: int = 10) -> None:
        super().__init__(iteration)
        if isinstance(iteration, Wrapper):
            raise ValueError(
                f"Inexact cannot wrap {type(iteration).__name__}. Wrap the method itself; Inertial may go around that."
            )
        if not 0 < tolerance < 1:
            raise ValueError(f"The tolerance of Inexact must lie in ]0, 1[, not {tolerance}.")
        if not isinstance(every, int) or every < 1:
            raise ValueError(f"every must be a whole number of iterations, at least 1, not {every}.")
        self.tolerance, self.every = tolerance, every

    def wrap(self, plan: Plan, x0: Vector, implicit: bool) -> Plan:
        parts = [part for operator in plan.ops.as_dict().values() for part in _parts(operator)]
        inexact = [part for part in parts if _iterates(part)]
        if not inexact:
            return plan
        if isinstance(plan.method, BlockIteration):
            raise ValueError(
                f"Inexact cannot reach the inner iterations in the blocks of {type(plan.method).__name__}. "
                "Use the method itself."
            )

        def at(tolerance: float | None) -> Plan:
            ops = Operators({name: with_tolerance(op, tolerance, inexact) for name, op in plan.ops.as_dict().items()})
            return plan.method.plan(ops, plan.steps, plan.limits, plan.defaults)

        stages, tolerance = [], self.tolerance
        while tolerance > 4 * torch.finfo(real_dtype(leaves(x0)[0])).eps:
            stages.append(at(tolerance))
            tolerance /= 10
        return ScheduledPlan(at(None), stages, self.every)


def _parts(operator: Any) -> list[nn.Module]:
    return list(operator.modules()) if isinstance(operator, nn.Module) else []


def _iterates(part: nn.Module) -> bool:
    if isinstance(part, LeastSquares):
        return part._step is not None and part.slope is None and part._system.exact is None
    return isinstance(part, (Iterated, Conjugate))
