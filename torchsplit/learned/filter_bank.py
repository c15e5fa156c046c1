"""Learned filters whose norm is known for every value of their weights."""

import math
from typing import Self

import torch
from torch import Tensor, nn

from ..checks import require_size
from ..component import Cost, follow
from ..linear.base import LinearOperator
from ..linear.convolution import Convolution
from ..linear.convolution_norm import spectral_bound
from ..linear.inputs import is_untraced
from ..spaces import Scalar, ratio

BAND = 2**19
"""On a CPU and without gradients, about this many responses are made at a time."""


class FilterBank(LinearOperator):
    """Zero-mean filters with a mirrored boundary, scaled so that ``‖L‖² ≤ gain ≤ max_gain``. The gain is learned.

    A constant maps to zero up to the border, where zero padding would see an edge. Mirroring raises the norm of most
    banks. It does not raise this one's, which holds the mirror images of each of its filters, up to sign: such a bank
    has equal energy on each mirrored copy of the input, so its norm is at most that of a circular convolution.
    """

    evaluation_cost = Cost.HEAVY

    def __init__(self, channels: int, filters: int, kernel_size: int, ndim: int, max_gain: float) -> None:
        super().__init__()
        check_bank(channels, kernel_size, ndim, max_gain)
        mirrors = 2 ** (ndim - 1)
        require_size("filters", filters, mirrors, 1024, multiple=mirrors)
        self.filters, self.max_gain = filters, float(max_gain)
        # Wide random filters train slowly, so taps beyond the central five start small.
        core = min(kernel_size, 5)
        taper = nn.functional.pad(torch.ones([core] * ndim), [(kernel_size - core) // 2] * 2 * ndim, value=0.2)
        self.weight = nn.Parameter(0.3 * taper * torch.randn(filters // mirrors, channels, *taper.shape))
        self.raw_gain = nn.Parameter(torch.full((), -1.0))

    def forward(self, x: Tensor) -> Tensor:
        return self.prepare(x)(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._convolution(y).adjoint(y)

    def norm_bound(self) -> Tensor:
        return math.sqrt(self.max_gain) * torch.exp(nn.functional.logsigmoid(self.raw_gain.clamp_min(-20)) / 2)

    def prepare(self, x: Tensor) -> Convolution:
        return self._convolution(x).prepare(x)

    @torch.no_grad()
    def inherit(self, other: "FilterBank") -> None:
        """Take over the filters and gain of a bank that is no larger. Gray filters go to the brightness of colour."""
        if not isinstance(other, FilterBank):
            raise ValueError("Free filters cannot inherit from orthogonal ones.")
        old, new = other.weight, self.weight
        count, channels, margin = len(old), new.shape[1], (new.shape[-1] - old.shape[-1]) // 2
        if old.ndim != new.ndim or count > len(new) or old.shape[1] not in (1, channels) or margin < 0:
            raise ValueError(f"Filters of shape {tuple(new.shape)} cannot inherit from {tuple(old.shape)}.")
        if old.shape[1] < channels:
            # The new filters start on the colour differences, each of which gets a third of the brightness's energy.
            new.sub_(new.mean(1, keepdim=True))
            new.mul_(ratio(old.norm() * math.sqrt((channels - 1) / 3), new[count:].norm()))
        else:
            new.mul_(0.3 * old.std() / new.std())
        new[:count] = nn.functional.pad(old, [margin] * 2 * (old.ndim - 2)) * math.sqrt(old.shape[1] / channels)
        self.raw_gain.copy_(torch.logit(other.norm_bound().square() / self.max_gain, 1e-3))

    def _convolution(self, like: Tensor) -> Convolution:
        weight = follow(self.weight, like, "The filter bank")
        axes = list(range(2, weight.ndim))
        weight = ratio(weight, weight.detach().abs().max())
        weight = weight - weight.mean(axes, keepdim=True)
        # Filters are even and odd by turns, so that flipping the last axis is flipping all the others.
        parity = 1 - 2 * (torch.arange(len(weight), device=weight.device) % 2)
        weight = weight + parity.reshape(-1, *[1] * (weight.ndim - 1)) * weight.flip(axes)
        for axis in axes[:-1]:
            weight = torch.cat([weight, weight.flip(axis)])
        bound = follow(self.norm_bound(), like, "The filter bank")
        return Normalised(weight * (bound / spectral_bound(weight).clamp_min(1e-6)), bound)


def band_rows(x: Tensor, filters: int) -> int | None:
    """How many rows of these images to filter at a time, or ``None`` for all at once."""
    plain = isinstance(x, Tensor) and x.ndim == 4 and x.is_cpu and not torch.is_grad_enabled() and is_untraced(x)
    if not plain or torch.is_autocast_enabled("cpu"):
        return None
    rows = max(16, BAND // max(1, len(x) * filters * x.shape[3]))
    return rows if x.shape[2] > 2 * rows else None


def check_bank(channels: int, kernel_size: int, ndim: int, max_gain: float) -> None:
    """Refuse sizes that no bank of learned filters takes."""
    if ndim not in (1, 2, 3):
        raise ValueError(f"ndim must be 1, 2 or 3, not {ndim!r}.")
    require_size("channels", channels, 1, 1024)
    require_size("kernel_size", kernel_size, 3, 31)
    if kernel_size % 2 == 0:
        raise ValueError(f"kernel_size must be odd, not {kernel_size}.")
    if not 0 < max_gain <= 1e4:
        raise ValueError(f"max_gain must be positive and at most 10000, not {max_gain}.")


class Normalised(Convolution):
    """Filters with a mirrored boundary, whose maker has proved a bound on their norm."""

    bound: Tensor

    def __init__(self, weight: Tensor, bound: Tensor) -> None:
        super().__init__(weight, boundary="symmetric")
        self.hold("bound", bound)

    def norm_bound(self) -> Scalar:
        return self.bound

    def prepare(self, x: Tensor) -> Self:
        if self.kernels is not None and self.kernels[0].requires_grad <= torch.is_grad_enabled():
            return self
        return super().prepare(x)
