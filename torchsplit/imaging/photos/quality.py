"""Scores: degrade a clean image, restore it, and measure the PSNR."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...default_device import cpu_by_default
from ...precision import widest
from .degradations import Degradation, Masked


class Score(NamedTuple):
    """The PSNR in dB of the observation (enlarged bicubically if it is smaller), and of the restored image."""

    before: float
    after: float


def psnr(x: Tensor, reference: Tensor) -> float:
    """The peak signal-to-noise ratio in dB over all entries, for a peak of 1. Equal images score 200, not infinity.

    Args:
        x: The estimate.
        reference: The truth, of the same shape.
    """
    if x.shape != reference.shape:
        raise ValueError(f"Cannot compare the shapes {tuple(x.shape)} and {tuple(reference.shape)}.")
    error = float((x - reference).detach().abs().square().mean(dtype=widest(x.device)))
    return -10 * math.log10(max(error, 1e-20))


@cpu_by_default()
def random_mask(shape: tuple[int, ...], keep: float, seed: int) -> Masked:
    """Keep each pixel with probability ``keep``, independently of the noise that the same seed gives."""
    return Masked(torch.rand(shape, generator=torch.Generator().manual_seed(seed + 2**31)) < keep)


@cpu_by_default()
def degrade(clean: Tensor, sigma: float, degradation: Degradation, seed: int) -> tuple[Tensor, Tensor]:
    """An observation of a clean ``(C, H, W)`` image on the CPU, and the part of that image to score against.

    The Gaussian noise is seeded, and neither clipped nor quantised. Missing pixels are zero.
    """
    y, reference = degradation.observe(clean)
    y = y + sigma * torch.randn(y.shape, generator=torch.Generator().manual_seed(seed))
    known = degradation.known(y)
    return y if known is None else y * known, reference


def score(
    restore: Callable[[Tensor], Tensor], clean: Tensor, sigma: float, degradation: Degradation, seed: int
) -> Score:
    """Score a method on one whole image. Its output is clipped to ``[0, 1]``.

    Args:
        restore: Maps the observation ``(C, h, w)`` to an estimate of the observed frame.
        clean: ``(C, H, W)`` in ``[0, 1]``.
        sigma: The noise level, on the same scale.
        degradation: What happens to the image before the noise.
        seed: Of the noise. ``torchsplit evaluate`` counts up from 0: through the kernels, then through the images.
    """
    y, reference = degrade(clean, sigma, degradation, seed)
    return Score(psnr(degradation.preview(y), reference), psnr(restore(y).clamp(0, 1), reference))
