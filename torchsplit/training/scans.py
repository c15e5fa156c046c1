"""The LightningDataModule that simulates MRI and CT scans of images and generated phantoms."""

import math
import random
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset

from ..checks import require_count
from ..imaging.forward_models.ct import CT
from ..imaging.forward_models.mri import MRI, cartesian_mask, coil_maps
from ..imaging.io.files import find_images, read_image
from ..imaging.io.picture import to_gray
from ..imaging.io.samples import sample_paths
from ..linear.fourier import AsComplex
from .patches import batch_loader, cut_patch
from .seeds import mix


class SimulatedScans(LightningDataModule):
    """Batches ``{"y", "operator", "sigma", "target"}`` for `NetworkModule`, each with a random operator and noise.

    MRI has radial, column, random and lattice masks, one coil or several, and real images or a smooth phase. CT has few
    views or a limited arc. Every tenth image of each folder is held out for validation.

    Args:
        modality: ``"mri"`` or ``"ct"``.
        folders: Of images in [0, 1]. Each gives an equal share of the patches. Without any, scikit-image's photographs.
        phantoms: The share of the patches that are generated instead.
        patch_size: The side of an image.
        batch_size: Images in a batch, for each process.
        batches_per_epoch: Batches between one validation and checkpoint and the next.
        validation_batches: Their number.
        seed: Decides the training batches.
    """

    def __init__(
        self,
        modality: Literal["mri", "ct"] = "mri",
        folders: Sequence[str] = (),
        *,
        phantoms: float = 0.1,
        patch_size: int = 64,
        batch_size: int = 2,
        batches_per_epoch: int = 250,
        validation_batches: int = 24,
        seed: int = 0,
    ) -> None:
        super().__init__()
        counts = {"patch_size": patch_size, "batch_size": batch_size, "batches_per_epoch": batches_per_epoch}
        for name, count in (counts | {"validation_batches": validation_batches}).items():
            require_count(name, count)
        self.modality, self.folders, self.phantoms, self.seed = modality, folders, phantoms, seed
        self.patch_size, self.batch_size = patch_size, batch_size
        self.batches_per_epoch, self.validation_batches = batches_per_epoch, validation_batches
        self._sets: list[list[Tensor]] = []

    def setup(self, stage: str) -> None:
        """Read the images, once."""
        lists = [find_images(Path(folder).expanduser()) for folder in self.folders] or [list(sample_paths().values())]
        self._sets = self._sets or [[to_gray(read_image(path).pixels) for path in paths] for paths in lists]

    def train_dataloader(self) -> DataLoader[Any]:
        """Random scans."""
        sets = [[image for n, image in enumerate(images) if n % 10] or images for images in self._sets]
        return batch_loader(_Scans(self, sets, self.seed), self.batches_per_epoch, self.trainer)

    def val_dataloader(self) -> DataLoader[Any]:
        """The same scans of held-out images each time."""
        scans = _Scans(self, [images[::10] for images in self._sets], -1)
        return DataLoader(Subset(scans, range(self.validation_batches)), batch_size=None, collate_fn=dict)


class _Scans(Dataset[dict[str, Any]]):
    """An endless list of batches. Batch ``n`` depends only on ``n`` and the seed."""

    def __init__(self, data: SimulatedScans, sets: list[list[Tensor]], seed: int) -> None:
        self.data, self.sets, self.seed = data, sets, seed

    def __getitem__(self, index: int) -> dict[str, Any]:
        chance = random.Random(mix("scans", self.seed, index))
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(chance.getrandbits(62))
            x = torch.stack([self._image(chance) for _ in range(self.data.batch_size)])
            x, H, gain = (_mri if self.data.modality == "mri" else _ct)(x, chance)
            sigma = 0.0 if chance.random() < 0.25 else gain * _between(chance, 0.001, 0.03)
            y = H(x)
            noise = torch.randn_like(y) * ((y != 0) * math.sqrt(2) if y.is_complex() else 1)
        return {"y": y + sigma * noise, "operator": H, "sigma": sigma, "target": x}

    def _image(self, chance: random.Random) -> Tensor:
        size = self.data.patch_size
        if chance.random() < self.data.phantoms:
            return _phantom(size, chance)
        side = round(size * chance.choice([1, 1, 1.3, 1.7]))
        x = cut_patch(chance.choice(chance.choice(self.sets)), side, True)
        x = F.interpolate(x[None], size, mode="bicubic", antialias=True)[0].clamp_min(0) if side > size else x
        if self.data.modality == "ct" or chance.random() < 0.4:  # Anatomy lies in air.
            x = x * _ellipse(size, chance, 0.1, 0.75, 1.0)
        return x / x.max().clamp_min(0.2) * chance.uniform(0.6, 1)


