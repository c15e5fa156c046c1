"""Finding, reading and writing image files."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from . import formats
from .formats.page import MAX_MEGAPIXELS, Page, full_scale
from .picture import Picture, to_gray, white_level

__all__ = ["Picture", "find_images", "read_image", "read_pages", "to_gray", "write_image"]


def find_images(folder: str | os.PathLike[str]) -> list[Path]:
    """The image files in a folder and its subfolders, sorted. Hidden files and other kinds of file are passed over.

    DICOM files are found under any name, and those without pixels are passed over.

    Args:
        folder: Where to search.

    Raises:
        OSError: If the folder is missing, or it or a subfolder cannot be listed.
        ValueError: If it holds no image.
    """

    def fail(error: OSError) -> None:
        raise error

    found = []
    for parent, folders, names in os.walk(folder, onerror=fail):
        folders[:] = [name for name in folders if not name.startswith(".")]
        paths = (Path(parent, name) for name in names if not name.startswith("."))
        found += [path for path in paths if formats.is_image(path)]
    if not found:
        raise ValueError(f"{folder}: holds no {formats.NAMES} file")
    return sorted(found)


def match_images(inputs: Path, targets: Path) -> list[tuple[Path, ...]]:
    """The files of two folders that have the same place and name, extensions aside. Every file must have its match."""
    tables: list[dict[Path, Path]] = [{}, {}]
    for table, folder in zip(tables, (inputs, targets), strict=True):
        for path in find_images(folder):
            twin = table.setdefault(path.relative_to(folder).with_suffix(""), path)
            if twin != path:
                raise ValueError(f"{twin} and {path} have the same name, so neither can be matched")
    lone = [str(path) for own, other in (tables, tables[::-1]) for name, path in own.items() if name not in other]
    if lone:
        listed = ", ".join(lone[:6]) + f" and {len(lone) - 6} more" * (len(lone) > 6)
        raise ValueError(f"{inputs} and {targets} must hold the same names, but there is no match for {listed}")
    return [(path, tables[1][name]) for name, path in tables[0].items()]


def read_pages(
    path: str | os.PathLike[str],
    *,
    white: float | None = None,
    max_megapixels: float = MAX_MEGAPIXELS,
    volume: bool = False,
) -> list[Picture]:
    """Every image of a file, such as the pages of a TIFF. NaN is left in place, since it may mark missing pixels.

    Args:
        path: A TIFF, ``.npy``, DICOM or NIfTI file, or an image that Pillow reads.
        white: The sample value that becomes 1. By default it is found from the data: 4095 for 12 bits in a 16-bit file.
        max_megapixels: A larger file is refused before it is decoded.
        volume: Whether a 3-D ``.npy`` array is a stack of planes, even if one axis is short enough to be channels.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, too large or not an image. The message names the file.
    """
    if white is not None and not 0 < white < math.inf:
        raise ValueError(f"white must be a positive number, not {white}.")
    pages = formats.decode(Path(path), max_megapixels, volume)
    levels = {
        dtype: white or white_level([_measured(page) for page in pages if page.samples.dtype == dtype])
        for dtype in {page.samples.dtype for page in pages}
    }
    return [Picture.from_page(page, levels[page.samples.dtype]) for page in pages]


def read_image(
    path: str | os.PathLike[str], *, white: float | None = None, max_megapixels: float = MAX_MEGAPIXELS
) -> Picture:
    """The first image of a file, which must be finite. The arguments and errors are those of `read_pages`."""
    picture = read_pages(path, white=white, max_megapixels=max_megapixels)[0]
    if picture.source.samples.dtype.kind == "f" and not picture.planes.isfinite().all():
        raise ValueError(f"{path}: contains NaN or infinity")
    return picture


def write_image(
    path: str | os.PathLike[str], image: Tensor | Picture | Sequence[Picture], *, overwrite: bool = False
) -> None:
    """Write an image atomically, in the format that the extension names.

    Args:
        path: Where to write. Missing folders are made.
        image: A `Picture` or several pages, which keep their depth, alpha and profile as far as the format allows, with
            a warning otherwise. NaN is accepted where it was read. Or a ``(C, H, W)`` tensor in ``[0, 1]``, saved as it
            is in TIFF and ``.npy``, and clipped to 8 bits elsewhere.
        overwrite: Whether an existing file may be replaced.
    """
    path = Path(path)
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path}: exists already; pass overwrite=True to replace it")
    if isinstance(image, Tensor):
        deep = formats.EXTENSIONS.get(formats.extension(path)) in ("Tiff", "Npy", "Nifti")
        # A picture is clipped only where its source was within black and white, which these floats are not.
        like = np.array([[[-np.inf], [np.inf]]], np.float32) if deep else np.zeros((1, 1, 1), np.uint8)
        image = Picture(image, full_scale(like.dtype), Page(like))
    pictures = [image] if isinstance(image, Picture) else image
    if not pictures:
        raise ValueError(f"{path}: there is no page to write")
    formats.encode(path, [picture.to_page() for picture in pictures], pictures[0].white)


def _measured(page: Page) -> np.ndarray:
    missing = page.missing()
    return page.samples if missing is None else np.where(missing, 0, page.samples)
