"""Run a method to a tolerance, differentiably."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from ..checks import checks_together, is_concrete, require_finite, warn_caller
from ..internals import active_transforms, follows_tangents, tangents
from ..iterations.core.base import Iteration, as_start, depends_on_step
from ..iterations.core.binding import pinned_call
from ..iterations.core.inclusion import summands_of
from ..iterations.core.plan import Plan, State
from ..iterations.core.watch import Call, report
from ..iterations.wrappers.base import layers_of
from ..precision import full_precision
from ..spaces import Vector, as_lists, as_vector, blockwise, from_leaves, leaves, select
from .engine.heap import reusing_memory
from .engine.implicit import attach_gradient, attach_tangent
from .engine.loop import Progress
from .engine.options import GradientMode, Options
from .engine.run import Run
from .engine.shortfall import warn_unless_converged
from .programs.fallback import NAME
from .settling import settle
from .verdicts.backward_error import BackwardError
from .verdicts.gap import duality_gap
from .verdicts.pieces import pieces_of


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
        status: for each sample ``"solved"``, ``"max_iter"``, ``"infeasible"``, ``"unbounded"``, or ``"failed"`` if it
            met NaN or infinity.
        gap: the relative duality gap, of shape ``(batch,)``, or ``None`` unless every term is a known function.
        certificate: for each sample ``None``, or the vector that shows it to be infeasible or unbounded.
        backward_error: what `backward_error` gives for ``x`` and ``dual``, or ``None`` if the terms are unknown.
        solved_by: for each sample, the name of the method that produced its answer, or ``"program solver"``.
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
    status: list[str] = field(default_factory=list)
    gap: Tensor | None = None
    certificate: list[Vector | None] = field(default_factory=list, repr=False)
    backward_error: Tensor | None = None
    solved_by: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, run: Run, name: str, x: Vector, dual: Vector, state: Vector, gap: Tensor | None, schedule: Any = None
    ) -> Self:
        """The report of a run that ended at these points."""
        facts = run.converged, run.iterations, run.residual, torch.stack(run.history), run.checked_at
        certificate = [run.hopeless.get(n, (None, None))[1] for n in range(len(run.converged))]
        state = as_lists(blockwise(Tensor.detach, state))
        names = [name] * len(certificate) if run.handed is None else [NAME if h else name for h in run.handed.tolist()]
        return cls(
            as_lists(x), as_lists(dual), *facts, state, schedule, run.status(), gap, certificate, run.error, names
        )


def solve(
    iteration: Iteration,
    x0: Vector,
    *,
    tol: float = 1e-6,
    max_iter: int = 1000,
    accelerate: bool = True,
    fallback: bool = True,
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
    """Run a splitting method until its problem is solved, and return the `Solution`.

    Each sample of the batch stops by itself, when it is solved or is shown to have no solution. If any sample is not
    solved, you get a `ConvergenceWarning`. A sample is solved when it passes two tests. One more update ``T`` must
    hardly move it: the relative residual ``‖Tz − z‖/‖z‖`` is at most ``tol``. And it must meet the problem's own
    conditions: its `backward_error` is at most ``√tol``.

    The result is differentiable in the operators' weights and data. The gradient is implicit, so it takes the memory
    of one iteration. There is no gradient in the start or the steps, since an isolated solution does not depend on
    them.

    Args:
        iteration: any method, wrapped or not.
        x0: the start, with the batch in dimension 0: a tensor, or a list of tensors.
        tol: the relative residual at which a sample stops.
        max_iter: the most iterations.
        accelerate: use conjugate gradients, Anderson acceleration, jumps and adapted steps where they apply.
            Without it, the iterates are the method's own, and there is no fallback.
        fallback: hand a sample that the method has not solved in 256 iterations to the solver of `solve_qp`, if the
            problem is a minimisation over real vectors. ``solved_by`` says where that gave the answer.
        check_every: the iterations between two tests for a stop, which are also the points of acceleration.
            ``None`` starts at 2 to 16, by the cost of an iteration, and grows in a long solve.
        compile: fuse the work of an iteration into compiled code. Small problems stay eager.
        gradient: ``"exact"`` solves the backward equation to ``backward_tol`` and warns if it cannot. ``"truncated"``
            stops that solve after ``backward_max_iter`` iterations, silently. ``"jacobian_free"`` differentiates the
            last iteration alone.
        backward_tol: by default ``tol``.
        backward_max_iter: by default ``max_iter``, or 10 for a truncated gradient.
        warm_start: an earlier `Solution` or its ``state``, to go on from in place of ``x0``.
        executor: where a block-iterative method runs its blocks, asynchronously. A Dask ``Client`` serves too.
        callback: called with a `Progress` at each check.
        **operators: those that come with the data, by letter.

    Example:
        >>> sol = ts.solve(ts.DouglasRachford(ts.L1(1e-4), ts.Box(1.0, 9.0)), torch.tensor([[5.0]]))
        >>> sol.x, sol.status
        (tensor([[1.]]), ['solved'])
    """
    backward = gradient, backward_tol, backward_max_iter
    options = Options(tol, max_iter, accelerate, check_every, compile, *backward, fallback)
    with reusing_memory(x0):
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
        arguments = iteration, x0, operators, options, warm_start, executor, callback
        return torch.compiler.disable(fixed_point)(*arguments)
    if torch.compiler.is_exporting():
        raise RuntimeError(
            "A solve cannot be exported, because its number of iterations depends on the data. Export an Unrolled, "
            "which has a fixed depth."
        )
    transforms = active_transforms()
    if "Vmap" in transforms or ("Jvp" in transforms and len(transforms) > 1):
        raise NotImplementedError(
            "A solve cannot be mapped over, because its number of iterations depends on the data. In place of vmap, "
            "jacrev or jacfwd, join the mapped axis to the batch: reshape it into dimension 0. A solve also has "
            "first derivatives only. For higher derivatives, use an Unrolled."
        )
    has_tangents = follows_tangents()
    require_iteration(iteration)
    x0, may_move = as_start(x0), not any(part.finds_nearest for part in layers_of(iteration))
    if not may_move and torch.is_grad_enabled() and any(t.requires_grad for t in leaves(x0)):
        warn_caller(
            "Haugazeau's solution depends on its start, but a solve gives no gradient in the start. Use an Unrolled, "
            "which does, or detach the start."
        )
    x0 = blockwise(Tensor.detach, x0)
    with full_precision(leaves(x0)[0].device), tangents(False), reusing_memory(x0):
        with checks_together():
            require_finite(x0, "The start")
            iteration, operators = pinned_call(iteration, operators)
            given = plan = iteration.build(x0, operators, [], implicit=True)
        with torch.no_grad(), nullcontext(plan) if executor is None else plan.running_on(executor) as running:
            state = running.start(x0)
            if warm_start is not None:
                state = running.warm_start(blockwise(Tensor.detach, warm_point(warm_start, state)))
            run = settle(running, state, x0, options, may_move, callback)
        warn_unless_converged(run, options, type(plan.method).__name__)
        plan = plan if run.factor is None else plan.rescaled(run.factor)
        z = plan.smooth_update(run.point)

        def rebuilt() -> Plan:
            fresh = iteration.build(x0, operators, [], implicit=True)
            return fresh if run.factor is None else fresh.rescaled(run.factor)

        if options.gradient != "jacobian_free" and any(t.requires_grad for t in leaves(z)):
            z = attach_gradient(z, run.point, torch.no_grad()(rebuilt)(), options)
        if has_tangents:
            with tangents(True):
                plan = rebuilt()
                z = attach_tangent(z, run.point, plan, options)
        report(lambda: Call(owner, [iteration], [given], x0, lambda: answer(plan, z, run), None, (), (plan, run.point)))
    return plan, z, run


def answer(plan: Plan, z: Vector, run: Run, dual: bool = False) -> Vector:
    """The primal or dual solution at a fixed point. Where another solver gave its value, the gradient is still this."""
    own = (plan.method.dual if dual else plan.method.solution)(z, plan.ops, plan.steps)
    if run.answer is None or own is None or (other := run.answer[1 + dual]) is None:
        return own
    return select(run.answer[0], other + (own - blockwise(Tensor.detach, own)), own)


def conclude(plan: Plan, z: Vector, run: Run) -> Solution:
    """Read the primal and dual solutions from a fixed point."""
    method, ops, steps = plan.method, plan.ops, plan.steps
    with full_precision(run.residual.device):
        x, dual = answer(plan, z, run), answer(plan, z, run, dual=True)
        known = is_concrete(run.residual) and not depends_on_step(ops)
        gap = duality_gap(summands_of(method.problem, ops), x, dual) if known else None
        if known and not run.converged.all() and (error := _error_of(plan, x, dual)) is not None:
            run.error = error if run.error is None else torch.where(run.converged, run.error, error)
        state = z if run.factor is None else method.carried(z, ops, steps, 1 / run.factor)
    return Solution.of(run, type(method).__name__, x, dual, state, gap, plan.recording())


@torch.no_grad()
def backward_error(iteration: Iteration, x: Vector, dual: Vector | None = None, **operators: Any) -> Tensor | None:
    """By how much a problem must be shifted, relative to its terms, for ``x`` to solve it exactly.

    It is the test that `solve` holds against ``√tol``, for an answer from anywhere. Rows and unknowns are compared
    entry by entry, and images by their norms.

    Args:
        iteration: any method, wrapped or not. It only states the problem, and is not run.
        x: the answer, with the batch in dimension 0.
        dual: its element of ``B``, as in a `Solution`. If one is needed and none is given, it is sought by an
            iteration. A poor dual can only make the error larger.
        **operators: those that come with the data, by letter.

    Returns:
        The error of each sample, or ``None`` if the problem's terms are unknown, as in plug-and-play.

    Example:
        >>> lasso = ts.ForwardBackward(ts.L1(1.0), ts.SquaredL2(center=3.0))
        >>> ts.backward_error(lasso, torch.tensor([[2.0], [2.5]])) < 1e-3
        tensor([ True, False])
    """
    require_iteration(iteration)
    x = as_start(x)
    with full_precision(leaves(x)[0].device):
        require_finite(x, "x")
        plan = iteration.bind(x, **operators)
        own = plan.method.dual(plan.start(x).point, plan.ops, plan.steps)
        if dual is not None and own is not None:
            dual = fitted_to(dual, own, "dual", "this method's dual")
        return _error_of(plan, x, dual)


@torch.no_grad()
def _error_of(plan: Plan, x: Vector, dual: Vector | None) -> Tensor | None:
    if (pieces := pieces_of(plan.method, plan.ops, x)) is None:
        return None
    return BackwardError(pieces, x)(x, dual)


def require_iteration(iteration: object) -> None:
    """Refuse anything that is not a method."""
    if not isinstance(iteration, Iteration):
        raise TypeError(f"Expected an Iteration such as ForwardBackward(...), not {type(iteration).__name__}.")


def warm_point(warm_start: Solution | Vector, cold: State) -> Vector:
    """A warm start as a point like that of ``cold``."""
    given = warm_start.state if isinstance(warm_start, Solution) else warm_start
    return fitted_to(given, cold.point, "warm_start", "this method's state")


def fitted_to(value: Vector, like: Vector, name: str, other: str) -> Vector:
    """A user's vector in the form of ``like``, or a clear error."""
    given, needed = leaves(as_vector(value)), leaves(like)
    shapes = [[tuple(t.shape) for t in tensors] for tensors in (given, needed)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"{name} has the shapes {shapes[0]}, but {other} has {shapes[1]}.")
    point = from_leaves([t.to(own) for t, own in zip(given, needed, strict=True)], like)
    require_finite(point, name)
    return point
