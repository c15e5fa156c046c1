"""One decoded image, as every file format gives and takes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

MAX_MEGAPIXELS = 200.0
ORIENTATION_TAG = 274
LENGTHS = {"m": 1e3, "meter": 1e3, "cm": 10.0, "mm": 1.0, "nm": 1e-6, "Å": 1e-7, "pm": 1e-9, "inch": 25.4, "in": 25.4}
LENGTHS |= dict.fromkeys(["µm", "μm", "um", "micron", "microns", r"\u00B5m"], 1e-3)


class Spacing(NamedTuple):
    """The distances between planes (None if the file gives none), between rows and between columns."""

    planes: float | None
    rows: float
    columns: float
    in_millimetres: bool = True


@dataclass(frozen=True)
class Page:
    """Samples as the file stores them, turned upright, with what the file says about them.

    Attributes:
        samples: ``(H, W, C)``, where ``C`` is 1 for gray, 3 for RGB and 4 for CMYK.
        alpha: ``(H, W, 1)`` in the type of ``samples``, or None.
        profile: The ICC colour profile.
        exif: The EXIF block, without its orientation.
        dpi: The horizontal and vertical resolution.
        details: What only one format understands, under that format's name.
        separate: Whether the channels, of any number, are measurements of their own rather than colours.
        no_data: The sample value that the file declares to mean a missing pixel.
        inverse: Whether low values are shown as white, as on a radiograph.
        table: The colour ``(3, N)`` in 16 bits in which each gray value is shown.
        spacing: The size of a voxel.
        affine: From row, column and page to millimetres toward the right, front and top of the patient.
        volume: Which of the file's volumes the page is a plane of, where it has one for each channel or time.
        channel: Which channel the page holds, where the file says that it keeps them on separate pages.
        calibration: The offset and the factor that turn samples into measured values. Empty if no line does that.
    """

    samples: np.ndarray
    alpha: np.ndarray | None = None
    profile: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    details: dict[str, Any] = field(default_factory=dict)

    separate: bool = False
    no_data: float | None = None
    inverse: bool = False
    table: np.ndarray | None = None
    spacing: Spacing | None = None
    affine: np.ndarray | None = None
    volume: int = 0
    channel: int = 0
    calibration: tuple[float, ...] | None = None

    @property
    def is_cmyk(self) -> bool:
        """Whether the channels are inks."""
        return self.samples.shape[2] == 4 and not self.separate

    def missing(self) -> np.ndarray | None:
        """Which samples hold the `no_data` value, if any does."""
        if self.no_data is None:
            return None
        found = np.isnan(self.samples) if np.isnan(self.no_data) else self.samples == self.no_data
        return found if found.any() else None

    def interleaved(self) -> np.ndarray:
        """The samples with alpha as their last channel; ``(H, W)`` if that makes one channel."""
        array = self.samples if self.alpha is None else np.concatenate([self.samples, self.alpha], axis=2)
        return np.ascontiguousarray(array[..., 0] if array.shape[2] == 1 else array)


def volumes_of(pages: Sequence[Page]) -> list[list[int]]:
    """The numbers of the pages in each volume."""
    volumes: dict[int, list[int]] = {}
    for number, page in enumerate(pages):
        volumes.setdefault(page.volume, []).append(number)
    return list(volumes.values())


def channels_of(pages: Sequence[Page], *, by_position: bool = False) -> list[range]:
    """The numbers of each page's channels in their file. By position, no two pages have a channel in common."""
    places = range(len(pages)) if by_position else [page.channel for page in pages]
    sizes = [page.samples.shape[2] for page in pages]
    return [range(place * size, (place + 1) * size) for place, size in zip(places, sizes, strict=True)]


def subdivision(old: Sequence[int], new: Sequence[int]) -> np.ndarray:
    """The affine map from the indices of resized planes to those of the old ones, whose pixels they divide."""
    shrink = np.array([old[0] / new[0], old[1] / new[1], 1, 1])
    change = np.diag(shrink)
    change[:3, 3] = (shrink[:3] - 1) / 2
    return change


def millimetres(unit: object) -> float | None:
    """The length of a unit that ImageJ or OME names, if it is one."""
    return LENGTHS.get(str(unit))


def medical_library(name: str) -> Any:
    """A module of the ``medical`` extra."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ValueError(f'this format needs {name}. Install the extra: pip install ".[medical]"') from error


def split_alpha(array: np.ndarray, colors: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The first ``colors`` channels of an ``(H, W, C)`` array, and the one after them if there is one."""
    if array.dtype == bool:
        array = array.astype(np.uint8) * 255
    if array.dtype.kind not in "uif":
        raise ValueError(f"holds {array.dtype} values, but an image needs real numbers")
    if array.shape[2] not in (colors, colors + 1):
        raise ValueError(f"has {array.shape[2]} channels; only gray, RGB and CMYK, with or without alpha, are read")
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    return array[..., :colors], array[..., colors:] if array.shape[2] > colors else None


def upright(array: np.ndarray, orientation: object) -> np.ndarray:
    """An ``(H, W, C)`` array as a viewer shows it, given its EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        array = array.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        array = array[:, ::-1]
    if orientation in (3, 4, 7, 8):
        array = array[::-1]
    return array


def full_scale(dtype: np.dtype) -> float:
    """The value of white in a sample type."""
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def require_size(pixels: int, max_megapixels: float) -> None:
    """Refuse an image that is empty or too large, before it is decoded."""
    if pixels == 0:
        raise ValueError("has no pixels")
    if pixels > max_megapixels * 1e6:
        raise ValueError(
            f"{pixels / 1e6:.6g} megapixels is past the limit of {max_megapixels:g}; raise it with --max-megapixels"
        )
