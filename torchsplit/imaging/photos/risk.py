"""Whether denoising would harm an image, judged without the clean one, and the gentler way if so.

For a result ``x`` of ``y = clean + n``, the squared error exceeds the input's by ``|y − x|² − 2 n·(y − x)``. The first
term is known. Stein (1981) showed that the second has the mean ``2 b·(b − Jb)``, where ``b`` is fresh noise like ``n``
and ``J`` the denoiser's Jacobian, and one more run gives ``Jb`` (Ramani, Blu and Unser, 2008). That holds for any
denoiser. It needs the true noise, though, so only as much is counted as the image surely has.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .noise import OPPONENT, SMALL, is_clipped, sure_noise
from .noise_model import NoiseModel, mosaic
from .stabilise import anscombe

PROBE = 0.1
PLAIN = 0.75
"""The share of the noise that a denoiser stops where an image has flat parts. In dense detail it lets more through."""
FEW_PHOTONS = 10
"""Below this count noise is far from Gaussian, and as uneven from patch to patch as texture is."""


class Choice(NamedTuple):
    """How to denoise one image.

    Attributes:
        noise: The noise to remove.
        apart: Whether its three channels are restored one by one.
        shares: For each channel, how much of the model's change is kept. Empty stands for all of it.
        gentler: Whether the noise that was found gave a harmful result.
    """

    noise: NoiseModel
    apart: bool = False
    shares: tuple[float, ...] = ()
    gentler: bool = False


class Risk(NamedTuple):
    """For each channel, the energy that a denoiser takes away, and the part of it that is noise."""

    removed: Tensor
    noise: Tensor

    @property
    def harm(self) -> Tensor:
        """The result's squared error less the input's."""
        return self.removed - 2 * self.noise


def choose(denoise: Callable[[Tensor, Choice], Tensor], y: Tensor, known: Tensor | None, first: Choice) -> Choice:
    """``first``, unless that would leave a channel of ``y`` with more error than it has now.

    The fallback is to remove only the sure noise, and after that to keep only the best share of the change. Channels
    that ``first`` keeps apart are joined if that is better for all. Everything is tried on a sample of the image.
    """
    found = first.noise
    if found.kind == "none" or not any(found.levels) or min(y.shape[1:]) < 8:
        return first
    sure = _sure_shares(mosaic(y), None if known is None else mosaic(known[None])[0], first)
    sample = mosaic(y, 3, 48)
    probe = sure.view(-1, 1, 1) * _like_noise(sample, found)

    def assess(choice: Choice) -> Risk:
        x = denoise(sample, choice)
        if found.kind == "correlated":  # Its spectrum is unknown, so grant that the denoiser lets none of it through.
            return Risk((sample - x).square().mean((1, 2)), _quiet_variance(mosaic(y)))
        # Within the same range, so that the same scaling and clipping are chosen for it.
        moved = (sample + PROBE * probe).clamp(sample.min(), sample.max())
        passed = (denoise(moved, choice) - x) / PROBE
        return Risk((sample - x).square().mean((1, 2)), (probe * ((moved - sample) / PROBE - passed)).mean((1, 2)))

    choice, risk = first, assess(first)
    if first.apart and ((joint := assess(first._replace(apart=False))).harm < risk.harm).all():
        choice, risk = first._replace(apart=False), joint
    if found.kind != "correlated" and y[0].numel() <= SMALL:
        # Where the image is detail all over, its level was measured on detail. There is also little to gain.
        doubt = (risk.noise / probe.square().mean((1, 2)) / PLAIN).nan_to_num(1).clamp(0.1, 1)
        doubt = doubt if choice.apart else doubt.max().expand(len(y))
        sure, risk = sure * doubt, risk._replace(noise=risk.noise * doubt**2)
        probe = probe * doubt.view(-1, 1, 1)
    if not (risk.harm > 0).any():
        return choice
    if found.kind == "correlated":
        sure = (risk.noise / risk.removed).min().sqrt().expand(len(y))
    factors = sure.where(risk.harm > 0, 1) if choice.apart else sure
    choice = choice._replace(noise=_lowered(found, factors.tolist()), gentler=True)
    risk = assess(choice)
    # The sure noise is a cautious figure, and has had its say. So now it takes a clear excess.
    shares = (risk.noise / risk.removed).clamp_min(0).where(risk.removed > 3 * risk.noise.clamp_min(0), 1)
    return choice._replace(shares=tuple(shares.tolist()))


def _lines(noise: NoiseModel) -> list[tuple[float, float, float]]:
    """Each channel's level, gain and offset."""
    none = (0.0,) * len(noise.levels)
    return list(zip(noise.levels, noise.gains or none, noise.offsets or none, strict=True))


def _sure_shares(y: Tensor, known: Tensor | None, choice: Choice) -> Tensor:
    """For each channel, the standard deviation that it surely has over the one that was found."""
    if choice.noise.kind == "correlated":
        return y.new_ones(len(y))
    clipped = is_clipped(y) and ((y == 0) | (y == 1)).float().mean() > 0.005
    planes, usable = [], []
    for plane, (level, gain, offset) in zip(y.cpu(), _lines(choice.noise), strict=True):
        local = F.avg_pool2d(plane[None], 5, 1, 2, count_include_pad=False)[0]
        gaussian = torch.ones_like(plane, dtype=torch.bool) if known is None else known.cpu()
        if clipped:
            gaussian = gaussian & ((local - 0.5).abs() < 0.5 - 2 * level)
        usable.append(gaussian & (local - offset > FEW_PHOTONS * gain) if gain else gaussian)
        planes.append(anscombe(plane, gain, offset) if gain else plane / (level or 1))
    colour = len(y) == 3 and not choice.apart
    if colour:  # Colour differences have the same noise as the channels, and less texture.
        planes += list(torch.einsum("kc,chw->khw", torch.tensor(OPPONENT[1:], device="cpu"), torch.stack(planes)))
        usable += 2 * [torch.stack(usable).all(0)]
    measure = partial(sure_noise, check_spectrum=y[0].numel() <= SMALL)
    found = [measure(p, u) if u.float().mean() > 0.25 else None for p, u in zip(planes, usable, strict=True)]
    shares = [min(share or 1.0, 1.0) for share in found]
    return y.new_tensor(3 * [max(shares)] if colour else shares)


def _like_noise(y: Tensor, noise: NoiseModel) -> Tensor:
    signs = 2.0 * torch.randint(2, y.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(y) - 1
    local = F.avg_pool2d(y, 3, 1, 1, count_include_pad=False)
    pairs = zip(local, _lines(noise), strict=True)
    return signs * torch.stack([(g * (m - o)).clamp_min(0).sqrt() if g else 0 * m + s for m, (s, g, o) in pairs])


def _quiet_variance(y: Tensor) -> Tensor:
    """Each channel's variance in its quieter blocks, which its noise cannot exceed."""
    side = min(16, *y.shape[1:])
    variance = y.unfold(1, side, side // 2).unfold(2, side, side // 2).var((3, 4)).flatten(1)
    return variance.where(variance > 0, math.nan).nanquantile(0.5, 1).nan_to_num(0)


def _lowered(noise: NoiseModel, factors: list[float]) -> NoiseModel:
    levels = tuple(level * factor for level, factor in zip(noise.levels, factors, strict=True))
    return replace(noise, levels=levels, gains=tuple(g * f**2 for g, f in zip(noise.gains, factors, strict=False)))