def _between(chance: random.Random, low: float, high: float) -> float:
    return low * (high / low) ** chance.random()


def _grid(size: int) -> tuple[Tensor, Tensor]:
    axis = (torch.arange(size) - size // 2) * (2 / size)
    return axis[:, None], axis


def _ellipse(size: int, chance: random.Random, shift: float, least: float, most: float) -> Tensor:
    """A rounded shape from an ellipse to nearly a rectangle, with an edge of a pixel or two."""
    (down, across), turn, power = _grid(size), chance.uniform(0, math.pi), chance.choice([2, 2, 2, 4, 8])
    down, across = down - chance.uniform(-shift, shift), across - chance.uniform(-shift, shift)
    a, b = (_between(chance, least, most) for _ in range(2))
    u, v = (down * math.cos(turn) + across * math.sin(turn)) / a, (across * math.cos(turn) - down * math.sin(turn)) / b
    radius = (u.abs() ** power + v.abs() ** power) ** (1 / power)
    return ((1 - radius) * min(a, b) * size / chance.uniform(2, 4) + 0.5).clamp(0, 1)


def _phantom(size: int, chance: random.Random) -> Tensor:
    """A body with inclusions and holes, of a few materials or of any."""
    body, few = _ellipse(size, chance, 0.05, 0.7, 0.95), chance.random() < 0.5
    x = body * (1.0 if few else chance.uniform(0.3, 1))
    for _ in range(chance.randrange(3, 14)):
        value = chance.choice([0, 0, 0, 0.5]) if few else chance.random()
        x = torch.lerp(x, torch.tensor(float(value)), body * _ellipse(size, chance, 0.6, 0.04, 0.35))
    return x[None]


def _mri(x: Tensor, chance: random.Random) -> tuple[Tensor, Any, float]:
    size, kind = x.shape[-1], chance.random()
    coils = 1 if kind < 0.55 else chance.choice([4, 6, 8])
    masks = torch.stack([_mask(size, chance, coils > 1) for _ in x])[:, None]
    H = MRI(masks, None if coils == 1 else torch.stack([coil_maps((size, size), coils) for _ in x]))
    if kind < 0.42:
        return x, H @ AsComplex(), 1.0
    cells = chance.choice([2, 3, 4, 8])
    phase = F.interpolate(torch.randn(len(x), 1, cells, cells), size, mode="bicubic") * _between(chance, 0.1, 1.5)
    return x * torch.exp(1j * (phase + chance.uniform(0, 7))), H, 1.0


def _mask(size: int, chance: random.Random, many_coils: bool) -> Tensor:
    (down, across), kind = _grid(size), chance.random()
    share = _between(chance, 0.1, 0.3 if many_coils else 0.45)
    if kind < (0.1 if many_coils else 0.6):
        spokes = max(3, round(share * size))
        turns = (torch.arange(spokes) + chance.random())[:, None, None] * math.pi / spokes
        apart = (down * turns.cos() + across * turns.sin()).abs() / torch.maximum(turns.cos().abs(), turns.sin().abs())
        return (apart <= 1 / size).any(0)
    centre = torch.maximum(down.abs(), across.abs()) < chance.uniform(0.08, 0.14)
    if kind < 0.35:
        rows, columns = chance.choice([(2, 2), (2, 2), (1, 3), (1, 4), (2, 3)])
        return centre | ((torch.arange(size)[:, None] % rows == 0) & (torch.arange(size) % columns == 0))
    if kind < 0.8:
        density = 1 / (1 + (down.hypot(across) / _between(chance, 0.2, 2)) ** 2)
        return centre | (torch.rand(size, size) < density * (share / density.mean()))
    return cartesian_mask(size, min(1 / share, 6)).expand(size, size)


def _ct(x: Tensor, chance: random.Random) -> tuple[Tensor, Any, float]:
    size = x.shape[-1]
    arc = 180 if chance.random() < 0.7 else chance.choice([60, 90, 120])
    views = round(size * chance.choice([0.06, 0.09, 0.12, 0.2, 0.3, 0.5] if arc == 180 else [0.3, 0.5]))
    return x, _scanner(size, max(views, 2), arc, chance.randrange(4)), 3 * math.sqrt(views)


@lru_cache(maxsize=64)
def _scanner(size: int, views: int, arc: int, turn: int) -> CT:
    return CT(size, 37.0 * turn + torch.arange(views) * (arc / views))
