"""The fixed point of a contraction with a known rate, in a number of steps that is worked out beforehand."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ...checks import is_captured, is_concrete
from ...internals import across_maps, has_saved_tensor_hooks
from ...linear.inputs import is_transformed
from ...pullback import with_pullback
from ...spaces import Scalar, Vector, blockwise, from_leaves, leaves

MOST_STEPS = 50_000

Decay: TypeAlias = tuple[float, float] | tuple[Tensor, Tensor]
"""``(rate, lead)``: after n steps the relative error is at most ``lead · rateⁿ``."""


def frozen(value: Scalar) -> Scalar:
    """A scalar without its gradient, for what steers an iteration but does not move its fixed point."""
    return value.detach() if isinstance(value, Tensor) else value


def read_decay(rate: Scalar, lead: Scalar) -> Decay:
    """The worst rate and lead of a batch, as numbers where they can be read. This is the one host synchronisation."""
    like = rate if isinstance(rate, Tensor) else lead
    if not isinstance(like, Tensor):
        return float(rate), float(lead)
    worst_rate, worst_lead = (across_maps(value + torch.zeros_like(like)).detach().max() for value in (rate, lead))
    if torch.compiler.is_compiling():
        return worst_rate, worst_lead
    if is_captured(like):
        raise RuntimeError(
            "A resolvent that takes an inner iteration reads its number of steps from the device, so a CUDA graph "
            "cannot capture it. Give the operator as C, or use torch.compile."
        )
    return tuple(torch.stack([worst_rate, worst_lead]).tolist()) if is_concrete(worst_rate) else (0.0, 1.0)


def count_steps(decay: Decay, tolerance: float | None, dtype: torch.dtype) -> Any:
    """The fewest steps that reach ``tolerance``, or rounding error in ``dtype``; `MOST_STEPS` + 1 if it takes more."""
    rate, lead = decay
    target = max(tolerance or 0.0, 4 * torch.finfo(dtype).eps)
    if isinstance(rate, Tensor) and isinstance(lead, Tensor):
        needed = (lead / target).log() / rate.log().neg().clamp_min(1e-30)
        return needed.nan_to_num(math.inf).clamp(1, MOST_STEPS + 1).ceil().long()
    if not (rate < 1 and lead < math.inf):
        return MOST_STEPS + 1
    return 1 if rate <= 0 else min(max(1, math.ceil(math.log(target / lead) / math.log(rate))), MOST_STEPS + 1)


def contract(update: Callable[[Vector], Vector], state: Vector, count: int | Tensor) -> Vector:
    """Apply ``update`` ``count`` times. A long run is differentiated implicitly, so it stores a single step."""
    if isinstance(count, Tensor):
        return _traced(update, state, count)
    state = update(state)
    if count <= 2 or _needs_plain_steps() or not any(t.requires_grad for t in leaves(state)):
        for _ in range(count - 1):
            state = update(state)
        return state
    with torch.no_grad():
        for _ in range(count - 2):
            state = update(state)
    before = blockwise(lambda t: t.detach().requires_grad_(), state)
    after = leaves(update(before))

    def pullback(*gradients: Tensor) -> list[Tensor]:
        """The Neumann series of the step's Jacobian, which has the same rate."""
        total = list(gradients)
        for _ in range(count - 1):
            terms = torch.autograd.grad(after, leaves(before), total, retain_graph=True, materialize_grads=True)
            total = [g + term for g, term in zip(gradients, terms, strict=True)]
        return total

    values, name = [t.detach() for t in after], "A resolvent found by an inner iteration"
    return from_leaves(with_pullback(values, after, pullback, name, remedy="torch.func gives them."), state)


def _needs_plain_steps() -> bool:
    """Whether tracing, `torch.func` or gradient checkpointing is at work. Each needs the steps as plain operations."""
    return is_transformed() or has_saved_tensor_hooks()


def _traced(update: Callable[[Vector], Vector], state: Vector, count: Tensor) -> Vector:
    """The loop as one node of a graph, for a count that is known only when the graph runs."""

    def body(done: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        following = leaves(update(from_leaves(tensors, state)))
        return done + 1, *[t.clone(memory_format=torch.contiguous_format) for t in following]

    start = [t.clone(memory_format=torch.contiguous_format) for t in leaves(state)]
    result = torch.while_loop(lambda done, *_: done < count, body, (torch.zeros_like(count), *start))
    return from_leaves(result[1:], state)
