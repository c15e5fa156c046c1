"""The program solver: rounds of ADMM on the samples that are still open, its accelerations, and its verdicts."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ...iterations.core.plan import State
from ...iterations.core.refinements import balancing_factor
from ...spaces import select
from ..engine.loop import Advice, Loop, Situation
from ..engine.options import Options
from ..engine.run import Certificates, Change, Run, Status, Verdict
from .certificates import infeasibility, recession
from .equilibrated_admm import Optimality, ProgramPlan
from .finishing import MOST_STEPS, finished
from .optimality import backward_error, meets_rows, origin, residuals
from .polish import active_rows, polished
from .program import Point, Program, quantised
from .systems import Sparse

CHECK_EVERY = 10
FIRST_ROUND = 20
"""Each later round ends at four times the count of the last. That depends on no sample, so neither does any path."""
MOST_CHANGES = 60
"""How often a sample's step may change. The theorem applies from the last change on."""
GUESSES, MOST_SWAPS = 5, 12
"""A wrong guess of the active rows is mended and tried again, if only a few of them must change."""
NEAR = 0.3
"""The relative residual from which the active rows are guessed."""
ROUGH = 1e-5
"""Above this tolerance, a sample that is solved is not polished further."""

Parts = list[tuple[Tensor, Program]]


class Outcome(NamedTuple):
    """The verdicts, the point in even units, and the step at which each sample ended."""

    run: Run
    point: Point
    step: Tensor


def solve_program(
    parts: Parts, start: Point, step: Tensor, tol: float, budget: Tensor, polish: bool = True, warm: bool = False
) -> Outcome:
    """Solve a program's `parts` in at most ``budget`` iterations a sample. A ``warm`` start is polished at once."""
    whole = _nothing_done(start, step)
    for samples, program in parts:
        part = Solver(program, start.only(samples), step[samples], tol, polish, warm).solve(budget[samples])
        whole = part if len(parts) == 1 else _merged(whole, samples, part, at_once=True)
    return whole


