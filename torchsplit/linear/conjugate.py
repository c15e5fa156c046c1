"""Conjugate gradients, each sample on its own."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..checks import is_concrete
from ..pullback import needs_gradient, with_pullback
from ..spaces import Vector, add_scaled, blockwise, from_leaves, inner, leaves, ratio, real_dtype, scale, zeros_like


def default_tolerance(like: Vector) -> float:
    """A relative residual that is as good as exact in the precision of ``like``."""
    return 4 * torch.finfo(real_dtype(leaves(like)[0])).eps


def iterations_for(condition: float, tol: float) -> int:
    """A count that reaches the relative residual ``tol`` at this condition number κ.

    The residual after ``n`` iterations is at most ``2√κ·exp(−2n/√κ)`` of the first, a bound that survives rounding.
    """
    root = math.sqrt(max(condition, 1.0))
    return max(1, math.ceil(root / 2 * math.log(2 * root / tol)))


def conjugate_gradients(
    apply: Callable[[Vector], Vector], b: Vector, *, max_iter: int, tol: float | None = None
) -> Vector:
    """Solve ``apply(z) = b`` for a linear, self-adjoint, positive definite ``apply``.

    Each sample stops moving once its residual is ``tol`` times its right-hand side. In eager mode on a CPU the loop
    then ends, and warns if it runs out first. Elsewhere that test would synchronise with the host, so all
    ``max_iter`` iterations run: take the count from `iterations_for`.

    Gradients are implicit, by one more solve, and reach ``b`` and every tensor that ``apply`` uses.

    Args:
        apply: The linear map. It must not mix samples.
        b: The right-hand side.
        max_iter: The most iterations.
        tol: The relative residual. By default it is near the precision of ``b``.
    """
    tolerance = default_tolerance(b) if tol is None else tol
    with torch.no_grad():
        z = _iterate(apply, b, max_iter, tolerance)
    if not torch.is_grad_enabled():
        return z
    # With z held fixed, the differential of this residual is apply(dz).
    residual = leaves(b - apply(z))
    if not needs_gradient(*residual):
        return z

    def pullback(*gradients: Tensor) -> list[Tensor]:
        return leaves(_iterate(apply, from_leaves(gradients, z), max_iter, tolerance))

    return from_leaves(with_pullback(leaves(z), residual, pullback, "A solve by conjugate gradients"), z)


def _iterate(apply: Callable[[Vector], Vector], b: Vector, max_iter: int, tol: float) -> Vector:
    first = leaves(b)[0]
    can_stop = first.device.type == "cpu" and is_concrete(first)
    # At unit size, squared residuals neither overflow nor underflow.
    size = torch.stack([t.abs().reshape(t.shape[0], -1).amax(1) for t in leaves(b)]).amax(0)
    r = p = scale(ratio(1.0, size), blockwise(Tensor.detach, b))
    z = zeros_like(r)
    square = inner(r, r)
    goal = tol**2 * square
    for _ in range(1 if first.is_meta else max_iter):
        active = square > goal
        if can_stop and not active.any():
            break
        q = apply(p)
        curvature = inner(p, q)
        active = active & (curvature > 0)
        step = torch.where(active, square / curvature, 0)
        z, r = add_scaled(z, step, p), add_scaled(r, -step, q)
        previous, square = square, inner(r, r)
        p = add_scaled(r, torch.where(active, square / previous, 0), p)
    if can_stop and (square > goal).any():
        worst = tol * float(ratio(square, goal).max().sqrt())
        warnings.warn(
            f"Conjugate gradients stopped after {max_iter} iterations at a relative residual of {worst:.2g}, above "
            f"{tol:.2g}. Raise max_iter or tol, or take a smaller step.",
            RuntimeWarning,
            stacklevel=3,
        )
    return scale(size, z)
