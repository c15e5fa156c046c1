"""Run a method to a tolerance, differentiably."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..checks import require_finite
from ..iterations.core.base import Iteration, as_start
from ..iterations.core.plan import Plan, State
from ..iterations.core.watch import Call, report
from ..precision import full_precision
from ..spaces import Vector, as_lists, as_vector, blockwise, from_leaves, leaves
from .engine.implicit import attach_gradient
from .engine.loop import Progress, Run, iterate
from .engine.options import GradientMode, Options
from .engine.shortfall import warn_unless_converged


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes:
        x: the primal solution, shaped like the start.
        dual: the dual solution, or ``None`` if the method has none.
        converged: whether each sample met the tolerance, of shape ``(batch,)``.
        iterations: how many each sample took, of shape ``(batch,)``.
        residual: the relative residual at which each sample stopped, of shape ``(batch,)``.
        history: the residual at each check, of shape ``(checks, batch)``.
        checked_at: the iteration of each check.
        state: the method's last point, for a ``warm_start``.
        schedule: where a schedule or an executor chose the blocks, a `RecordedSchedule` that replays the solve.
    """

    x: Vector
    dual: Vector | None
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    history: Tensor = field(repr=False)
    checked_at: list[int] = field(repr=False)
    state: Vector = field(repr=False)
    schedule: Any = field(default=None, repr=False)


def solve(
    iteration: Iteration,
    x0: Vector,
    *,
    tol: float = 1e-6,
    max_iter: int = 1000,
    accelerate: bool = True,
    check_every: int | None = None,
    compile: bool = False,
    gradient: GradientMode = "exact",
    backward_tol: float | None = None,
    backward_max_iter: int | None = None,
    warm_start: Solution | Vector | None = None,
    executor: Executor | None = None,
    callback: Callable[[Progress], Any] | None = None,
    **operators: Any,
) -> Solution:
    """Iterate until each sample's relative residual ``‖Tz − z‖/‖z‖`` is at most ``tol``, or warn.

    The result is differentiable in the operators' weights and data, implicitly, with the memory of one iteration.
    It has no gradient in the start or the steps, on which an isolated solution does not depend.

    Args:
        iteration: any method, wrapped or not.
        x0: the start, with the batch in dimension 0: a tensor, or a list of tensors.
        tol: the relative residual at which a sample stops.
        max_iter: the most iterations.
        accelerate: use safeguarded Anderson acceleration. Wrappers and methods with memory run without it.
        check_every: the iterations between two tests for a stop, which are also the points of acceleration.
            ``None`` starts at 2 to 16, by the cost of an iteration, and grows in a long solve.
        compile: fuse the iteration with `torch.compile`. Small problems stay eager.
        gradient: ``"exact"`` solves the backward equation to ``backward_tol`` and warns if it cannot. ``"truncated"``
            stops that solve after ``backward_max_iter`` iterations, silently. ``"jacobian_free"`` differentiates the
            last iteration alone.
        backward_tol: by default ``tol``.
        backward_max_iter: by default ``max_iter``, or 10 for a truncated gradient.
        warm_start: an earlier `Solution` or its ``state``, to go on from in place of ``x0``.
        executor: where a block-iterative method runs its blocks, asynchronously. A Dask ``Client`` serves too.
        callback: called with a `Progress` at each check.
        **operators: those that come with the data, by letter.
    """
    options = Options(tol, max_iter, accelerate, check_every, compile, gradient, backward_tol, backward_max_iter)
    return conclude(*fixed_point(iteration, x0, operators, options, warm_start, executor, callback))


def fixed_point(
    iteration: Iteration,
    x0: Vector,
    operators: dict[str, Any],
    options: Options,
    warm_start: Solution | Vector | None = None,
    executor: Executor | None = None,
    callback: Callable[[Progress], Any] | None = None,
    owner: Any = None,
) -> tuple[Plan, Vector, Run]:
    """The plan, its differentiable fixed point, and how the loop ended."""
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.disable(fixed_point)(iteration, x0, operators, options, warm_start, executor, callback)
    if torch.compiler.is_exporting():
        raise RuntimeError("A solve stops by the values that it meets, so it cannot be exported. Export an Unrolled.")
    require_iteration(iteration)
    x0 = blockwise(Tensor.detach, as_start(x0))
    require_finite(x0, "The start")
    with full_precision(leaves(x0)[0].device):
        plan = iteration.build(x0, operators, [], implicit=True)
        with torch.no_grad(), nullcontext(plan) if executor is None else plan.running_on(executor) as running:
            state = running.start(x0)
            if warm_start is not None:
                state = running.warm_start(blockwise(Tensor.detach, warm_point(warm_start, state)))
            run = iterate(running, state, options, callback)
        warn_unless_converged(run, options, type(plan.method).__name__)
        z = plan.smooth_update(run.point)
        if options.gradient != "jacobian_free" and any(t.requires_grad for t in leaves(z)):
            with torch.no_grad():
                frozen = iteration.build(x0, operators, [], implicit=True)
            z = attach_gradient(z, run.point, frozen, options)
        report(
            lambda: Call(owner, [iteration], [plan], x0, lambda: plan.method.solution(z, plan.ops, plan.steps), None)
        )
    return plan, z, run


def conclude(plan: Plan, z: Vector, run: Run) -> Solution:
    """Read the primal and dual solutions from a fixed point."""
    with full_precision(run.residual.device):
        x, dual = plan.method.solution(z, plan.ops, plan.steps), plan.method.dual(z, plan.ops, plan.steps)
    history, state = torch.stack(run.history), as_lists(blockwise(Tensor.detach, z))
    facts = run.converged, run.iterations, run.residual, history, run.checked_at
    return Solution(as_lists(x), as_lists(dual), *facts, state, plan.recording())


def require_iteration(iteration: object) -> None:
    """Refuse anything that is not a method."""
    if not isinstance(iteration, Iteration):
        raise TypeError(f"Expected an Iteration such as ForwardBackward(...), not {type(iteration).__name__}.")


def warm_point(warm_start: Solution | Vector, cold: State) -> Vector:
    """A warm start as a point like that of ``cold``."""
    given = leaves(as_vector(warm_start.state if isinstance(warm_start, Solution) else warm_start))
    needed = leaves(cold.point)
    shapes = [[tuple(t.shape) for t in tensors] for tensors in (given, needed)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"warm_start has the shapes {shapes[0]}, but this method's state has {shapes[1]}.")
    point = from_leaves([t.to(like) for t, like in zip(given, needed, strict=True)], cold.point)
    require_finite(point, "warm_start")
    return point
