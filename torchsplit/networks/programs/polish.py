"""The optimality conditions of a quadratic program on its active rows: exact solutions, and their gradients."""

from typing import Any

import torch
from torch import Tensor

from ...spaces import select
from .program import Point, Program
from .systems import Dense, Solver

REFINEMENTS = 6
MANY = 16
"""From this many samples on, a shared ``P`` is not factorised again with each sample's active rows."""


def solve_conditions(
    matrices: Dense, active: Tensor, force: Tensor, side: Tensor, x: Tensor, y: Tensor, give: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """``Px + Aᵀy = force`` and ``Ax − give·y = side`` on the active rows, nearest the given ``x`` and ``y``.

    The last result says whether each sample has settled. Along a flat direction, ``x`` grows with each refinement.
    """
    data = [active, force, side, x.clone(), y * active, *([] if give is None else [give])]
    settled = torch.zeros_like(active[:, 0])
    if len(x) >= MANY and give is None and matrices.complement is not None:
        for some in torch.arange(len(x), device=x.device).split(max(1, 2**21 // (1 + int(active.sum(1).max())) ** 2)):
            part = [t[some] for t in data]
            *found, settled[some] = _refined(matrices, _by_complement(matrices, part[0]), 2, 1e-11, *part)
            data[3][some], data[4][some] = (select(settled[some], *pair) for pair in zip(found, part[3:], strict=True))
    for some in (~settled).nonzero()[:, 0].split(matrices.chunk) if not settled.all() else ():
        own, part = matrices.only(some), [t[some] for t in data]
        data[3][some], data[4][some], settled[some] = _refined(
            own, own.conditions(part[0], *part[5:]), REFINEMENTS, 1e-4, *part
        )
    return data[3], data[4], settled


def _refined(
    matrices: Dense,
    solve: Solver,
    count: int,
    tol: float,
    active: Tensor,
    force: Tensor,
    side: Tensor,
    x: Tensor,
    y: Tensor,
    give: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    n, size = x.shape[1], torch.cat([force, side * active], 1).abs().amax(1, keepdim=True)
    change = torch.zeros_like(torch.cat([x, y], 1))
    for step in range(count + 1):
        rest = side - matrices.image(x) if give is None else side - matrices.image(x) + give * y
        error = torch.cat([force - matrices.curve(x) - matrices.back(y), rest * active], 1)
        going = ~(error.abs() <= 1e-14 * size).all(1, keepdim=True)
        if step == count or not going.any():
            break
        change = solve(error) * going
        x, y = x + change[:, :n], y + change[:, n:] * active
    room = torch.cat([t.abs().amax(1, keepdim=True).expand_as(t) for t in (x, y)], 1)
    steady = ~going[:, 0] | (change.abs() <= 1e-3 * room + 1e-6 * size).all(1)
    return x, y, steady & (error.abs() <= tol * size).all(1)


def _by_complement(matrices: Any, active: Tensor) -> Solver:
    """Eliminate ``x``, so that each sample's own matrix has only the size of its active rows."""
    (inverse, pulled, complement), n = matrices.complement, matrices.P.shape[-1]
    kept, order = active.double().topk(max(1, int(active.sum(1).max())), dim=1)
    padded, index = torch.nn.functional.pad(complement, (0, 1, 0, 1)), order.where(kept > 0, len(complement))
    own = padded.take(index[:, :, None] * len(padded) + index[:, None]).mT  # LAPACK's layout, by symmetry.
    own.diagonal(0, 1, 2).mul_(1 + 1e-13).add_(1 - kept + 1e-20)
    factor = torch.linalg.cholesky_ex(own).L

    def solve(u: Tensor) -> Tensor:
        excess = (u[:, :n] @ pulled.T - u[:, n:]).gather(1, order) * kept
        y = torch.zeros_like(u[:, n:]).scatter(1, order, torch.cholesky_solve(excess[..., None], factor)[..., 0])
        return torch.cat([u[:, :n] @ inverse - y @ pulled, y], 1)

    return solve


def active_rows(program: Program, point: Point) -> Tensor:
    """The equations, and the rows that sit at a bound or a kink with room for their multiplier."""
    active = point.y != 0
    if not program.is_box:
        steps = _even_steps(program, point)
        J, push = program.resolvent(steps), steps * point.y
        active &= (J(point.z + 1.000001 * push) - J(point.z + 0.999999 * push)).abs() <= 1e-8 * push.abs()
    return active | (program.sets.low == program.sets.high)


def polished(program: Program, point: Point, samples: Tensor) -> tuple[Point, Point]:
    """The point with these samples solved on their active rows, and the next guess if those were the wrong ones.

    The other rows keep their multipliers, which is exact where ``g`` is piecewise linear.
    """
    active = active_rows(program, point)
    force, own = -program.q - program.matrices.back(point.y * ~active), program.matrices.only(samples)
    x, y, _ = solve_conditions(own, *[t[samples] for t in (active, force, point.z, point.x, point.y)])
    x, y = point.x.index_put((samples,), x), torch.where(active, point.y.index_put((samples,), y), point.y)
    free = Point(x, torch.where(active, point.z, program.matrices.image(x)), y)
    # Back onto the graph of ∂g. A multiplier of the wrong sign or a violated row then shows in the residuals.
    steps = _even_steps(program, free)
    z = program.resolvent(steps)(s := free.z + steps * y)
    stays = (z - free.z).abs() <= 1e-13 * s.abs()
    guess = Point(x, torch.where(stays, free.z, z), torch.where(stays, y, (s - z) / steps))
    if not program.is_box:
        return guess, guess
    low, high = program.sets[:2]
    y = y.clamp(torch.where(free.z == low, -torch.inf, 0), torch.where(free.z == high, torch.inf, 0)) * active
    z = torch.where(active, free.z, z)
    return Point(x, z, y), Point(x, z, torch.where(active, y, free.z - z))


def _even_steps(program: Program, point: Point) -> Tensor:
    """For each row, a step at which rounding loses neither ``z`` nor ``y``."""
    usual, steps = program.first_step[:, None].expand_as(point.z), point.z.abs() / point.y.abs()
    return usual if program.is_box else torch.where((steps > 0) & steps.isfinite(), steps.clamp(1e-30, 1e30), usual)
