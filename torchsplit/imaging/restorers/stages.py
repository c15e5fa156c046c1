"""Solves that are cut short, as a restorer's earlier stages are, with the gradient of what they really compute.

Such a stage is not at a solution, so an implicit gradient would be that of another function. Autograd goes through
the iterations instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...internals import are_transforms_active
from ...linear.conjugate import descend
from ...operators.base import MonotoneOperator
from ...spaces import real_dtype


def recomputed(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """``function(*arguments)``. A backward pass computes it again, so that its inner values need not be kept."""
    if not torch.is_grad_enabled() or are_transforms_active():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def cut_short(apply: Callable[[Tensor], Tensor], b: Tensor, max_iter: int, reduction: float) -> Tensor:
    """Conjugate gradients on ``apply(x) = b``, until the residual has shrunk by ``reduction`` or the count is used."""
    return descend(partial(recomputed, apply), b, max_iter, reduction).solution


def toward_zero(C: MonotoneOperator, x: Tensor, *, reduction: float, max_iter: int) -> Tensor:
    """``x`` moved toward the zero of the gradient ``C`` of a convex quadratic."""
    C = C.prepare(x)
    part = C.linear_part()
    assert part is not None
    return x - cut_short(part, C(x), max_iter, reduction)


def last_effort(x: Tensor, max_iter: int, reduction: float) -> tuple[int, float]:
    """The count and the reduction for the last stage's start.

    Double precision goes much further, since it is what finite differences are taken in, and they magnify the error.
    """
    return (5 * max_iter, 1e-3 * reduction) if real_dtype(x) == torch.float64 else (max_iter, reduction)
