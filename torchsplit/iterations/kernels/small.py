"""Forward-backward steps on a small affine ``C``, where the time goes in calls and not in arithmetic."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...checks import is_concrete
from ...linear.inputs import is_untraced
from ...spaces import per_sample
from ..core.plan import Plan, State

MOST_UNKNOWNS = 128


def affine_kernel(plan: Plan, state: State) -> Callable[[State, int], State] | None:
    """Several iterations, each with two calls before its resolvent, if ``C`` is one small real matrix."""
    x, C, gamma = state.point, plan.ops.C, plan.steps.step
    if not (isinstance(x, Tensor) and x.ndim == 2 and x.shape[1] <= MOST_UNKNOWNS):
        return None
    if not (x.is_floating_point() and is_untraced(x) and is_concrete(x)) or C.slope is not None:
        return None
    M = C.dense_part(x) if C.linear_part() is not None and C.evidence() == "proved" else None
    if M is None or M.ndim != 2 or M.is_complex():
        return None
    M, offset, J = M.mT.to(x.dtype).contiguous(), C(torch.zeros_like(x)), plan.ops.A.resolvent
    back: Any = -per_sample(gamma, x)
    relaxation = None if plan.unrelaxed else per_sample(plan.steps.relaxation, x)

    def kernel(state: State, count: int) -> State:
        x: Any = state.point
        for _ in range(count):
            p = J(torch.addcmul(x, torch.addmm(offset, x, M), back), gamma)
            x = p if relaxation is None else torch.lerp(x, p, relaxation)
        return State(x)

    return kernel
