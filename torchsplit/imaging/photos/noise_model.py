"""What kind of noise an image has: white or correlated, and whether it grows with the signal."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import torch
import torch.nn.functional as F
from torch import Tensor

from ...default_device import cpu_by_default
from .noise import OPPONENT, SMALL, estimate_noise, is_clipped, sure_noise

Kind = Literal["auto", "white", "correlated", "shot"]
KINDS = get_args(Kind)
FLATTEST = 0.03
ROUNDING = 0.9 / 255
"""Three times the noise of rounding to 8 bits."""
TYPICAL, STRONG = 7.5 / 255, 11 / 255
"""Cameras leave about this much noise in a finished photograph, and seldom more than that."""


@dataclass(frozen=True)
class NoiseModel:
    """The noise of one image, in that image's units.

    Attributes:
        levels: For each channel, the level to remove. For correlated noise it is that of the coarse scales.
        kind: ``"white"``, ``"correlated"``, ``"shot"``, or ``"none"`` for a drawing, text or a dither.
        gains: For shot noise, each channel's variance is ``gain · (signal − offset)``. A gain of 0 is a constant one.
        offsets: The signal at which that variance would vanish: the black level, less read noise over gain.
    """

    levels: tuple[float, ...]
    kind: Literal["white", "correlated", "shot", "none"] = "white"
    gains: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()

    def scaled(self, factor: float) -> "NoiseModel":
        """That of the image times ``factor``."""
        levels, gains, offsets = (tuple(factor * v for v in vs) for vs in (self.levels, self.gains, self.offsets))
        return NoiseModel(levels, self.kind, gains, offsets)


def of_channel(noise: NoiseModel, channel: int) -> NoiseModel:
    """The noise of one channel."""
    own = slice(channel, channel + 1)
    if noise.kind == "shot" and not noise.gains[channel]:
        return NoiseModel(noise.levels[own])
    return NoiseModel(noise.levels[own], noise.kind, noise.gains[own], noise.offsets[own])


@cpu_by_default()
def find_separate_noise(image: Tensor, known: Tensor | None, kind: str, sharp: bool) -> NoiseModel | None:
    """The noise of three channels that seem to be measurements of their own, such as dyes; None for a photograph.

    The colours of one scene share their edges, with a like contrast, and a camera's processing correlates their noise.
    """
    if len(image) != 3 or min(image.shape[1:]) < 24 or kind == "correlated":
        return None
    part = mosaic(image if known is None else image.where(known.to(image.device), torch.nan)).cpu()
    pooled = F.avg_pool2d(part, 4)
    edges = torch.cat([pooled.diff(dim=1).flatten(1), pooled.diff(dim=2).flatten(1)], 1)
    edges = edges[:, edges.isfinite().all(0)]
    if edges.shape[1] < 16:
        return None
    contrast = edges.std(1)
    alike = contrast.max() < 4 * contrast.min()
    if alike and torch.corrcoef(edges).min() > 0.4:
        return None
    found = [find_noise(plane, known, kind=kind, sharp=sharp) for plane in image.split(1)]
    kinds = {noise.kind for noise in found}
    if kinds == {"none"} or ("correlated" in kinds and (alike or not kinds & {"white", "shot"})):
        return None
    # One detector took all three. So if one has shot noise, all have, and what seems correlated in one is its content.
    shared = "shot" if "shot" in kinds else "white"
    pairs = zip(image.split(1), found, strict=True)
    found = [own if own.kind in (shared, "none") else find_noise(plane, known, kind=shared) for plane, own in pairs]
    levels = tuple(noise.levels[0] for noise in found)
    if "shot" not in kinds:
        # In a dim photograph noise hides the shared edges. Its channels then have one level, as the colour model needs.
        return None if alike and max(levels) < 1.35 * min(levels) else NoiseModel(levels)
    gains, offsets = zip(*[(*noise.gains, *noise.offsets) or (0.0, 0.0) for noise in found], strict=True)
    return NoiseModel(levels, "shot", gains, offsets)


@cpu_by_default()
def find_noise(image: Tensor, known: Tensor | None = None, *, kind: str = "auto", sharp: bool = True) -> NoiseModel:
    """The noise of an image ``(C, H, W)`` whose white is 1.

    Args:
        image: Gray or RGB.
        known: ``(H, W)``, true where a pixel holds data.
        kind: ``"auto"``, or the kind to assume.
        sharp: False for a blurred image, whose own spectrum is that of correlated noise.
    """
    image = image.detach().cpu()
    sigma = estimate_noise(image, mask=known)
    part, mask = mosaic(image), None if known is None else mosaic(known.cpu()[None])[0]
    fine = _channel_levels(part, mask, sigma)
    if min(image.shape[1:]) < 24:
        return NoiseModel(fine)
    whole = part if mask is None else part.where(mask, torch.nan)
    lines = [_shot_line(plane, kind == "shot") for plane in whole] if kind in ("auto", "shot") else []
    counts = any(line is not None and line[1] == 0 for line in lines)
    if kind == "auto" and not counts and _is_drawn(whole):
        return NoiseModel((0.0,) * len(image), "none")
    coarse = 0.0
    if kind == "correlated" or (kind == "auto" and not _is_too_small(whole)):
        # What is presumed of cameras is a share of white in a finished photograph. Other data may fill little of it.
        values = whole[whole.isfinite()]
        unit = 1.0 if _has_8_bits(values) else min(1.0, float(values.max() - values.min()))
        coarse = unit * _coarse_level(whole / unit, sigma / unit, kind == "correlated", sharp)
    if coarse > 1.2 * sigma and not counts:
        return NoiseModel((coarse,) * len(image), "correlated")
    if sum(line is not None for line in lines) > len(image) // 2:
        gains, offsets = zip(*[line or (0.0, 0.0) for line in lines], strict=True)
        return NoiseModel(fine, "shot", gains, offsets)
    return NoiseModel(fine)


def mosaic(image: Tensor, count: int = 5, side: int = 256) -> Tensor:
    """A large image as evenly spread squares of it, ``count`` along each axis."""
    if image[0].numel() <= (count * side) ** 2:
        return image
    for axis in (1, 2):
        if image.shape[axis] > count * side:
            starts = torch.linspace(0, image.shape[axis] - side, count, device=image.device).long() // 16 * 16
            image = image.index_select(axis, (starts[:, None] + torch.arange(side, device=image.device)).flatten())
    return image


def _channel_levels(image: Tensor, known: Tensor | None, joint: float) -> tuple[float, ...]:
    """Each channel's own level, where they clearly differ. One estimate from all of them is the more accurate."""
    own = tuple(estimate_noise(plane, mask=known) for plane in image.split(1)) if len(image) > 1 else (joint,)
    return own if min(own) > 0 and max(own) > 1.35 * min(own) else (joint,) * len(image)


