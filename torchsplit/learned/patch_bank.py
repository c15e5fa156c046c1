"""Learned filters that are orthogonal on every patch."""

import math
from functools import reduce

import torch
from torch import Tensor, nn

from ..checks import require_size
from ..component import Cost, follow
from ..linear.base import LinearOperator
from ..linear.bounds import margin
from ..linear.convolution import Convolution
from .arguments import bounded
from .filter_bank import Normalised, check_bank
from .orthogonal import cayley, cosine_basis


class PatchBank(LinearOperator):
    """Zero-mean filters with a mirrored boundary, with ``‖L‖² ≤ max_gain`` for every value of the weights.

    The filters are an orthogonal matrix applied to each patch under a learned window of norm ``√max_gain``. The window
    is symmetric, so with that boundary the squares of its values at any one pixel add up to ``max_gain``. A full set of
    filters reaches the bound at all but the lowest frequencies, so none of it is wasted.

    Large filters start as plane waves under a tapered window, which tell the two diagonals apart. Small ones have no
    room for a taper, and start as cosines.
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
        self.taper = nn.Parameter(torch.zeros(kernel_size // 2))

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
        self.load_state_dict(other.state_dict())

    def _convolution(self, like: Tensor) -> Convolution:
        raw, taper = (follow(t, like, "The filter bank") for t in (self.weight, self.taper))
        weight = patch_filters(raw, self.patch, taper) * self.norm_bound()
        return Normalised(weight, weight.new_full((), self.norm_bound()))


def patch_filters(raw: Tensor, patch: tuple[int, ...], taper: Tensor | None = None) -> Tensor:
    """Banks ``(..., filters, *patch)`` of norm at most 1, from any ``(..., filters, values)`` and any ``taper``.

    Without a taper the window is flat, and zero gives cosines.
    """
    Q, sizes = cayley(raw), list(patch[1:])
    waves = taper is not None and sizes[0] >= 7
    spatial = (_wave_basis if waves else cosine_basis)(sizes, Q)
    window = spatial[0]
    if taper is not None:
        window = _window(taper.to(Q.dtype), len(sizes), waves)
        # This reflection takes the constant to minus the window, so the other rows have no mean under that window.
        mirror = spatial[0] + window
        spatial = spatial - (spatial @ mirror)[:, None] * mirror / (1 + spatial[0] @ window)
    basis = torch.kron(cosine_basis([patch[0]], Q), spatial * window)[_order(patch, raw.shape[-2], waves)]
    # Rounding moves a matrix of norm 1 by at most ε√rank/2.
    size = 1 - math.sqrt(raw.shape[-2]) * margin(raw.dtype, raw.device)
    return (size * Q @ basis).to(raw.dtype).unflatten(-1, patch)


def _window(taper: Tensor, ndim: int, curved: bool) -> Tensor:
    """A flattened window of norm 1 that is positive, and symmetric along each axis."""
    edge = bounded(taper, 3.0)
    line = torch.cat([edge, edge.new_zeros(1), edge.flip(0)]).exp()
    if curved:
        line = line * torch.linspace(0, math.pi, len(line) + 2, dtype=line.dtype, device=line.device)[1:-1].sin()
    return reduce(torch.kron, [line / line.norm()] * ndim)


def _wave_basis(sizes: list[int], like: Tensor) -> Tensor:
    """The orthogonal real Fourier transform on a flattened cube of odd side. Its first row is constant."""
    side, half = sizes[0], sizes[0] // 2
    line = torch.arange(side, dtype=like.dtype, device=like.device)
    grid = torch.cartesian_prod(*[line] * len(sizes)).reshape(-1, len(sizes))
    frequencies = (grid + half) % side - half
    phase = 2 * math.pi / side * frequencies @ (grid - half).T
    # Of two opposite frequencies, one takes the cosine and the other the sine.
    is_sine = frequencies @ (2.0 * side) ** line[: len(sizes)] < 0
    rows = torch.where(is_sine[:, None], phase.sin(), phase.cos())
    return rows / rows.norm(dim=1, keepdim=True)


def _order(patch: tuple[int, ...], count: int, waves: bool) -> list[int]:
    """The rows of a basis that have no mean. The first ``count`` are the smoothest, with like directions adjacent.

    Differences of colour come after brightness, since they hold less detail.
    """
    pixels, side = math.prod(patch[1:]), patch[-1]

    def frequencies(index: int) -> list[int]:
        each = [index % pixels // side**axis % side for axis in range(len(patch) - 1)]
        return [min(k, side - k) for k in each] if waves else each

    def roughness(index: int) -> float:
        return math.hypot(*frequencies(index)) * (1.8 if index >= pixels else 1)

    def direction(index: int) -> tuple[int, float]:
        across, *others = frequencies(index)
        return int(2.54 * math.atan2(math.hypot(*others), across)), math.hypot(across, *others)

    ranked = sorted([index for index in range(patch[0] * pixels) if index % pixels], key=roughness)
    return sorted(ranked[:count], key=direction) + ranked[count:]
