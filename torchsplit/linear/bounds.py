"""Norm bounds that are computed numerically, and their margins for rounding."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..checks import is_free_to_read
from ..precision import has_double
from ..spaces import real_dtype, root

_DOUBLE_MARGIN = 1e-11


def widened(t: Tensor) -> Tensor:
    """``t`` in double precision, on devices that have it."""
    return t.to(torch.complex128 if t.is_complex() else torch.float64) if has_double(t.device) else t


def margin(dtype: torch.dtype, device: torch.device) -> float:
    """The relative error of a bound that was computed on `widened` values and then rounded to ``dtype``."""
    return 4 * torch.finfo(dtype).eps + (_DOUBLE_MARGIN if has_double(device) else 1e-4)


def round_up(bound: Tensor, like: Tensor) -> Tensor:
    """An upper bound in the precision of ``like``, still an upper bound."""
    dtype = real_dtype(like)
    return (bound * (1 + margin(dtype, like.device))).to(dtype)


def round_down(bound: Tensor, largest: Tensor, like: Tensor) -> Tensor:
    """A lower bound in the precision of ``like``. Its error is relative to the ``largest`` singular value."""
    dtype = real_dtype(like)
    return (bound - margin(dtype, like.device) * largest).clamp_min(0).to(dtype)


def peak_response(kernel: Tensor, ndim: int) -> Tensor:
    """An upper bound on the modulus of a kernel's frequency response, over all frequencies.

    The last ``ndim`` axes are reduced. A sampled FFT alone is only a lower bound.
    """
    axes = tuple(range(-ndim, 0))
    total = kernel.abs().sum(axes)
    if not kernel.is_complex() and is_free_to_read(kernel) and bool((kernel >= 0).all()):
        return total
    # Riesz: at a distance t from its peak, a trigonometric polynomial of degree n keeps cos(nt) of its height.
    # A kernel of k taps has degree (k − 1)/2 once centred, and a grid of N points comes within π/N of the peak.
    taps = kernel.shape[-ndim:]
    grid = [1 if k == 1 else (64, 16, 8)[ndim - 1] * k for k in taps]
    loss = math.prod([math.cos(math.pi * (k - 1) / (2 * n)) for k, n in zip(taps, grid, strict=True)])
    transform = torch.fft.fftn if kernel.is_complex() else torch.fft.rfftn
    return torch.minimum(total, transform(kernel, s=grid, dim=axes).abs().amax(axes) / loss)


def collatz_bound(normal: Callable[[Tensor], Tensor], ones: Tensor, steps: int) -> Tensor:
    """An upper bound on ``‖A‖`` for a matrix with no negative entry, given ``v ↦ AᵀAv`` and a vector of ones.

    By Collatz and Wielandt, ``‖A‖² ≤ maxᵢ (AᵀAv)ᵢ / vᵢ`` for every positive ``v``. Power steps only choose a good
    ``v``: the bound holds after any number of them.
    """
    v = ones
    for _ in range(steps):
        v = normal(v)
        v = (v / v.max().clamp_min(torch.finfo(v.dtype).tiny ** 0.5)).clamp_min(1e-12)
    return root((normal(v) / v).max())
