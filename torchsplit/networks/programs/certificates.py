"""From the drift of a program's iterates to an exact certificate that it has no solution."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...linear.conjugate import descend
from ...spaces import ratio
from ..verdicts.no_solution import recedes, separates
from ..verdicts.pieces import onto_domain
from .program import Program
from .terms import even_pieces

NEAR = 1e-2
"""The error from which a drift is worth refining."""
NOISE = 1e-6
"""Entries of a drift below this share of the largest are taken for zero."""
FAR = 1e40


def infeasibility(program: Program, x: Tensor, dy: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the samples that a ``y`` near ``dy`` shows to be infeasible, and that ``y``."""
    pieces, matrices, y = even_pieces(program), program.matrices, _unit(dy)
    for _ in range(3 + bool(program.sets.cones)):
        y = _clean((drift := y) - onto_domain(pieces[1].kink, FAR * y) / FAR)
        samples = samples & y.any(1) & (matrices.back(y).abs().amax(1) < NEAR)
        if program.sets.cones and program.is_conic:  # Only a y that can separate is worth refining.
            low, high, apex, _ = program.sets
            side = torch.where(y > 0, high, low)
            samples = samples & ((y * (matrices.image(x) - side.where(side.isfinite(), apex))).sum(1) > 0)
        if not samples.any():
            return samples, y
        held = _held(program, y != 0, drift, samples)
        shift = _solve(lambda w, held=held: matrices.back(held(matrices.image(w))), matrices.back(samples[:, None] * y))  # type: ignore[misc]
        y = y - held(matrices.image(shift))
    start = matrices.image(x)
    for rows, _ in program.sets.blocks():  # Steps along a curved side would never come to rest.
        start[:, rows] = program.sets.apex[:, rows]
    return samples & separates(pieces, x, [y], program.eps, [start]), y


def recession(program: Program, dx: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the samples whose cost falls without end along a direction near ``dx``, and that direction."""
    pieces, matrices, d = even_pieces(program), program.matrices, _unit(dx)
    for _ in range(3 + bool(program.sets.cones)):
        image = matrices.image(d := _clean(d))
        inside = onto_domain(pieces[1].kink, FAR * image) / FAR
        samples = samples & d.any(1) & (torch.cat([matrices.curve(d), image - inside], 1).abs().amax(1) < NEAR)
        if not samples.any():
            return samples, d
        held, free = _held(program, inside.abs() < NOISE, image, samples), (d != 0) & samples[:, None]

        def blocked(v: Tensor, held: Callable[[Tensor], Tensor] = held, free: Tensor = free) -> Tensor:
            return free * (matrices.curve(v) + matrices.back(held(matrices.image(v))))

        d = d - _solve(blocked, blocked(d))
    return samples & (d.abs().amax(1) > 0.5) & recedes(pieces, d, program.eps), d


def _held(program: Program, rows: Tensor, point: Tensor, samples: Tensor) -> Callable[[Tensor], Tensor]:
    """The projection onto these rows, and within a cone onto the directions that it flattens at ``point``."""
    if not program.sets.cones:
        return lambda v: rows * samples[:, None] * v
    _, slopes, turn, back = program.sets.map(torch.zeros_like).frame(point)
    for block, _ in program.sets.blocks():
        rows[:, block] = slopes[:, block] < 0.5
    return lambda v: back((rows * samples[:, None])[:, None] * turn(v[:, None]))[:, 0]


def _solve(apply: Callable[[Tensor], Tensor], b: Tensor) -> Tensor:
    """Only down to the rounding of a vector of size 1, below which a singular system has no solution."""
    return descend(apply, b, min(3 * b.shape[1] + 10, 300), (1e-15 / b.norm(dim=1)).clamp(1e-10, 2)).solution


def _unit(v: Tensor) -> Tensor:
    return ratio(v, v.abs().amax(1, keepdim=True))


def _clean(v: Tensor) -> Tensor:
    return v * (v.abs() > NOISE)
