"""Finishing a conic program by second-order steps, where ADMM is slow. Their result is tested as any other point is."""

from typing import NamedTuple

import torch
from torch import Tensor

from .interior import InteriorPoint
from .newton import Newton
from .optimality import residuals
from .program import Point, Program, quantised

MOST_STEPS = 40
"""Those of one search."""
ENTRIES = 2**22
"""Samples are taken together until their turned matrices have this many entries."""

Search = Newton | InteriorPoint


class Finish(NamedTuple):
    """For each sample the best point that was met, its residual, the steps that were taken, and ADMM's step for it.

    Attributes:
        drift: where a search ran off to, or zero. It suggests a certificate.
    """

    point: Point
    residual: Tensor
    iterations: Tensor
    step: Tensor
    drift: Point


def finished(program: Program, point: Point, step: Tensor, tol: float, budget: Tensor) -> Finish:
    """Go on to well below ``tol``, by the searches that each sample needs and has the iterations for.

    Newton's steps are quick from near a solution, but depend on the units within a cone. Interior-point steps do not,
    but they near a curved side only slowly at the end. Box rows need only those.
    """
    found = Finish(point, residuals(program, point).worst, 0 * budget, step, Point(*map(torch.zeros_like, point)))
    n, m = program.reduced.q.shape[1], program.reduced.weights.shape[1]
    kinds: list[type[Search]] = [InteriorPoint] if program.is_box else [Newton, InteriorPoint, Newton]
    for kind in kinds:
        due = (found.residual > tol) & (found.iterations + MOST_STEPS < budget)
        if not due.any():
            break
        for some in due.nonzero()[:, 0].split(max(1, ENTRIES // (n * (n + m)))):
            found = _search(kind, program.only(some), some, found, tol)
        if kind is InteriorPoint:
            found = found._replace(step=torch.where(due, _even_step(program, found.point, step), step))
    return found


def _search(kind: type[Search], program: Program, samples: Tensor, found: Finish, tol: float) -> Finish:
    """Improve on what was found for these samples, whose program this is."""
    (best, least, counts, step, drift), aim = found, max(tol / 30, 1e-13)
    search = kind(program.reduced, program.restricted(best.only(samples)), step[samples, None], aim)
    going = torch.ones_like(samples, dtype=torch.bool)
    for _ in range(MOST_STEPS):
        worst = residuals(program, point := program.lifted(search.advance())).worst
        if (
            off := going & search.has_run_off() & worst.isfinite()
        ).any():  # Far away, any residual looks like rounding.
            drift, worst = drift.updated(samples[off], point.only(off)), worst.where(~off, torch.inf)
        better, last = going & (worst < least[samples]), least[samples]
        best = best.updated(samples[better], point.only(better))
        least[samples[better]], counts[samples] = worst[better], counts[samples] + going
        going = going & (worst > aim) & ((last > tol) | (worst < last / 2))
        if not (left := int(going.sum())):
            break
        if left <= 0.7 * len(going):
            some = going.nonzero()[:, 0]
            program, samples, going = program.only(some), samples[some], going[some]
            search.keep(program.reduced, some)
    return Finish(best, least, counts, step, drift)


def _even_step(program: Program, point: Point, step: Tensor) -> Tensor:
    """One at which the rounding of ``z + γy`` loses neither, however far the point lies from where ADMM stood."""
    forces = torch.cat([point.y, program.q, program.matrices.curve(point.x)], 1).abs().amax(1)
    even, first = point.z.abs().amax(1) / forces, program.first_step
    return quantised(even.where(even.log().isfinite(), step).clamp(1e-8 * first, 1e8 * first))
