"""From a whole image of any size, range and number of channels to the calls that a restorer is trained for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ...linear.base import LinearOperator
from ...linear.mask import Mask
from ..restorers.base import Restorer
from .degradations import Blurred, Degradation
from .noise import OPPONENT, estimate_noise, is_clipped, remove_clipping_bias
from .noise_model import NoiseModel, of_channel
from .risk import Choice
from .stabilise import anscombe, held_near, unbiased_inverse
from .tiles import Tiling, Window, in_tiles

# Data whose values span less than this is stretched to the contrast that the models are trained on.
LEAST_SPAN = 0.2
# The level of stabilised noise is 1 where the line is exact. Too low a level costs far more than too high a one.
STABILISED = 1.1
# Compression hides noise from the estimate, and deblurring with too low a level amplifies every error.
LEAST_DEBLURRING_SIGMA = 1 / 255


@torch.no_grad()
def restore_tiled(
    model: Restorer,
    y: Tensor,
    sigma: float,
    degradation: Degradation,
    *,
    strength: float = 1.0,
    tiling: Tiling = Tiling(),  # noqa: B008
    weights: Tensor | None = None,
) -> Tensor:
    """``model(y, sigma, operator)`` on the observed frame, tile by tile on the model's device.

    Args:
        model: A gray model also serves a colour image, as brightness and two colour differences.
        y: One image ``(C, H, W)``. Its missing pixels may hold anything.
        sigma: The noise level.
        degradation: What happened to the image besides noise.
        strength: Above 1 smooths more, below 1 less.
        tiling: How to cut the image.
        weights: With a forward model, ``sigma`` over the noise level at each pixel of ``y``, of shape ``(H, W)``.
    """
    if model.channels not in (1, len(y)):
        raise ValueError(f"the model is for {model.channels} channels, but the image has {len(y)}; use a gray model")
    device = next(model.parameters()).device
    known = degradation.known(y)

    def restore(window: Window) -> Tensor:
        operator = degradation.operator(window)
        operator = None if operator is None else operator.to(device)

        def call(planes: Tensor, level: float) -> Tensor:
            planes = planes if known is None else planes.where(known[window].to(device), 0)
            if weights is None or operator is None:
                return _call(model, planes, level, operator, strength)
            trust = weights[window].to(device)
            return _call(model, trust * planes, level, Mask(trust) @ operator, strength)

        tile = y[:, window[0], window[1]].to(device)
        x = call(tile, sigma) if model.channels == len(y) else _by_channel(call, tile, sigma)
        return degradation.frame(x).to(y.device)

    return in_tiles(restore, y.shape[1:], degradation.margin, degradation.scale, tiling)


def _call(model: Restorer, y: Tensor, sigma: float, operator: LinearOperator | None, strength: float) -> Tensor:
    low, high = model.sigma_range
    # A strength multiplies the level, so this is the same call. Whether to warn of the range is for the caller to say.
    trained = min(max(sigma, low), high) if sigma > 0 else sigma
    return model(y[None], trained, operator, strength=strength * (sigma / trained if trained else 1))[0]


def _by_channel(call: Callable[[Tensor, float], Tensor], y: Tensor, sigma: float) -> Tensor:
    if len(y) != 3:
        return torch.cat([call(plane, sigma) for plane in y.split(1)])
    # Red, green and blue share their edges. These three hardly do, so little is lost by taking them one at a time.
    basis, gain = y.new_tensor(OPPONENT), 3**-0.5
    planes = torch.einsum("kc,chw->khw", gain * basis, y - 0.5) + 0.5
    planes = torch.cat([call(plane, gain * sigma) for plane in planes.split(1)])
    return torch.einsum("kc,khw->chw", basis / gain, planes - 0.5) + 0.5


def without_repeats(planes: Tensor) -> Tensor:
    """One channel of a gray image that is stored as RGB; any other image as it is."""
    if len(planes) == 3 and all(torch.allclose(planes[0], other, 0, 0, equal_nan=True) for other in planes[1:]):
        return planes[:1]
    return planes


def measure_noise(planes: Tensor) -> float:
    """The level of white noise in a file's planes."""
    return estimate_noise(without_repeats(planes)[:3])


