"""The program solver: ADMM on an equilibrated `Program`, as in OSQP (Stellato and others, 2020)."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...iterations.core.plan import Plan, State, Steps
from ...iterations.core.refinements import balancing_factor
from ...iterations.core.roles import Operators
from ...spaces import ratio, select
from ..engine.gauge import Gauge
from ..engine.loop import Advice, Situation, iterate
from ..engine.options import Options
from ..engine.run import Change, Run, Status, Verdict
from ..verdicts.backward_error import BackwardError
from .certificates import infeasibility, recession
from .polish import Point, active_rows, polished
from .program import Program, quantised
from .systems import DAMPING

RELAXATION = 1.6
CHECK_EVERY = 10
MOST_CHANGES = 60
"""How often a sample's step may change. The theorem applies from the last change on."""
GUESSES, MOST_SWAPS = 5, 12
"""A wrong guess of the active rows is mended and tried again, if only a few of them must change."""
NEAR = 0.3
"""The relative residual from which the active rows are guessed."""


class ProgramPlan(Plan):
    """`ADMM` with ``L = [WA; √σI]`` and ``B = ∂g × 0``, written out on one tensor ``[s, √σx]``. ``W`` weights rows."""

    def __init__(self, program: Program, step: Tensor) -> None:
        self.program, self.ops, self.weights, self.unrelaxed = program, Operators({}), None, False
        self.steps, self.W = Steps(step, None, step.new_tensor(RELAXATION)), program.weights
        self.row_steps, self.pull = step[:, None] / self.W**2, step[:, None] * program.q
        self.solve, self.resolvent = program.matrices.subproblem(step, self.W), program.resolvent(self.row_steps)

    def at(self, point: Point) -> Tensor:
        """The state of a primal and dual point, which is also a warm start."""
        return torch.cat([self.W * (point.z + self.row_steps * point.y), DAMPING**0.5 * point.x], 1)

    def point(self, state: Tensor) -> Point:
        """The primal and dual point of a state."""
        x, z, dual = self._step(state)
        return Point(x, z, dual / self.row_steps)

    def propose(self, state: State) -> State:
        x, _, dual = self._step(state.point)
        return State(torch.cat([self.W * (dual + self.program.matrices.image(x)), DAMPING**0.5 * x], 1))

    def size(self, point: Tensor) -> Tensor:
        return self.length(point)

    def _step(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        s, x = state[:, : self.W.shape[1]] / self.W, state[:, self.W.shape[1] :]
        dual = s - (z := self.resolvent(s))
        load = self.program.matrices.back(self.W**2 * (z - dual)) - self.pull
        return self.solve(torch.add(load, x, alpha=DAMPING**0.5)), z, dual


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
    errors = (image - z).abs(), (curve + q + back).abs()
    # Where the solution or its multipliers are zero, the other side gives the scale of rounding.
    step = program.first_step
    noise = 1e-13 * (sides.amax(1) + step * forces.amax(1))
    errors = (errors[0] - noise[:, None]).relu(), (errors[1] - (noise / step)[:, None]).relu()
    units: Any = (1.0, 1 / program.rows), (1.0, 1 / program.columns)
    pairs = [
        ((unit * error).amax(1), (unit * size).amax(1))
        for error, size, both in zip(errors, (sides, forces), units, strict=True)
        for unit in both
    ]
    values = torch.stack([(x * curve).sum(1), (x * q).sum(1), (y * z).sum(1)])
    rounding = 10 * noise * (x.abs().sum(1) / step + y.abs().sum(1))
    gap = ratio((values.sum(0).abs() - rounding).relu(), values.abs().amax(0))
    relative = [*[ratio(*pair) for pair in pairs], gap]
    worst = torch.stack(relative[:2] if program.only_confines else relative).amax(0)
    return Residuals(pairs[0], pairs[2], gap, worst + 0 * (errors[0].sum(1) + errors[1].sum(1)))


def given(program: Program, point: Point) -> tuple[Tensor, list[Tensor]]:
    """``x`` and the blocks of ``y`` in the given units."""
    parts = (point.y * program.rows / program.cost).split(program.sizes, 1)
    return point.x * program.columns, [
        y.reshape(block.like.shape) for y, block in zip(parts, program.blocks, strict=True)
    ]


class Optimality(Gauge):
    """The residuals of the optimality conditions."""

    def begin(self, plan: Plan, start: State, after: State) -> None:
        pass

    def admit(self, plan: Plan, samples: Tensor, point: Tensor) -> None:
        pass

    def __call__(self, plan: Any, before: State, after: State) -> tuple[Tensor, Tensor]:
        return residuals(plan.program, plan.point(before.point)).worst, plan.residual(before, after)

    def drifts(self, residual: Tensor, stalled: Tensor, count: int) -> Tensor:
        return torch.zeros_like(stalled)


class Solver:
    """One run of the program solver: its verdicts, and its two accelerations.

    Args:
        program: what to solve.
        test: the backward error in the given units. Without it, the residuals decide alone.
        tol: that of the residuals.
    """

    def __init__(self, program: Program, test: BackwardError | None, tol: float) -> None:
        self.program, self.test, self.tol, self.step = program, test, tol, program.first_step
        self.changes, self.tried = torch.zeros_like(self.step), torch.full_like(program.bounds[0], torch.nan)

    def run(self, start: Point, budget: Tensor) -> tuple[Run, Point]:
        """Solve from ``start``, with at most ``budget`` iterations for each sample. Points are in even units."""
        plan, options = (
            ProgramPlan(self.program, self.step),
            Options(self.tol, int(budget.max()), check_every=CHECK_EVERY),
        )
        accelerations = (self._polish, self._balance) if self.program.is_separable else (self._balance,)
        advice = Advice(
            Optimality(), self._judge, accelerations, lambda n: n + min(max(20, n // 3), 500), doubt_from=60
        )
        run = iterate(plan, State(plan.at(start)), options, advice, budget=budget)
        self._require_feasible(run, budget)
        return run, ProgramPlan(self.program, self.step).point(run.point)

    def _require_feasible(self, run: Run, budget: Tensor) -> None:
        """A direction of descent makes a problem unbounded only if it has a feasible point."""
        endless = [n for n, (status, _) in run.hopeless.items() if status == Status.UNBOUNDED]
        if not endless:
            return
        left = torch.zeros_like(budget)
        left[endless] = (budget - run.iterations)[endless]
        check = (
            Solver(self.program.without_cost(), None, 1e-7).run(origin(self.program), left)[0] if left.any() else None
        )
        for n in endless:
            if check is not None and left[n]:
                run.iterations[n] += check.iterations[n]
            if check is None or not check.converged[n]:
                del run.hopeless[n]
        run.hopeless |= {} if check is None else check.hopeless

    def _judge(self, plan: Any, state: Tensor, passed: Tensor, stuck: Tensor | None) -> Verdict:
        program, point = self.program, plan.point(state)
        error = self.test(*given(program, point)) if self.test is not None and passed.any() else None
        verdict = Verdict((passed if error is None else passed & (error <= self.tol**0.5)).long(), error, {})
        # Rows at an offset may contradict each other by less than the tolerance.
        doubted = passed & (residuals(program, point).worst > 1e-12)
        if (doubted := doubted if stuck is None else doubted | stuck).any():
            later = plan.point(plan.advance(State(state)).point)
            apart, y = infeasibility(program, point.x, later.y - point.y, doubted)
            verdict = verdict.with_certificate(apart, Status.INFEASIBLE, y * program.rows)
            if not program.only_confines:
                endless, d = recession(program, later.x - point.x, doubted & ~apart)
                verdict = verdict.with_certificate(endless, Status.UNBOUNDED, d * program.columns)
        return verdict

    def _balance(self, plan: Any, state: Tensor, now: Situation) -> Change | None:
        point, first = plan.point(state), self.program.first_step
        found = residuals(self.program, point)
        error, size = found.dual
        if not self.program.is_box:  # A weak penalty moves x only at a step that suits its own slope.
            pull = self.program.matrices.back(point.y).abs().amax(1)
            size = torch.where(pull > 0, pull.clamp(1e-8 * size, size), size)
        factor = balancing_factor(found.primal, (error, size)).clamp(0.01, 100)
        step = quantised((self.step * factor).clamp(1e-8 * first, 1e8 * first))
        uneven = now.active & ((step / self.step).log2().abs() >= 2) & (self.changes < MOST_CHANGES)
        if not uneven.any():
            return None
        self.changes, self.step = self.changes + uneven, torch.where(uneven, step, self.step)
        plan = ProgramPlan(self.program, self.step)
        return Change(uneven, plan.at(point), 0, plan)

    def _polish(self, plan: Any, state: Tensor, now: Situation) -> Change | None:
        """Solve for the active rows, where they have changed since the last try and the point is near enough."""
        program, point = self.program, plan.point(state)

        def pattern(point: Point) -> Tensor:
            return torch.where(active_rows(program, point), 2 + point.y.sign() * program.is_box, -point.y.sign() / 2)

        rows = pattern(point)
        fresh = now.active & (now.residual < NEAR) & (rows != self.tried).any(1)
        self.tried, found = select(fresh, rows, self.tried), torch.zeros_like(fresh)
        for _ in range(GUESSES):
            if not fresh.any():
                break
            exact, point = polished(program, point, fresh)
            solved = fresh & (residuals(program, exact).worst <= self.tol)
            state, found, last, rows = select(solved, plan.at(exact), state), found | solved, rows, pattern(point)
            changes = (rows != last).sum(1)
            fresh = fresh & ~solved & (changes > 0) & (changes <= MOST_SWAPS)
        return Change(found, state) if found.any() else None


def origin(program: Program, x: Tensor | None = None) -> Point:
    """The start at ``x`` in the given units, or at zero, with no multipliers."""
    x = torch.zeros_like(program.q) if x is None else x / program.columns
    z = program.matrices.image(x)
    return Point(x, z, torch.zeros_like(z))


def solve_program(program: Program, test: BackwardError, start: Point, tol: float, budget: Tensor) -> tuple[Run, Point]:
    """Run the solver, and finish each solved sample on its active rows where that is more exact."""
    run, point = Solver(program, test, tol).run(start, budget)
    if program.is_separable and (inexact := run.converged & (run.residual > 1e-10)).any():
        exact = polished(program, point, inexact)[0]
        worst, error = residuals(program, exact).worst, test(*given(program, exact))
        better = inexact & (worst < run.residual) & (error <= tol**0.5)
        point = Point(*[select(better, new, old) for new, old in zip(exact, point, strict=True)])
        run = replace(run, residual=worst.where(better, run.residual))
    return run, point
