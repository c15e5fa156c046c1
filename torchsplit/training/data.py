"""The LightningDataModule over a folder of images."""

from collections.abc import Callable
from pathlib import Path

from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from ..imaging.io.files import find_images
from ..imaging.io.samples import sample_paths
from .patches import PatchBatches, Pictures, Source, batch_loader, read_images


class ImageData(LightningDataModule):
    """Clean images from any folder: random patches to train on, and fixed pictures to validate on.

    Every page of a stack is an image. Unreadable files are skipped with a warning. An image smaller than a patch is
    extended by mirroring.

    Args:
        folder: The training images. Without it, the photographs that scikit-image bundles.
        validation_folder: The validation images. Without it, every tenth training image is held out.
        channels: 1 for gray or 3 for colour. Without it, what the restorer takes.
        patch_size: The side of a training patch.
        batch_size: Patches in a batch, for each process.
        batches_per_epoch: Batches between one validation and checkpoint and the next.
        min_scale: Below 1, half of the patches come from images shrunk by a random factor down to this.
        symmetries: Whether to flip and turn patches at random.
        transform: Applied to each training patch, a float tensor (C, H, W). Any torchvision transform will do.
        validation_crop: Validate on central squares of at most this side. None takes whole images.
        validation_images: Validate on at most this many images. None takes all.
        cache_megabytes: Memory for decoded images. Those that do not fit are read again at each use.
        workers: Processes that cut patches. Zero is fastest when the images fit in memory.
        seed: Decides the patches.
        graphics: The share of patches that are generated drawings: flat colours, thin lines, text and dithers.
        dyes: The share of patches whose colours come from three unrelated images, as in a stained specimen.
    """

    def __init__(
        self,
        folder: str | Path | None = None,
        *,
        validation_folder: str | Path | None = None,
        channels: int | None = None,
        patch_size: int = 48,
        batch_size: int = 8,
        batches_per_epoch: int = 200,
        min_scale: float = 1.0,
        symmetries: bool = True,
        transform: Callable | None = None,
        validation_crop: int | None = 256,
        validation_images: int | None = 32,
        cache_megabytes: float = 4000,
        workers: int = 0,
        seed: int = 0,
        graphics: float = 0.0,
        dyes: float = 0.0,
    ) -> None:
        super().__init__()
        counts = {
            "patch_size": patch_size,
            "batch_size": batch_size,
            "batches_per_epoch": batches_per_epoch,
            "validation_crop": validation_crop,
            "validation_images": validation_images,
        }
        for name, count in counts.items():
            if count is not None and count < 1:
                raise ValueError(f"{name} must be at least 1, not {count}.")
        if channels not in (None, 1, 3):
            raise ValueError(f"channels must be 1 or 3, not {channels}.")
        if not 0 < min_scale <= 1:
            raise ValueError(f"min_scale must lie in (0, 1], not {min_scale}.")
        if not (graphics >= 0 and dyes >= 0 and graphics + dyes <= 1):
            raise ValueError(f"graphics and dyes are shares that sum to at most 1, not {graphics} and {dyes}.")
        self.graphics, self.dyes = graphics, dyes
        self.folder, self.validation_folder = _existing(folder), _existing(validation_folder)
        self.channels, self.patch_size, self.batch_size = channels, patch_size, batch_size
        self.batches_per_epoch, self.min_scale, self.symmetries = batches_per_epoch, min_scale, symmetries
        self.transform, self.validation_crop, self.validation_images = transform, validation_crop, validation_images
        self.cache_megabytes, self.workers, self.seed = cache_megabytes, workers, seed
        self._training: list[Source] = []
        self._validation: list[Source] = []

    def setup(self, stage: str) -> None:
        """Read the images, once."""
        if self.validation_folder is not None and not self._validation:
            paths = find_images(self.validation_folder)
            self._validation = read_images(paths, self.cache_megabytes, self.validation_images)
        if self._training or (self._validation and stage != "fit"):
            return
        paths = list(sample_paths().values()) if self.folder is None else find_images(self.folder)
        images = read_images(paths, self.cache_megabytes)
        if not self._validation:
            if len(images) < 2:
                raise ValueError(f"{self.folder} holds one image: add another to validate on, or a validation_folder.")
            held_out = range(0, len(images), 10)[: self.validation_images]
            self._validation = [images[n] for n in held_out]
            images = [image for n, image in enumerate(images) if n not in held_out]
        self._training = images

    def train_dataloader(self) -> DataLoader[Tensor]:
        """Batches of random patches."""
        batches = PatchBatches(
            self._training,
            channels=self._channels(),
            size=self.patch_size,
            batch_size=self.batch_size,
            min_scale=self.min_scale,
            symmetries=self.symmetries,
            transform=self.transform,
            seed=self.seed,
            graphics=self.graphics,
            dyes=self.dyes,
        )
        return batch_loader(batches, self.batches_per_epoch, self.trainer, self.workers)

    def val_dataloader(self) -> DataLoader[Tensor]:
        """The validation pictures, one a batch."""
        return DataLoader(
            Pictures(self._validation, channels=self._channels(), crop=self.validation_crop, min_size=self.patch_size)
        )

    def test_dataloader(self) -> DataLoader[Tensor]:
        """The validation images, whole."""
        return DataLoader(Pictures(self._validation, channels=self._channels(), crop=None, min_size=self.patch_size))

    def _channels(self) -> int:
        restorer = getattr(self.trainer.lightning_module, "restorer", None) if self.trainer else None
        return self.channels or getattr(restorer, "channels", 1)


def _existing(folder: str | Path | None) -> Path | None:
    if folder is None:
        return None
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise FileNotFoundError(f"{path}: no such folder of images.")
    return path
