"""From a whole image of any size, range and number of channels to the calls that a restorer is trained for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ...linear.base import LinearOperator
from ...linear.mask import Mask
from ..restorers.adaptive import AdaptiveRestorer
from ..restorers.automatic import reconstruct, reconstruct_with_interval
from ..restorers.base import Restorer
from ..restorers.fast import FastRestorer
from .degradations import Blurred, Degradation
from .estimate import Estimate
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
# Up to this mean count a pixel, deblurring uses the Poisson likelihood. Above it, weighted least squares does as well.
FEW_PHOTONS = 100


def restore_tiled(
    model: Restorer,
    y: Tensor,
    sigma: float,
    degradation: Degradation,
    *,
    strength: float = 1.0,
    tiling: Tiling = Tiling(),  # noqa: B008
) -> Tensor:
    """``model(y, sigma, operator)`` on the observed frame, tile by tile on the model's device.

    Args:
        model: A gray model also serves a colour image, as brightness and two colour differences.
        y: One image ``(C, H, W)``. Its missing pixels may hold anything.
        sigma: The noise level.
        degradation: What happened to the image besides noise.
        strength: Above 1 smooths more, below 1 less.
        tiling: How to cut the image.
    """
    return Pipeline(lambda _: model, degradation, strength, tiling).direct(y, sigma).x


def _by_channel(call: Callable[[Tensor, float], Estimate], y: Tensor, sigma: float) -> Estimate:
    if len(y) != 3:
        return Estimate.joined(call(plane, sigma) for plane in y.split(1))
    # Red, green and blue share their edges. These three hardly do, so little is lost by taking them one at a time.
    basis, gain = y.new_tensor(OPPONENT), 3**-0.5
    planes = torch.einsum("kc,chw->khw", gain * basis, y - 0.5) + 0.5
    x, width = Estimate.joined(call(plane, gain * sigma) for plane in planes.split(1))
    if width is not None:  # Their errors are independent.
        width = torch.einsum("kc,khw->chw", (basis / gain).square(), width.square()).sqrt()
    return Estimate(torch.einsum("kc,khw->chw", basis / gain, x - 0.5) + 0.5, width)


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

    It takes a gray volume ``(1, D, H, W)`` in the same way.

    Attributes:
        models: Gives the model for a number of channels.
        degradation: What happened to the images besides noise.
        strength: Above 1 smooths more, below 1 less.
        tiling: How to cut an image.
        coverage: That of the error bars, if any are wanted.
        spacing: The distances between the voxels of a volume.
    """

    models: Callable[[int], Restorer]
    degradation: Degradation
    strength: float = 1.0
    tiling: Tiling = Tiling()  # noqa: RUF009
    coverage: float | None = None
    spacing: tuple[float, ...] | None = None

    def chosen(self, y: Tensor, choice: Choice, shown: float | None = None) -> Estimate:
        """The result of a `Choice`. For a given level of white noise, ``shown`` is the one that the image shows."""
        if shown is not None and choice.noise.kind == "white":
            return self.white(y, choice.noise.levels[0], shown)
        found = Estimate.joined(self.noisy(*part) for part in _parts(y, choice))
        return found.moved_to(y.lerp(found.x, _each(choice.shares, y))) if choice.shares else found

    def counts_photons(self, y: Tensor, choice: Choice) -> bool:
        """Whether `chosen` uses the Poisson likelihood for any channel."""
        return any(self._has_few_photons(*part) for part in _parts(y, choice))

    def unchanged(self, y: Tensor) -> Estimate:
        """An image without noise, as its own result."""
        return Estimate(y, None if self.coverage is None else torch.zeros_like(y))

    def noisy(self, y: Tensor, noise: NoiseModel) -> Estimate:
        """The result for any kind of noise."""
        denoising, blurred = self.degradation.is_identity, isinstance(self.degradation, Blurred)
        least = LEAST_DEBLURRING_SIGMA * min(1.0, float(y.max() - y.min())) if blurred else 0.0
        sigma = max(math.sqrt(fmean(level**2 for level in noise.levels)), least)
        if denoising and sigma == 0 and not any(noise.gains):
            return self.unchanged(y)
        if self._has_few_photons(y, noise):
            return self._counted(y, noise)
        if noise.kind == "shot":  # A square root does not commute with a blur.
            return self._weighted(y, noise, least) if blurred else self._stabilised(y, noise)
        if len(set(noise.levels)) > 1 and min(noise.levels) > 0:
            factors = _each([sigma / level for level in noise.levels], y)
            return self.white((y - 0.5) * factors + 0.5, sigma).in_units(1 / factors, 0.5 - 0.5 / factors)
        x, width = self.white(y, sigma, sigma if noise.kind == "white" else 0.0)
        if noise.kind == "correlated" and denoising and len(x) == 3 and min(x.shape[1:]) >= 32:
            # Blotches of colour are wider than the model sees, so it goes over a reduced copy too.
            small = avg_pool2d(x, 4, ceil_mode=True)
            change = replace(self, coverage=None).white(small, 0.35 * sigma).x - small
            change = interpolate((change - change.mean(0))[None], scale_factor=4, mode="bilinear")
            x += change[0, :, : x.shape[1], : x.shape[2]]
        return Estimate(x, width)

    def white(self, planes: Tensor, sigma: float, shown: float = 0.0, weights: Tensor | None = None) -> Estimate:
        """The result for white noise. The level that the image shows sets the correction for clipping."""
        y, degradation = without_repeats(planes), self.degradation
        model, known = self.models(len(y)), degradation.known(y)
        values = y.flatten() if known is None else y[:, known].flatten()
        gain, centre = _contrast(values, sigma, model.sigma_range)
        # Every forward model maps a constant to itself, so it commutes with this change of units.
        y = y if (gain, centre) == (1, 0.5) else (y - centre).mul_(gain).add_(0.5)
        found = self.direct(y, gain * sigma, weights)
        if degradation.is_identity:
            x = found.x if found.width is None else found.x.clone()
            found = found.moved_to(held_near(x, y, gain * sigma * max(self.strength, 1)))
        found = found.in_units(1 / gain, centre - 0.5 / gain)
        if degradation.is_identity and min(sigma, shown) > 1e-3 and is_clipped(values):
            for rows in found.x.split(1 + 2**20 // y[0, 0].numel(), dim=1):
                rows.copy_(remove_clipping_bias(rows, min(sigma, shown)))
        return found.repeated(len(planes))

    def direct(self, y: Tensor, sigma: float, weights: Tensor | None = None) -> Estimate:
        """`restore_tiled`. With a forward model, ``weights`` is ``sigma`` over the noise level at each pixel."""
        model, known = self.models(len(y)), self.degradation.known(y)
        if model.channels not in (1, len(y)):
            raise ValueError(
                f"the model is for {model.channels} channels, but the image has {len(y)}; use a gray model"
            )

        def restore(tile: Tensor, operator: LinearOperator | None, window: Window) -> Estimate:
            def call(planes: Tensor, level: float) -> Estimate:
                planes = planes if known is None else planes.where(known[window].to(tile.device), 0)
                if weights is None or operator is None:
                    return self._call(model, planes, level, operator)
                trust = weights[window].to(tile.device)
                return self._call(model, trust * planes, level, Mask(trust) @ operator)

            return call(tile, sigma) if model.channels == len(y) else _by_channel(call, tile, sigma)

        return self._in_tiles(restore, y)

    @torch.no_grad()
    def _in_tiles(self, restore: Callable[[Tensor, Any, Window], Estimate], y: Tensor) -> Estimate:
        """The observed frame from ``restore(tile, operator, window)``, which runs on the model's device."""
        degradation, device = self.degradation, next(self.models(len(y)).parameters()).device

        def framed(window: Window) -> Tensor:
            operator = degradation.operator(window)
            x, width = restore(y[:, *window].to(device), None if operator is None else operator.to(device), window)
            return degradation.frame(x if width is None else torch.cat([x, width])).to(y.device)

        both = in_tiles(framed, y.shape[1:], degradation.margins(y.ndim - 1), degradation.scale, self.tiling)
        return Estimate(*both.split(len(y)))

    def _call(self, model: Restorer, y: Tensor, sigma: float, operator: LinearOperator | None) -> Estimate:
        low, high = model.sigma_range
        # A strength multiplies the level, so this is the same call. The caller says whether to warn of the range.
        trained = min(max(sigma, low), high) if sigma > 0 else sigma
        options = self._options(y) | {"strength": self.strength * (sigma / trained if trained else 1)}
        if self.coverage is None:
            return Estimate(model(y[None], trained, operator, **options)[0])
        below, above = model.interval(y[None], trained, operator, **options)
        return Estimate((above + below)[0] / 2, (above - below)[0] / 2)

    def _options(self, y: Tensor) -> dict[str, Any]:
        options: dict[str, Any] = {"spacing": self.spacing or (1.0, 1.0, 1.0)} if y.ndim == 4 else {}
        if self.coverage is not None:  # Seeded, so that a file always gets the same map.
            options |= {"coverage": self.coverage, "generator": torch.Generator(y.device).manual_seed(0)}
        return options

    def _has_few_photons(self, y: Tensor, noise: NoiseModel) -> bool:
        """Whether ``y`` is a blurred image of few photons, which the model can take as such."""
        blur = self.degradation
        if not (isinstance(blur, Blurred) and noise.kind == "shot" and all(noise.gains) and blur.kernel.min() >= 0):
            return False
        counts = (y.flatten(1).mean(1) - y.new_tensor(noise.offsets)) / y.new_tensor(noise.gains)
        suited = isinstance(model := self.models(len(y)), FastRestorer | AdaptiveRestorer)
        return suited and model.channels in (1, len(y)) and 0 < float(counts.min()) < FEW_PHOTONS

    def _counted(self, y: Tensor, noise: NoiseModel) -> Estimate:
        """Shot noise by its true likelihood. Nothing in the result is darker than the offset."""
        self.degradation.known(y)
        gain, offset = _each(noise.gains, y), _each(noise.offsets, y)
        counts = (y - offset) / gain
        # Photons are never negative, so what lies below zero is the lower half of the read noise.
        read_noise = float(counts[counts < 0].square().mean().sqrt().nan_to_num(0))
        options: dict[str, Any] = {"gain": 1.0, "read_noise": read_noise}
        options |= {"model": self.models(len(y)), "strength": self.strength}
        if max(y.shape[1:]) > self.tiling.size:  # Each tile would find a white of its own.
            smooth = avg_pool2d(counts, 3, 1, 1, count_include_pad=False).flatten()
            options["white"] = max(float(smooth[:: 1 + len(smooth) // 100_000].quantile(0.999)) / 0.9, 1.0)

        def restore(tile: Tensor, operator: LinearOperator, _: Window) -> Estimate:
            if self.coverage is None:
                return Estimate(reconstruct(tile[None], operator, "poisson", **options | self._options(tile))[0])
            x, _low, high = reconstruct_with_interval(tile[None], operator, "poisson", **options | self._options(tile))
            return Estimate(x[0], (high - x)[0])

        return self._in_tiles(restore, counts).in_units(gain, offset)

    def _weighted(self, y: Tensor, noise: NoiseModel, least: float) -> Estimate:
        """Shot noise as Gaussian noise whose level follows the local mean."""
        lines = zip(noise.gains, noise.offsets, avg_pool2d(y, 9, 1, 4, count_include_pad=False), strict=True)
        variance = (cast(Tensor, sum(g * (m - o).clamp_min(g / 2) for g, o, m in lines)) / len(y)).clamp_min(least**2)
        typical = float(variance.flatten()[:: 1 + variance.numel() // 100_000].quantile(0.3))
        return self.white(y, typical**0.5, weights=(typical / variance).sqrt().clamp_max(1))

    def _stabilised(self, planes: Tensor, noise: NoiseModel) -> Estimate:
        lines, known = list(zip(noise.gains, noise.offsets, noise.levels, strict=True)), self.degradation.known(planes)
        even = torch.stack(
            [anscombe(y, g, o) if g else y / (s or 1) for y, (g, o, s) in zip(planes, lines, strict=True)]
        )
        values = even.flatten() if known is None else even[:, known].flatten()
        low, high = values[:: 1 + len(values) // 100_000].quantile(values.new_tensor([0.001, 0.999])).tolist()
        span = max(high - low, 6 * STABILISED)
        mean, width = self.white((even - low) / span, STABILISED / span).in_units(span, low)

        def signal(means: Tensor) -> Tensor:
            pairs = zip(means, lines, strict=True)
            return torch.stack([unbiased_inverse(m, g, o) if g else m * (s or 1) for m, (g, o, s) in pairs])

        x = signal(mean)
        width = None if width is None else signal(mean + width) - x  # The inverse is convex: this is the wider side.
        if self.degradation.is_identity:
            zero = _each(noise.offsets, planes)
            means = [(t - zero).flatten(1).mean(1).view_as(zero) for t in (planes, x)]
            x = zero + (x - zero) * (means[0] / means[1]).nan_to_num(1).clamp(0.5, 2)
        return Estimate(x, width)


def _parts(y: Tensor, choice: Choice) -> list[tuple[Tensor, NoiseModel]]:
    """The channels that are restored together, with their noise."""
    if choice.apart:
        return [(plane, of_channel(choice.noise, n)) for n, plane in enumerate(y.split(1))]
    return [(y, choice.noise)]


def _each(values: Sequence[float], like: Tensor) -> Tensor:
    """One value for each channel."""
    return like.new_tensor(values).view(-1, *[1] * (like.ndim - 1))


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
    return Pipeline(models, degradation, strength, tiling).noisy(planes, noise).x


def _contrast(values: Tensor, sigma: float, trained: tuple[float, float]) -> tuple[float, float]:
    """The gain, and the value to move to mid-gray, that bring data and noise into the trained ranges."""
    thinned = values[:: 1 + len(values) // 100_000].cpu()
    low, high = thinned.quantile(thinned.new_tensor([0.001, 0.999])).tolist()
    slack = 0.1 + 4 * sigma
    if high == low or (high - low >= LEAST_SPAN and -slack <= low and high <= 1 + slack):
        return 1.0, 0.5
    gain = 0.8 / (high - low)
    if sigma > 0:
        # Neither shrinking nor stretching may push the noise out of the trained range.
        gain = min(max(gain, min(1.0, trained[0] / sigma)), max(1.0, trained[1] / sigma))
    return gain, (low + high) / 2
