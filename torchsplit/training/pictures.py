"""The callback that draws validation results."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torchvision.transforms.v2 import functional as transforms
from torchvision.utils import save_image

from ..atomic import atomic_path


class ValidationPictures(Callback):
    """Saves a picture at each validation, whose rows show a degraded, a restored and a clean image.

    Args:
        folder: Where to write ``step-N.png``.
        images: How many validation images to show, each in every validation case.
        size: The side of the central square that is shown.
    """

    def __init__(self, folder: str | Path, *, images: int = 2, size: int = 192) -> None:
        self.folder, self.images, self.size = Path(folder), images, size
        self._tiles: list[Tensor] = []

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx < self.images and trainer.is_global_zero:
            self._tiles += [image[0].float().cpu() for row in outputs["pictures"] for image in row]

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        tiles, self._tiles = self._tiles, []
        if not tiles:
            return
        side = min(self.size, max(max(tile.shape[-2:]) for tile in tiles))
        with atomic_path(self.folder / f"step-{trainer.global_step:07d}.png") as temporary:
            squares = [transforms.center_crop(tile, [side, side]) for tile in tiles]
            save_image(squares, temporary, format="png", nrow=3, pad_value=1.0)