def _has_8_bits(values: Tensor) -> bool:
    return len(values[:: 1 + len(values) // 20_000].unique()) <= 256


def _is_too_small(image: Tensor) -> bool:
    """Whether an image shows too little of its spectrum to tell correlated noise from detail.

    A small one does, unless it is a camera's finished photograph, with nothing but rounding in the finest colour.
    """
    if image[0].numel() > SMALL:
        return False
    if len(image) != 3 or not _has_8_bits(image[image.isfinite()]):
        return True
    return _band(torch.einsum("kc,chw->khw", image.new_tensor(OPPONENT[1:]), image), 1) > ROUNDING


def _is_drawn(image: Tensor) -> bool:
    """Whether the detail is exact: a few far-apart values or a palette, or strokes among perfectly flat pixels."""
    values = image.flatten(1)
    values = values[:, values.isfinite().all(0)]
    if values.shape[1] < 2:
        return False
    levels = values.unique()
    if len(levels) <= 16 and (len(levels) < 2 or levels.diff().min() > 0.03):
        return True
    if len(image) == 3 and values.shape[1] > 4000 and len(levels) > 16:
        colours = (values.double().T @ torch.tensor([1, math.pi, math.e**3], dtype=torch.float64)).unique()
        if len(colours) <= 256 and (values.std(1) > 0.05).all():
            return True
    flat = ((image.diff(dim=1)[..., 1:] == 0) & (image.diff(dim=2)[:, 1:] == 0)).all(0, keepdim=True).float()
    flat, inner = F.avg_pool2d(flat, 16)[0], image[:, 1:, 1:]
    contrast = (F.max_pool2d(inner, 16) + F.max_pool2d(-inner, 16)).amax(0)
    strokes, varied = contrast > 0.15, contrast > 0
    return bool((flat[strokes] > 0.2).float().mean() > 0.8 and (flat[varied] < 0.05).float().mean() < 0.2)


def _band(image: Tensor, factor: int) -> float:
    """The white noise that would explain the detail of this size in the flattest parts."""
    detail = F.avg_pool2d(image, factor).diff(dim=1).diff(dim=2) / 2
    side = min(max(32 // factor, 6), *detail.shape[1:])
    energy = F.avg_pool2d(detail.square().mean(0, keepdim=True), side, max(1, side // 2)).flatten()
    energy = energy[energy > 1e-12 * energy.nanmean()]
    return factor * float(energy.quantile(FLATTEST).sqrt()) if len(energy) else 0.0


def _coarse_level(image: Tensor, fine: float, forced: bool, sharp: bool) -> float:
    """The level of noise that neighbours share, or 0.

    Demosaicking and compression empty the finest scale, so the level shows only in pooled copies. Texture shows there
    too. Noise is told from it by levelling off at coarse scales, and by being as strong in colour as in brightness.
    """
    planes = torch.einsum("kc,chw->khw", image.new_tensor(OPPONENT), image) if len(image) == 3 else image
    luma = {k: _band(planes[:1], k) for k in (1, 2, 4, 8)}
    if not all(luma.values()):
        return 0.0
    if luma[2] > 1.25 * luma[1] and luma[4] < 1.18 * luma[2]:  # Shared by next neighbours only.
        return luma[2]
    if len(image) == 1 and sharp and not forced:
        # White noise halves in a copy of half the size. The flattest patches show that even between dense features.
        half = F.avg_pool2d(image, 2)
        if 2 * estimate_noise(half, mask=half[0].isfinite()) < 1.4 * fine:
            return 0.0
    levelled = luma[8] < 1.45 * luma[4]
    is_white, level = _in_colour(planes, luma) if len(image) == 3 else _in_gray(luma, fine, levelled or forced, sharp)
    if (is_white or not (sharp or levelled)) and not forced:
        return 0.0
    return level if sharp else min(level, luma[2])


def _in_colour(planes: Tensor, luma: dict[int, float]) -> tuple[bool, float]:
    """Whether the noise of brightness and two colour differences is white, and its level if it is a camera's.

    That level is what the image surely has, or what is presumed of a camera if that is more.
    """
    chroma = {k: _band(planes[1:], k) for k in (1, 2, 4, 8)}
    # A camera leaves nothing but rounding in the finest colour, where white noise is as strong as anywhere.
    is_white = chroma[1] > max(0.7 * chroma[2], 0.3 * luma[1]) or chroma[1] > max(0.5 * chroma[2], ROUNDING)
    # It leaves fine grain in the brightness, and wide blotches in the colour.
    sure = math.sqrt(_sure(planes[0], 2) * (_sure(planes[1], 8) + _sure(planes[2], 8)) / 2)
    # The flattest parts show more than that, some of it texture. So their level is drawn toward what cameras leave,
    shown = min(luma[8], 1.6 * luma[4])
    shown = 1.3 * math.sqrt(shown * max(chroma[8], shown / 4))
    presumed = min(3.5 * luma[4], TYPICAL * (shown / TYPICAL) ** (1 / 3))
    # and fades where the brightness has far more than the colour, or the colour grows with the scale as a scene's does.
    presumed *= min(1.0, max(STRONG, 1.2 * chroma[8]) / luma[4])
    return is_white, max(sure, presumed * (0.4 if chroma[8] < min(2.9 * chroma[4], luma[4]) else 1.0))


def _in_gray(luma: dict[int, float], fine: float, levelled: bool, sharp: bool) -> tuple[bool, float]:
    """The same for a gray image, where only the spectrum tells noise from texture."""
    slows = luma[8] < 1.6 * luma[4] or (luma[4] < 1.7 * luma[2] and luma[2] > 2.4 * luma[1])
    is_white = fine > 0.62 * luma[1] or not (slows or (sharp and luma[4] < STRONG / 2))
    level = min(luma[8], 1.6 * luma[4])
    if levelled:
        return is_white, max(min(TYPICAL * (luma[4] / TYPICAL) ** 0.75, 2 * luma[4]), min(level, TYPICAL))
    # It may be texture, so the estimate is drawn toward what cameras leave, and fades where it is far more.
    return is_white, min(3.5 * luma[4], TYPICAL * (level / TYPICAL) ** (1 / 3)) * min(1.0, STRONG / luma[4])


def _sure(plane: Tensor, factor: int) -> float:
    """The white noise that would explain the even part of the detail of this size."""
    pooled = F.avg_pool2d(plane[None], factor)[0]
    return factor * (sure_noise(pooled, pooled.isfinite()) or 0.0)


def _shot_line(plane: Tensor, forced: bool) -> tuple[float, float] | None:
    """The gain and offset of a line through local variance against local mean, if the variance clearly follows it."""
    blocks = plane.unfold(0, 8, 4).unfold(1, 8, 4).flatten(0, 1).double()
    blocks = blocks[blocks.isfinite().flatten(1).all(1)]
    variance = blocks.diff(2, 1).diff(2, 2).square().mean((1, 2)) / 36
    blocks, variance = blocks[variance > 0], variance[variance > 0]
    if len(blocks) < 20:
        return None
    mean, values = blocks.mean((1, 2)), blocks.flatten(1)
    if values.min() == 0 and (values == 0).double().mean() > 0.02:
        # A few photons: the values are multiples of the gain, and the variance is the gain times the mean.
        gain = float(values[values > 0].min())
        whole = ((values / gain).round() - values / gain).abs().max() < 1e-2 and values.max() > 2.5 * gain
        if whole and 0.75 < variance.sum() / (gain * mean.sum()) < 1.3 and mean.quantile(0.1) < 4 * gain:
            return gain, 0.0
    if is_clipped(values):
        free = ((values == 0) | (values == 1)).double().mean(1) < 0.04
        blocks, variance, mean = blocks[free], variance[free], mean[free]
    if len(blocks) < 60:
        return None
    # Texture adds to the variance, so each band of brightness is measured in its smoother half.
    activity = F.avg_pool2d(blocks[:, None], 4).flatten(1).var(1)
    order, points = mean.argsort(), []
    edges = (len(order) * torch.tensor([0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.87, 0.95, 1])).long()
    for band in order.tensor_split(edges[1:-1]):
        band = band[activity[band].argsort()[: max(2, len(band) // 2)]]
        points.append([mean[band].mean(), variance[band].median() * 1.08, len(band) ** 0.25])
    means, variances, trust = torch.tensor(points, dtype=torch.float64).T
    centre = means.mean()
    design = torch.stack([means - centre, torch.ones_like(means)], 1) * (trust / variances)[:, None]
    gain, middle = torch.linalg.lstsq(design, trust[:, None]).solution[:, 0].tolist()
    fitted = gain * (means - centre) + middle
    misfit = (fitted / variances - 1).square().mean().sqrt()
    if (
        gain <= 0
        or fitted[0] <= 0
        or not (forced or (fitted[-1] > (1.8 + 15 / len(blocks) ** 0.5) * fitted[0] and misfit < 0.2))
    ):
        return None
    return gain, float(centre) - middle / gain
