"""Denoising in one call, with the noise found from the image."""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from ...storage.checkpoint import load
from ..restorers.base import Restorer
from ..restorers.readings import find_camera
from .degradations import Blurred, Degradation
from .noise import estimate_noise
from .noise_model import KINDS, Kind, NoiseModel, find_noise, find_separate_noise, mosaic
from .pipeline import Pipeline, without_repeats
from .risk import Choice, choose


def analyse_noise(image: Tensor, *, kind: Kind = "auto", white: float | None = None) -> NoiseModel:
    """The `NoiseModel` of one gray or RGB image ``(C, H, W)``, in its own units. The arguments are `denoise`'s."""
    white = _white(image, white)
    return _found(image.float() / white, None, kind, sharp=True).noise.scaled(white)


def find_choice(
    pipeline: Pipeline,
    y: Tensor,
    known: Tensor | None = None,
    kind: Kind = "auto",
    gain: float | None = None,
    offset: float | None = None,
) -> Choice:
    """How to restore an image whose white is 1. Noise that is given is trusted, and noise that is found is checked."""
    if gain is not None:
        line = (gain,) * len(y), (offset or 0.0,) * len(y)
        apart = find_separate_noise(y, known, "shot", sharp=False) is not None and pipeline.models(1).channels == 1
        return Choice(NoiseModel((estimate_noise(y, mask=known),) * len(y), "shot", *line), apart)
    blurred = isinstance(pipeline.degradation, Blurred)
    choice = _found(y, known, kind, sharp=not blurred)
    if blurred and kind in ("auto", "shot") and (counted := _whole_counts(y, known, choice.noise)) is not None:
        choice = choice._replace(noise=counted)
    if offset is not None and choice.noise.kind == "shot":
        choice = choice._replace(noise=replace(choice.noise, offsets=(offset,) * len(y)))
    if choice.apart and pipeline.models(1).channels != 1:  # A colour checkpoint takes all three or none.
        choice = choice._replace(apart=False)
    if not pipeline.degradation.is_identity:
        return choice
    # A strength is the user's own wish, and is not to be checked away.
    plain = Pipeline(pipeline.models, pipeline.degradation)
    return choose(lambda sample, trial: plain.chosen(sample, trial).x, y, known, choice)


def _found(y: Tensor, known: Tensor | None, kind: Kind, sharp: bool) -> Choice:
    if kind not in KINDS:
        raise ValueError(f'kind must be "auto", "white", "correlated" or "shot", not {kind!r}.')
    separate = find_separate_noise(y, known, kind, sharp)
    return Choice(separate or find_noise(y, known, kind=kind, sharp=sharp), apart=separate is not None)


def _whole_counts(y: Tensor, known: Tensor | None, found: NoiseModel) -> NoiseModel | None:
    """Shot noise without an offset, if every channel holds whole numbers of photons. That beats a fitted line."""
    part = mosaic(y)
    measured = torch.ones_like(part[:1], dtype=torch.bool) if known is None else mosaic(known[None])
    gains = []
    for plane in part.split(1):
        camera = find_camera(plane, measured)
        if camera is None or camera.offset:
            return None
        gains.append(camera.gain)
    levels = found.levels if found.kind != "none" else (estimate_noise(y, mask=known),) * len(y)
    return NoiseModel(levels, "shot", tuple(gains), (0.0,) * len(y))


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
        images: ``(H, W)``, ``(C, H, W)`` or a batch. Three channels are RGB, unless they look like separate dyes.
            Any others are taken one by one.
        noise: Found from each image by default, and lowered where removing it would do harm. Name its kind, or give a
            `NoiseModel` in the images' units.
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
    pipeline, results = Pipeline(default if model is None else lambda _: model, Degradation(), strength), []
    for image in images.reshape(-1, *(images.shape[-3:] if images.ndim > 2 else (1, *images.shape))):
        for stored in [image] if len(image) == 3 else image.split(1):
            y = without_repeats(stored.float())
            unit = _white(y, white)
            y = y / unit
            if not isinstance(noise, NoiseModel):
                choice = find_choice(pipeline, y, kind=noise)
            elif len(noise.levels) == len(y):
                choice = Choice(noise.scaled(1 / unit))
            else:
                raise ValueError(f"The noise model has {len(noise.levels)} channel(s), but the image has {len(y)}.")
            results.append(unit * pipeline.chosen(y, choice).x.expand_as(stored))
    return torch.cat(results).view(images.shape).to(images.dtype if images.is_floating_point() else torch.float32)


def _white(image: Tensor, given: float | None) -> float:
    if given is not None and not 0 < given < torch.inf:
        raise ValueError(f"white must be a positive number, not {given}.")
    top = float(image.float().abs().max())
    return given or next((white for white in (1.0, 255.0) if 0.3 * white < top < 1.5 * white), top or 1.0)
