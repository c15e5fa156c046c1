"""ADMM on an equilibrated `Program`, judged by its optimality conditions as OSQP is (Stellato and others, 2020)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...iterations.core.plan import Plan, State, Steps
from ...iterations.core.refinements import balancing_factor
from ...iterations.core.roles import Operators
from ...spaces import ratio, select
from ..engine.gauge import Gauge
from ..engine.loop import Loop, Run, Status, iterate
from ..engine.options import Options
from .polish import Point, active_rows, polished
from .program import Program, quantised
from .systems import DAMPING

RELAXATION = 1.6
CHECK_EVERY = 10
MOST_CHANGES = 60
"""How often the step may change. The theorem applies from the last change on."""
GUESSES, MOST_SWAPS = 5, 12
"""A wrong guess of the active rows is mended and tried again, if only a few of them must change."""
NEAR = 0.3
"""The relative residual from which the active rows are guessed."""
CERTAIN = 1e-7
"""The relative error allowed in a certificate that there is no solution."""


class ProgramPlan(Plan):
    """`ADMM` with ``L = [A; √σI]`` and ``B = ∂g × 0``, written out on one tensor ``[s, √σx]``."""

    def __init__(self, program: Program, step: Tensor) -> None:
        self.program, self.ops, self.weights, self.unrelaxed = program, Operators({}), None, False
        self.steps = Steps(step, None, step.new_tensor(RELAXATION))
        self.solve, self.resolvent = program.matrices.subproblem(step), program.resolvent(step)
        self.pull, self.count = step[:, None] * program.q, program.rows.shape[1]

    def at(self, point: Point) -> Tensor:
        """The state of a primal and dual point."""
        return torch.cat([point.z + self.steps.step[:, None] * point.y, DAMPING**0.5 * point.x], 1)

    def point(self, state: Tensor) -> Point:
        """The primal and dual point of a state."""
        s, x = state[:, : self.count], state[:, self.count :]
        z = self.resolvent(s)
        x = self.solve(torch.add(self.program.matrices.back(2 * z - s) - self.pull, x, alpha=DAMPING**0.5))
        return Point(x, z, (s - z) / self.steps.step[:, None])

    def propose(self, state: State) -> State:
        s, x = state.point[:, : self.count], state.point[:, self.count :]
        z = self.resolvent(s)
        dual = s - z
        x = self.solve(torch.add(self.program.matrices.back(z - dual) - self.pull, x, alpha=DAMPING**0.5))
        return State(torch.cat([dual + self.program.matrices.image(x), DAMPING**0.5 * x], 1))

    def size(self, point: Tensor) -> Tensor:
        return self.length(point)


class Residuals(NamedTuple):
    """Each of the first two is an error with the size of its terms. ``worst`` is the largest relative one of all."""

    primal: tuple[Tensor, Tensor]
    dual: tuple[Tensor, Tensor]
    gap: Tensor
    worst: Tensor


def residuals(program: Program, point: Point) -> Residuals:
    """How far a point is from optimal: in the given units and in the even ones, so that neither can hide an error."""
    (x, z, y), matrices, q = point, program.matrices, program.q
    image, curve, back = matrices.image(x), matrices.curve(x), matrices.back(y)
    sides, forces = torch.maximum(image.abs(), z.abs()), torch.maximum(curve.abs(), back.abs()).maximum(q.abs())
    errors = (image - z).abs(), (curve + q + back).abs()
    # Where the solution or its multipliers are zero, the other side gives the scale of rounding.
    step = program.first_step
    noise = 1e-13 * (sides.amax(1) + step * forces.amax(1))
    errors = (errors[0] - noise[:, None]).relu(), (errors[1] - (noise / step)[:, None]).relu()
    units: Any = (program.even_rows / program.rows, 1 / program.rows), (1.0, 1 / program.columns)
    pairs = [
        ((unit * error).amax(1), (unit * size).amax(1))
        for error, size, both in zip(errors, (sides, forces), units, strict=True)
        for unit in both
    ]
    values = torch.stack([(x * curve).sum(1), (x * q).sum(1), (y * z).sum(1)])
    rounding = 10 * noise * (x.abs().sum(1) / step + y.abs().sum(1))
    gap = ratio((values.sum(0).abs() - rounding).relu(), values.abs().amax(0))
    worst = torch.stack([*[ratio(*pair) for pair in pairs], gap]).amax(0)
    return Residuals(pairs[0], pairs[2], gap, worst + 0 * (errors[0].sum(1) + errors[1].sum(1)))


class Optimality(Gauge):
    """Stops on the optimality conditions, adapts the step, and for a box guesses the active rows."""

    plan: ProgramPlan

    def __init__(self, options: Options, condition: float) -> None:
        self.condition = condition
        self.options, self.due, self.changes = options, 2 * CHECK_EVERY, 0
        self.tried: Tensor | None = None

    def begin(self, plan: Plan, start: State, after: State) -> None:
        self.follow(plan)
        self.cap = plan.steps.step

    def follow(self, plan: Any) -> None:
        self.plan = plan

    def __call__(self, before: State, after: State) -> tuple[Tensor, Tensor]:
        self.last = residuals(self.plan.program, self.plan.point(before.point))
        return self.last.worst, self.plan.residual(before, after)

    def drifts(self, residual: Tensor, stalled: Tensor, count: int) -> Tensor:
        return torch.zeros_like(stalled)

    def is_due(self, count: int) -> bool:
        return count >= self.due

    def assist(self, loop: Loop) -> None:
        self.due = loop.count + min(max(2 * CHECK_EVERY, loop.count // 3), 500)
        plan, program = self.plan, self.plan.program
        point = plan.point(loop.state.point)
        if program.bounds is not None:
            if loop.count > 100 or (loop.active & loop.stalled).any():
                self._look_for_certificates(loop, point)
            self._polish(loop, point)
        found = residuals(program, point)
        factor = balancing_factor(found.primal, (self.condition**0.5 * found.dual[0], found.dual[1])).clamp(0.01, 100)
        step = quantised((plan.steps.step * factor).clamp(1e-8 * program.first_step, 1e8 * program.first_step))
        uneven = loop.active & ((step / plan.steps.step).log2().abs() >= 2)
        if self.changes < MOST_CHANGES and uneven.any():
            self.changes += 1
            loop.use(ProgramPlan(program, torch.where(uneven, step, plan.steps.step)), loop.state)
            loop.move(uneven, self.plan.at(point))
            loop.run.point = select(uneven, loop.state.point, loop.run.point)

    def _polish(self, loop: Loop, point: Point) -> None:
        """Solve for the active rows, where they have changed since the last try and the point is near enough."""
        pattern = point.y.sign()
        fresh = loop.active & (self.last.worst < NEAR)
        if self.tried is None:
            self.tried = torch.full_like(pattern, torch.nan)
        fresh &= (pattern != self.tried).any(1)
        self.tried, program, run = select(fresh, pattern, self.tried), self.plan.program, loop.run
        for _ in range(GUESSES):
            if not fresh.any():
                break
            exact = polished(program, point, fresh)
            worst = residuals(program, exact).worst
            solved = fresh & (worst <= self.options.tol)
            run.point, run.residual = select(solved, self.plan.at(exact), run.point), worst.where(solved, run.residual)
            run.converged, loop.active = run.converged | solved, loop.active & ~solved
            # The next guess is without the rows whose multiplier was dropped, and with those that were violated.
            y = exact.y.where(active_rows(program, point), program.matrices.image(exact.x) - exact.z)
            changes = (y.sign() != point.y.sign()).sum(1)
            fresh, point = fresh & ~solved & (changes > 0) & (changes <= MOST_SWAPS), Point(exact.x, exact.z, y)

    def _look_for_certificates(self, loop: Loop, point: Point) -> None:
        program, state = self.plan.program, loop.state
        assert program.bounds is not None
        (low, high), matrices = program.bounds, program.matrices
        later = self.plan.point(self.plan.advance(state).point)
        dy, dx = later.y - point.y, later.x - point.x
        dy = dy.clamp(torch.where(low.isinf(), 0, -torch.inf), torch.where(high.isinf(), 0, torch.inf))
        dy, dx = (ratio(d, d.abs().amax(1, keepdim=True)) for d in (dy, dx))
        terms = torch.where(dy > 0, dy * high, torch.where(dy < 0, dy * low, 0))
        support, back = terms.sum(1), matrices.back(dy).abs()
        # Any feasible x has support ≥ ⟨Aᵀdy, x⟩, so the error in Aᵀdy must not explain it even far from the iterate.
        apart = (back.amax(1) <= CERTAIN) & (support < -1e-9 * terms.abs().sum(1) - 10 * (back * point.x.abs()).sum(1))
        loop.give_up(loop.active & apart, Status.INFEASIBLE, dy * program.rows)
        image, slope = matrices.image(dx), program.q * dx
        blocked = torch.where(high.isinf(), 0, image.relu()) + torch.where(low.isinf(), 0, (-image).relu())
        flat = (matrices.curve(dx).abs().amax(1) <= CERTAIN**2 * 100) & (blocked.amax(1) <= CERTAIN**2 * 1e4)
        reached = matrices.image(later.x)
        feasible = (reached - reached.clamp(low, high)).abs().amax(1) <= 1e-9 * reached.abs().amax(1)
        falls = flat & feasible & (slope.sum(1) < -CERTAIN * program.q.abs().amax(1))
        loop.give_up(loop.active & falls, Status.UNBOUNDED, dx * program.columns)


def run_admm(program: Program, x0: Tensor, tol: float, max_iter: int, condition: float = 1.0) -> tuple[Run, Point]:
    """Solve a program from ``x0``. The run's point is the state, and the other result is in even units.

    ``condition`` is that of ``P``, if known. A dual residual then stands for a larger error, and weighs more.
    """
    options = Options(tol, max_iter, check_every=CHECK_EVERY)
    plan, gauge, x = ProgramPlan(program, program.first_step), Optimality(options, condition), x0 / program.columns
    z = program.matrices.image(x)
    run = iterate(plan, State(plan.at(Point(x, z, torch.zeros_like(z)))), options, gauge)
    return run, gauge.plan.point(run.point)
