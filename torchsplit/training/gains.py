"""The gain and the offset from measured inputs to their targets.

They are fitted to the means of 8×8 blocks, which blur hardly changes. Each mean is taken twice, from the even and the
odd pixels. The two have independent noise, so their covariance is that of the scene alone.
"""

import warnings
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

Line = tuple[float, float]
"""A gain and an offset."""


def relation(planes: Sequence[Tensor], channels: Sequence[int]) -> Line | tuple[list[float], list[float]]:
    """One gain and offset, or one of each for every channel if the channels need that.

    Args:
        planes: Each of shape ``(input and target, height, width)``.
        channels: The channel of each plane, counted from 0.
    """
    blocks = [_block_means(plane[:, None]) for plane in planes]
    count = max(channels) + 1
    groups = [[own for own, channel in zip(blocks, channels, strict=True) if channel == n] for n in range(count)]
    common = _line(torch.cat(blocks, 2))
    means = [torch.cat(group, 2) for group in groups]
    lines = [_line(own, None if _shows_a_scene(own) else common[0]) for own in means]
    apart = count > 1 and any(_is_off(own, line, common) for own, line in zip(means, lines, strict=True))
    if not all(map(_fits, groups, lines) if apart else [_fits(blocks, common)]):
        warnings.warn(
            "The targets are not the inputs times one positive gain plus one offset for each channel, so the results "
            "may be on a wrong scale. If files differ in their gain, train on each kind on its own.",
            stacklevel=2,
        )
    return ([gain for gain, _ in lines], [offset for _, offset in lines]) if apart else common


def _line(means: Tensor, gain: float | None = None) -> Line:
    """The best one, perhaps of a given gain, or 1 and 0 where those would do."""
    if means.shape[2] < 2:
        return 1.0, 0.0
    (variance, shared), (_, power) = _covariances(means)
    mean, target_mean = means.mean((1, 2)).tolist()
    gain = gain or (abs(power / shared) if power > 0 and shared else 1.0)
    # Blur lowers the contrast a little, but keeps the mean.
    if 0.8 < gain < 1.25 and abs(target_mean - mean) <= 0.05 * max(variance, 0) ** 0.5:
        return 1.0, 0.0
    return gain, target_mean - gain * mean


def _covariances(means: Tensor) -> list[list[float]]:
    """Those of the input and the target, without their noise."""
    even, odd = (means - means.mean((1, 2), keepdim=True)).unbind(1)
    return ((even @ odd.T + odd @ even.T) / (2 * means.shape[2])).tolist()


def _shows_a_scene(means: Tensor) -> bool:
    """Whether input and target vary together by more than chance. A blank channel has no gain to find."""
    count = means.shape[2]
    return count > 1 and abs(_covariances(means)[0][1]) > 2.5 * float(means.flatten(1).std(1).prod()) / count**0.5


def _is_off(means: Tensor, own: Line, common: Line) -> bool:
    """Whether a channel's line leaves the common one by over 2% of its contrast, and by more than chance."""
    if means.shape[2] < 2:
        return False
    (variance, _), (_, power) = _covariances(means)
    gain, offset = own[0] - common[0], own[1] - common[1]
    distance = gain**2 * variance + (gain * float(means[0].mean()) + offset) ** 2
    chance = float((means[1] - own[0] * means[0]).var()) / means.shape[2]
    return distance > max(0.02**2 * power, 25 * chance)


def _fits(blocks: Sequence[Tensor], line: Line) -> bool:
    """Whether the targets rise with the inputs, and every plane's mean is near the line."""
    means = torch.cat(list(blocks), 2)
    if not _shows_a_scene(means):
        return True
    (_, shared), (_, power) = _covariances(means)
    misfits = torch.stack([(own[1] - line[0] * own[0] - line[1]).mean() for own in blocks if own.numel()])
    return power <= 0 or (shared > 0 and float(misfits.square().mean()) <= 0.02 * power)


def _block_means(image: Tensor) -> Tensor:
    """Of shape ``(input and target, even and odd pixels, blocks)``, without the blocks that hold a hot pixel."""
    image, (height, width) = image.double(), image.shape[2:]
    pool = partial(torch.nn.functional.avg_pool2d, kernel_size=8, ceil_mode=True)
    even = ((torch.arange(height)[:, None] + torch.arange(width)) % 2 == 0).double()[None]
    means = torch.stack([(pool(image * half) / pool(half)).flatten(1) for half in (even, 1 - even)], 1)
    sample = image.flatten(1)[:, :: 1 + image[0].numel() // 100_000]
    low, high = sample.quantile(sample.new_tensor([0.005, 0.995]), 1)[..., None, None, None]
    # A bright spot of the scene is in both images, and a fault in one.
    far = pool(((image - (low + high) / 2).abs() > 3 * (high - low)).double()).flatten(1) > 0
    sound = (far[0] == far[1]) | bool((high == low).any())
    return means[..., sound & means.isfinite().flatten(0, 1).all(0)]
