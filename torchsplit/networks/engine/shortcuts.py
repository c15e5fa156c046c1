"""Faster ways to the zero of a gradient than its own steps. They only choose a start, so they need no theorem."""

from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ...checks import is_concrete, is_free_to_read
from ...linear.conjugate import CHECK_EVERY, descend
from ...operators.base import MonotoneOperator, lipschitz_of
from ...spaces import Scalar, Vector, add_scaled, as_scalar, inner, norm, ratio, scale, select

MEMORY = 4

_Pair: TypeAlias = tuple[Vector, Vector, Tensor]
"""A move, the change of the gradient over it, and the inverse of their inner product."""


@torch.no_grad()
def approach(C: MonotoneOperator, x: Vector, *, reduction: Scalar, max_iter: int) -> Vector:
    """A point nearer than ``x`` to the zero of the gradient ``C``: a start for a solve, or a guide for a network.

    It takes conjugate gradients if ``C`` is affine, as `solve` does, and limited-memory BFGS otherwise. There is no
    verdict, no warning and no gradient.

    Args:
        C: The gradient of a smooth convex function.
        x: Where to begin.
        reduction: Stop where ``‖Cx‖`` has shrunk by this factor.
        max_iter: The most evaluations of ``C``.

    Example:
        >>> fit = ts.LeastSquares(ts.Matrix(torch.diag(torch.tensor([1.0, 100.0]))), torch.tensor([[1.0, 100.0]]))
        >>> ts.networks.approach(fit, torch.zeros(1, 2), reduction=1e-6, max_iter=5).round(decimals=2)
        tensor([[1., 1.]])
    """
    if not C.is_subdifferential:
        raise ValueError(f"approach needs the gradient of a convex function, and {type(C).__name__} is not one.")
    C = C.prepare(x)
    part = C.linear_part()
    return (
        quasi_newton(C, x, max_iter, reduction=reduction)
        if part is None
        else x - descend(part, C(x), max_iter, reduction)[0]
    )


@torch.no_grad()
def quasi_newton(
    C: MonotoneOperator,
    x: Vector,
    max_iter: int,
    *,
    reduction: Scalar = 0.0,
    tol: Scalar = 0.0,
    precondition: Callable[[Vector], Vector] = lambda v: v,
) -> Vector:
    """L-BFGS (Nocedal, 1980), until ``‖Cx‖`` has shrunk by ``reduction`` or is ``tol·β‖x‖``, for a prepared ``C``.

    There is no line search: a step that overshoots is not taken, and its curvature shortens the next. That is not
    proved to converge, so the result is the point of the path with the least residual.
    """
    beta = lipschitz_of(C)
    if beta is None:
        raise ValueError(f"approach needs a Lipschitz constant, and {type(C).__name__} declares none.")
    best, slope, lipschitz = x, C(x), as_scalar(beta, x)
    least, step = norm(slope), ratio(inner(slope, slope), lipschitz * inner(slope, precondition(slope)))
    goal, pairs = torch.maximum(reduction * least, tol * lipschitz * norm(x)), deque[_Pair](maxlen=MEMORY)
    for count in range(max_iter if is_concrete(least) else 0):
        if (is_free_to_read(least) or count % CHECK_EVERY == CHECK_EVERY - 1) and not (least > goal).any():
            break
        move = -_times_inverse(pairs, slope, step, precondition)
        trial = x + move
        following = C(trial)
        residual, change = norm(following), following - slope
        better = (residual < least) & (least > goal)
        best, least = select(better, trial, best), torch.where(better, residual, least)
        curvature = inner(move, change).clamp_min(0)
        pairs.append((move, change, ratio(1.0, curvature)))
        step = torch.where(curvature > 0, ratio(curvature, inner(change, precondition(change))), 2 * step)
        taken = inner(move, following) < -inner(move, slope)
        x, slope = select(taken, trial, x), select(taken, following, slope)
    return best


def _times_inverse(pairs: deque[_Pair], v: Vector, step: Tensor, precondition: Callable[[Vector], Vector]) -> Vector:
    """The estimate of the inverse Hessian, by the two loops."""
    shares = []
    for move, change, weight in reversed(pairs):
        shares.append(weight * inner(move, v))
        v = add_scaled(v, -shares[-1], change)
    v = scale(step, precondition(v))
    for (move, change, weight), share in zip(pairs, reversed(shares), strict=True):
        v = add_scaled(v, share - weight * inner(change, v), move)
    return v
