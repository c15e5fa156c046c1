"""Learned filters that are orthogonal on every patch."""

import math

import torch
from torch import Tensor, nn

from ..checks import require_size
from ..component import Cost, follow
from ..linear.base import LinearOperator
from ..linear.bounds import margin
from ..linear.convolution import Convolution
from .filter_bank import Normalised, check_bank
from .orthogonal import cayley, cosine_basis


class PatchBank(LinearOperator):
    """Zero-mean filters with a mirrored boundary, with ``‖L‖² ≤ max_gain`` for every value of the weights.

    On a patch of ``n`` pixels the filters are a matrix of norm ``√(max_gain/n)``, and with that boundary every pixel
    lies in exactly ``n`` patches. A full set of filters reaches the bound at all but the lowest frequencies, so none of
    it is wasted.
    """

    evaluation_cost = Cost.HEAVY

    def __init__(self, channels: int, filters: int, kernel_size: int, ndim: int, max_gain: float) -> None:
        super().__init__()
        check_bank(channels, kernel_size, ndim, max_gain)
        values = channels * (kernel_size**ndim - 1)
        require_size("The values in a patch, less its means,", values, 1, 1024)
        require_size("filters", filters, 1, values)
        self.filters, self.max_gain = filters, float(max_gain)
        self.patch = (channels, *[kernel_size] * ndim)
        self.weight = nn.Parameter(torch.zeros(filters, values))

    def forward(self, x: Tensor) -> Tensor:
        return self.prepare(x)(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._convolution(y).adjoint(y)

    def norm_bound(self) -> float:
        return math.sqrt(self.max_gain)

    def prepare(self, x: Tensor) -> Convolution:
        return self._convolution(x).prepare(x)

    @torch.no_grad()
    def inherit(self, other: LinearOperator) -> None:
        """Take over the filters of a bank of the same shape."""
        if not isinstance(other, PatchBank) or (other.filters, other.patch) != (self.filters, self.patch):
            raise ValueError("Orthogonal filters can inherit only from orthogonal filters of the same size and number.")
        self.weight.copy_(other.weight)

    def _convolution(self, like: Tensor) -> Convolution:
        weight = patch_filters(follow(self.weight, like, "The filter bank"), self.patch) * self.norm_bound()
        return Normalised(weight, weight.new_full((), self.norm_bound()))


def patch_filters(raw: Tensor, patch: tuple[int, ...]) -> Tensor:
    """Banks ``(..., filters, *patch)`` of norm at most 1, from any ``(..., filters, values)``. Zero gives cosines."""
    Q = cayley(raw)
    basis = cosine_basis(list(patch), Q)[cosine_order(patch, raw.shape[-2])]
    # Rounding moves a matrix of norm 1 by at most ε√rank/2.
    size = (1 - math.sqrt(raw.shape[-2]) * margin(raw.dtype, raw.device)) / math.sqrt(math.prod(patch[1:]))
    return (size * Q @ basis).to(raw.dtype).unflatten(-1, patch)


def cosine_order(patch: tuple[int, ...], count: int) -> list[int]:
    """The cosines of a patch that have no mean. The first ``count`` are the smoothest, with like directions adjacent.

    Differences of colour come after brightness, since they hold less detail.
    """
    pixels, side = math.prod(patch[1:]), patch[-1]

    def frequencies(index: int) -> list[int]:
        return [index % pixels // side**axis % side for axis in range(len(patch) - 1)]

    def roughness(index: int) -> float:
        return math.hypot(*frequencies(index)) * (1.8 if index >= pixels else 1)

    def direction(index: int) -> tuple[int, float]:
        across, *others = frequencies(index)
        return int(2.54 * math.atan2(math.hypot(*others), across)), math.hypot(across, *others)

    ranked = sorted([index for index in range(patch[0] * pixels) if index % pixels], key=roughness)
    return sorted(ranked[:count], key=direction) + ranked[count:]
