"""The method of multipliers for a conic program, with semismooth Newton steps (Zhao, Sun and Toh, 2010).

For multipliers ``ȳ`` and a step ``γ``, the convex function ``½xᵀPx + qᵀx + dist(Ax + γȳ, C)²/2γ`` has the gradient
``Px + q + Aᵀy``, where ``y`` is the normal part of ``Ax + γȳ``, over ``γ``. Once that gradient is small, ``y`` replaces
``ȳ`` and the step shrinks.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...spaces import select
from .cones import Frame
from .program import Point, Program

TRIALS = 6
FIRST, SHRINK, INNER, TRUST = 0.1, 0.25, 0.5, 0.3


class _Search(NamedTuple):
    """Each sample's ``x``, ``ȳ``, ``γ`` and least ``γ``, and the weight of the term that keeps a move short."""

    x: Tensor
    centre: Tensor
    step: Tensor
    least: Tensor
    caution: Tensor


class Newton:
    """A search on dense matrices, from a point and a step of ADMM, for a residual of ``aim``."""

    def __init__(self, program: Program, point: Point, step: Tensor, aim: float) -> None:
        floor = min(max(1e-14 / aim, 1e-7), 1e-3)  # Rounding leaves the multipliers an error of eps/γ.
        self.program, self.step = program, step
        self.search = _Search(point.x, point.y, FIRST * step, floor * step, TRUST + 0 * step)

    def keep(self, program: Program, samples: Tensor) -> None:
        """Go on with some samples, whose program this is."""
        self.program, self.step, self.search = program, self.step[samples], _Search(*[t[samples] for t in self.search])

    def has_run_off(self) -> Tensor:
        """Never, since each move is kept short."""
        return torch.zeros_like(self.step[:, 0], dtype=torch.bool)

    def advance(self) -> Point:
        """The point after one more step."""
        self.search, point = _advance(self.program, self.search, self.step)
        return point


def _advance(program: Program, search: _Search, even: Tensor) -> tuple[_Search, Point]:
    """One Newton step, and then new multipliers where they are due. ``even`` is the step that balances the units."""
    (x, centre, step, least, caution), matrices = search, program.matrices
    steps = step / program.weights.square()
    s, force = matrices.image(x) + steps * centre, matrices.curve(x) + program.q
    frame = program.sets.frame(s)
    gradient = force + matrices.back((s - frame.point) / steps)
    reach = x.norm(dim=1, keepdim=True) + even * program.q.norm(dim=1, keepdim=True)
    shift = (caution * gradient.norm(dim=1, keepdim=True) / reach).nan_to_num(0, 0, 0) + 1e-13 / step
    move = _direction(program, frame, steps, shift, gradient)
    image, curve = matrices.image(move), matrices.curve(move)
    start, rise = (force * move).sum(1, keepdim=True), (curve * move).sum(1, keepdim=True)

    # The slope along the move increases. A length at which it has about vanished is sought between two that enclose it.
    first = (gradient * move).sum(1, keepdim=True)
    low, high, length = (0 * first, first), (1 + 0 * first, torch.inf + 0 * first), 1 + 0 * first
    for trial in range(TRIALS):
        z = program.sets.project(moved := s + length * image)
        slope = start + length * rise + (image * (y := (moved - z) / steps)).sum(1, keepdim=True)
        good = (slope <= -0.3 * first) & ((length == 1) | (slope >= 0.3 * first)) | ~(first < 0)
        if trial == TRIALS - 1 or good.all():
            break
        beyond = length - slope * (high[0] - length) / (high[1] - slope)  # Exact if no kink lies between.
        far = slope > 0
        low = torch.where(far, low[0], length), torch.where(far, low[1], slope)
        high = torch.where(far, length, high[0]), torch.where(far, slope, high[1])
        chord = (high[0] - low[0]) * low[1] / (low[1] - high[1])
        between = low[0] + (chord * (high[0] - low[0])).sqrt().where(chord < 0.2 * (high[0] - low[0]), chord)
        length = torch.where(good, length, torch.where(far & (beyond > low[0]) & (beyond < high[0]), beyond, between))

    x, gradient = x + length * move, force + length * curve + matrices.back(y)
    due = (even * gradient).norm(dim=1) <= INNER * (steps * (y - centre) * program.weights).norm(dim=1)
    caution = torch.where(length == 1, caution / 4, caution * 2).clamp(1e-4, 10)
    step = select(due, (SHRINK * step).maximum(least), step)
    return _Search(x, select(due, y, centre), step, least, caution), Point(x, z, y)


def _direction(program: Program, frame: Frame, steps: Tensor, shift: Tensor, gradient: Tensor) -> Tensor:
    A = program.matrices.A
    root = frame.turn(A.mT.expand(len(steps), -1, -1)) * ((1 - frame.slopes) / steps).sqrt()[:, None]
    hessian = torch.baddbmm(program.matrices.P, root, root.mT)
    hessian.diagonal(0, 1, 2).add_(shift)
    factor, info = torch.linalg.cholesky_ex(hessian)
    return torch.where(info[:, None] == 0, -torch.cholesky_solve(gradient[..., None], factor)[..., 0], 0)
