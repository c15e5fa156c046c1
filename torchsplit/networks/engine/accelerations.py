"""Jumps and changes of step. Each is an offer that the loop checks like any other point, so none can affect a verdict.

They are made at reviews, whose counts double. The method's theorem applies from the last one.
"""

import torch
from torch import Tensor

from ...iterations.core.base import Iteration
from ...iterations.core.plan import Plan
from ...linear.conjugate import descend
from ...spaces import Vector, add_scaled, blockwise, norm, ratio
from .loop import Situation
from .run import Change

ADAPT_FROM, LAST_REVIEW = 64, 2**20


def conjugate_gradients(tol: float, share: float, plan: Plan, x: Vector, now: Situation) -> Change | None:
    """Toward the zero of an affine gradient, with at most this share of the iterations that are left."""
    C = plan.ops.C
    slope, budget = C(x), ((now.left - 2) * share).long() * now.active
    reduction = ratio(tol / 2 * plan.size(x).clamp_min(1e-3 * plan.steps.step * norm(slope)), norm(slope))
    reduction = (reduction / (plan.gain() * plan.steps.step)).clamp_max(torch.where(now.refused, 0.01, 1))
    found = descend(C.linear_part(), slope, budget, reduction.clamp_min(torch.finfo(reduction.dtype).eps))  # type: ignore[arg-type]
    # On a system without a solution they run away.
    return Change(now.active & (norm(C(x - found.solution)) < norm(slope)), x - found.solution, found.products)


def end_of_drift(plan: Plan, z: Vector, now: Situation) -> Change | None:
    """Where some entries move by the same amount at each step, go to where the update stops pointing that way."""
    going = now.stalled | now.refused
    if now.spent >= LAST_REVIEW or not going.any():
        return None
    eps, ahead = torch.finfo(now.residual.dtype).eps, plan.smooth_update(z)

    def steady(u: Tensor, v: Tensor, at: Tensor) -> Tensor:
        return u * ((v - u).abs() <= 0.1 * u.abs() + eps * at.abs()) * (u.abs() > 2 * eps * at.abs())

    def pull(steps: Tensor) -> Tensor:
        w = add_scaled(z, steps, d)
        return ratio(plan.inner(d, plan.smooth_update(w) - w), first).nan_to_num(-1, -1, -1)

    d = blockwise(steady, ahead - z, plan.smooth_update(ahead) - ahead, z)
    first, whole = plan.inner(d, ahead - z), plan.length(d) >= 0.9 * plan.length(ahead - z)
    low, high = torch.zeros_like(first), torch.ones_like(first)
    samples = going = going & (first > 0) & (now.refused | (whole & (pull(high) > 0.98)))
    # Entries that start near zero keep their precision far longer than the iterate as a whole.
    most = torch.where(whole, 0.05 / eps, eps**-2).to(low)
    while going.any():
        low, high = torch.where(going, high, low), torch.where(going, 4 * high, high)
        going = going & (pull(high) > 0) & (high < most)
    if not (samples := samples & (high < most) & (high > 16)).any():
        return None
    for _ in range(12):
        middle = (low + high) / 2
        forward = pull(middle) > 0
        low, high = torch.where(forward, middle, low), torch.where(forward, high, middle)
    return Change(samples, add_scaled(z, high, d))


def balanced_step(plan: Plan, z: Vector, now: Situation) -> Change | None:
    """Another step, where the primal and dual residuals are ten times apart, or one variable drowns the other."""
    method, ops, steps = plan.method, plan.ops, plan.steps
    if now.spent >= LAST_REVIEW or (now.spent < ADAPT_FROM and not now.refused.any()):
        return None
    factor: Tensor = method.imbalance(z, plan.smooth_update(z), ops, steps)  # type: ignore[assignment]
    factor = factor.clamp(0.01, 100) if now.spent >= ADAPT_FROM else torch.ones_like(factor)
    if now.refused.any():
        x = method.start(method.solution(z, ops, steps), ops, steps)
        primal, dual = (ratio(plan.length(v), plan.length(z)) for v in (x, z - x))
        dwarfed = now.refused & (primal < 0.01) & (primal > 30 * (now.residual + torch.finfo(primal.dtype).eps))
        factor = torch.where(dwarfed, 10 * primal, torch.where(now.refused & (dual < 1e-4), 1e4, factor))
    samples = now.active & (factor.log10().abs() > 1) & (now.left > 1)
    if not samples.any():
        return None
    factor = torch.where(samples, factor, 1)
    try:
        return Change(samples, method.carried(z, ops, steps, factor), 0, plan.rescaled(factor), factor)
    except ValueError:  # The subproblem is too ill-conditioned at that step.
        return None


def is_linear(plan: Plan) -> bool:
    """Whether `conjugate_gradients` apply."""
    return plan.method.is_gradient_step(plan.ops) and plan.ops.C.linear_part() is not None


def may_adapt(plan: Plan) -> bool:
    """Whether `balanced_step` applies: the method admits every step, and nobody has chosen one."""
    method = plan.method
    free = [getattr(getattr(method, name), "learnable", False) for name in method.step_names]
    pinned = any(getattr(part, "natural_step", None) is not None for part in plan.ops.parts())
    return type(method).imbalance is not Iteration.imbalance and bool(free) and all(free) and not pinned
