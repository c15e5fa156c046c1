"""The arithmetic of convolution with one kernel: borders, sums of shifts, and FFTs.

Kernels have shape ``(batch or 1, channels or 1, *taps)``, and signals ``(batch, channels, *sizes)``.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor


def source_indices(size: int, taps: int, boundary: str, device: torch.device) -> Tensor:
    """For each entry of an axis extended by ``taps − 1``, the entry of the original that it repeats."""
    positions = torch.arange(-((taps - 1) // 2), size + taps // 2, device=device)
    if boundary == "circular" or size == 1:
        return positions % size
    positions = positions % (2 * size - 2)
    return torch.minimum(positions, 2 * size - 2 - positions)


def extend(x: Tensor, taps: Sequence[int], boundary: str) -> Tensor:
    """Continue ``x`` past its borders, so that a valid convolution gives back its size."""
    for axis, k in enumerate(taps, 2):
        x = x.index_select(axis, source_indices(x.shape[axis], k, boundary, x.device))
    return x


def fold(y: Tensor, taps: Sequence[int], boundary: str) -> Tensor:
    """The adjoint of `extend`: add each border entry to the one that it repeats."""
    for axis, k in enumerate(taps, 2):
        size = y.shape[axis] - k + 1
        y = accumulate(y, axis, source_indices(size, k, boundary, y.device), size)
    return y


def correlate(x: Tensor, kernel: Tensor) -> Tensor:
    """Valid correlation as a sum of shifted copies, which fuses when compiled and never rounds to TF32."""
    taps = kernel.shape[2:]
    weights = kernel.reshape(*kernel.shape[:2], *[1] * len(taps), -1).unbind(-1)
    windows = [[slice(j, j + n - k + 1) for j in range(k)] for n, k in zip(x.shape[2:], taps, strict=True)]
    shifted = [x[(slice(None), slice(None), *window)] for window in itertools.product(*windows)]
    out = weights[0] * shifted[0]
    for weight, part in zip(weights[1:], shifted[1:], strict=True):
        out = torch.addcmul(out, weight, part)
    return out


def crop(x: Tensor, sizes: Sequence[int]) -> Tensor:
    """A view of the first ``sizes`` entries of the spatial axes."""
    return x[(slice(None), slice(None), *[slice(n) for n in sizes])]


def zero_extend(y: Tensor, taps: Sequence[int]) -> Tensor:
    """Add ``taps − 1`` zeros on each side, so that a valid correlation becomes a full one."""
    return torch.nn.functional.pad(y, [k - 1 for k in taps[::-1] for _ in range(2)])


def fast_length(size: int) -> int:
    """The first length from ``size`` on with no prime factor above 5."""
    while True:
        rest = size
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return size
        size += 1


def response(kernel: Tensor, grid: Sequence[int], origin: Sequence[int], real: bool) -> Tensor:
    """The DFT of a kernel wrapped around ``grid``, with the tap ``origin`` at zero. Half of it if ``real``."""
    for axis, (size, centre) in enumerate(zip(grid, origin, strict=True), 2):
        positions = (torch.arange(kernel.shape[axis], device=kernel.device) - centre) % size
        kernel = accumulate(kernel, axis, positions, size)
    return (torch.fft.rfftn if real else torch.fft.fftn)(kernel, dim=tuple(range(2, kernel.ndim)))


def multiply_spectrum(x: Tensor, gain: Tensor, grid: Sequence[int]) -> Tensor:
    """Pad ``x`` with zeros to ``grid`` and multiply its DFT, or the half of it that a real ``x`` has, by ``gain``."""
    axes = tuple(range(2, x.ndim))
    if x.is_complex():
        return torch.fft.ifftn(gain * torch.fft.fftn(x, s=grid, dim=axes), dim=axes)
    return torch.fft.irfftn(gain * torch.fft.rfftn(x, s=grid, dim=axes), s=grid, dim=axes)


def decimate(x: Tensor, weights: Sequence[float], axis: int, stride: int) -> Tensor:
    """``out[i] = Σₜ weights[t] · x[stride · i + t]`` along one axis, counted from the front."""
    span = x.shape[axis] - len(weights) + 1
    parts = [x[(*[slice(None)] * axis, slice(t, t + span, stride))] for t in range(len(weights))]
    out = weights[0] * parts[0]
    for weight, part in zip(weights[1:], parts[1:], strict=True):
        out = torch.add(out, part, alpha=weight)
    return out


def spread(y: Tensor, weights: Sequence[float], axis: int, stride: int) -> Tensor:
    """The adjoint of `decimate`, one phase of the output at a time."""
    length = (y.shape[axis] - 1) * stride + len(weights)
    weights = [*weights, *[0.0] * (-len(weights) % stride)]
    reach = len(weights) // stride - 1
    y = torch.nn.functional.pad(y, (0, 0) * (y.ndim - 1 - axis) + (reach, reach))
    phases = [decimate(y, weights[phase::stride][::-1], axis, 1) for phase in range(stride)]
    return torch.stack(phases, axis + 1).flatten(axis, axis + 1).narrow(axis, 0, length)


def accumulate(y: Tensor, axis: int, indices: Tensor, size: int) -> Tensor:
    """The adjoint of ``x.index_select(axis, indices)``, for an ``x`` with ``size`` entries on that axis."""
    return y.new_zeros(*y.shape[:axis], size, *y.shape[axis + 1 :]).index_add(axis, indices, y)
