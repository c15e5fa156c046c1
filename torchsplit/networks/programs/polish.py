"""The optimality conditions of a quadratic program on its active rows: exact solutions, and their gradients."""

from typing import NamedTuple

import torch
from torch import Tensor

from .program import Program
from .systems import Dense

REFINEMENTS = 6


class Point(NamedTuple):
    """The unknowns ``x``, a point ``z`` near ``Ax`` in the domain of ``g``, and its multipliers ``y ∈ ∂g(z)``."""

    x: Tensor
    z: Tensor
    y: Tensor


def solve_conditions(
    matrices: Dense, active: Tensor, force: Tensor, side: Tensor, x: Tensor, y: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``Px + Aᵀy = force`` and ``Ax = side`` on the active rows, nearest the given ``x`` and ``y``, with the error."""
    solve, n, y = matrices.conditions(active), x.shape[1], y * active
    size = torch.cat([force, side * active], 1).abs().amax(1, keepdim=True)
    for count in range(REFINEMENTS + 1):
        error = torch.cat([force - matrices.curve(x) - matrices.back(y), (side - matrices.image(x)) * active], 1)
        if count == REFINEMENTS or (error.abs() <= 1e-12 * size).all():
            break
        change = solve(error)
        x, y = x + change[:, :n], y + change[:, n:] * active
    return x, y, error.abs().amax(1)


def active_rows(program: Program, point: Point) -> Tensor:
    """The equations, and the rows whose multiplier is not zero."""
    assert program.bounds is not None
    return (point.y != 0) | (program.bounds[0] == program.bounds[1])


def polished(program: Program, point: Point, samples: Tensor) -> Point:
    """The point with these samples solved on their active rows. It is the solution if those are the right ones."""
    assert program.bounds is not None
    low, high = (bound[samples] for bound in program.bounds)
    matrices, active = program.matrices.only(samples), active_rows(program, point)[samples]
    x, z, y = (t[samples] for t in point)
    x, y, _ = solve_conditions(matrices, active, -program.q[samples], z, x, y)
    # A multiplier of the wrong sign is dropped, and shows in the dual residual.
    y = y.clamp(torch.where(z == low, -torch.inf, 0), torch.where(z == high, torch.inf, 0))
    z = torch.where(active, z, matrices.image(x).clamp(low, high))
    return Point(*[whole.index_put((samples,), part) for whole, part in zip(point, (x, z, y), strict=True)])
