"""A bound on a point's distance from the solution of a strongly monotone problem."""

from typing import Any

import torch
from torch import Tensor, nn

from ...iterations.methods.forward_backward import ForwardBackward
from ...iterations.methods.tseng import Tseng
from ...linear.bounds import widened
from ...operators.base import MonotoneOperator, Zero
from ...spaces import Vector, as_scalar, as_vector, blockwise, leaves, norm, scale, subtract_scaled
from ..engine.shortcuts import approach
from ..solver import solve

ROUNDS, EFFORT = 6, 200
"""A refinement takes at most this many rounds of this many iterations."""
HEADROOM = 1.01
"""A refined bound can equal the distance to many digits, so this leaves room for rounding."""
SHARP = 1e-4
"""A bound this small, relative to the point, is not refined."""


def distance_bound(A: MonotoneOperator, F: MonotoneOperator, mu: Tensor, x: Vector) -> Tensor:
    """A bound on ``‖x − x*‖``, where ``0 ∈ Ax* + Fx*``, ``F`` is single-valued and the sum is μ-strongly monotone.

    A residual over μ can be thousands of times the distance. So a point nearer the solution is sought in double
    precision, and the bound is the distance to that point plus that point's own bound.
    """
    bound = _by_residual(A, F, mu, x)
    if (bound <= SHARP * norm(x)).all() or any(part.evidence() != "proved" for part in (A, F)):
        return bound  # A user's operator may not compute in the precision that it is given.
    start = point = blockwise(widened, x)
    A, F = (_widened_copy(part, {}).prepare(start) for part in (A, F))
    best = widened(bound)
    for _ in range(ROUNDS):
        point = _nearer(A, F, point)
        moved, own = norm(point - start), _by_residual(A, F, widened(mu), point)
        best = torch.fmin(best, moved + own)
        if (own <= moved / 4 + SHARP * norm(start)).all():
            break
    return torch.fmin(bound, (HEADROOM * best).to(bound.dtype))


def _by_residual(A: MonotoneOperator, F: Any, mu: Tensor, x: Vector) -> Tensor:
    """``p = J_γA(x − γFx)`` has ``u = (x − p)/γ − Fx + Fp`` in ``(A + F)p``, so ``‖p − x*‖ ≤ ‖u‖/μ``."""
    gamma = as_scalar(1 / (F.lipschitz + mu) if A.natural_step is None else A.natural_step, x)
    pull = F(x)
    p = A.resolvent(subtract_scaled(x, gamma, pull), gamma)
    u = scale(1 / gamma, x - p) - pull + F(p)
    rounding = 16 * torch.finfo(gamma.dtype).eps * (norm(x) / gamma + F.term_size(x))
    return norm(x - p) + (norm(u) + rounding) / mu


def _nearer(A: MonotoneOperator, F: MonotoneOperator, x: Vector) -> Vector:
    """Any point would do, so nothing here needs a proof."""
    if type(A) is Zero and F.is_subdifferential:
        return approach(F, x, reduction=1e-8, max_iter=EFFORT)
    method = ForwardBackward(A, F) if F.is_subdifferential else Tseng(A, F)
    effort = EFFORT if A.natural_step is None else EFFORT // 20
    found = as_vector(solve(method.to(leaves(x)[0].device), x, tol=1e-13, max_iter=effort).x)
    return blockwise(Tensor.nan_to_num, found)


def _widened_copy(value: Any, seen: dict[int, Any]) -> Any:
    """A copy in double precision. Unlike ``.double()``, this reaches what a prepared operator has worked out."""
    if isinstance(value, Tensor):
        return widened(value.detach()) if value.is_floating_point() or value.is_complex() else value
    if isinstance(value, dict):
        return type(value)({key: _widened_copy(item, seen) for key, item in value.items()})
    if isinstance(value, list | tuple):
        items = [_widened_copy(item, seen) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    if not isinstance(value, nn.Module):
        return value
    if id(value) not in seen:
        twin = seen[id(value)] = object.__new__(type(value))
        vars(twin).update(_widened_copy(vars(value), seen))
    return seen[id(value)]
