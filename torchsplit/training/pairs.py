"""The LightningDataModule over measured images, with or without their targets."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..checks import require_count
from ..imaging.io.files import find_images, match_images, read_pages
from ..imaging.io.picture import white_level
from ..imaging.photos.end_to_end import Units
from .patches import Pictures, batch_loader, cut_patch
from .seeds import mix


class ImagePairs(LightningDataModule):
    """Measured images and their targets, from two folders whose files match by name. Every page of a stack is used.

    The network sees all inputs divided by one white level. Targets on another scale, such as that of a longer
    exposure, are brought to the inputs' by a gain and an offset. Checkpoints keep these `units`, and ``restore``
    applies them. The images are held in memory.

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
        training, white, self._notes = _read(self.folders, channels)
        if self.validation_folders:
            validation = _read(self.validation_folders, channels)[0]
        elif len(training) > 1:
            validation, training = training[::10], [image for n, image in enumerate(training) if n % 10]
        else:
            *parts, strip = training[0].tensor_split(8, -2)
            training, validation = [torch.cat(parts, -2)], [strip] if strip.numel() else training
        self.units = Units(white, *(_relation(training) if len(self.folders) > 1 else ()))
        self._training, self._validation = (
            [self._converted(image, self.units) for image in images]
            for images in (training, validation[: self.validation_images])
        )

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

    @staticmethod
    def _converted(image: Tensor, units: Units) -> Tensor:
        return torch.cat([image[:1], (image[1:] - units.offset) / units.gain]) / units.white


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


def _read(folders: Sequence[Path], channels: int | None) -> tuple[list[Tensor], float, dict[str, Any]]:
    """The images in the files' own sample values, the inputs' white level, and a checkpoint's notes on the targets."""
    files = match_images(*folders) if len(folders) > 1 else [(path,) for path in find_images(folders[0])]
    images, samples, targets = [], [], []
    for paths in files:
        stacks = [read_pages(path, white=1) for path in paths]
        shapes = [[tuple(page.planes.shape) for page in pages] for pages in stacks]
        if shapes[0] != shapes[-1]:
            found = (f"{path} has {len(s)} page(s) of shape {s[0]}" for path, s in zip(paths, shapes, strict=True))
            raise ValueError(f"An input and its target must have one shape, but {' and '.join(found)}.")
        samples += [page.source.samples for page in stacks[0]]
        targets += [page.source.samples for pages in stacks[1:] for page in pages]
        for pages in zip(*stacks, strict=True):
            for path, page in zip(paths, pages, strict=True):
                if not page.planes.isfinite().all():
                    raise ValueError(f"{path}: contains NaN or infinity")
            image = torch.stack([page.planes for page in pages])
            channels = channels or image.shape[1]
            if channels not in (1, image.shape[1]):
                raise ValueError(f"{paths[0]} has {image.shape[1]} channel(s), where {channels} are needed.")
            images += image.split(channels, 1)
    notes = {}
    if targets:
        kind = np.result_type(*{target.dtype for target in targets})
        notes["targets"] = {"type": kind.name, "white": float(white_level(targets))}
    if samples[0].dtype.kind == "f":
        return images, max(float(image[0].abs().max()) for image in images) or 1.0, notes
    return images, white_level(samples), notes


def _relation(images: Sequence[Tensor]) -> tuple[float, float]:
    """The gain and offset from inputs to targets, or 1 and 0 where those would do.

    They are fitted to the means of 8×8 blocks, which blur hardly changes. Each mean is taken twice, from the even and
    the odd pixels. The two have independent noise, so their covariance is that of the scene alone.
    """
    blocks = [_block_means(image) for image in images]
    means = torch.cat(blocks, 2)
    if means.shape[2] < 2:
        return 1.0, 0.0
    centre = means.mean((1, 2))
    (x, other_x), (t, other_t) = means - centre[:, None, None]
    shared, power = float((x * other_t + other_x * t).mean() / 2), float((t * other_t).mean())
    spread, (mean, target_mean) = max(float((x * other_x).mean()), 0) ** 0.5, centre.tolist()
    gain = abs(power / shared) if power > 0 and shared else 1.0
    # Blur lowers the contrast a little, but keeps the mean.
    if 0.8 < gain < 1.25 and abs(target_mean - mean) <= 0.05 * spread:
        gain, target_mean = 1.0, mean
    offset = target_mean - gain * mean
    misfits = torch.stack([(own[1] - gain * own[0] - offset).mean() for own in blocks if own.numel()])
    if power > 0 and (shared < 0 or misfits.square().mean() > 0.02 * power):
        warnings.warn(
            "The targets are not the inputs times one positive gain plus one offset, so the results may be on a wrong "
            "scale. If channels or files differ in their gain, train on each kind on its own.",
            stacklevel=2,
        )
    return gain, offset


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
