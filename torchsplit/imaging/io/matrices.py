"""Blur kernels and masks from images, ``.npy`` files or text."""

import os
import warnings
from pathlib import Path

import numpy as np

from . import formats
from .formats import text
from .formats.page import MAX_MEGAPIXELS

TEXT_EXTENSIONS = (".txt", ".csv", ".tsv", ".dat")


def read_kernel(path: str | os.PathLike[str]) -> np.ndarray:
    """A blur kernel ``(h, w)`` in float32, scaled to sum to 1."""
    kernel = _read_matrix(Path(path), MAX_MEGAPIXELS).astype(np.float64)
    if formats.identify(Path(path)) == "Npy" and len(shape := np.load(path, mmap_mode="r").squeeze().shape) > 2:
        raise ValueError(f"{path}: a blur kernel has two dimensions, but this one has shape {shape}")
    kernel = _centred(_without_offset(kernel, path), path)
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise ValueError(f"{path}: a blur kernel must have a positive sum, but this one's is {kernel.sum():.3g}")
    return (kernel / kernel.sum()).astype(np.float32)


def _without_offset(kernel: np.ndarray, path: object) -> np.ndarray:
    """A measured kernel sits on the camera's black level: its two outer rings are flat and equal, and not zero."""
    if min(kernel.shape) < 9:
        return kernel
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in kernel.shape)
    ring = np.minimum(rows[:, None], columns)
    offset, inner = (float(np.median(kernel[ring == n])) for n in (0, 1))
    noise = 1.48 * float(np.median(np.abs(kernel[ring < 2] - offset)))
    flat = noise < 0.3 * abs(offset) and abs(inner - offset) <= 0.5 * noise + 0.01 * abs(offset)
    matters = abs(offset) * kernel.size > 0.02 * np.abs(kernel).sum() and kernel.max() - offset > 20 * noise
    if not (flat and matters and (kernel > offset + 4 * noise).any()):
        return kernel
    warnings.warn(f"{path}: the kernel lies on an offset of {offset:.4g}, which is removed.", stacklevel=3)
    return np.where(kernel > offset + 3 * noise, kernel - offset, 0)


def _centred(kernel: np.ndarray, path: object) -> np.ndarray:
    """A kernel that misses its centre would shift the image, and one laid out for an FFT would scatter it."""
    if np.count_nonzero(kernel) < 2 or min(kernel.shape) < 7:
        return kernel
    mass, moves = np.abs(kernel), []
    for axis, n in enumerate(kernel.shape):
        profile = mass.sum(1 - axis) / mass.sum()
        turn = (profile * np.exp(2j * np.pi * (np.arange(n) - n // 2) / n)).sum()
        centre, around = round(np.angle(turn) * n / (2 * np.pi)), profile[n // 2 - n // 8 : n // 2 + n // 8 + 1].sum()
        moves.append((centre, abs(turn) > 0.6 and around < 0.02))
    if not any(far for _, far in moves):
        return kernel
    down, across = (centre for centre, _ in moves)
    warnings.warn(f"{path}: the kernel is {down}, {across} pixels off centre, and is centred.", stacklevel=3)
    return np.roll(kernel, (-down, -across), (0, 1))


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
        if others or page.samples.shape[2] not in (1, 3):
            found = f"several: its shape is {(1 + len(others), *page.samples.shape[:2])}" if others else "CMYK"
            found = f"one of shape {page.samples.shape}" if page.separate else found
            raise ValueError(f"{path}: must hold one gray or RGB image, not {found}")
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
