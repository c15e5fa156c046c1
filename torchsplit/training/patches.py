"""Images held in memory, and the datasets that cut training patches and validation pictures from them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler
from torchvision.transforms.v2 import functional as transforms

from ..imaging.io.files import read_pages, to_gray
from .graphics import draw_graphic
from .seeds import mix

Source = Tensor | tuple[Path, int]
"""An image in memory, or the file and page of one that did not fit."""


def compact(pixels: Tensor) -> Tensor:
    """The image as uint8 where that loses nothing."""
    small = (pixels * 255).round().clamp(0, 255).to(torch.uint8)
    return small if (small / 255 - pixels).abs().max() <= 1e-7 else pixels


def read_images(paths: Sequence[Path], megabytes: float, limit: int | None = None) -> list[Source]:
    """Up to ``limit`` readable images, of which ``megabytes`` stay in memory."""
    sources: list[Source] = []
    for path in paths:
        if limit is not None and len(sources) >= limit:
            break
        try:
            pages = [page.pixels for page in read_pages(path)]
            if not all(page.isfinite().all() for page in pages):
                raise ValueError(f"{path}: contains NaN or infinity")
        except (OSError, ValueError) as error:
            warnings.warn(f"Skipped an image. {error}", stacklevel=2)
            continue
        for number, image in enumerate(map(compact, pages)):
            megabytes -= image.nbytes / 1e6
            sources.append(image if megabytes >= 0 else (path, number))
    if not sources:
        raise ValueError(f"{paths[0].parent} holds no readable image.")
    return sources[:limit]


def _pixels(source: Source) -> Tensor:
    return source if isinstance(source, Tensor) else read_pages(source[0])[source[1]].pixels


def _convert(image: Tensor, channels: int | None) -> Tensor:
    image = image / 255 if image.dtype == torch.uint8 else image
    return image if channels is None else to_gray(image) if channels == 1 else image.expand(channels, -1, -1)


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
        graphics: float = 0.0,
        dyes: float = 0.0,
    ) -> None:
        self.sources, self.channels, self.size, self.batch_size = sources, channels, size, batch_size
        self.min_scale, self.symmetries, self.transform, self.seed = min_scale, symmetries, transform, seed
        self.graphics, self.dyes = graphics, dyes

    def __getitem__(self, index: int) -> Tensor:
        # torchvision's transforms draw from the global generator.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(mix("patches", self.seed, index))
            return torch.stack([self._patch() for _ in range(self.batch_size)])

    def _patch(self) -> Tensor:
        kind = float(torch.rand(())) if self.graphics or self.dyes else 1.0
        if kind < self.graphics:
            patch = _convert(draw_graphic(self.size, _below(2**31)), self.channels)
        elif kind < self.graphics + self.dyes:
            # Unrelated scenes in random hues, as separate stains are.
            scenes = torch.cat([to_gray(self._photograph()) for _ in range(3)])
            hues = torch.eye(3) + torch.rand(()) * torch.rand(3, 3) ** 4
            patch = _convert(torch.einsum("ck,khw->chw", hues / hues.sum(1, keepdim=True), scenes), self.channels)
        else:
            patch = self._photograph()
        return patch if self.transform is None else self.transform(patch)

    def _photograph(self) -> Tensor:
        image = _pixels(self.sources[_below(len(self.sources))])
        return cut_patch(image, self.size, self.symmetries, self.min_scale, self.channels)


def cut_patch(
    image: Tensor, size: int, symmetries: bool, min_scale: float = 1.0, channels: int | None = None
) -> Tensor:
    """A random square of the last two axes, drawn from the global generator."""
    image = _mirror_to(image, size)
    height, width = image.shape[-2:]
    side = size
    if min_scale < 1 and _below(2):
        side = min(round(size / min_scale ** float(torch.rand(()))), height, width)
    patch = transforms.crop_image(image, _below(height - side + 1), _below(width - side + 1), side, side)
    patch = _convert(patch, channels)
    if side != size:
        patch = transforms.resize(patch, [size] * 2, transforms.InterpolationMode.BICUBIC).clamp(0, 1)
    return (patch.mT if _below(2) else patch).rot90(_below(4), (-2, -1)) if symmetries else patch


def batch_loader(batches: Dataset[Any], count: int, trainer: Trainer | None, workers: int = 0) -> DataLoader[Any]:
    """``count`` of an endless list of batches in each epoch, from where the trainer stands."""
    if trainer is None:
        return DataLoader(batches, batch_size=None, sampler=BatchNumbers(count, 0, 1, lambda: 0), num_workers=workers)

    def taken() -> int:
        return trainer.global_step * trainer.accumulate_grad_batches

    numbers = BatchNumbers(count, trainer.global_rank, trainer.world_size, taken)
    return DataLoader(batches, batch_size=None, sampler=numbers, num_workers=workers)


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

    def __init__(self, sources: Sequence[Source], *, channels: int | None, crop: int | None, min_size: int) -> None:
        self.sources, self.channels, self.crop, self.min_size = sources, channels, crop, min_size

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: int) -> Tensor:
        image = _mirror_to(_pixels(self.sources[index]), self.min_size)
        if self.crop is not None:
            image = transforms.center_crop(image, [min(self.crop, side) for side in image.shape[-2:]])
        return _convert(image, self.channels)
