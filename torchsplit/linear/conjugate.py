"""Conjugate gradients, each sample on its own."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..checks import is_concrete, is_free_to_read, warn_caller
from ..internals import are_transforms_active
from ..pullback import needs_gradient, with_pullback
from ..spaces import Scalar, Vector, add_scaled, from_leaves, inner, leaves, ratio, real_dtype, scale, zeros_like

CHECK_EVERY = 16

_State: TypeAlias = tuple[Vector, Vector, Vector, Tensor]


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

    Each sample stops moving once its residual is ``tol`` times its right-hand side. On a CPU the loop ends when all
    have, and in eager mode it warns if it runs out first. On other devices that test would synchronise with the host,
    so all ``max_iter`` iterations run: take the count from `iterations_for`.

    Gradients are implicit, by one more solve, and reach ``b`` and every tensor that ``apply`` uses.

    Args:
        apply: The linear map. It must not mix samples.
        b: The right-hand side.
        max_iter: The most iterations.
        tol: The relative residual. By default it is near the precision of ``b``.
    """
    tolerance = default_tolerance(b) if tol is None else tol
    return implicit_solve(apply, b, lambda v, *_: _iterate(apply, v, max_iter, tolerance), "conjugate gradients")


def implicit_solve(apply: Callable[[Vector], Vector], b: Vector, solve: Callable[..., Vector], name: str) -> Vector:
    """``solve(b)``, with the gradient of the ``z`` in ``apply(z) = b``. ``solve(g, "H")`` inverts the adjoint."""
    with torch.no_grad():
        z = solve(b)
    if not torch.is_grad_enabled():
        return z
    # With z held fixed, the differential of this residual is apply(dz).
    residual = leaves(b - apply(z))
    if not needs_gradient(*residual):
        return z

    def pullback(*gradients: Tensor) -> list[Tensor]:
        return leaves(solve(from_leaves(gradients, z), "H"))

    return from_leaves(with_pullback(leaves(z), residual, pullback, f"A solve by {name}"), z)


class Descent(NamedTuple):
    """The last iterate of conjugate gradients, its relative residual by recursion, and the products that it took."""

    solution: Vector
    residual: Tensor
    products: Tensor


def descend(
    apply: Callable[[Vector], Vector], b: Vector, max_iter: int | Tensor, tol: Scalar, *, in_step: bool = False
) -> Descent:
    """Plain conjugate gradients on a positive semidefinite system, without gradients or a warning.

    Away from the CPU a test for a stop synchronises with the host, so it is made only now and then, and never
    ``in_step``, where a CUDA graph may be capturing. ``max_iter`` may have one count for each sample.
    """
    first, budget = leaves(b)[0], max_iter
    max_iter = int(budget.max()) if isinstance(budget, Tensor) else budget
    # At unit size, squared residuals neither overflow nor underflow.
    size = torch.stack([t.abs().reshape(t.shape[0], -1).amax(1) for t in leaves(b)]).amax(0)
    r = scale(ratio(1.0, size), b)
    square = inner(r, r)
    goal, count = tol**2 * square, torch.zeros_like(square, dtype=torch.int64)
    state = (zeros_like(r), r, r, square)
    if first.is_cpu and torch.compiler.is_compiling():
        z, last = _traced_loop(apply, state, goal, max_iter)
        return Descent(scale(size, z), ratio(last, square).sqrt(), count)
    free = is_free_to_read(first)
    can_stop = free or (is_concrete(first) and not in_step)
    has_values = can_stop or are_transforms_active()
    for n in range(max_iter if (in_step or has_values) and not first.is_meta else 1):
        if isinstance(budget, Tensor):
            goal = torch.where(n < budget, goal, torch.inf)
        unfinished = state[3] > goal
        if can_stop and (free or n % CHECK_EVERY == CHECK_EVERY - 1) and not unfinished.any():
            break
        state, count = _advance(apply, state, goal), count + unfinished
    return Descent(scale(size, state[0]), ratio(state[3], square).sqrt(), count)


def _iterate(apply: Callable[[Vector], Vector], b: Vector, max_iter: int, tol: float) -> Vector:
    z, residual, _ = descend(apply, b, max_iter, tol, in_step=True)
    if is_free_to_read(residual) and (residual > 1.001 * tol).any():
        warn_caller(
            f"Conjugate gradients stopped after {max_iter} iterations at a relative residual of "
            f"{float(residual.max()):.2g}, above {tol:.2g}. Raise max_iter or the tolerance, or take a smaller step.",
            RuntimeWarning,
        )
    return z


def _advance(apply: Callable[[Vector], Vector], state: _State, goal: Tensor) -> _State:
    z, r, p, square = state
    q = apply(p)
    curvature = inner(p, q)
    active = (square > goal) & (curvature > 0)
    step = torch.where(active, square / torch.where(active, curvature, 1), 0)
    r = add_scaled(r, -step, q)
    following = inner(r, r)
    turn = torch.where(active, following / torch.where(active, square, 1), 0)
    return add_scaled(z, step, p), r, add_scaled(r, turn, p), following


def _traced_loop(
    apply: Callable[[Vector], Vector], state: _State, goal: Tensor, max_iter: int
) -> tuple[Vector, Tensor]:
    """A loop in the graph, since hundreds of unrolled iterations would take minutes to compile."""
    like, n = state[0], len(leaves(state[0]))

    def pack(state: _State) -> list[Tensor]:
        # The loop wants tensors that share no memory and keep their strides.
        tensors = [*leaves(state[0]), *leaves(state[1]), *leaves(state[2]), state[3]]
        return [t.clone(memory_format=torch.contiguous_format) for t in tensors]

    def unfinished(count: Tensor, *tensors: Tensor) -> Tensor:
        return (count < max_iter) & (tensors[-1] > goal).any()

    def body(count: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        z, r, p = [from_leaves(tensors[k * n : (k + 1) * n], like) for k in range(3)]
        return count + 1, *pack(_advance(apply, (z, r, p, tensors[-1]), goal))

    final = torch.while_loop(unfinished, body, (goal.new_zeros((), dtype=torch.int64), *pack(state)))
    return from_leaves(final[1 : 1 + n], like), final[-1]
