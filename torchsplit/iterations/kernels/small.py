"""Forward-backward steps on a small affine ``C``, where the time goes in calls and not in arithmetic."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from ...checks import is_concrete
from ...linear.inputs import is_untraced
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.norms import L1
from ...operators.closed_forms.projections import as_number
from ...operators.closed_forms.sets import Box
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
    M, offset, J = M.mT.to(x.dtype).contiguous(), C(torch.zeros_like(x)), _resolvent(plan.ops.A, gamma)
    back: Any = -per_sample(gamma, x)
    if shared := back.numel() == 1:  # A plain sum in place takes half the time of one with a factor.
        M, offset = back * M, back * offset
    relaxation = None if plan.unrelaxed else per_sample(plan.steps.relaxation, x)

    def kernel(state: State, count: int) -> State:
        x: Any = state.point
        for _ in range(count):
            move = torch.addmm(offset, x, M)
            p = J(move.add_(x) if shared else torch.addcmul(x, move, back))
            x = p if relaxation is None else torch.lerp(x, p, relaxation)
        return State(x)

    return kernel


def _resolvent(A: MonotoneOperator, gamma: Tensor) -> Callable[[Tensor], Tensor]:
    """``J_γA``, as one call where PyTorch has one."""
    if type(A) is Box:
        return lambda x: torch.clamp(x, A.low, A.high)
    if type(A) is L1 and A.weight.ndim == 0:
        threshold = as_number(gamma * A.weight)
        if threshold is not None and math.isfinite(threshold):
            return lambda x: softshrink(x, threshold)
    return lambda x: A.resolvent(x, gamma)
