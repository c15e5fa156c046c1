"""Denoising in one call, with the noise found from the image."""

from functools import cache
from typing import Literal

import torch
from torch import Tensor

from ...storage.checkpoint import load
from ..restorers.base import Restorer
from .degradations import Degradation
from .noise_model import NoiseModel, find_noise
from .pipeline import restore_noisy, without_repeats

Kind = Literal["auto", "white", "correlated", "shot"]


def analyse_noise(image: Tensor, *, kind: Kind = "auto", white: float | None = None) -> NoiseModel:
    """The `NoiseModel` of one gray or RGB image ``(C, H, W)``, in its own units. The arguments are `denoise`'s."""
    if kind not in ("auto", "white", "correlated", "shot"):
        raise ValueError(f'kind must be "auto", "white", "correlated" or "shot", not {kind!r}.')
    white = _white(image, white)
    return find_noise(image.float() / white, kind=kind).scaled(white)


@torch.no_grad()
def denoise(
    images: Tensor,
    noise: NoiseModel | Kind = "auto",
    *,
    model: Restorer | None = None,
    strength: float = 1.0,
    white: float | None = None,
) -> Tensor:
    """Denoise images in any units as ``torchsplit restore`` does, whatever kind of noise they have.

    Args:
        images: ``(H, W)``, ``(C, H, W)`` or a batch. Three channels are RGB, and any others are taken one by one.
        noise: Found from each image by default. Name its kind, or give a `NoiseModel` in the images' units.
        model: By default ``fast-gray`` or ``fast-color``.
        strength: Above 1 smooths more, below 1 less.
        white: The value of white. By default 1, 255 or the largest value, whichever the data fit.

    Example:
        >>> counts = torch.poisson(torch.linspace(2, 50, 64).expand(64, 64))
        >>> ts.imaging.analyse_noise(counts[None]).kind
        'shot'
        >>> bool(ts.imaging.denoise(counts)[:, 32].std() < 1.5)
        True
    """
    if not isinstance(images, Tensor) or images.is_complex() or not 2 <= images.ndim <= 4 or not images.numel():
        raise ValueError("denoise takes a real tensor (H, W), (C, H, W) or (batch, C, H, W).")
    default = cache(lambda channels: load("fast-color" if channels == 3 else "fast-gray", device=images.device))
    results = []
    for image in images.reshape(-1, *(images.shape[-3:] if images.ndim > 2 else (1, *images.shape))):
        for stored in [image] if len(image) == 3 else image.split(1):
            y = without_repeats(stored.float())
            unit = _white(y, white)
            found = noise if isinstance(noise, NoiseModel) else analyse_noise(y, kind=noise, white=unit)
            if len(found.levels) != len(y):
                raise ValueError(f"The noise model has {len(found.levels)} channel(s), but the image has {len(y)}.")
            models = default if model is None else lambda _: model
            x = restore_noisy(models, y / unit, found.scaled(1 / unit), Degradation(), strength=strength)
            results.append(unit * x.expand_as(stored))
    return torch.cat(results).view(images.shape).to(images.dtype if images.is_floating_point() else torch.float32)


def _white(image: Tensor, given: float | None) -> float:
    if given is not None and not 0 < given < torch.inf:
        raise ValueError(f"white must be a positive number, not {given}.")
    top = float(image.float().abs().max())
    return given or next((white for white in (1.0, 255.0) if 0.3 * white < top < 1.5 * white), top or 1.0)
