"""Coil maps from the centre of k-space."""

import math

import torch
from torch import Tensor

from ...checks import require_finite

LEAST_SIDE = 8
ENTRIES_AT_ONCE = 2**22


@torch.no_grad()
def estimate_coil_maps(
    kspace: Tensor, *, calibration: int = 24, kernel_size: int = 6, threshold: float = 0.02, crop: float = 0.8
) -> Tensor:
    """Sensitivity maps by ESPIRiT (Uecker and others, 2014), with ``Σ|Sₖ|² = 1`` in the object and 0 far outside it.

    Args:
        kspace: complex ``(batch, coils, H, W)`` in any units, with zero frequency at ``(H // 2, W // 2)`` and zeros
            where nothing was sampled. Its centre must be fully sampled, over at least 8 × 8.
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
    if not (isinstance(kspace, Tensor) and kspace.is_complex() and kspace.ndim == 4):
        found = (
            f"{kspace.dtype} of shape {tuple(kspace.shape)}" if isinstance(kspace, Tensor) else type(kspace).__name__
        )
        raise ValueError(f"kspace must be a complex tensor (batch, coils, H, W), not {found}.")
    if calibration < LEAST_SIDE or kernel_size < 2 or not (0 < threshold < 1 and 0 <= crop < 1):
        raise ValueError(f"Need calibration ≥ {LEAST_SIDE}, kernel_size ≥ 2, and threshold and crop between 0 and 1.")
    require_finite(kspace, "kspace")
    centres = [_centre(sample, calibration) for sample in kspace]
    return torch.stack([_maps(centre, kspace, kernel_size, threshold, crop) for centre in centres])


def _centre(kspace: Tensor, most: int) -> Tensor:
    """The largest fully sampled rectangle around zero frequency, grown one edge at a time."""
    sampled = (kspace != 0).any(0).cpu()
    box, grew = [[n // 2, n // 2 + 1] for n in sampled.shape], True
    while grew:
        grew = False
        for axis, end in ((0, 0), (1, 0), (0, 1), (1, 1)):
            wider = [list(side) for side in box]
            wider[axis][end] += 2 * end - 1
            (low, high), window = wider[axis], tuple(slice(*side) for side in wider)
            if low >= 0 and high <= sampled.shape[axis] and high - low <= most and sampled[window].all():
                box, grew = wider, True
    centre = kspace[:, slice(*box[0]), slice(*box[1])]
    if min(centre.shape[1:]) < LEAST_SIDE:
        raise ValueError(
            f"The fully sampled centre of k-space is {centre.shape[1]} × {centre.shape[2]}, and coil maps need "
            f"at least {LEAST_SIDE} × {LEAST_SIDE}. Zero frequency must lie at (H // 2, W // 2)."
        )
    if centre.abs().max() < 0.1 * kspace.abs().max():
        raise ValueError("The peak of k-space is not near its centre. Move it there with torch.fft.fftshift.")
    return centre / centre.abs().max()


def _maps(centre: Tensor, like: Tensor, kernel_size: int, threshold: float, crop: float) -> Tensor:
    coils, (height, width) = len(centre), like.shape[2:]
    k = min(kernel_size, min(centre.shape[1:]) // 2)
    patches = centre.unfold(1, k, 1).unfold(2, k, 1).permute(1, 2, 0, 3, 4).reshape(-1, coils * k * k)
    _, values, kernels = torch.linalg.svd(patches, full_matrices=False)
    kernels = kernels[values > threshold * values[0]].view(-1, coils, k, k)
    # The projection onto the kernels' span is a matrix at each pixel, whose entries are short Fourier series.
    spectra = torch.fft.fft2(kernels, (2 * k - 1, 2 * k - 1))
    series = (
        torch.fft.fftshift(torch.fft.ifft2(torch.einsum("rcuv,rduv->cduv", spectra, spectra.conj())), (2, 3)) / k**2
    )
    lags = torch.arange(1 - k, k, device=like.device)
    down, across = (
        torch.exp(2j * math.pi / n * torch.outer(torch.arange(n, device=like.device) - n // 2, lags)).to(like.dtype)
        for n in (height, width)
    )
    # Each pixel's phase is that of the coils' strongest combination, which varies smoothly.
    strongest = torch.linalg.svd(centre.flatten(1), full_matrices=False).U[:, 0]
    maps = []
    for rows in down.split(max(1, ENTRIES_AT_ONCE // (width * coils**2))):
        eigenvalues, vectors = torch.linalg.eigh(torch.einsum("hu,cduv,wv->hwcd", rows, series, across))
        top = vectors[..., -1]
        maps.append(
            top * (torch.exp(-1j * (top @ strongest.conj()).angle()) * (eigenvalues[..., -1] > crop))[..., None]
        )
    return torch.cat(maps).permute(2, 0, 1).contiguous()
