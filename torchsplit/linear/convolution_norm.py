"""A certified bound on the norm of a filter bank."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..spaces import root
from .portable import by_products, for_onnx, spectral_norm

OVERSAMPLING = {1: 64, 2: 16, 3: 8}
"""Grid points for each degree of the frequency response, by dimension. The margins are 0.03%, 1% and 6%."""


def spectral_bound(weight: Tensor) -> Tensor:
    """An upper bound on the largest singular value of the frequency response of ``weight``, over all frequencies.

    That supremum is the norm of the convolution on the infinite grid. A finite grid only samples it, from below. But
    along an axis with ``k`` taps the centred response has exponential type ``(k − 1)/2``, so by the Bernstein–Szegő
    inequality it falls no faster from its peak than ``cos((k − 1)δ/2)``, and one of ``N`` points lies within ``π/N``.
    """
    kernel = weight.shape[2:]
    oversampling = OVERSAMPLING[len(kernel)]
    margin = math.prod([1 / math.cos(math.pi / (2 * oversampling)) for k in kernel if k > 1])
    # The Gram matrices square the weights, which could overflow or vanish.
    unit = weight.detach().abs().max().clamp_min(torch.finfo(weight.dtype).tiny)
    weight = weight / unit
    grid = [max(1, oversampling * (k - 1)) for k in kernel]
    gram = (_real_gram_matrices if for_onnx() else _gram_matrices)(weight, grid)
    if gram.shape[-1] == 1:
        peak = gram.real.max()
    elif by_products(gram):
        peak = spectral_norm(gram).max()
    else:
        highest = torch.linalg.eigvalsh(gram.detach())[:, -1].argmax(0, keepdim=True)
        peak = torch.linalg.eigvalsh(gram.index_select(0, highest))[0, -1]
    # The triangle inequality needs no margin, and is exact for one non-negative filter.
    triangle = root(weight.abs().flatten(2).sum(2).square().sum())
    return unit * torch.minimum(margin * root(peak), triangle) * (1 + 64 * torch.finfo(weight.dtype).eps)


def _gram_matrices(weight: Tensor, grid: list[int]) -> Tensor:
    """``F(ω)*F(ω)`` on half of a grid, which real weights mirror. Only the summed correlations are upsampled."""
    if weight.shape[0] < weight.shape[1]:
        weight = weight.transpose(0, 1)
    axes = list(range(2, weight.ndim))
    reach = [k - 1 for k in weight.shape[2:]]
    lags = [2 * r + 1 for r in reach]
    response = torch.fft.rfftn(weight, lags, axes)
    correlations = torch.fft.irfftn(torch.einsum("fa...,fb...->ab...", response.conj(), response), lags, axes)
    padding = [side for n, lag in zip(grid[::-1], lags[::-1], strict=True) for side in (0, n - lag)]
    correlations = F.pad(correlations.roll(reach, axes), padding).roll([-r for r in reach], axes)
    return torch.fft.rfftn(correlations, dim=axes).flatten(2).permute(2, 0, 1)


def _real_gram_matrices(weight: Tensor, grid: list[int]) -> Tensor:
    """The same without complex numbers: each matrix ``A + iB`` as ``[[A, −B], [B, A]]``, which has its eigenvalues."""
    phase = weight.new_zeros(1, 1)
    for n, k in zip(grid, weight.shape[2:], strict=True):
        turns = (torch.arange(n, device=weight.device)[:, None] * torch.arange(k, device=weight.device)) % n
        phase = (phase[:, None, :, None] + turns.to(weight.dtype)[:, None] * (2 * math.pi / n)).flatten(2).flatten(0, 1)
    real, imaginary = (torch.einsum("gt,fct->gfc", wave, weight.flatten(2)) for wave in (phase.cos(), phase.sin()))
    response = torch.cat([torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)], 1)
    return response.mT @ response if weight.shape[0] >= weight.shape[1] else response @ response.mT