class Solver:
    """One run of the program solver."""

    def __init__(
        self, program: Program, start: Point, step: Tensor, tol: float, polish: bool, warm: bool = False
    ) -> None:
        self.program, self.tol, self.polish, self.outcome = program, tol, polish, _nothing_done(start, step)
        self.changes, self.count, self.warm = torch.zeros_like(step), 0, warm and polish
        self.patience = _patience(program) if polish else torch.inf
        self.finish_from = torch.full_like(step, self.patience)

    def solve(self, budget: Tensor) -> Outcome:
        """Iterate, polish and judge.

        A verdict costs as much as many iterations. So in a conic program the residuals alone stop a sample at first,
        and all are judged together. Those that are refused go on, and are then judged whenever they would stop.
        """
        going = budget > 0
        if self.program.is_conic:
            going = self._begin(going, budget)
            self._iterate(going, budget, strict=False)
            run = self.outcome.run  # Those that ran out of iterations on the way below the tolerance are judged too.
            run.converged = run.converged | ((run.residual <= self.tol) & (run.iterations > 0))
            run.converged[list(run.hopeless)] = False
            self._refine(strict=False)
            going = self._refused()
            going = self._refused() if self._rest(going) else going
            # The count has grown for as long as any sample went on, so the refused ones begin one of their own.
            self.count, self.finish_from = FIRST_ROUND, torch.full_like(self.finish_from, self.patience)
        self._iterate(going, budget, strict=True)
        if not self.program.is_conic:
            self._refine(strict=True)
        self._require_feasible(budget)
        return self.outcome

    def _begin(self, going: Tensor, budget: Tensor) -> Tensor:
        """Run the first round, which most samples never leave, on the reduced program alone. Give those that go on."""
        whole, (run, point, step) = self.program, self.outcome
        if whole.elimination is None:
            return going
        self.program, self.outcome = whole.reduced, Outcome(run, whole.restricted(point), step)
        self._iterate(going, budget, strict=False, rounds=1)
        self.program, (run, point, step) = whole, self.outcome
        self.outcome = Outcome(run, point := whole.lifted(point), step)
        run.residual = residuals(whole, point).worst.where(going, run.residual)
        run.converged, run.hopeless = going & (run.residual <= self.tol), {}  # Only the whole program can show these.
        return going & ~run.converged

    def _iterate(self, going: Tensor, budget: Tensor, strict: bool, rounds: float = torch.inf) -> None:
        apart = self.program.is_conic
        while (rounds := rounds - 1) >= 0 and (going := going & (self.outcome.run.iterations < budget)).any():
            samples = (going if apart else torch.ones_like(going)).nonzero()[:, 0]
            stage = Round(self, samples, strict)
            length = max(FIRST_ROUND, 3 * self.count) if apart and not strict else torch.inf
            outcome, active = stage.run((budget - self.outcome.run.iterations)[samples], length)
            self.changes[samples], self.finish_from[samples] = stage.changes, stage.finish_from
            self.outcome, going = _merged(self.outcome, samples, outcome), going.index_put((samples,), active)
            self.count += 0 if strict else int(length)

    def _refine(self, strict: bool) -> None:
        """Finish each solved sample on its active rows, where that is more exact."""
        (run, point, step), program = self.outcome, self.program
        inexact = run.converged & (run.residual > 1e-10)
        if self.polish and self.tol <= ROUGH and program.is_separable and inexact.any():
            exact = program.lifted(polished(program.reduced, program.restricted(point), inexact)[0])
            worst = residuals(program, exact).worst
            better = inexact & (worst < run.residual)
            if strict and run.error is not None:
                better &= (error := backward_error(program, exact)) <= self.tol**0.5
                run.error = error.where(better, run.error)
            run.residual = worst.where(better, run.residual)
            self.outcome = Outcome(
                run, Point(*[select(better, *pair) for pair in zip(exact, point, strict=True)]), step
            )

    def _rest(self, refused: Tensor) -> bool:
        """Offer these samples a cost of exactly 0, where they are within the tolerance of that. Say whether any is.

        In the projection of a point that is already feasible, every force is rounding, and no test can balance those.
        """
        (run, point, step), program = self.outcome, self.program
        if not (refused := refused & ~program.q.any(1)).any():
            return False
        kept = (program.matrices.diagonal == 0) & (point.x.abs() > 1e-12 * point.x.abs().amax(1, keepdim=True))
        rest = Point(point.x * kept, point.z, torch.zeros_like(point.y))
        found = refused & ((worst := residuals(program, rest).worst) <= self.tol)
        if not found.any():
            return False
        run.converged, run.residual = run.converged | refused, worst.where(found, run.residual)
        self.outcome = Outcome(run, Point(*[select(found, *pair) for pair in zip(rest, point, strict=True)]), step)
        return True

    def _refused(self) -> Tensor:
        """Judge the samples whose residuals have passed, and give those that have no verdict."""
        run, point, step = self.outcome
        if not (passed := run.converged).any():
            return passed
        plan = ProgramPlan(self.program, step)
        status, run.error, hopeless = judge(plan, plan.at(point), point, run.residual, passed, None, self.tol)
        run.converged, run.hopeless = status == Status.SOLVED, run.hopeless | hopeless
        return passed & (status == Status.MAX_ITER)

    def _require_feasible(self, budget: Tensor) -> None:
        """A direction of descent makes a problem unbounded only if it has a feasible point."""
        run = self.outcome.run
        endless = [n for n, (status, _) in run.hopeless.items() if status == Status.UNBOUNDED]
        if not endless:
            return
        left, program = torch.zeros_like(budget), self.program.without_cost()
        left[endless] = (budget - run.iterations)[endless]
        check = Solver(program, origin(program), program.first_step, 1e-7, self.polish).solve(left).run
        for n in endless:
            if left[n]:
                run.iterations[n] += check.iterations[n]
            if not check.converged[n]:
                del run.hopeless[n]
        run.hopeless |= check.hopeless


def judge(plan: Any, state: Tensor, point: Any, residual: Any, passed: Tensor, stuck: Any, tol: float) -> Verdict:
    """The verdict on the samples that are stuck, and given a point with its residual, on those that have passed."""
    program, strict = plan.program, point is not None and bool(passed.any())
    error = backward_error(program, point) if strict and not program.only_confines else None
    solved = passed if error is None else passed & (error <= tol**0.5) & meets_rows(program, point, tol)
    verdict = Verdict(solved.long(), error, {})
    # Rows at an offset may contradict each other by less than the tolerance.
    doubted = passed & (residual > 1e-12) if strict else torch.zeros_like(passed)
    if (doubted := doubted if stuck is None else doubted | stuck).any():
        now, later = plan.point(state), plan.point(plan.advance(State(state)).point)
        verdict = _certified(verdict, program, now.x, later.x - now.x, later.y - now.y, doubted)
    return verdict


