"""Priors of the form ``L* B L`` on a learned filter bank."""

from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from ..checks import is_concrete
from ..component import Cost
from ..linear.inputs import is_untraced
from ..operators.base import MonotoneOperator
from ..operators.calculus.composite import Composite
from .activations import LocalWeights, PooledClip
from .filter_bank import FilterBank
from .stencil import Stencil

BAND = 2**19
"""On a CPU and without gradients, about this many responses are made at a time."""


class _OnFilters(Composite):
    evaluation_cost = Cost.HEAVY

    def forward(self, x: Tensor) -> Tensor:
        L, B = cast(Any, (self.L, self.B))
        plain = isinstance(x, Tensor) and x.ndim == 4 and x.is_cpu and not torch.is_grad_enabled() and is_untraced(x)
        if plain and getattr(L, "kernels", None) and L.kernels[0].dtype == x.dtype and hasattr(B, "on_rows"):
            rows = max(16, BAND // max(1, len(x) * len(L.weight) * x.shape[3]))
            if x.shape[2] > 2 * rows and not torch.is_autocast_enabled("cpu"):
                return L._around(x, B.on_rows, B.reach, rows)
        return super().forward(x)

    def prepare(self, x: Tensor) -> Self:
        L = self.L.prepare(x)
        # B needs only the shape of the responses, which is known without a convolution.
        responses = x.new_zeros(()).expand(x.shape[0], L.weight.shape[0], *x.shape[2:])
        return self.replace(B=self.B.prepare(responses), L=L)

    def linear_part(self) -> Callable[[Tensor], Tensor] | None:
        """Without gradients, a gray image's prior becomes a `Stencil` when it is first applied."""
        if type(self.B) is not LocalWeights:
            return super().linear_part()
        L, weights = cast(Any, self.L), self.B.weights
        if L.weight.shape[1:-2] != (1,) or L.weight.shape[-1] > 5:
            return self.forward
        stencil: list[Stencil] = []

        def apply(x: Tensor) -> Tensor:
            if torch.is_grad_enabled() or not is_concrete(x) or not is_untraced(x):
                return self.forward(x)
            if not stencil:
                stencil.append(Stencil(L, weights.expand(-1, len(L.weight), *x.shape[2:])))
            return stencil[0](x)

        return apply


class Ridge(_OnFilters):
    """The prior ``L* B L``: learned filters, a monotone function of their responses, and the filters' adjoint.

    For every value of the weights ``‖L‖² ≤ max_gain``, by a certified bound that holds at every input size. The
    filters have zero mean and a mirrored boundary, so adding a constant to the input changes nothing. With the default
    ``B``, a smooth clip of learned groups of responses, the prior is the gradient of a convex function and is at least
    ``1/max_gain``-cocoercive. Use it as ``C``; its resolvent takes an inner iteration.

    Args:
        channels: The channels of the input.
        filters: How many filters: a multiple of 2 for images, and of 4 for volumes.
        kernel_size: The odd side of a filter.
        ndim: 1 for signals, 2 for images, 3 for volumes.
        max_gain: The cap on ``‖L‖²``, which is learned and starts at 27% of it. A higher cap smooths flat areas more,
            and the iterations of a solve grow with its square root.
        B: A single-valued operator on ``filters`` channels, such as ``Spline(filters)``, in place of the clip.

    Example:
        >>> prior = ts.learned.Ridge(1)
        >>> bool(prior.lipschitz <= 16 and prior(torch.ones(1, 1, 8, 8)).abs().max() < 1e-5)
        True
    """

    def __init__(
        self,
        channels: int,
        *,
        filters: int = 32,
        kernel_size: int = 5,
        ndim: int = 2,
        max_gain: float = 16.0,
        B: MonotoneOperator | None = None,
    ) -> None:
        L = FilterBank(channels, filters, kernel_size, ndim, max_gain)
        super().__init__(PooledClip(filters, max(1, filters // 4), 1, ndim) if B is None else B, L)


class GuidedRidge(nn.Module):
    """Makes the prior ``x ↦ L*(w ⊙ Lx)`` from local weights ``w``, which any network may compute from a guide.

    Whatever the weights are, the prior is the gradient of a convex quadratic and at least ``1/max_gain``-cocoercive.
    They only say how much each response is penalised, so they can keep or smooth what is in ``x`` but add nothing.
    The arguments are those of `Ridge`.
    """

    def __init__(
        self, channels: int, *, filters: int = 32, kernel_size: int = 5, ndim: int = 2, max_gain: float = 16.0
    ) -> None:
        super().__init__()
        self.L = FilterBank(channels, filters, kernel_size, ndim, max_gain)

    def forward(self, logits: Tensor) -> MonotoneOperator:
        """The prior with ``w = sigmoid(logits)``, for logits that broadcast to ``(batch, filters, *size)``."""
        return self._weighted(logits.sigmoid())

    def _weighted(self, weights: Tensor) -> MonotoneOperator:
        return _OnFilters(LocalWeights(weights), self.L)
