"""Douglas–Rachford on a lifting: to a depth, or until the constraints are met, and the gradient of its limit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...checks import refuse_mapping, warn_caller
from ...internals import are_transforms_active
from ...pullback import needs_gradient, with_pullback
from ...spaces import Vector, blockwise, from_leaves, inner, leaves, norm, ratio, scale, select, subtract_scaled
from ..engine.anderson import Anderson
from ..engine.shortfall import ConvergenceWarning
from .constraints import gains, violations
from .lifting import Lifting, Pull

STEP, RELAXATION = 0.5, 1.6
SWEEP = 10
"""The iterations between two tests for a stop."""
MOST_CHANGES = 40
"""The step changes at most this often, so the theorem applies from the last change on."""
FAR, FAR_AT_LAST = 1e8, 1e3
"""The sets count as apart once no common point lies within this many times the problem's size."""


class Goal(NamedTuple):
    """The violation to reach, the rounding of the user's data, and the most iterations."""

    tol: float
    eps: float
    max_iter: int

    @property
    def accuracy(self) -> float:
        """The relative error to reach as well, so that data in small units get as good an answer."""
        return max(min(self.tol, 1e-2) / 100, self.eps / 4, 1e-13)

    def allowed(self, gain: Tensor, size: Tensor, start_size: Tensor) -> Tensor:
        """The violation that is accepted: ``tol``, or what rounding the answer and computing it can cause."""
        computing = min(500 * torch.finfo(size.dtype).eps, 2e-6)
        return (gain * (4 * self.eps * size + computing * (size + start_size))).clamp_min(self.tol)


class Ending(NamedTuple):
    """Where each sample stopped. No point meets all the constraints within ``clearance`` of its answer."""

    point: Vector
    step: Tensor
    iterations: Tensor
    converged: Tensor
    empty: Tensor
    clearance: Tensor


class _Euclidean:
    """What `Anderson` asks of a plan."""

    def balanced(self, v: Vector) -> Vector:
        return v


_PLAN: Any = _Euclidean()


def _everywhere(like: Tensor) -> Any:
    return like.new_ones(1, dtype=torch.bool)


def advance(lifting: Lifting, pull: Pull, s: Vector) -> Vector:
    """One iteration."""
    p = lifting.project(s) - lifting.offset
    return subtract_scaled(s, RELAXATION, p - pull.image(p + p + lifting.offset - s))


def read(lifting: Lifting, pull: Pull, s: Vector) -> Tensor:
    """The iterate in the user's space."""
    p = lifting.project(s)
    return lifting.origin + pull.move(p + p - s - lifting.offset)


def unroll(lifting: Lifting, depth: int) -> Tensor:
    """The iterate after ``depth`` layers with one fixed step."""
    pull, s = lifting.pull(lifting.origin.real.new_full((), STEP)), lifting.offset
    for _ in range(depth - 1):
        s = advance(lifting, pull, s)
    return read(lifting, pull, s)


class _Iterate:
    """A state ``s``, its projection ``p``, the answer ``x`` that it gives, and the image ``v`` of that answer."""

    def __init__(self, lifting: Lifting, pull: Pull, s: Vector, step: Tensor) -> None:
        self.lifting, self.s, self.p = lifting, s, lifting.project(s)
        reflected = self.p + self.p - s - lifting.offset
        move, self.v = pull.move(reflected), lifting.offset + pull.image(reflected)
        self.x = lifting.origin + move
        self.size, self.distance, self.start_size = norm(self.x), norm(move), norm(lifting.origin)
        # x is the exact projection of a point that is moved by ``shift``, onto sets that are moved by ``misfit``.
        misfit, shift = norm(self.v - self.p), norm(lifting.adjoint(self.v - self.p)) / step
        self.eps, sizes = torch.finfo(step.dtype).eps, self.size + self.start_size + norm(s)
        self.noise, self.residual = 20 * self.eps * sizes, misfit.maximum(shift)
        magnified = (self.noise / step).minimum(max(1e-6, self.eps**0.5) * sizes)
        self.excess = (misfit - self.noise).maximum(shift - magnified)

    def is_solved(self, goal: Goal, gain: Tensor, stalled: Tensor) -> Tensor:
        """Whether ``x`` is accurate and meets the constraints."""
        solved = self.excess <= goal.accuracy * self.size.minimum(self.distance)
        # Data that were rounded may contradict each other by that much.
        stalled = stalled & (self.excess <= goal.eps * self.size)
        if not (solved | stalled).any():
            return solved
        found = violations(self.lifting.constraints, self.x)
        within = (found <= goal.tol / 4).all(0)
        return (solved & within) | (stalled & (found <= goal.allowed(gain, self.size, self.start_size) / 2).all(0))

    def clearance(self, goal: Goal) -> tuple[Tensor, Tensor]:
        """A distance from ``x`` within which the sets have no common point, and the problem's size.

        A vector that is normal to the sets at ``foot`` bounds a half-space that holds them all.
        """
        lifting, nearest = self.lifting, self.lifting.project(self.v)
        extent, best = self.size + self.distance + norm(nearest), torch.zeros_like(self.size)
        for normal, foot in ((self.v - nearest, nearest), (self.s - self.p, self.p)):
            length = norm(normal)
            depth = inner(normal, self.v - foot) - length * (4 * goal.eps * extent + self.noise)
            best = best.maximum(ratio(depth, norm(lifting.adjoint(normal)) + self.eps * length))
        return best, extent


