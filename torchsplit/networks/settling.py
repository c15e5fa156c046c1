"""The steps of a solve: run the method, hand what it leaves to the program solver, and test each answer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..checks import is_concrete
from ..iterations.core.plan import Plan, State
from ..spaces import Vector, as_lists, select
from .engine import accelerations
from .engine.gauge import Gauge
from .engine.loop import Advice, Progress, Situation, iterate
from .engine.options import Options
from .engine.run import Run, Status
from .programs.fallback import Fallback, may_fall_back
from .verdicts.judge import Judge
from .verdicts.pieces import pieces_of

PATIENCE = 256
"""The iterations that a method has for a sample before the program solver takes it."""
FEWEST = 30
"""With fewer iterations left than this, the program solver is not asked."""


def settle(
    plan: Plan, state: State, x0: Vector, options: Options, may_move: bool, callback: Callable[[Progress], Any] | None
) -> Run:
    """Bring each sample to a verdict. Unless it ``may_move``, its path is left to the method."""
    own = plan.innermost()
    pieces = pieces_of(own.method, own.ops, x0) if is_concrete(plan.steps.relaxation) else None
    judge = None if pieces is None else Judge(pieces, x0, options.tol)
    helped, fallback = may_move and options.accelerate, None
    if helped and options.fallback and judge and not judge.test.sizes.by_norm and may_fall_back(judge.pieces, x0):
        fallback = Fallback(judge.pieces, x0)

    def leaves(now: Situation) -> Tensor:
        spent = options.max_iter - now.left
        slow = now.active & (now.left >= FEWEST) & ((spent >= PATIENCE) | (now.refused & (4 * spent >= now.left)))
        return slow & bool(slow.any() and fallback and fallback.form)

    def tell(count: int, run: Run) -> None:
        if callback is not None:
            point = run.point
            if run.plan is not None and run.factor is not None:
                point = own.method.carried(point, run.plan.ops, run.plan.steps, 1 / run.factor)
            callback(Progress(count, as_lists(point), run.residual))

    advice = Advice(Gauge(), judge)
    if helped:
        advice = advice._replace(leaves=leaves if fallback else None)
        advice = _accelerated(advice, own, options, 0.5 if fallback else 1.0)
    run = iterate(plan, state, options, advice, callback and tell)
    if fallback and judge and run.left is not None and run.left.any():
        run = _hand_over(run, run.plan or own, fallback, judge, options)
    return run


def _accelerated(advice: Advice, plan: Plan, options: Options, share: float) -> Advice:
    offers: list[Any] = [accelerations.end_of_drift]
    if advice.judge is not None and accelerations.may_adapt(plan):
        offers.append(accelerations.balanced_step)
    if options.check_every is None and advice.judge is not None and accelerations.is_linear(plan):
        shortcut = partial(accelerations.conjugate_gradients, options.tol, share)
        return advice._replace(accelerations=(*offers, shortcut), review=lambda n: n and advice.review(n))
    return advice._replace(accelerations=tuple(offers))


def _hand_over(run: Run, plan: Plan, fallback: Fallback, judge: Judge, options: Options) -> Run:
    """The program solver's answers, and the method's point for each, at which its gradient is taken."""
    method, ops, steps, samples = plan.method, plan.ops, plan.steps, run.left
    assert samples is not None
    left = (options.max_iter - run.iterations) * samples
    try:
        other, x, dual = fallback.solve(method.solution(run.point, ops, steps), options.tol, left - left // 10)
    except RuntimeError:  # A factorisation failed, so the method goes on.
        return _go_on(run, plan, samples, judge, options)
    point = method.point_at(x, dual, ops, steps)
    residual = other.residual.to(run.residual.dtype)
    near = samples & (residual <= options.tol)
    # One step of the method puts the answer exactly into its set, or makes it exactly sparse. Rounding may spoil it.
    stepped, plain = judge(plan, point, near, None), judge.of_answer(x, dual, near)
    assert stepped.error is not None and plain.error is not None
    tidy = (stepped.status == Status.SOLVED) & (stepped.error <= (10 * plain.error).clamp_min(options.tol))
    at_rest = plan.length(plan.smooth_update(point) - point) <= options.tol**0.5 * plan.size(point)
    raw = ~tidy & at_rest & (plain.status == Status.SOLVED)
    solved, hopeless = tidy | raw, torch.zeros_like(samples)
    hopeless[list(other.hopeless)] = True
    better = samples & ~hopeless & (residual <= 1e-3)
    run = replace(
        run,
        point=select(better, point, run.point),
        converged=run.converged | solved,
        residual=torch.where(solved, residual, run.residual),
        iterations=run.iterations + samples * other.iterations,
        error=torch.where(
            solved, torch.where(raw, plain.error, stepped.error), torch.nan if run.error is None else run.error
        ),
        hopeless=run.hopeless | other.hopeless,
        handed=better | hopeless,
        answer=(raw, x, dual) if raw.any() else None,
    )
    run.history, run.checked_at = [*run.history, run.residual], [*run.checked_at, _later(run, run.iterations)]
    return _go_on(run, plan, samples & ~solved & ~hopeless, judge, options)


def _go_on(run: Run, plan: Plan, samples: Tensor, judge: Judge, options: Options) -> Run:
    """Give the method the iterations that these samples still have."""
    left = (options.max_iter - run.iterations) * samples
    if not (samples := left > 0).any():
        return run
    advice = Advice(Gauge(), judge, (accelerations.end_of_drift,))
    last = iterate(plan, State(run.point), options, advice, budget=left)
    run.point, run.residual = select(samples, last.point, run.point), last.residual.where(samples, run.residual)
    run.converged, run.iterations = run.converged | last.converged, run.iterations + samples * last.iterations
    if last.error is not None:
        run.error = last.error.where(samples, torch.nan if run.error is None else run.error)
    run.hopeless, run.stalled = run.hopeless | last.hopeless, last.stalled
    run.history, run.checked_at = [*run.history, run.residual], [*run.checked_at, _later(run, run.iterations)]
    return run


def _later(run: Run, iterations: Tensor) -> int:
    return max(int(iterations.max()), run.checked_at[-1] + 1)
