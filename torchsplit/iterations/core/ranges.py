"""A step or a relaxation, held inside its theorem's range."""

import math
import numbers

import torch
from torch import Tensor, nn

from ...checks import require, show
from ...component import hold
from ...spaces import Scalar, Vector, as_scalar, invert, leaves, per_sample, reciprocal

MARGIN = 0.005
"""A learned value stays this fraction below its limit: the theorems need a gap, and this one dwarfs rounding."""

REACH = 7.0
"""A learned value stays above ``exp(−REACH)`` times its start, since the theorems need a positive lower bound too."""

NARROW = 0.5
"""The reach of a step whose operator has a natural step, away from which its resolvent takes an inner iteration."""


class Unconstrained:
    """A step, dual step, relaxation or inertia as any real number, such as a network's output.

    It is mapped into the admissible range as a learnable one's parameter is: 0 gives the default, and the value grows
    with ``raw``.

    Args:
        raw: Of shape ``()`` or ``(batch,)``. It gets its gradient.

    Example:
        >>> fit = ts.LeastSquares(ts.Identity(), torch.ones(1, 2))
        >>> step = ts.Unconstrained(torch.tensor(1e9))
        >>> bool(ts.ForwardBackward().bind(torch.zeros(1, 2), C=fit, step=step).steps.step < 2)
        True
    """

    def __init__(self, raw: Tensor) -> None:
        if not (isinstance(raw, Tensor) and raw.is_floating_point() and raw.ndim <= 1):
            found = f"{raw.dtype} of shape {tuple(raw.shape)}" if isinstance(raw, Tensor) else type(raw).__name__
            raise ValueError(f"Unconstrained takes a real tensor of shape () or (batch,), not {found}.")
        self.raw = raw


class Ranged(nn.Module):
    """A number in ``]0, limit[``, where the limit is known only at the call.

    A learnable one is ``1 / (1/cap + c·exp(−r))``, with ``cap`` just below the limit, ``r`` a bounded function of the
    parameter ``raw``, and ``c > 0`` such that ``raw = 0`` gives the default. It is below ``cap`` for every ``raw``.
    A fixed one is checked against the limit at each call.
    """

    raw: Tensor
    fixed: Scalar

    def __init__(self, name: str, value: Scalar | Unconstrained | None) -> None:
        super().__init__()
        self.name = name
        self.learnable = value is None or isinstance(value, Unconstrained)
        if value is None or isinstance(value, Unconstrained):
            hold(self, "raw", nn.Parameter(torch.zeros(())) if value is None else value.raw)
            return
        if isinstance(value, Tensor):
            if value.ndim > 1 or value.is_complex():
                raise ValueError(f"{name} must be a real number or have shape (batch,), not {tuple(value.shape)}.")
            hold(self, "fixed", value)
        elif isinstance(value, numbers.Real) and not isinstance(value, bool):
            self.fixed = float(value)
        else:
            raise TypeError(f"{name} must be None (learnable), a number or a tensor, not {type(value).__name__}.")
        inside = (value > 0) & (value < math.inf)
        require(inside, f"{name} must lie in the range 0 < {name} < ∞.", lambda: f"It is {show(value)}.")

    def forward(self, limit: Scalar, default: Scalar, like: Vector, method: str, narrow: bool = False) -> Tensor:
        """The value, with the device and precision of ``like``."""
        per_sample(self.raw if self.learnable else self.fixed, leaves(like)[0])
        if self.learnable:
            floor = reciprocal(limit) / (1 - MARGIN)
            reach = NARROW if narrow else REACH
            bounded = reach * torch.tanh(as_scalar(self.raw, like).nan_to_num() / reach)
            return invert(floor + (invert(default) - floor) * torch.exp(-bounded))
        fixed = self.fixed
        require(
            (fixed > 0) & (fixed < limit),
            f"The {self.name} of {method} lies outside the range of its theorem.",
            lambda: (
                f"It is {show(fixed)}, but these operators need 0 < {self.name} < {show(limit)}. Choose a value in "
                f"that range, or leave {self.name}=None. If a network computes the value, pass Unconstrained(output), "
                "which maps it into the range."
            ),
        )
        return as_scalar(fixed, like)

    def extra_repr(self) -> str:
        return "learnable" if self.learnable else f"fixed={self.fixed}"


def lesser(a: Scalar, b: Scalar) -> Scalar:
    """The smaller of two scalars, sample by sample."""
    if isinstance(a, Tensor):
        return torch.minimum(a, b) if isinstance(b, Tensor) else a.clamp_max(b)
    return b.clamp_max(a) if isinstance(b, Tensor) else min(a, b)


def finite_or(value: Scalar, fallback: Scalar) -> Scalar:
    """``value`` where it is positive and finite, and ``fallback`` elsewhere."""
    if isinstance(value, Tensor):
        return torch.where((value > 0) & (value < math.inf), value, fallback)
    return value if 0 < value < math.inf else fallback


def inside(default: Scalar, limit: Scalar) -> Scalar:
    """A default, moved below the largest value that a learnable one can take."""
    return lesser(default, (1 - 3 * MARGIN) * limit)