@torch.no_grad()
def converge(lifting: Lifting, goal: Goal) -> Ending:
    """Iterate until each sample is solved, or one is shown to have no solution."""
    s = blockwise(Tensor.detach, lifting.offset)
    zero = torch.zeros_like(norm(s))
    step, changes, wait, least = zero + STEP, zero, zero, zero + torch.inf
    pull, anderson, gain = lifting.pull(step), None, gains(lifting.constraints, lifting.origin)
    least_step = max(lifting.least_step, torch.finfo(zero.dtype).eps ** (2 / 3))
    end = Ending(s, step, zero.long(), zero > 0, zero > 0, zero)
    for count in [*range(0, goal.max_iter, SWEEP), goal.max_iter]:
        start = before = s
        for _ in range(count and (count - 1) % SWEEP + 1):
            before, s = s, advance(lifting, pull, s)
        now = _Iterate(lifting, pull, s, step)
        solved = now.is_solved(goal, gain, stalled=now.residual >= 0.5 * least)
        least, empty, clearance = least.minimum(now.residual), end.empty, end.clearance
        if count % (10 * SWEEP) == 5 * SWEEP or count == goal.max_iter:
            clearance, extent = now.clearance(goal)
            empty = ~solved & (clearance > (FAR_AT_LAST if count == goal.max_iter else FAR) * extent)
        found = Ending(s, step, torch.full_like(end.iterations, count), solved, empty, clearance)
        end = Ending(*[select(end.converged, old, new) for old, new in zip(end, found, strict=True)])
        if end.empty.any() or (end.converged | ~now.residual.isfinite()).all():
            break
        if count == 0:
            continue
        factor = _balance(lifting.project(before), before, now.p, s)
        wanted = ((factor > 3) | (factor < 1 / 3)) & (wait <= count) & (changes < MOST_CHANGES) & ~end.converged
        following = torch.where(wanted, (step * factor).clamp(least_step, 1e2), step)
        if anderson is None:
            anderson = Anderson(_PLAN, start, s)
        else:
            s = anderson.next_start(start, s, _everywhere(zero))
        if (change := following != step).any():
            s = select(change, now.p + scale(following / step, now.s - now.p), s)  # The same multipliers.
            step, changes, pull = following, changes + change, lifting.pull(following)
            wait = torch.where(change, count + SWEEP * (1 + changes), wait)
            anderson.forget(change)
        # With many more rows than unknowns, finding those that bind can take thousands of iterations. This is tried
        # once, and the usual test judges its result.
        if count - SWEEP < lifting.patience <= count:
            s = lifting.fixed_point(s, step, ~end.converged)
            anderson.forget(~end.converged)
    return end


def _balance(earlier_p: Vector, earlier_s: Vector, p: Vector, s: Vector) -> Tensor:
    """The factor on the step that makes the primal part ``p`` and the dual part ``s − p`` move at like rates."""
    primal, dual = norm(p - earlier_p), norm(s - p - (earlier_s - earlier_p))
    return torch.where(primal + dual > 0, (primal / dual).sqrt(), 1).clamp(0.1, 10)


def limit(lifting: Lifting, end: Ending, goal: Goal) -> Tensor:
    """The answer, with the gradient of the exact projection."""
    pull, s = lifting.pull(end.step), end.point
    image = leaves(advance(lifting, pull, s))
    if needs_gradient(*image):
        slope = _transposed_jacobian(lifting.project, s)

        def pullback(*gradients: Tensor) -> list[Tensor]:
            refuse_mapping(gradients[0], "The backward pass of a Projection")
            return leaves(_adjoint_state(pull, slope, from_leaves(gradients, end.point), goal))

        s = from_leaves(with_pullback(leaves(s), image, pullback, "A Projection", remedy="Give it a depth."), s)
    return read(lifting, pull, s)


def _transposed_jacobian(function: Callable[[Vector], Vector], point: Vector) -> Callable[[Vector], Vector]:
    if are_transforms_active():
        pullback = torch.func.vjp(lambda *tensors: leaves(function(from_leaves(tensors, point))), *leaves(point))[1]
        return lambda u: from_leaves(pullback(leaves(u)), u)
    point = blockwise(lambda t: t.detach().requires_grad_(), point)
    image = [value + 0 * t for value, t in zip(leaves(function(point)), leaves(point), strict=True)]
    return lambda u: from_leaves(torch.autograd.grad(image, leaves(point), leaves(u), retain_graph=True), u)


def _adjoint_state(pull: Pull, slope: Callable[[Vector], Vector], g: Vector, goal: Goal) -> Vector:
    """The ``u`` in ``u = g + (∂T/∂s)ᵀu``, by the iteration's own linearisation."""
    u = best = g
    size, anderson = norm(g), None
    done, tol = ~(size > 0), max(goal.accuracy, 10 * goal.eps, 1e-11)
    for _ in range(0, goal.max_iter, SWEEP):
        start = before = u
        for _ in range(SWEEP):
            pulled = pull.image(u)
            before, u = u, subtract_scaled(u + g, RELAXATION, pulled - slope(pulled + pulled - u))
        residual = ratio(norm(u - before), size)
        best, done = select(done, best, u), done | (residual <= tol)
        if done.all():
            return best
        if anderson is None:
            anderson = Anderson(_PLAN, start, u)
        else:
            u = anderson.next_start(start, u, _everywhere(size))
    if not (residual[~done] <= tol**0.5).all():
        warn_caller(
            f"The gradient of a Projection did not converge in max_iter={goal.max_iter} iterations: its residual is "
            f"{float(residual[~done].max()):.0e}. The constraints that are active at the answer may be almost "
            "linearly dependent. Raise max_iter.",
            ConvergenceWarning,
        )
    return best
