"""Faster ways to the zero of a gradient than its own steps. They only choose a start, so they need no theorem."""

import torch

from ...checks import is_concrete, is_free_to_read
from ...linear.conjugate import CHECK_EVERY, descend
from ...operators.base import MonotoneOperator, lipschitz_of
from ...spaces import Scalar, Vector, add_scaled, as_scalar, norm, scale, select, zeros_like

WORST_CONDITION = 1000.0
"""The condition number that the heavy ball assumes where the function is not strongly convex."""


@torch.no_grad()
def approach(C: MonotoneOperator, x: Vector, *, reduction: Scalar, max_iter: int) -> Vector:
    """A point nearer than ``x`` to the zero of the gradient ``C``: a start for a solve, or a guide for a network.

    It takes conjugate gradients if ``C`` is affine, as `solve` does, and Polyak's heavy ball otherwise. There is no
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
    return heavy_ball(C, x, reduction, max_iter) if part is None else x - descend(part, C(x), max_iter, reduction)[0]


def heavy_ball(C: MonotoneOperator, x: Vector, reduction: Scalar, max_iter: int) -> Vector:
    """The ball is not proved to converge, so this is the point of its path with the least residual."""
    beta, mu = lipschitz_of(C), C.strong_monotonicity
    if beta is None:
        raise ValueError(f"approach needs a Lipschitz constant, and {type(C).__name__} declares none.")
    lipschitz = as_scalar(beta, x)
    root = ((0.0 if mu is None else mu) / lipschitz).clamp(1 / WORST_CONDITION, 1).sqrt()
    step, momentum = 3.8 / lipschitz / (1 + root).square(), ((1 - root) / (1 + root)).square()
    best, velocity, slope = x, zeros_like(x), C(x)
    least = norm(slope)
    goal = reduction * least
    for count in range(max_iter if is_concrete(least) else 1):
        if (is_free_to_read(least) or count % CHECK_EVERY == CHECK_EVERY - 1) and not (least > goal).any():
            break
        velocity = add_scaled(scale(momentum, velocity), -step, slope)
        x = x + velocity
        slope = C(x)
        residual = norm(slope)
        better = (residual < least) & (least > goal)
        best, least = select(better, x, best), torch.where(better, residual, least)
    return best
