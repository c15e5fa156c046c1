"""Coil maps from the centre of k-space."""

import itertools
import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...checks import require_finite
from .arrays import as_readings

LEAST_SIDE = 8
ENTRIES_AT_ONCE = 2**22
MATRICES_AT_ONCE = 16_000
"""cuSOLVER's batched eigendecomposition is reported to fail at about twice as many."""


@torch.no_grad()
def estimate_coil_maps(
    kspace: Tensor | ArrayLike,
    *,
    calibration: int = 24,
    kernel_size: int = 6,
    threshold: float = 0.02,
    crop: float = 0.8,
) -> Tensor:
    """Sensitivity maps by ESPIRiT (Uecker and others, 2014), with ``Σ|Sₖ|² = 1`` in the object and 0 far outside it.

    Args:
        kspace: complex ``(batch, coils, H, W)`` in any units, with zero frequency at ``(H // 2, W // 2)`` and zeros
            where nothing was sampled. Its centre must be fully sampled, over at least 8 × 8. A volume is
            ``(batch, coils, D, H, W)``, with a centre of at least 8 × 8 × 8.
        calibration: the largest side of that centre to use.
        kernel_size: the side of a kernel. It is reduced for a small centre.
        threshold: singular values below this share of the largest count as noise.
        crop: the maps are zero where their eigenvalue is below this.

    Example:
        >>> coils = ts.imaging.coil_maps((32, 32), 4)
        >>> kspace = ts.imaging.MRI(torch.ones(32), coils)(torch.rand(1, 1, 32, 32).cfloat())
        >>> bool((ts.imaging.estimate_coil_maps(kspace).conj() * coils).sum(1).abs().mean() > 0.99)
        True
    """
    kspace = as_readings(kspace, "kspace")
    if not (kspace.is_complex() and kspace.ndim in (4, 5)):
        raise ValueError(
            "kspace must be a complex tensor (batch, coils, H, W) or (batch, coils, D, H, W), "
            f"not {kspace.dtype} of shape {tuple(kspace.shape)}."
        )
    if calibration < LEAST_SIDE or kernel_size < 2 or not (0 < threshold < 1 and 0 <= crop < 1):
        raise ValueError(f"Need calibration ≥ {LEAST_SIDE}, kernel_size ≥ 2, and threshold and crop between 0 and 1.")
    require_finite(kspace, "kspace")
    centres = [_centre(sample, calibration) for sample in kspace]
    return torch.stack([_maps(centre, kspace, kernel_size, threshold, crop) for centre in centres])


def _centre(kspace: Tensor, most: int) -> Tensor:
    """The largest fully sampled box around zero frequency, grown one edge at a time."""
    sampled = (kspace != 0).any(0).cpu()
    box, grew = [[n // 2, n // 2 + 1] for n in sampled.shape], True
    while grew:
        grew = False
        for end, axis in itertools.product((0, 1), range(sampled.ndim)):
            wider = [list(side) for side in box]
            wider[axis][end] += 2 * end - 1
            (low, high), window = wider[axis], tuple(slice(*side) for side in wider)
            if low >= 0 and high <= sampled.shape[axis] and high - low <= most and sampled[window].all():
                box, grew = wider, True
    centre = kspace[:, *(slice(*side) for side in box)]
    if min(centre.shape[1:]) < LEAST_SIDE:
        raise ValueError(
            f"The fully sampled centre of k-space is {' × '.join(map(str, centre.shape[1:]))}, and coil maps need at "
            f"least {LEAST_SIDE} along each axis. Zero frequency must lie at index size // 2 of each."
        )
    if centre.abs().max() < 0.1 * kspace.abs().max():
        raise ValueError("The peak of k-space is not near its centre. Move it there with torch.fft.fftshift.")
    return centre / centre.abs().max()


def _maps(centre: Tensor, like: Tensor, kernel_size: int, threshold: float, crop: float) -> Tensor:
    coils, ndim = len(centre), centre.ndim - 1
    k, patches = min(kernel_size, min(centre.shape[1:]) // 2), centre
    for axis in range(1, ndim + 1):
        patches = patches.unfold(axis, k, 1)
    _, values, kernels = torch.linalg.svd(patches.movedim(0, ndim).reshape(-1, coils * k**ndim), full_matrices=False)
    kernels = kernels[values > threshold * values[0]].view(-1, coils, *[k] * ndim)
    # The projection onto the kernels' span is a matrix at each pixel, whose entries are short Fourier series.
    spectra, axes = torch.fft.fftn(kernels, [2 * k - 1] * ndim), tuple(range(ndim))
    products = torch.einsum("rc...,rd...->...cd", spectra, spectra.conj())
    series = torch.fft.fftshift(torch.fft.ifftn(products, dim=axes), axes) / k**ndim
    lags = torch.arange(1 - k, k, device=like.device)
    waves = [
        torch.exp(2j * math.pi / n * torch.outer(torch.arange(n, device=like.device) - n // 2, lags)).to(like.dtype)
        for n in like.shape[2:]
    ]
    # Each pixel's phase is that of the coils' strongest combination, which varies smoothly.
    strongest = torch.linalg.svd(centre.flatten(1), full_matrices=False).U[:, 0]
    return _eigenvectors(series, waves, strongest, crop).movedim(-1, 0).contiguous()


def _eigenvectors(series: Tensor, waves: list[Tensor], strongest: Tensor, crop: float) -> Tensor:
    """The top eigenvector of the series' sum at each pixel, with the coils last. A volume goes plane by plane."""
    if len(waves) == 3:
        planes = (torch.tensordot(wave, series, 1) for wave in waves[0])
        return torch.stack([_eigenvectors(plane, waves[1:], strongest, crop) for plane in planes])
    (down, across), maps = waves, []
    for rows in down.split(max(1, min(MATRICES_AT_ONCE, ENTRIES_AT_ONCE // len(strongest) ** 2) // len(across))):
        eigenvalues, vectors = torch.linalg.eigh(torch.einsum("hu,uvcd,wv->hwcd", rows, series, across))
        top = vectors[..., -1]
        turn = torch.exp(-1j * (top @ strongest.conj()).angle())
        maps.append(top * (turn * (eigenvalues[..., -1] > crop))[..., None])
    return torch.cat(maps)
