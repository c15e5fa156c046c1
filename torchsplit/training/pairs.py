"""The LightningDataModule over measured images, with or without their targets."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..checks import require_count
from ..imaging.io.files import find_images, match_images, read_pages
from ..imaging.io.formats.convert import quantize
from ..imaging.io.formats.page import Page, channels_of
from ..imaging.io.picture import white_level
from ..imaging.photos.end_to_end import Units
from ..imaging.photos.hot_pixels import brightest, mend
from .gains import relation
from .patches import Pictures, batch_loader, cut_patch
from .seeds import mix

MOST_UNNAMED = 8
"""A longer stack that names no channels is taken for depths or times of one."""


class ImagePairs(LightningDataModule):
    """Measured images and their targets, from two folders whose files match by name. Every page of a stack is used.

    The network sees all inputs divided by one white level. Targets on another scale, such as that of a longer
    exposure, are brought to the inputs' by a gain and an offset, for each channel if they differ. Checkpoints keep
    these `units`, and ``restore`` applies them. The images are held in memory.

    Args:
        inputs: The folder of measured images.
        targets: The folder of their targets. Without it, batches are inputs alone, for self-supervision.
        validation_inputs: Without it, every tenth training image is held out, or a strip of the only one.
        validation_targets: The targets of ``validation_inputs``.
        channels: Those that the network takes. With 1, each channel of a file is an image. Without it, the network's
            attribute ``channels``, or else the files'.
        patch_size: The side of a training patch.
        batch_size: Patches in a batch, for each process.
        batches_per_epoch: Batches between one validation and checkpoint and the next.
        symmetries: Whether to flip and turn patches at random.
        validation_crop: Validate on central squares of at most this side. None takes whole images.
        validation_images: Validate on at most this many images. None takes all.
        seed: Decides the patches.
    """

    def __init__(
        self,
        inputs: str | Path | None = None,
        targets: str | Path | None = None,
        *,
        validation_inputs: str | Path | None = None,
        validation_targets: str | Path | None = None,
        channels: int | None = None,
        patch_size: int = 64,
        batch_size: int = 4,
        batches_per_epoch: int = 250,
        symmetries: bool = True,
        validation_crop: int | None = 256,
        validation_images: int | None = 16,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if inputs is None:
            raise ValueError("Name the folder of measured images, with --data.inputs.")
        if (validation_targets is not None) != (validation_inputs is not None and targets is not None):
            raise ValueError("Give validation_targets exactly when there are both targets and validation_inputs.")
        counts = {"patch_size": patch_size, "batch_size": batch_size, "batches_per_epoch": batches_per_epoch}
        counts |= {"validation_crop": validation_crop or 1, "validation_images": validation_images or 1}
        for name, count in counts.items():
            require_count(name, count)
        self.folders = [Path(folder).expanduser() for folder in (inputs, targets) if folder is not None]
        self.validation_folders = [Path(f).expanduser() for f in (validation_inputs, validation_targets) if f]
        self.channels, self.patch_size, self.batch_size = channels, patch_size, batch_size
        self.batches_per_epoch, self.symmetries, self.seed = batches_per_epoch, symmetries, seed
        self.validation_crop, self.validation_images = validation_crop, validation_images
        self.units: Units | None = None
        self._notes: dict[str, Any] = {}
        self._training: list[Tensor] = []
        self._validation: list[Tensor] = []

    def setup(self, stage: str) -> None:
        """Read the images, once. Each is held as ``(input and target, channels, height, width)``."""
        if self.units is not None:
            return
        network = getattr(self.trainer.lightning_module, "network", None) if self.trainer else None
        channels = self.channels or getattr(network, "channels", None)
        files, white, self._notes = _read(self.folders, channels)
        units = Units(white, *(_relation(files) if len(self.folders) > 1 else ()))
        training = _converted(files, units, channels)
        if self.validation_folders:
            validation = _converted(_read(self.validation_folders, channels)[0], units, channels)
        elif len(training) > 1:
            validation, training = training[::10], [image for n, image in enumerate(training) if n % 10]
        else:
            *parts, strip = training[0].tensor_split(8, -2)
            training, validation = [torch.cat(parts, -2)], [strip] if strip.numel() else training
        self.units, self._training, self._validation = units, training, validation[: self.validation_images]

    def train_dataloader(self) -> DataLoader[Any]:
        """Batches of random patches."""
        return batch_loader(_Batches(self), self.batches_per_epoch, self.trainer)

    def val_dataloader(self) -> DataLoader[Any]:
        """The validation pictures, one a batch."""
        return self._pictures(self.validation_crop)

    def test_dataloader(self) -> DataLoader[Any]:
        """The validation images, whole."""
        return self._pictures(None)

    def _pictures(self, crop: int | None) -> DataLoader[Any]:
        pictures = Pictures(self._validation, channels=None, crop=crop, min_size=self.patch_size)
        return DataLoader(pictures, collate_fn=_collated)


class _Batches(Dataset[list[Tensor]]):
    """An endless list of batches. Batch ``n`` depends only on ``n`` and the seed."""

    def __init__(self, data: ImagePairs) -> None:
        self.data = data

    def __getitem__(self, index: int) -> list[Tensor]:
        data = self.data
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(mix("pairs", data.seed, index))
            chosen = torch.randint(len(data._training), (data.batch_size,)).tolist()
            return _collated([cut_patch(data._training[n], data.patch_size, data.symmetries) for n in chosen])


def _collated(images: Sequence[Tensor]) -> list[Tensor]:
    return list(torch.stack(list(images), 1))


class _File(NamedTuple):
    """A measured file's pages, and each as ``(input and target, channels, height, width)`` in its own sample values."""

    path: Path
    pages: list[Page]
    images: list[Tensor]


