"""Blur kernels and masks from images, ``.npy`` files or text."""

import os
import warnings
from pathlib import Path

import numpy as np

from . import formats
from .formats import text
from .formats.page import MAX_MEGAPIXELS, Spacing

TEXT_EXTENSIONS = (".txt", ".csv", ".tsv", ".dat")


def read_kernel(path: str | os.PathLike[str], *, volume: bool = False) -> np.ndarray:
    """A blur kernel ``(h, w)`` in float32, scaled to sum to 1. For a ``volume`` it may be ``(d, h, w)``."""
    kernel = _read_stack(Path(path))
    if kernel is None:
        kernel = _read_matrix(Path(path), MAX_MEGAPIXELS).astype(np.float64)
    elif not volume or kernel.ndim > 3:
        raise ValueError(
            f"{path}: a blur kernel has two dimensions, or three with --volume, but this one has shape {kernel.shape}"
        )
    kernel = _centred(_without_offset(kernel, path), path)
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise ValueError(f"{path}: a blur kernel must have a positive sum, but this one's is {kernel.sum():.3g}")
    kernel = _trimmed(kernel) if kernel.ndim == 3 else kernel
    return (kernel / kernel.sum()).astype(np.float32)


def kernel_spacing(path: str | os.PathLike[str]) -> Spacing | None:
    """The size of a kernel's voxels, if its file gives one."""
    return formats.decode(Path(path))[0].spacing if formats.identify(Path(path)) in ("Tiff", "Nifti", "Dicom") else None


def _read_stack(path: Path) -> np.ndarray | None:
    """The values of a file that has more than two dimensions, colours aside."""
    kind = formats.identify(path)
    pages = [] if kind is None else formats.decode(path, volume=True)
    if kind == "Npy":
        values = np.load(path).astype(np.float64)
        values = values.reshape(values.shape[-3:]) if values.shape[:-3] in ((1,), (1, 1)) else values
        if values.ndim < 3 or values.shape[:-2] == (1,) or (values.shape[2:] == (1,) and values.shape[1] > 1):
            return None
    elif len(pages) < 2:
        return None
    elif len({(page.samples.shape, page.volume) for page in pages}) > 1:
        raise ValueError(f"{path}: a blur kernel is one image or one volume, but this file holds several")
    else:
        values = np.stack([page.samples.mean(2, dtype=np.float64) for page in pages])
    if not np.isfinite(values).all():
        raise ValueError(f"{path}: contains NaN or infinity")
    return values


def _trimmed(kernel: np.ndarray) -> np.ndarray:
    """Without the outer planes that hold next to nothing. Each would add a plane to every tile."""
    for axis, n in enumerate(kernel.shape):
        profile = np.abs(np.moveaxis(kernel, axis, 0)).sum((1, 2))
        within = np.bincount(np.abs(np.arange(n) - n // 2), profile).cumsum()
        reach = int(np.searchsorted(within, 0.9997 * within[-1]))
        kernel = kernel.take(range(n // 2 - reach, min(n // 2 + reach + 1, n)), axis)
    return kernel


def _without_offset(kernel: np.ndarray, path: object) -> np.ndarray:
    """A measured kernel sits on the camera's black level: its two outer rings are flat and equal, and not zero."""
    if min(kernel.shape[-2:]) < 9:
        return kernel
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in kernel.shape[-2:])
    ring = np.broadcast_to(np.minimum(rows[:, None], columns), kernel.shape)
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
    if np.count_nonzero(kernel) < 2 or min(kernel.shape[-2:]) < 7:
        return kernel
    mass, moves = np.abs(kernel), []
    if kernel.ndim == 3:  # Every plane of a microscope's kernel holds the same light, so only its core shows the focus.
        mass = np.where(mass > 0.2 * mass.max(), mass, 0)
    for axis, n in enumerate(kernel.shape):
        profile = np.moveaxis(mass, axis, 0).reshape(n, -1).sum(1) / mass.sum()
        turn = (profile * np.exp(2j * np.pi * (np.arange(n) - n // 2) / n)).sum()
        centre, around = round(np.angle(turn) * n / (2 * np.pi)), profile[n // 2 - n // 8 : n // 2 + n // 8 + 1].sum()
        moves.append((centre, abs(turn) > 0.6 and around < 0.02))
    if not any(far for _, far in moves):
        return kernel
    offsets = ", ".join(str(centre) for centre, _ in moves)
    warnings.warn(f"{path}: the kernel is {offsets} pixels off centre, and is centred.", stacklevel=3)
    return np.roll(kernel, [-centre for centre, _ in moves], tuple(range(kernel.ndim)))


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
