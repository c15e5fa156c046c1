"""How far a point of a `Program` is from optimal."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...spaces import ratio
from ..verdicts.backward_error import BackwardError
from ..verdicts.sizes import Sizes
from .program import Point, Program
from .scaling import typical
from .terms import given_pieces


class Residuals(NamedTuple):
    """Each of the first two is an error with the size of its terms. ``worst`` is the largest relative one of all."""

    primal: tuple[Tensor, Tensor]
    dual: tuple[Tensor, Tensor]
    gap: Tensor
    worst: Tensor


def residuals(program: Program, point: Point) -> Residuals:
    """How far a point is from optimal, in the even units and in the given ones."""
    (x, z, y), matrices, q = point, program.matrices, program.q
    image, curve, back = matrices.image(x), matrices.curve(x), matrices.back(y)
    sides, forces = torch.maximum(image.abs(), z.abs()), torch.maximum(curve.abs(), back.abs()).maximum(q.abs())
    if not program.is_conic:  # A penalty may have no other term to balance it, so that its multipliers cancel.
        forces = forces.maximum(y.abs().amax(1, keepdim=True))
    # Where the solution or its multipliers are zero, the other side gives the scale of rounding.
    step, largest = program.first_step, (sides.amax(1), forces.amax(1))
    noise = 1e-13 * (largest[0] + step * largest[1])
    # An x that has run far along a flat direction must not excuse the slope that drove it there.
    slope = q.abs().amax(1)
    dual_noise = 1e-7 * slope + 1e-15 * x.abs().amax(1) * matrices.diagonal.amax(1)
    dual_noise = (noise / step).minimum(dual_noise.where(slope > 0, torch.inf))
    errors = (image - z).abs_().sub_(noise[:, None]), (curve + q).add_(back).abs_().sub_(dual_noise[:, None])
    pairs = []
    for error, size, most, unit in zip(errors, (sides, forces), largest, (program.rows, program.columns), strict=True):
        pairs += [(error.amax(1).relu(), most), (error.div_(unit).amax(1).relu(), size.div_(unit).amax(1))]
    values = torch.stack([(x * curve).sum(1), (x * q).sum(1), (y * z).sum(1)])
    rounding = 10 * (dual_noise * x.abs().sum(1) + noise * y.abs().sum(1))
    size = values.abs().amax(0)
    size = size if program.is_conic else size.maximum(0.03 * (y * z).abs().sum(1))
    gap = ratio((values.sum(0).abs() - rounding).relu(), size)
    relative = [*[ratio(*pair) for pair in pairs], gap]
    worst = torch.stack(relative[:2] if program.only_confines else relative).amax(0)
    return Residuals(pairs[0], pairs[2], gap, worst + 0 * (pairs[0][0] + pairs[2][0]))


def meets_rows(program: Program, point: Point, tol: float) -> Tensor:
    """Whether the rows are met to ``√tol`` of the room that the slack ones have, which no offset changes."""
    image, z = program.matrices.image(point.x), point.z
    room = torch.minimum(z - program.sets.low, program.sets.high - z).nan_to_num(0, 0, 0)
    room = typical(room * (room > 1e-12 * z.abs().amax(1, keepdim=True)))  # Less is the rounding of an active row.
    excess = (image - z).abs() - tol**0.5 * room.where(room > 0, torch.inf)
    if (excess > 0).any():
        excess -= max(1e-10, 2 * program.eps) * Sizes().through(program.matrices.image, point.x.abs(), point.x)
    return (excess <= 0).all(1)


def given(program: Program, point: Point) -> tuple[Tensor, list[Tensor]]:
    """``x`` and the blocks of ``y`` in the given units."""
    parts = (point.y * program.rows / program.cost).split(program.sizes, 1)
    shapes = [(-1, *block.like.shape[1:]) for block in program.blocks]
    return point.x * program.columns, [y.reshape(shape) for y, shape in zip(parts, shapes, strict=True)]


def backward_error(program: Program, point: Point) -> Tensor:
    """That of the program as it was given."""
    matrices, q, blocks = program.given()
    return BackwardError(given_pieces(matrices, q, blocks), q)(*given(program, point))


def origin(program: Program, x: Tensor | None = None, y: Tensor | None = None) -> Point:
    """The start at ``x`` and ``y`` in the given units. Each is zero if it is left out."""
    z = torch.zeros_like(program.sets.low) if x is None else program.matrices.image(x / program.columns)
    x = torch.zeros_like(program.q) if x is None else x / program.columns
    return Point(x, z, torch.zeros_like(z) if y is None else y * program.cost / program.rows)
