"""The stopping rule of `solve`, and the help that it gives to a slow sample."""

from functools import cached_property

import torch
from torch import Tensor

from ...checks import is_free_to_read
from ...iterations.core.base import Iteration, depends_on_step
from ...iterations.core.inclusion import summands_of
from ...iterations.core.plan import Plan, State
from ...linear.conjugate import descend
from ...operators.base import is_smooth, lipschitz_of
from ...spaces import Vector, as_scalar, blockwise, norm, ratio, select
from ..engine.gauge import Gauge
from ..engine.loop import Loop, Run, Status
from ..engine.options import Options
from ..programs.reference import Reference, matrix_form
from .no_solution import recession, separation
from .ray import Ray
from .soft_entries import relaxed

WELL_CONDITIONED = 100
"""Up to this proved condition number the residual bounds the error well enough, and nothing more is tested."""
MOST_CHANGES = 30
"""How often a sample may be moved or given another step. The theorem applies from the last change on."""
FIRST_HELP, ADAPT_FROM, REFERENCE_FROM = 16, 64, 256
IMBALANCE = 10
"""A step is adapted only if it is off by this factor."""
INVISIBLE = 1e4
"""The factor by which a step grows where its effect is lost in rounding."""


class Judge(Gauge):
    """A sample is solved if its residual meets the tolerance, and no test finds the solutions ``√tol`` away.

    The tests are a longer step, a `Ray`, and for a problem given by matrices a `Reference`. With acceleration, a sample
    goes on from the better point that refuted it.
    """

    def __init__(self, plan: Plan, x0: Vector, options: Options, may_move: bool) -> None:
        self.own, self.x0, self.options = plan.innermost(), x0, options
        method, ops = plan.method, plan.ops
        self.terms = [] if depends_on_step(ops) or method.step_moves_solution else summands_of(method.problem, ops)
        self.may_move = may_move and options.accelerate and options.tol > 0
        free = [getattr(getattr(method, name), "learnable", False) for name in method.step_names]
        pinned = any(getattr(part, "natural_step", None) is not None for part in ops.parts())
        self.may_rescale = bool(self.terms) and bool(free) and not pinned
        self.may_adapt = self.may_move and self.may_rescale and all(free)
        self.awaits_shortcut = self.may_move and options.check_every is None and self._is_linear()
        self.due = FIRST_HELP
        self._offers_balance = type(method).imbalance is not Iteration.imbalance
        self.changes: Tensor | int = 0

    @cached_property
    def reference(self) -> Reference | None:
        """The problem in double precision and even units, if it is given by matrices."""
        return matrix_form(self.terms, self.x0)

    def confirm(self, loop: Loop, passed: Tensor) -> Tensor:
        doubted = passed & ~self._is_well_conditioned()
        if not (self.own.memoryless and doubted.any()):
            return passed
        refuted = torch.zeros_like(passed)
        tests = self._by_reference, self._by_domains, self._by_soft_entries, self._by_ray
        for test in (*tests, self._by_longer_step, self._by_shorter_step):
            if not is_free_to_read(refuted) or (doubted & ~refuted).any():
                refuted = refuted | test(loop, doubted & ~refuted)
        loop.run.refuted = refuted if loop.run.refuted is None else refuted | loop.run.refuted
        return passed & ~refuted

    def is_due(self, count: int) -> bool:
        soon = self.awaits_shortcut and self.plan.memoryless
        return (soon or count >= self.due) and self.options.tol > 0 and self.own.memoryless

    def assist(self, loop: Loop) -> None:
        self.due = max(FIRST_HELP, 2 * loop.count)
        if self.awaits_shortcut and loop.plan.memoryless:
            self.awaits_shortcut = False
            return self._by_conjugate_gradients(loop)
        if (loop.active & loop.stalled).any():
            self._follow_drift(loop, loop.active & loop.stalled)
        if loop.count >= REFERENCE_FROM and self.reference is not None and loop.active.any():
            self._consult(loop, loop.active)
            x = self.own.method.solution(loop.state.point, self.own.ops, self.own.steps)
            self._go_to_reference(loop, loop.active & (self.reference.distance(x) > self.options.tol))
        elif loop.count >= ADAPT_FROM and self.may_adapt and loop.plan.memoryless:
            z, plan = loop.state.point, self.own
            factor = plan.method.imbalance(z, plan.smooth_update(z), plan.ops, plan.steps)
            if factor is not None:
                self._rescale(loop, loop.active & (factor.log10().abs() > 1), factor.clamp(IMBALANCE**-2, IMBALANCE**2))
        return None

    def resumable(self, run: Run) -> Vector:
        plan = self.own
        return run.point if run.factor is None else plan.method.carried(run.point, plan.ops, plan.steps, 1 / run.factor)

    def _is_linear(self) -> bool:
        return self.own.method.is_gradient_step(self.own.ops) and self.own.ops.C.linear_part() is not None

    def _is_well_conditioned(self) -> Tensor:
        """Only a step that the smooth terms bound is sure to be in their units."""
        plain = [term.operator for term in self.terms if term.L is None]
        moduli = [A.strong_monotonicity for A in plain if is_smooth(A) and A.strong_monotonicity is not None]
        if not moduli or not (len(plain) == len(self.terms) or all(A.slope is not None for A in plain)):
            return torch.zeros_like(self.floor, dtype=torch.bool)
        beta = sum(lipschitz_of(A) for A in plain if is_smooth(A))  # type: ignore[misc]
        even = as_scalar(beta, self.floor) <= WELL_CONDITIONED * as_scalar(sum(moduli), self.floor)
        return even & (len(plain) == len(self.terms) or self.reference is None)

    def _by_conjugate_gradients(self, loop: Loop) -> None:
        if (left := self.options.max_iter - loop.count - 2) < 1:
            return
        C, x = self.own.ops.C, loop.state.point
        slope, size = C(x), self.own.size(x).clamp_min(self.floor)
        reduction = ratio(self.options.tol / 2 * size, self.gain * self.own.steps.step * norm(slope))
        reduction = torch.where(loop.active, reduction.clamp(torch.finfo(size.dtype).eps, 1), 2)
        found = descend(C.linear_part(), slope, left, reduction)  # type: ignore[arg-type]
        # On a system without a solution they run away.
        self._move(loop, loop.active & (norm(C(x - found.solution)) < norm(slope)), x - found.solution)
        loop.count += int(found.products.max())
        loop.run.iterations = loop.run.iterations + found.products
        loop.look_soon, self.due = True, loop.count + FIRST_HELP

    def _by_ray(self, loop: Loop, samples: Tensor) -> Tensor:
        ray, share = Ray(self.own, loop.before.point), self.options.tol**0.5
        distance = share * self.own.size(loop.before.point).clamp_min(self.floor)
        refuted = samples & ray.leads_far(distance, share)
        refuted = refuted | ray.bends(samples & ~refuted, distance)
        if refuted.any():
            self._explain_drift(loop, refuted, ray)
        return refuted

    def _by_soft_entries(self, loop: Loop, samples: Tensor) -> Tensor:
        plan = self.own
        x: Vector = plan.method.solution(loop.before.point, plan.ops, plan.steps) if self.terms else None
        better = relaxed(self.terms, x)
        if better is None:
            return torch.zeros_like(samples)
        refuted = samples & (norm(better - x) > self.options.tol**0.5 * norm(x).maximum(self.floor))
        self._move(loop, refuted, plan.method.point_at(better, None, plan.ops, plan.steps))
        return refuted

    def _by_domains(self, loop: Loop, samples: Tensor) -> Tensor:
        confined = any(term.letter == "B" and not term.operator.has_full_domain for term in self.terms)
        plan = self.own
        apart = confined and separation(self.terms, plan.method.solution(loop.before.point, plan.ops, plan.steps))
        if not apart:
            return torch.zeros_like(samples)
        self._give_up(loop, samples & apart[0], Status.INFEASIBLE, apart[1])
        return samples & ~loop.active

    def _by_shorter_step(self, loop: Loop, samples: Tensor) -> Tensor:
        """A long step lets the dual variable dwarf the answer, whose error then hides beside it."""
        plan, z = self.own, loop.before.point
        if not (self.may_adapt and loop.plan.memoryless and self._offers_balance):
            return torch.zeros_like(samples)
        x = plan.method.solution(z, plan.ops, plan.steps)
        share = ratio(plan.length(plan.method.start(x, plan.ops, plan.steps)), plan.size(z))
        noise = loop.run.residual + torch.finfo(share.dtype).eps
        dwarfed = samples & (share < IMBALANCE**-2) & (share > 30 * noise) & (norm(x) > 0)
        return self._rescale(loop, dwarfed, IMBALANCE * share) if dwarfed.any() else dwarfed

    def _by_longer_step(self, loop: Loop, samples: Tensor) -> Tensor:
        """Without a smooth term the default step is in no particular units, and rounding may hide all that it does."""
        plan, z = self.own, loop.before.point
        constants = [lipschitz_of(term.operator) for term in self.terms]
        scaleless = (beta is None or not torch.as_tensor(beta).any() for beta in constants)
        if not (self.may_rescale and self._offers_balance and all(scaleless)):
            return torch.zeros_like(samples)
        x, eps = plan.method.solution(z, plan.ops, plan.steps), torch.finfo(self.floor.dtype).eps
        hidden = samples & (plan.length(plan.method.start(x, plan.ops, plan.steps) - z) <= 100 * eps * plan.length(z))
        if not hidden.any():
            return hidden
        longer = plan.rescaled(torch.full_like(self.floor, INVISIBLE**3))
        state = longer.propose(longer.propose(longer.start(x)))
        moved = norm(longer.method.solution(state.point, longer.ops, longer.steps) - x)
        refuted = hidden & (moved > (100 * eps + 10 * loop.run.residual) * norm(x).maximum(self.floor))
        if self.may_adapt and loop.plan.memoryless:
            self._rescale(loop, refuted, torch.full_like(moved, INVISIBLE))
        return refuted

    def _by_reference(self, loop: Loop, samples: Tensor) -> Tensor:
        reference = self.reference
        if reference is None or not reference.is_ill_conditioned or not (self._can_move(loop) or reference.is_strict):
            return torch.zeros_like(samples)
        first = samples & ~reference.consulted
        self._consult(loop, samples)
        plan, tol = self.own, self.options.tol
        x = plan.method.solution(plan.smooth_update(loop.before.point), plan.ops, plan.steps)
        distance = reference.distance(x)
        refuted = samples & ((distance > tol**0.5) | (first & self._can_move(loop) & (distance > 10 * tol)))
        self._go_to_reference(loop, refuted)
        return refuted | (samples & ~loop.active)

    def _consult(self, loop: Loop, samples: Tensor) -> None:
        assert self.reference is not None
        x = self.own.method.solution(loop.state.point, self.own.ops, self.own.steps)
        for status, found, certificate in self.reference.solve(x, samples, self.options.tol, self.options.max_iter):
            loop.give_up(found, status, certificate)

    def _go_to_reference(self, loop: Loop, samples: Tensor) -> None:
        if self.reference is not None and samples.any():
            x, dual = self.reference.answer()
            point = self.own.method.point_at(x, dual, self.own.ops, self.own.steps)
            self._move(loop, samples & self.reference.is_accurate, point)

    def _follow_drift(self, loop: Loop, samples: Tensor) -> None:
        ray = Ray(self.own, loop.state.point)
        if (samples & ray.is_whole).any():
            self._explain_drift(loop, samples & ray.is_whole, ray, only_straight=True)

    def _explain_drift(self, loop: Loop, samples: Tensor, ray: Ray, only_straight: bool = False) -> None:
        """Show that there is no solution, or go to where the drift ends."""
        plan = self.own
        if self.terms and (samples & ray.is_whole).any():
            x, ahead = (plan.method.solution(z, plan.ops, plan.steps) for z in (ray.z, ray.z + ray.move))
            apart = separation(self.terms, x)
            if apart is not None:
                self._give_up(loop, samples & apart[0], Status.INFEASIBLE, apart[1])
            step = as_scalar(1.0 if plan.steps.step is None else plan.steps.step, x)
            falls, direction = recession(self.terms, x, ahead - x, step)
            self._give_up(loop, samples & loop.active & ray.is_straight & falls, Status.UNBOUNDED, direction)
        samples = samples & loop.active & (ray.is_straight if only_straight else True)
        if self._can_move(loop) and samples.any():
            self._move(loop, *ray.end(samples))

    def _give_up(self, loop: Loop, samples: Tensor, status: Status, certificate: Vector) -> None:
        """An ill-conditioned matrix can make a certificate seem to hold, so there a reference may overrule it."""
        if samples.any() and self.reference is not None and self.reference.is_ill_conditioned:
            self._consult(loop, samples)
            samples = samples & loop.active & ~self.reference.is_solved
        loop.give_up(samples, status, certificate)

    def _can_move(self, loop: Loop) -> bool:
        return self.may_move and loop.plan.memoryless

    def _allowed(self, loop: Loop, samples: Tensor) -> Tensor:
        self.changes = self.changes + samples.long()
        return samples & (self.changes <= MOST_CHANGES) & self._can_move(loop)

    def _move(self, loop: Loop, samples: Tensor, point: Vector) -> None:
        finite = norm(blockwise(lambda t: 0 * t, point)) == 0
        if (samples := self._allowed(loop, samples & finite)).any():
            loop.move(samples, point)

    def _rescale(self, loop: Loop, samples: Tensor, factor: Tensor) -> Tensor:
        """Multiply the step of these samples. The result is those for which that was done."""
        run, plan = loop.run, self.own
        total = factor if run.factor is None else run.factor * factor
        samples = self._allowed(loop, samples & (total.log10().abs() <= 16))
        if not samples.any():
            return samples
        factor = torch.where(samples, factor, 1)
        try:
            self.own = plan.rescaled(factor)
        except ValueError:  # The subproblem is too ill-conditioned at that step.
            self.may_adapt = False
            return torch.zeros_like(samples)
        run.factor = factor if run.factor is None else run.factor * factor
        point = plan.method.carried(loop.state.point, plan.ops, plan.steps, factor)
        run.point = select(samples, plan.method.carried(run.point, plan.ops, plan.steps, factor), run.point)
        loop.use(self.own, State(loop.state.point))
        loop.move(samples, point)
        return samples
