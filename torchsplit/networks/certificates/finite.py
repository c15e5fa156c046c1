"""What can be said of a network's output at the depth at which it is deployed."""

from typing import Any

import torch
from torch import Tensor

from ...iterations.core.base import depends_on_step
from ...iterations.core.plan import Plan
from ...iterations.core.watch import Call
from ...spaces import Scalar, as_scalar, inner, leaves, norm, ratio, scale
from .hypotheses import is_ours
from .stability import Terms


def finite_gain(call: Call) -> tuple[Tensor, bool] | None:
    """A Lipschitz constant of the output in the measurement, and whether it counts a start made from that.

    A change ``Δy`` adds the constant ``wH*Δy`` to the data term. Each layer passes on the change that it was given at
    its ``rate``, and adds its own ``push``.
    """
    layers, plans, x0 = call.layers, call.plans, call.x0
    if not all(is_ours(type(layer)) and layer is plan.method for layer, plan in zip(layers, plans, strict=True)):
        return None
    found: list[Any] = [_data_term(plan, x0) for plan in plans]
    if None in found or len({id(fit.y) for _, fit, _ in found}) > 1:
        return None
    effects: list[Any] = [p.method.sensitivity(x, p.ops, p.steps) for p, (x, _, _) in zip(plans, found, strict=True)]
    # Untied layers must share their metric.
    if None in effects or (len(plans) > 1 and any(plan.weights is not None for plan in plans)):
        return None
    if len({type(layer) for layer in layers}) > 1:
        return None
    start = _start_gain(x0, found[0][1])
    change = as_scalar(start * effects[0].start, x0)
    for n in range(call.depth or 0):
        k = min(n, len(plans) - 1)
        change = effects[k].rate * change + plans[k].steps.relaxation * effects[k].push * found[k][2]
    return effects[k].read * change + effects[k].read_push * found[k][2], bool(torch.as_tensor(start).any())


def _data_term(plan: Plan, like: Any) -> tuple[str, Any, Scalar] | None:
    """The letter of the one data term, its `LeastSquares`, and ``w‖H‖``."""
    fit = Terms(plan, like).only_fit()
    if fit is None or depends_on_step(plan.ops):
        return None
    H, weight = fit.as_measurement
    for letter in "ABCQ":
        operator = getattr(plan.ops, letter, None)
        parts = [part for part in operator.modules() if getattr(part, "H", None) is H] if operator is not None else []
        if parts:
            return letter, parts[0], weight * H.norm_bound()
    return None


def start_multiples(x0: Any, fit: Any) -> list[Tensor | None]:
    """The multiples of ``y`` and of ``H*y`` that the start is, for each sample: 0 where it is none.

    Where the data are zero no multiple can be read off, so 1 is taken, and a bound then covers the smaller ones too.
    """
    multiples: list[Tensor | None] = []
    for source in (fit.y, fit.H.adjoint(fit.y)):
        if [(t.shape, t.dtype) for t in leaves(source)] != [(t.shape, t.dtype) for t in leaves(x0)]:
            multiples.append(None)
            continue
        factor = torch.where(norm(source) > 0, ratio(inner(x0, source), inner(source, source)), 1)
        parallel = norm(x0 - scale(factor, source)) <= 1e-4 * norm(x0)
        multiples.append(torch.where(parallel, factor, 0))
    return multiples


def _start_gain(x0: Any, fit: Any) -> Scalar:
    """The gain of the start in ``y``, if it is a multiple of ``y`` or of ``H*y``. Any other start is held fixed."""
    gain = as_scalar(0.0, x0)
    for factor, bound in zip(start_multiples(x0, fit), (1.0, fit.H.norm_bound()), strict=True):
        gain = gain if factor is None else gain.maximum(factor.abs() * bound)
    return gain


def last_residual(call: Call) -> Tensor | None:
    """``‖Tz − z‖/‖z‖`` after the last layer."""
    if not call.states:
        return None
    plan, z = call.plans[-1], call.states[-1].point
    return ratio(plan.length(plan.smooth_update(z) - z), plan.size(z))


def shares_taken(call: Call) -> list[float] | None:
    """For each layer of a safeguarded network, the share of the samples that took its proposal."""
    masks = [call.plans[min(n, len(call.plans) - 1)].taken(state) for n, state in enumerate(call.states)]
    if all(mask is None for mask in masks):
        return None
    return [0.0 if mask is None else float(mask.double().mean()) for mask in masks]
