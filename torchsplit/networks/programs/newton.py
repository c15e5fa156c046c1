"""Finishing a conic program: the method of multipliers, with semismooth Newton steps (Zhao, Sun and Toh, 2010).

For multipliers ``ȳ`` and a step ``γ``, the convex function ``½xᵀPx + qᵀx + dist(Ax + γȳ, C)²/2γ`` has the gradient
``Px + q + Aᵀy``, where ``y`` is the normal part of ``Ax + γȳ``, over ``γ``. Once that gradient is small, ``y`` replaces
``ȳ`` and the step shrinks. This is an acceleration: its result is tested as any other point is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...spaces import select
from .cones import Frame
from .optimality import residuals
from .program import Point, Program
from .systems import Sparse

MOST_STEPS = 40
TRIALS = 6
ENTRIES = 2**22
"""Samples are taken together until their turned matrices have this many entries."""
FIRST, SHRINK, INNER, TRUST = 0.1, 0.25, 0.5, 0.3


class _Search(NamedTuple):
    """Each sample's ``x``, ``ȳ``, ``γ`` and least ``γ``, and the weight of the term that keeps a move short."""

    x: Tensor
    centre: Tensor
    step: Tensor
    least: Tensor
    caution: Tensor


def finished(program: Program, point: Point, step: Tensor, tol: float) -> tuple[Point, Tensor, Tensor]:
    """The best point that was met on the way to well below ``tol``, its residual, and the steps that it took."""
    n, m = program.reduced.q.shape[1], program.reduced.weights.shape[1]
    chunks = torch.arange(len(step), device=step.device).split(max(1, ENTRIES // (n * (n + m))))
    points, *rest = zip(
        *[_finished(program.only(some), point.only(some), step[some], tol) for some in chunks], strict=True
    )
    return Point(*map(torch.cat, zip(*points, strict=True))), torch.cat(rest[0]), torch.cat(rest[1])


def _finished(program: Program, best: Point, step: Tensor, tol: float) -> tuple[Point, Tensor, Tensor]:
    least, counts, aim = residuals(program, best).worst, torch.zeros_like(step).long(), max(tol / 30, 1e-13)
    x, _, y = program.restricted(best)
    # Rounding leaves the multipliers an error of eps/γ.
    step, floor = step[:, None], min(max(1e-14 / aim, 1e-7), 1e-3)
    search, samples = _Search(x, y, FIRST * step, floor * step, TRUST + 0 * step), torch.arange(len(x), device=x.device)
    going = torch.ones_like(least, dtype=torch.bool)
    for _ in range(MOST_STEPS):
        search, point = _advance(program.reduced, search, step)
        worst = residuals(program, point := program.lifted(point)).worst
        better, last = going & (worst < least[samples]), least[samples]
        best = best.updated(samples[better], point.only(better))
        least[samples[better]], counts[samples] = worst[better], counts[samples] + going
        going = going & (worst > aim) & ((last > tol) | (worst < last / 2))
        if not (left := int(going.sum())):
            break
        if left <= 0.7 * len(going):
            some = going.nonzero()[:, 0]
            program, search = program.only(some), _Search(*[t[some] for t in search])
            samples, going, step = samples[some], going[some], step[some]
    return best, least, counts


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
    if isinstance(program.matrices, Sparse):  # Its rows are those of a box.
        rows = zip(((1 - frame.slopes) / steps).sqrt(), shift.flatten().tolist(), gradient, strict=True)
        return -torch.stack([program.matrices.system(1.0, weights, least)(g) for weights, least, g in rows])
    A = program.matrices.A
    root = frame.turn(A.mT.expand(len(steps), -1, -1)) * ((1 - frame.slopes) / steps).sqrt()[:, None]
    hessian = torch.baddbmm(program.matrices.P, root, root.mT)
    hessian.diagonal(0, 1, 2).add_(shift)
    factor, info = torch.linalg.cholesky_ex(hessian)
    return torch.where(info[:, None] == 0, -torch.cholesky_solve(gradient[..., None], factor)[..., 0], 0)
