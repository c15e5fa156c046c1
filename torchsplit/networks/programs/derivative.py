"""The gradient of a conic program's solution, from its optimality conditions linearised there.

In the frame of the projection, a row whose slope is ``d`` responds to a change of its multiplier by ``γd/(1 − d)``
times that change. This *give* is 0 on an active row, infinite on a free one, and in between where a cone bends.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...iterations.core.plan import State
from ..engine.loop import Advice, iterate
from ..engine.options import Options
from .cones import Frame
from .equilibrated_admm import Optimality, ProgramPlan
from .finishing import ENTRIES
from .polish import active_rows, solve_conditions
from .program import Point, Program
from .systems import Dense, Sparse


def adjoint_state(
    program: Program, point: Point, step: Tensor, gx: Tensor, gy: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients in ``−q`` and in the sets' position, given those in ``x`` and ``y``, and where they exist."""
    if (e := program.elimination) is None:
        return _solved(program, point, step, gx, gy)
    matrices, base = program.matrices, e.particular(gy)
    force, side = e.along(gx - matrices.curve(base)), (gy - matrices.image(base))[:, e.kept]
    u, v, settled = _solved(program.reduced, program.restricted(point), step, force, side)
    u = base + e.spread(u)
    return u, e.multipliers(matrices, gx, u, v), settled


def _solved(program: Program, point: Point, step: Tensor, gx: Tensor, gy: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if program.is_box:
        active = active_rows(program, point)
        return solve_conditions(program.matrices, active, gx, gy * active, 0 * gx, 0 * gy)
    if isinstance(program.matrices, Sparse):
        return _by_iterating(program, program.sets.frame(point.z + step[:, None] * point.y), step, gx, gy)
    chunks = torch.arange(len(gx), device=gx.device).split(max(1, ENTRIES // (gx.shape[1] * gy.shape[1])))
    parts = [_by_factoring(program.only(k), point.only(k), step[k, None], gx[k], gy[k]) for k in chunks]
    u, v, settled = map(torch.cat, zip(*parts, strict=True))
    return u, v, settled


def _by_factoring(
    program: Program, point: Point, step: Tensor, gx: Tensor, gy: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    _, slopes, turn, back = program.sets.frame(point.z + step * point.y)
    A = turn(program.matrices.A.mT.expand(len(gx), -1, -1)).mT
    active = (slopes < 1 - 1e-10) & ((A.abs().amax(2) > 1e-13) | (slopes > 0))
    give, side = torch.where(active, slopes / (1 - slopes), 0), active * turn(gy[:, None])[:, 0]
    # With the cost times the step, the multipliers have the units of the rows.
    matrices = Dense(step[..., None] * program.matrices.P, A)
    u, v, settled = solve_conditions(matrices, active, step * gx, side, 0 * gx, 0 * gy, give)
    return u, back(v[:, None])[:, 0] / step, settled


def _by_iterating(
    program: Program, frame: Frame, step: Tensor, gx: Tensor, gy: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The conditions are those of a program with the same matrices, so ADMM solves them with the factors at hand."""

    def resolvent(_: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda s: gy + frame.back(frame.slopes[:, None] * frame.turn((s - gy)[:, None]))[:, 0]

    plan = ProgramPlan(program.changed(q=-gx, resolvent=resolvent), step)
    start = State(plan.at(Point(0 * gx, 0 * gy, 0 * gy)))
    run = iterate(plan, start, Options(1e-7, 20_000, check_every=10), Advice(Optimality()))
    u, _, v = plan.point(run.point)
    return u, v, run.residual <= 1e-4