@dataclass(frozen=True)
class Pipeline:
    """Restores gray or RGB images ``(C, H, W)`` whose white is 1, whatever range they fill and whatever their noise.

    Attributes:
        models: Gives the model for a number of channels.
        degradation: What happened to the images besides noise.
        strength: Above 1 smooths more, below 1 less.
        tiling: How to cut an image.
    """

    models: Callable[[int], Restorer]
    degradation: Degradation
    strength: float = 1.0
    tiling: Tiling = Tiling()  # noqa: RUF009

    def chosen(self, y: Tensor, choice: Choice, shown: float | None = None) -> Tensor:
        """The result of a `Choice`. For a given level of white noise, ``shown`` is the one that the image shows."""
        if shown is not None and choice.noise.kind == "white":
            return self.white(y, choice.noise.levels[0], shown)
        if choice.apart:
            x = torch.cat([self.noisy(plane, of_channel(choice.noise, n)) for n, plane in enumerate(y.split(1))])
        else:
            x = self.noisy(y, choice.noise)
        return y.lerp(x, y.new_tensor(choice.shares).view(-1, 1, 1)) if choice.shares else x

    def noisy(self, y: Tensor, noise: NoiseModel) -> Tensor:
        """The result for any kind of noise."""
        denoising, blurred = self.degradation.is_identity, isinstance(self.degradation, Blurred)
        least = LEAST_DEBLURRING_SIGMA * min(1.0, float(y.max() - y.min())) if blurred else 0.0
        sigma = max(math.sqrt(fmean(level**2 for level in noise.levels)), least)
        if denoising and sigma == 0 and not any(noise.gains):
            return y
        if noise.kind == "shot":  # A square root does not commute with a blur.
            return self._weighted(y, noise, least) if blurred else self._stabilised(y, noise)
        if len(set(noise.levels)) > 1 and min(noise.levels) > 0:
            factors = y.new_tensor([sigma / level for level in noise.levels]).view(-1, 1, 1)
            return (self.white((y - 0.5) * factors + 0.5, sigma) - 0.5) / factors + 0.5
        x = self.white(y, sigma, sigma if noise.kind == "white" else 0.0)
        if noise.kind == "correlated" and denoising and len(x) == 3 and min(x.shape[1:]) >= 32:
            # Blotches of colour are wider than the model sees, so it goes over a reduced copy too.
            small = avg_pool2d(x, 4, ceil_mode=True)
            change = self.white(small, 0.35 * sigma) - small
            change = interpolate((change - change.mean(0))[None], scale_factor=4, mode="bilinear")
            x += change[0, :, : x.shape[1], : x.shape[2]]
        return x

    def white(self, planes: Tensor, sigma: float, shown: float = 0.0, weights: Tensor | None = None) -> Tensor:
        """The result for white noise. The level that the image shows sets the correction for clipping."""
        y, degradation = without_repeats(planes), self.degradation
        model, known = self.models(len(y)), degradation.known(y)
        values = y.flatten() if known is None else y[:, known].flatten()
        gain, centre = _contrast(values, sigma, model.sigma_range)
        # Every forward model maps a constant to itself, so it commutes with this change of units.
        y = y if (gain, centre) == (1, 0.5) else (y - centre).mul_(gain).add_(0.5)
        x = restore_tiled(
            model, y, gain * sigma, degradation, strength=self.strength, tiling=self.tiling, weights=weights
        )
        if degradation.is_identity:
            x = held_near(x, y, gain * sigma * max(self.strength, 1))
        x = x.sub(0.5).div_(gain).add_(centre)
        if degradation.is_identity and min(sigma, shown) > 1e-3 and is_clipped(values):
            for rows in x.split(128, dim=1):
                rows.copy_(remove_clipping_bias(rows, min(sigma, shown)))
        return x if len(x) == len(planes) else x.repeat(len(planes), 1, 1)

    def _weighted(self, y: Tensor, noise: NoiseModel, least: float) -> Tensor:
        """Shot noise as Gaussian noise whose level follows the local mean."""
        lines = zip(noise.gains, noise.offsets, avg_pool2d(y, 9, 1, 4, count_include_pad=False), strict=True)
        variance = (cast(Tensor, sum(g * (m - o).clamp_min(g / 2) for g, o, m in lines)) / len(y)).clamp_min(least**2)
        typical = float(variance.flatten()[:: 1 + variance.numel() // 100_000].quantile(0.3))
        return self.white(y, typical**0.5, weights=(typical / variance).sqrt().clamp_max(1))

    def _stabilised(self, planes: Tensor, noise: NoiseModel) -> Tensor:
        lines, known = list(zip(noise.gains, noise.offsets, noise.levels, strict=True)), self.degradation.known(planes)
        even = torch.stack(
            [anscombe(y, g, o) if g else y / (s or 1) for y, (g, o, s) in zip(planes, lines, strict=True)]
        )
        values = even.flatten() if known is None else even[:, known].flatten()
        low, high = values[:: 1 + len(values) // 100_000].quantile(values.new_tensor([0.001, 0.999])).tolist()
        span = max(high - low, 6 * STABILISED)
        x = self.white((even - low) / span, STABILISED / span) * span + low
        x = torch.stack(
            [unbiased_inverse(m, g, o) if g else m * (s or 1) for m, (g, o, s) in zip(x, lines, strict=True)]
        )
        if self.degradation.is_identity:
            zero = planes.new_tensor(noise.offsets).view(-1, 1, 1)
            means = [(t - zero).mean((1, 2), keepdim=True) for t in (planes, x)]
            x = zero + (x - zero) * (means[0] / means[1]).nan_to_num(1).clamp(0.5, 2)
        return x


def restore_noisy(
    models: Callable[[int], Restorer],
    planes: Tensor,
    noise: NoiseModel,
    degradation: Degradation,
    *,
    strength: float = 1.0,
    tiling: Tiling = Tiling(),  # noqa: B008
) -> Tensor:
    """`Pipeline.noisy` in one call."""
    return Pipeline(models, degradation, strength, tiling).noisy(planes, noise)


def _contrast(values: Tensor, sigma: float, trained: tuple[float, float]) -> tuple[float, float]:
    """The gain, and the value to move to mid-gray, that bring data and noise into the trained ranges."""
    thinned = values[:: 1 + len(values) // 100_000]
    low, high = thinned.quantile(thinned.new_tensor([0.001, 0.999])).tolist()
    slack = 0.1 + 4 * sigma
    if high == low or (high - low >= LEAST_SPAN and -slack <= low and high <= 1 + slack):
        return 1.0, 0.5
    gain = 0.8 / (high - low)
    if sigma > 0:
        # Neither shrinking nor stretching may push the noise out of the trained range.
        gain = min(max(gain, min(1.0, trained[0] / sigma)), max(1.0, trained[1] / sigma))
    return gain, (low + high) / 2
