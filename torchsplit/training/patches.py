"""Images held in memory, and the datasets that cut training patches and validation pictures from them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler
from torchvision.transforms.v2 import functional as transforms

from ..imaging.io.files import read_image, to_gray
from .seeds import mix

Source = Tensor | Path
"""An image in memory, or the file of one that did not fit."""


def compact(pixels: Tensor) -> Tensor:
    """The image as uint8 where that loses nothing."""
    small = (pixels * 255).round().clamp(0, 255).to(torch.uint8)
    return small if (small / 255 - pixels).abs().max() <= 1e-7 else pixels


def read_images(paths: Sequence[Path], megabytes: float, limit: int | None = None) -> list[Source]:
    """Up to ``limit`` readable images, of which ``megabytes`` stay in memory."""
    sources: list[Source] = []
    for path in paths:
        if len(sources) == limit:
            break
        try:
            image = compact(read_image(path).pixels)
        except (OSError, ValueError) as error:
            warnings.warn(f"Skipped an image. {error}", stacklevel=2)
            continue
        megabytes -= image.nbytes / 1e6
        sources.append(image if megabytes >= 0 else path)
    if not sources:
        raise ValueError(f"{paths[0].parent} holds no readable image.")
    return sources


def _pixels(source: Source) -> Tensor:
    return source if isinstance(source, Tensor) else read_image(source).pixels


def _convert(image: Tensor, channels: int) -> Tensor:
    image = image / 255 if image.dtype == torch.uint8 else image
    return to_gray(image) if channels == 1 else image.expand(channels, -1, -1)


def _mirror_to(image: Tensor, size: int) -> Tensor:
    """Extend a small image by its mirror images, which adds no false edge."""
    for dim in (-2, -1):
        while image.shape[dim] < size:
            image = torch.cat([image, image.flip(dim)], dim)
    return image


def _below(bound: int) -> int:
    return int(torch.randint(bound, ()))


class PatchBatches(Dataset[Tensor]):
    """An endless list of batches of random patches. Batch ``n`` depends only on ``n`` and the seed."""

    def __init__(
        self,
        sources: Sequence[Source],
        *,
        channels: int,
        size: int,
        batch_size: int,
        min_scale: float,
        symmetries: bool,
        transform: Callable[[Tensor], Tensor] | None,
        seed: int,
    ) -> None:
        self.sources, self.channels, self.size, self.batch_size = sources, channels, size, batch_size
        self.min_scale, self.symmetries, self.transform, self.seed = min_scale, symmetries, transform, seed

    def __getitem__(self, index: int) -> Tensor:
        # torchvision's transforms draw from the global generator.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(mix("patches", self.seed, index))
            return torch.stack([self._patch() for _ in range(self.batch_size)])

    def _patch(self) -> Tensor:
        image = _mirror_to(_pixels(self.sources[_below(len(self.sources))]), self.size)
        height, width = image.shape[-2:]
        side = self.size
        if self.min_scale < 1 and _below(2):
            side = min(round(self.size / self.min_scale ** float(torch.rand(()))), height, width)
        patch = transforms.crop_image(image, _below(height - side + 1), _below(width - side + 1), side, side)
        patch = _convert(patch, self.channels)
        if side != self.size:
            patch = transforms.resize(patch, [self.size] * 2, transforms.InterpolationMode.BICUBIC).clamp(0, 1)
        if self.symmetries:
            patch = (patch.mT if _below(2) else patch).rot90(_below(4), (-2, -1))
        return patch if self.transform is None else self.transform(patch)


class BatchNumbers(DistributedSampler[int]):
    """The batches that one process takes in one epoch: no two processes or epochs share one.

    ``taken`` says how many each has had so far. The epoch that Lightning tells a sampler is one off after a resume.
    """

    def __init__(self, batches: int, rank: int, processes: int, taken: Callable[[], int]) -> None:
        # Being a DistributedSampler keeps Lightning from wrapping it in another.
        self.num_samples, self.rank, self.num_replicas, self.taken = batches, rank, processes, taken

    def __iter__(self) -> Iterator[int]:
        first = self.taken()
        for n in range(first, first + self.num_samples):
            yield n * self.num_replicas + self.rank


class Pictures(Dataset[Tensor]):
    """Whole images, or their centres."""

    def __init__(self, sources: Sequence[Source], *, channels: int, crop: int | None, min_size: int) -> None:
        self.sources, self.channels, self.crop, self.min_size = sources, channels, crop, min_size

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: int) -> Tensor:
        image = _mirror_to(_pixels(self.sources[index]), self.min_size)
        if self.crop is not None:
            image = transforms.center_crop(image, [min(self.crop, side) for side in image.shape[-2:]])
        return _convert(image, self.channels)
