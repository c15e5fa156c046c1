"""Firmly nonexpansive gradients that act on the responses of a filter bank."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import require_size
from ..component import Cost, follow
from ..linear.onednn import linear
from ..operators.inner.iterated import Explicit
from ..spaces import as_scalar
from .arguments import bounded

TRAINED_NOISE = 1 / 255, 50 / 255


class PooledClip(Explicit):
    """A smooth clip of groups of responses: the gradient of ``Σ t²√(1 + e/t²)``, over all groups and positions.

    A group's energy ``e`` is a learned non-negative combination of the squared responses in a window, and ``t`` is
    its threshold. Each term is convex, with a Hessian of at most the diagonal of its combination. Every response
    shares out a total weight of at most 1, so the sum is firmly nonexpansive.
    """

    evaluation_cost = Cost.HEAVY
    cocoercivity = lipschitz = 1.0
    is_subdifferential = True
    shift: Tensor | float = 0.0
    _ready: Any = None

    def __init__(self, filters: int, groups: int, window: int, ndim: int) -> None:
        super().__init__()
        require_size("groups", groups, 1, filters)
        require_size("window", window, 1, 15)
        if window % 2 == 0:
            raise ValueError(f"window must be odd, not {window}.")
        self.membership = nn.Parameter(own_groups(filters, groups))
        self.log_threshold = nn.Parameter(torch.full((groups,), -3.0))
        self.pooling = nn.Parameter(torch.zeros(groups, 1, *[window] * ndim)) if window > 1 else None

    def shifted(self, shift: Tensor) -> Self:
        """The same with ``shift``, of shape ``(batch, groups)``, added to the logarithms of the thresholds."""
        return self.replace(shift=shift, _ready=None)

    def prepare(self, u: Tensor) -> Self:
        return self.replace(_ready=self._coefficients(u))

    def forward(self, u: Tensor) -> Tensor:
        shares, window, precision = self._ready or self._coefficients(u)
        energy = _pool(_mix((u * u.conj()).real, shares), window)
        slopes = torch.addcmul(energy.new_ones(()), energy, precision).rsqrt()
        return u * _mix(_pool(slopes, None if window is None else window.flip(list(range(2, u.ndim)))), shares.T)

    @property
    def reach(self) -> int:
        """How many rows away a response counts."""
        return 0 if self.pooling is None else self.pooling.shape[2] - 1

    def on_rows(self, u: Tensor, rows: slice) -> Tensor:
        """The result for a band of the responses, which is right beyond `reach` from its cut edges."""
        return self.forward(u)

    def _coefficients(self, u: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        shares = follow(self.membership, u, "The prior").softmax(0)
        log_threshold = (follow(self.log_threshold, u, "The prior") + self.shift).clamp(-20, 20)
        precision = torch.exp(-2 * log_threshold).reshape(-1, len(shares), *[1] * (u.ndim - 2))
        if self.pooling is None:
            return shares, None, precision
        return shares, follow(self.pooling, u, "The prior").flatten(1).softmax(1).reshape(self.pooling.shape), precision


class _EachResponse(Explicit):
    """A clip of each response alone, at a learned threshold for each filter. Its slopes lie in [0, 1]."""

    evaluation_cost = Cost.HEAVY
    cocoercivity = lipschitz = 1.0
    is_subdifferential = True
    reach = 0
    shift: Tensor | float = 0.0
    _ready: Any = None

    def __init__(self, filters: int, threshold: float) -> None:
        super().__init__()
        self.log_threshold = nn.Parameter(torch.full((filters,), math.log(threshold)))

    def shifted(self, shift: Tensor) -> Self:
        """The same with ``shift``, of shape ``(batch, filters)``, added to the logarithms of the thresholds."""
        return self.replace(shift=shift, _ready=None)

    def prepare(self, u: Tensor) -> Self:
        return self.replace(_ready=self._coefficients(u))

    def _coefficients(self, u: Tensor) -> tuple[Tensor, ...]:
        log_threshold = (follow(self.log_threshold, u, "The prior").nan_to_num() + self.shift).clamp(-20, 20)
        return (log_threshold.exp().reshape(-1, len(self.log_threshold), *[1] * (u.ndim - 2)),)


class SoftClip(_EachResponse):
    """``u ↦ wu/√(1 + |u/t|²)``, with a learned weight ``w`` in (0, 1) and threshold ``t`` for each filter."""

    def __init__(self, filters: int, threshold: float) -> None:
        super().__init__(filters, threshold)
        self.raw_weight = nn.Parameter(torch.zeros(filters))

    def forward(self, u: Tensor) -> Tensor:
        floor, precision, *_ = self._ready or self._coefficients(u)
        return u * torch.addcmul(floor, (u * u.conj()).real, precision).rsqrt()

    def on_rows(self, u: Tensor, rows: slice) -> Tensor:
        """The result for a band of real responses, in their place."""
        *_, square, height = self._ready or self._coefficients(u)
        return u.mul_(torch.addcmul(square, u, u).rsqrt_()).mul_(height)

    def _coefficients(self, u: Tensor) -> tuple[Tensor, ...]:
        (threshold,) = super()._coefficients(u)
        inverse = 1 + torch.exp(-bounded(follow(self.raw_weight, u, "The prior"), 15.0)).reshape(threshold.shape[1:])
        return inverse.square(), (inverse / threshold).square(), threshold.square(), threshold / inverse


class HardClip(_EachResponse):
    """The projection of each response onto ``[−t, t]``, or onto that disc if it is complex."""

    def forward(self, u: Tensor) -> Tensor:
        (t,) = self._ready or self._coefficients(u)
        if u.is_complex():
            return u * ((u * u.conj()).real / t.square()).clamp_min(1).rsqrt()
        # The backward pass of `clamp` makes masks for both bounds, and is several times slower.
        return F.hardtanh(u / t) * t if torch.is_grad_enabled() else u.clamp(-t, t)


class LocalWeights(Explicit):
    """``u ↦ w ⊙ u``, with weights that the caller has confined to [0, 1]."""

    evaluation_cost = Cost.HEAVY
    cocoercivity = lipschitz = 1.0
    is_subdifferential = True
    weights: Tensor
    reach = 0

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.hold("weights", weights)

    def prepare(self, u: Tensor) -> Self:
        shape = self.weights.shape
        if len(shape) != u.ndim or any(n not in (1, m) for n, m in zip(shape, u.shape, strict=True)):
            raise ValueError(f"The local weights have shape {tuple(shape)}, but the responses {tuple(u.shape)}.")
        return self.replace(weights=follow(self.weights, u, "The tensor of local weights"))

    def forward(self, u: Tensor) -> Tensor:
        return u * follow(self.weights, u, "The tensor of local weights")

    def on_rows(self, u: Tensor, rows: slice) -> Tensor:
        """The result for a band of the responses, in their place."""
        return u.mul_(self.weights[:, :, rows] if self.weights.shape[2] > 1 else self.weights)

    def linear_part(self) -> Callable[[Tensor], Tensor]:
        return self.forward


def own_groups(filters: int, groups: int) -> Tensor:
    """Logits that give each filter mostly to one group, in runs of consecutive filters."""
    return (2 + math.log(groups)) * (torch.arange(filters) * groups // filters == torch.arange(groups)[:, None])


def clip_groups(u: Tensor, shares: Tensor, precision: Tensor) -> Tensor:
    """As `PooledClip` with Huber's function of each group's length, for thresholds ``1/√precision``."""
    return u * _mix((_mix(u * u, shares) * precision).clamp_min(1).rsqrt(), shares.T)


def threshold_shift(
    sigma: Tensor | float, white: Tensor | float, exponent: Tensor, span: tuple[float, float] = TRAINED_NOISE
) -> Tensor:
    """The logarithm of a factor on thresholds, for each sample: a power of σ, and linear outside ``span``."""
    sigma, white = (as_scalar(value, exponent).reshape(-1, 1) for value in (sigma, white))
    trained = (10 * sigma.clamp(*span)).log()
    return (10 * sigma).clamp_min(1e-12).log() + (0.3 + exponent) * trained + white.log()


def _mix(u: Tensor, matrix: Tensor) -> Tensor:
    return linear(u.movedim(1, -1), matrix).movedim(-1, 1)


def _pool(e: Tensor, window: Tensor | None) -> Tensor:
    if window is None:
        return e
    convolve = (F.conv1d, F.conv2d, F.conv3d)[e.ndim - 3]
    return convolve(e, window, None, 1, window.shape[-1] // 2, 1, len(window))
