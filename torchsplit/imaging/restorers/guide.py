"""The network that reads a guide image and sets a prior's local weights."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...checks import require_size
from ...learned.filter_bank import band_rows
from ...linear.correlation import channels_last
from ...linear.memory import work_array
from ...linear.onednn import linear


class Guide(nn.Module):
    """A U-Net that works at half resolution and below, and gives one logit for each filter and pixel.

    No theorem depends on it, so it is unconstrained. Adding a constant to the image changes nothing.
    """

    def __init__(self, channels: int, filters: int, widths: Sequence[int], blocks: Sequence[int]) -> None:
        super().__init__()
        if not 1 <= len(widths) <= 4 or len(blocks) != len(widths):
            raise ValueError(f"widths and blocks need the same length, from 1 to 4, not {widths} and {blocks}.")
        for width, count in zip(widths, blocks, strict=True):
            require_size("A width", width, 1, 1024)
            require_size("A count of blocks", count, 0, 32)
        self.stem = nn.Conv2d(channels, widths[0], 6, stride=2, bias=False)
        self.level = nn.Linear(1, widths[0])
        stacks = list(zip(widths, blocks, strict=True))
        self.encoder = nn.ModuleList([nn.Sequential(*[_Block(w) for _ in range(n)]) for w, n in stacks])
        self.decoder = nn.ModuleList([nn.Sequential(*[_Block(w) for _ in range(n)]) for w, n in stacks[:-1]])
        self.down = nn.ModuleList([nn.Conv2d(a, b, 2, stride=2, bias=False) for a, b in pairwise(widths)])
        self.up = nn.ModuleList([nn.Conv2d(b, 4 * a, 1, bias=False) for a, b in pairwise(widths)])
        self.head = nn.Conv2d(widths[0], 4 * filters, 1)
        with torch.no_grad():
            self.head.weight *= 0.3

    def forward(self, image: Tensor, sigma: Tensor, local: Tensor | None = None) -> Tensor:
        """The logits for images with noise of level ``sigma``, of shape ``(batch,)``.

        ``local`` is a factor on the contrast at each pixel, for noise whose level varies over the image.
        """
        return self.decode(self.encode(image, sigma, local), image.shape[2:])

    def encode(self, image: Tensor, sigma: Tensor, local: Tensor | None = None) -> Tensor:
        """All the work but the last layer's. The result is several times smaller than the logits."""
        height, width = image.shape[2:]
        cell = 2 ** len(self.encoder)
        image, sigma = image.to(self.stem.weight.dtype), sigma.to(self.stem.weight.dtype).reshape(-1, 1, 1, 1)
        # The divisor evens out the size of the input across noise levels.
        image = F.pad(image / (sigma + 0.04), (2, 2 + -width % cell, 2, 2 + -height % cell), mode="replicate")
        stem = self.stem.weight - self.stem.weight.mean((2, 3), keepdim=True)
        level = self.level(2 * (10 * sigma).sqrt() - 2).permute(0, 3, 1, 2)
        features = F.conv2d(image, channels_last(stem), stride=2)
        if local is not None:
            local = F.pad(local.to(image.dtype), (0, -width % cell, 0, -height % cell), mode="replicate")
            features = features * local[:, :, ::2, ::2]
        features = features + level
        skips = []
        for blocks, down in zip(self.encoder, self.down, strict=False):
            skips.append(blocks(features))
            features = down(skips[-1])
        features = self.encoder[-1](features)
        for blocks, up in zip(self.decoder[::-1], self.up[::-1], strict=True):
            features = blocks(_enlarged(up, features) + skips.pop())
        return features

    def decode(self, features: Tensor, size: Sequence[int]) -> Tensor:
        """The logits for images of this size, from what `encode` gave."""
        return _enlarged(self.head, features.to(self.head.weight.dtype))[:, :, : size[0], : size[1]]

    @torch.no_grad()
    def inherit(self, other: "Guide") -> None:
        """Take over a gray stem for the brightness of colour, and a head for the filters that both priors have."""
        if self.stem.out_channels != other.stem.out_channels:
            raise ValueError("A guide can inherit only from one whose first width is the same.")
        if other.stem.in_channels < self.stem.in_channels:
            stem = self.stem.weight
            stem.copy_(0.5 * (stem - stem.mean(1, keepdim=True)) + other.stem.weight / self.stem.in_channels**0.5)
        for new, old in ((self.head.weight, other.head.weight), (self.head.bias, other.head.bias)):
            # Rows run over the 4 pixels of a cell, the 2 mirror images of a filter, and then the filters.
            assert new is not None
            assert old is not None
            new.unflatten(0, (8, -1))[:, : len(old) // 8] = old.unflatten(0, (8, -1))


class _Block(nn.Module):
    """A residual block that starts as the identity, so that adding one to a trained network changes nothing."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        nn.init.zeros_(self.second.weight)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(self.first(features).relu_()).add_(features)


def _enlarged(layer: Any, features: Tensor) -> Tensor:
    """A 1 × 1 convolution and `_unfold_cells`. On a CPU and without gradients, by bands that stay in the cache."""
    rows = band_rows(features, layer.out_channels)
    if rows is None:
        return _unfold_cells(layer(features))
    batch, _, height, width = features.shape
    cells = work_array(features, batch, height, 2, width, layer.out_channels // 2)
    for band, place in zip(features.permute(0, 2, 3, 1).split(rows, 1), cells.split(rows, 1), strict=True):
        place.transpose(2, 3).copy_(linear(band, layer.weight.flatten(1), layer.bias).unflatten(3, (2, -1)))
    return cells.view(batch, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


def _unfold_cells(features: Tensor) -> Tensor:
    """Spread channels over cells of 2×2 pixels. Unlike `pixel_shuffle`, this copies whole runs of memory."""
    batch, channels, height, width = features.shape
    cells = features.permute(0, 2, 3, 1).reshape(batch, height, width, 2, channels // 2)
    return cells.transpose(2, 3).reshape(batch, 2 * height, 2 * width, channels // 4).permute(0, 3, 1, 2)
