"""What measured data show of their own noise: its level, or the value of one photon. Nothing proved depends on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..photos.noise import estimate_noise
from ..photos.noise_model import find_noise

MOST_ENTRIES = 2**20
"""About this many entries of a volume are looked at."""


class Camera(NamedTuple):
    """Shot noise of variance ``gain · (signal − offset)``."""

    gain: float
    offset: float = 0.0


def as_picture(y: Tensor) -> Tensor | None:
    """One sample's data as one gray picture, its planes below each other; ``None`` unless they are images."""
    if y.ndim < 3 or min(y.shape[-2:]) < 3:
        return None
    planes = y.flatten(0, -3)
    return planes[:: 1 + planes.numel() // MOST_ENTRIES].flatten(0, 1)


def noise_level(y: Tensor, known: Tensor) -> float | None:
    """The level of white noise in one sample's real data, if they are images."""
    picture = as_picture(y)
    if picture is None:
        return None
    # Beyond 1, so that the estimate does not take the data for clipped ones.
    unit = float(picture.abs().max()) / 4 or 1.0
    return unit * estimate_noise(picture[None] / unit, mask=as_picture(known))


def photon_value(y: Tensor, known: Tensor) -> float:
    """The gain of one sample's shot noise, for data whose offset is taken away.

    If the values are multiples of one step, and the noise does not contradict it, that step is a photon.
    """
    step, measured = _step(y[known]), _variance_over_mean(y, known)
    if measured is None:
        return step or 1.0
    return step if step and 0.5 < min(measured) / step < 2.5 else min(measured)


def find_camera(y: Tensor, known: Tensor) -> Camera | None:
    """The shot noise in one sample's data, if it clearly has some."""
    picture, measured, step = as_picture(y), _variance_over_mean(y, known), _step(y[known])
    if picture is None or measured is None:
        return None
    if step and all(0.7 < gain / step < 1.5 for gain in measured):
        return Camera(step)
    unit = float(picture.abs().max()) / 4
    noise = find_noise(picture[None].float() / unit, as_picture(known), sharp=False).scaled(unit)
    return Camera(noise.gains[0], noise.offsets[0]) if noise.kind == "shot" else None


def _step(values: Tensor) -> float | None:
    """The number of which all these values are non-negative multiples, if there is one."""
    levels = values[:: 1 + len(values) // MOST_ENTRIES].cpu().unique().double()
    if len(levels) < 2 or levels[0] < 0:
        return None
    gaps = levels.diff()
    rough = float(gaps[gaps < 1.5 * gaps.min()].mean())
    multiples = (levels / rough).round()
    step = float(levels[-1] / multiples[-1])
    return step if multiples[-1] < 1e5 and (levels / step - multiples).abs().max() < 0.02 else None


def _variance_over_mean(y: Tensor, known: Tensor) -> tuple[float, float] | None:
    """That ratio in the darker and in the brighter blocks of the data, by second differences along both axes."""
    picture, mask = as_picture(y), as_picture(known)
    if picture is None or mask is None or min(picture.shape) < 8:
        return None
    blocks, whole = (t.unfold(0, 8, 4).unfold(1, 8, 4).flatten(0, 1) for t in (picture.cpu().double(), mask.cpu()))
    blocks = blocks[whole.flatten(1).all(1) & (blocks.mean((1, 2)) > 0)]
    if len(blocks) < 16:
        return None
    means, variances = blocks.mean((1, 2)), blocks.diff(2, 1).diff(2, 2).square().mean((1, 2)) / 36
    # Each half holds the same light, so that black areas, where single photons decide, count for little.
    order = means.argsort()
    middle = int(torch.searchsorted(means[order].cumsum(0), means.sum() / 2).clamp(8, len(order) - 8))
    ratios = []
    for half in order[:middle], order[middle:]:
        each, rank = (variances[half] / means[half]).sort()
        light = means[half][rank].cumsum(0)
        ratios.append(1.08 * float(each[torch.searchsorted(light, light[-1] / 2)]))  # A median is that much too low.
    return (ratios[0], ratios[1]) if min(ratios) > 0 else None