def _certified(verdict: Verdict, program: Program, x: Tensor, dx: Tensor, dy: Tensor, samples: Tensor) -> Verdict:
    """The verdict with the certificates that these samples' drift leads to."""
    apart, y = infeasibility(program, x, dy, samples)
    verdict = verdict.with_certificate(apart, Status.INFEASIBLE, y * program.rows)
    if program.only_confines:
        return verdict
    endless, d = recession(program, dx, samples & ~apart)
    return verdict.with_certificate(endless, Status.UNBOUNDED, d * program.columns)


class _Loop(Loop):
    """A loop that ends after the first review from a given count on, and takes the certificates of its offers."""

    def round(self, length: float, proved: Certificates, waits: bool) -> tuple[Run, Tensor]:
        """The run, and the samples that would go on. Unless it ``waits``, each sample stops as soon as it passes."""
        self.length, self.proved, self.waiting = length, proved, self.waiting if waits else None
        return self.finish(None), self.active & (self.count >= length)

    def _review(self) -> bool:
        going = super()._review()
        if self.proved:
            self.run.hopeless |= self.proved
            self.active[list(self.proved)] = False
            going = bool(self.active.any())
        return going and self.count < self.length


class Round:
    """Some of a solver's samples, from where they stand."""

    def __init__(self, solver: Solver, samples: Tensor, strict: bool) -> None:
        self.program, self.start = solver.program.only(samples), solver.outcome.point.only(samples)
        self.tol, self.polish, self.count, self.strict = solver.tol, solver.polish, solver.count, strict
        self.step, self.changes = solver.outcome.step[samples], solver.changes[samples]
        self.finish_from, self.tried = solver.finish_from[samples], self.step.new_tensor(torch.nan)
        if not strict:  # The backward error is often a hundred times the residual, and a refusal costs a round.
            self.tol = min(self.tol, self.tol**0.5 / 200)
        self.proved: Certificates = {}
        self.at_once = solver.warm and not solver.count and not strict

    def run(self, budget: Tensor, length: float) -> tuple[Outcome, Tensor]:
        """Where the samples stand after about ``length`` iterations, and which of them would go on."""
        plan, options = (
            ProgramPlan(self.program, self.step),
            Options(self.tol, int(budget.max()), check_every=CHECK_EVERY),
        )
        offers = [self._polish] * (self.polish and self.program.is_separable) + [self._finish, self._balance]
        advice = Advice(Optimality(), self._judge, tuple(offers), self._review, doubt_from=60 - self.count)
        loop = _Loop(plan, State(plan.at(self.start)), options, advice, budget)
        run, active = loop.round(length, self.proved, self.strict)
        return Outcome(run, cast(ProgramPlan, loop.plan).point(run.point), self.step), active & run.residual.isfinite()

    def _review(self, count: int) -> int:
        return 0 if self.at_once and not count else count + min(max(20, (self.count + count) // 3), 500)

    def _judge(self, plan: Any, state: Tensor, passed: Tensor, stuck: Tensor | None) -> Verdict:
        point = plan.point(state) if self.strict and passed.any() else None
        return judge(plan, state, point, point and residuals(self.program, point).worst, passed, stuck, self.tol)

    def _balance(self, plan: Any, state: Tensor, now: Situation) -> Change | None:
        point, first = plan.point(state), self.program.first_step
        found = residuals(self.program, point)
        error, size = found.dual
        if not self.program.is_conic:  # A weak penalty moves x only at a step that suits its own slope.
            pull = torch.cat([self.program.matrices.back(point.y), point.y], 1).abs().amax(1)
            size = torch.where(pull > 0, pull.clamp(1e-8 * size, size), size)
        factor = balancing_factor(found.primal, (error, size)).clamp(0.01, 100)
        step = quantised((self.step * factor).clamp(1e-8 * first, 1e8 * first))
        uneven = now.active & ((step / self.step).log2().abs() >= 2) & (self.changes < MOST_CHANGES) & (now.spent > 1)
        return self._change(uneven, point, step) if uneven.any() else None

    def _polish(self, plan: Any, state: Tensor, now: Situation) -> Change | None:
        """Solve for the active rows, where they have changed since the last try and the point is near enough."""
        whole, best = self.program, plan.point(state)
        point = whole.restricted(best)
        rows = _pattern(whole.reduced, point)
        fresh = now.active & (now.residual < NEAR) & (rows != self.tried).any(1)
        self.tried, found = torch.where(fresh[:, None], rows, self.tried), torch.zeros_like(fresh)
        samples = torch.arange(len(fresh), device=fresh.device)
        cheap = whole.is_box and whole.reduced.matrices.complement is not None
        for _ in range(GUESSES * (1 + cheap)):
            if not fresh.any():
                break
            if whole.is_conic:
                some = fresh.nonzero()[:, 0]
                whole, point, rows, samples, fresh = (
                    whole.only(some),
                    point.only(some),
                    rows[some],
                    samples[some],
                    fresh[some],
                )
            exact, point = polished(whole.reduced, point, fresh)
            solved = fresh & (residuals(whole, exact := whole.lifted(exact)).worst <= self.tol)
            some = solved.nonzero()[:, 0]
            best, found[samples[some]] = best.updated(samples[some], exact.only(some)), True
            changes = (rows != (rows := _pattern(whole.reduced, point))).sum(1)
            fresh = fresh & ~solved & (changes > 0) & (changes <= MOST_SWAPS * (1 + cheap))
        return Change(found, plan.at(best)) if found.any() else None

    def _finish(self, plan: Any, state: Tensor, now: Situation) -> Change | None:
        """Try second-order steps, and again whenever the count has grown fourfold. They count as iterations."""
        count = self.count + now.spent
        due = now.active & (self.finish_from <= count) & (now.left > MOST_STEPS) & (self.changes < MOST_CHANGES)
        if not due.any():
            return None
        samples, point = due.nonzero()[:, 0], plan.point(state)
        tol = self.tol / 1000 if self.strict else self.tol  # What the verdict has refused must become more exact.
        best, worst, steps, step, drift = finished(
            self.program.only(samples), point.only(samples), self.step[samples], max(tol, 1e-13), now.left[samples]
        )
        if (off := due.index_put((samples,), (drift.x.any(1) | drift.y.any(1)) & (worst > tol))).any():
            dx, _, dy = point.updated(samples, drift)
            self.proved |= _certified(Verdict(0 * now.left, None, {}), self.program, point.x, dx, dy, off).hopeless
        self.finish_from = torch.where(due, 4 * count, self.finish_from)
        better = due.index_put((samples,), worst <= (now.residual[samples] / 10).clamp_min(self.tol))
        steps = torch.zeros_like(now.left).index_put((samples,), steps)
        change = self._change(better, point.updated(samples, best), self.step.index_put((samples,), step))
        return change._replace(iterations=steps)

    def _change(self, samples: Tensor, point: Point, step: Tensor) -> Change:
        """Have these samples go on from a point, at their new steps."""
        step = torch.where(samples, step, self.step)
        self.changes, self.step = self.changes + (step != self.step), step
        plan = ProgramPlan(self.program, step)
        return Change(samples, plan.at(point), 0, plan)


def _pattern(program: Program, point: Point) -> Tensor:
    """A code for each row that says whether it is active, and on which side."""
    return torch.where(active_rows(program, point), 2 + point.y.sign() * program.is_box, -point.y.sign() / 2)


def _patience(program: Program) -> float:
    """The count from which second-order steps pay. One costs about as much as an iteration for every few unknowns."""
    if not program.is_conic or (isinstance(program.matrices, Sparse) and not program.is_box):
        return torch.inf
    return program.reduced.q.shape[1] / 3 + FIRST_ROUND * program.is_box


def _nothing_done(start: Point, step: Tensor) -> Outcome:
    unknown, none = torch.full_like(step, torch.nan), torch.zeros_like(step, dtype=torch.int64)
    return Outcome(Run(start.x, none > 0, 1 + 0 * step, none, error=unknown), start, step)


def _merged(whole: Outcome, samples: Tensor, part: Outcome, at_once: bool = False) -> Outcome:
    """The outcome after some samples have gone on, either later than all before or beside them."""
    old, new, indices = whole.run, part.run, samples.tolist()

    def put(before: Any, after: Tensor) -> Tensor:
        return before.index_put((samples,), after)

    if at_once:
        length = max(len(old.history), len(new.history))
        before, after = (run.history + [run.residual] * (length - len(run.history)) for run in (old, new))
        history, checked_at = list(map(put, before, after)), max(old.checked_at, new.checked_at, key=len)
    else:
        history = old.history + [put(old.residual, residual) for residual in new.history]
        checked_at = old.checked_at + [sum(old.checked_at[-1:]) + count for count in new.checked_at]
    run = Run(
        old.point,
        put(old.converged, new.converged),
        put(old.residual, new.residual),
        old.iterations.index_add(0, samples, new.iterations),
        history,
        checked_at,
        error=old.error if new.error is None else put(old.error, new.error),
        hopeless=old.hopeless | {indices[n]: found for n, found in new.hopeless.items()},
    )
    return Outcome(run, whole.point.updated(samples, part.point), put(whole.step, part.step))