def _read(folders: Sequence[Path], channels: int | None) -> tuple[list[_File], float, dict[str, Any]]:
    """The files, the inputs' white level, and a checkpoint's notes on the targets."""
    matched = match_images(*folders) if len(folders) > 1 else [(path,) for path in find_images(folders[0])]
    files, targets = [], []
    for paths in matched:
        stacks = [read_pages(path, white=1) for path in paths]
        shapes = [[tuple(page.planes.shape) for page in pages] for pages in stacks]
        if shapes[0] != shapes[-1]:
            found = (f"{path} has {len(s)} page(s) of shape {s[0]}" for path, s in zip(paths, shapes, strict=True))
            raise ValueError(f"An input and its target must have one shape, but {' and '.join(found)}.")
        for path, pages in zip(paths, stacks, strict=True):
            if not all(page.planes.isfinite().all() for page in pages):
                raise ValueError(f"{path}: contains NaN or infinity")
        for count, _, _ in shapes[0]:
            channels = channels or count
            if channels not in (1, count):
                raise ValueError(f"{paths[0]} has {count} channel(s), where {channels} are needed.")
        images = [torch.stack([page.planes for page in pages]) for pages in zip(*stacks, strict=True)]
        files.append(_File(paths[0], [page.source for page in stacks[0]], images))
        targets += [page.source.samples for pages in stacks[1:] for page in pages]
    notes = {}
    if targets:
        kind = np.result_type(*{target.dtype for target in targets})
        notes["targets"] = {"type": kind.name, "white": float(white_level(targets))}
    dtype = files[0].pages[0].samples.dtype
    top = max(brightest(image[0]) for file in files for image in file.images)
    if dtype.kind == "f":
        return files, top or 1.0, notes
    return files, white_level([quantize(np.array([top]), dtype)]), notes


def _relation(files: Sequence[_File]) -> tuple[Any, Any]:
    """The gain and the offset. The channels are those that the files name, or else their few pages."""
    for by_position in (False, True):
        numbers = [[n for own in channels_of(file.pages, by_position=by_position) for n in own] for file in files]
        count = len(set(numbers[0]))
        if 1 < count <= (MOST_UNNAMED if by_position else count) and all({*own} == {*range(count)} for own in numbers):
            break
    else:
        numbers = [[0] * len(own) for own in numbers]
    planes = [plane for file in files for image in file.images for plane in image.unbind(1)]
    return relation(planes, [n for own in numbers for n in own])


def _converted(files: Sequence[_File], units: Units, channels: int | None) -> list[Tensor]:
    """The images as the network sees them, here and in ``restore``."""
    images: list[Tensor] = []
    for file in files:
        try:
            of_pages = units.of_pages(file.pages)
        except ValueError as error:
            raise ValueError(f"{file.path}: {error}") from error
        for image, own in zip(file.images, of_pages, strict=True):
            gain, offset = (image.new_tensor(value).view(-1, 1, 1) for value in (own.gain, own.offset))
            image[1:].sub_(offset).div_(gain)
            mend(image.div_(units.white))
            images += image.split(channels or files[0].images[0].shape[1], 1)
    return images
