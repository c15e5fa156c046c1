"""Blur kernels and masks from images, ``.npy`` files or text."""

import os
from pathlib import Path

import numpy as np

from . import formats
from .formats import text
from .formats.page import MAX_MEGAPIXELS

TEXT_EXTENSIONS = (".txt", ".csv", ".tsv", ".dat")


def read_kernel(path: str | os.PathLike[str]) -> np.ndarray:
    """A blur kernel ``(h, w)`` in float32, scaled to sum to 1."""
    kernel = _read_matrix(Path(path), MAX_MEGAPIXELS).astype(np.float64)
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise ValueError(f"{path}: a blur kernel must have a positive sum, but this one's is {kernel.sum():.3g}")
    return (kernel / kernel.sum()).astype(np.float32)


def find_kernels(path: Path) -> list[Path]:
    """The kernel files in a folder, or the one file that ``path`` is."""
    if not path.is_dir():
        return [path]
    extensions = (*formats.EXTENSIONS, *TEXT_EXTENSIONS)
    found = sorted(p for p in path.iterdir() if p.suffix.lower() in extensions and not p.name.startswith("."))
    found = [p for p in found if p.stem.lower() not in ("readme", "license", "licence")]
    if not found:
        raise ValueError(f"{path}: holds no kernel file")
    return found


def read_mask(path: str | os.PathLike[str], *, max_megapixels: float = MAX_MEGAPIXELS) -> np.ndarray:
    """A mask ``(H, W)``: true, for a known pixel, where the file is above half of its largest value."""
    values = _read_matrix(Path(path), max_megapixels)
    if values.min() < 0:
        raise ValueError(f"{path}: a mask has no negative values; use 1 or white for known pixels, 0 for missing ones")
    return values > values.max() / 2


def _read_matrix(path: Path, max_megapixels: float) -> np.ndarray:
    if formats.identify(path) is None and path.suffix.lower() not in formats.EXTENSIONS:
        try:
            values = text.read(path)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
    else:
        page, *others = formats.decode(path, max_megapixels)
        if others or page.samples.shape[2] == 4:
            raise ValueError(f"{path}: must hold one gray or RGB image, not {'several' if others else 'CMYK'}")
        values = page.samples.mean(2, dtype=np.result_type(page.samples, np.float32))
        if "npy" in page.details and (array := np.load(path, mmap_mode="r")).shape[:-2] in ((1,), (1, 1)):
            # (1, 1, 3, 3) is a kernel with batch axes, although it could also be a row of coloured pixels.
            values = np.array(array, dtype=np.float64).reshape(array.shape[-2:])
        elif page.alpha is not None and np.ptp(page.alpha):
            # Drawn on a transparent layer: what is transparent is zero, whatever colour lies beneath.
            alpha = page.alpha[..., 0].astype(np.float32)
            values = values * alpha if values[alpha > 0].any() else alpha
    if not np.isfinite(values).all():
        raise ValueError(f"{path}: contains NaN or infinity")
    return values
