"""NumPy arrays as images or stacks of images."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .page import Page, require_size, split_alpha


def _axes(shape: tuple[int, ...]) -> str:
    """Name the axes of an array: N for pages, H, W, and C for channels."""
    if len(shape) in (1, 2):
        return "HW"[-len(shape) :]
    if len(shape) in (3, 4):
        pages = "N" * (len(shape) - 3)
        if shape[-1] in (1, 3):
            return pages + "HWC"
        if shape[-3] in (1, 3):
            return pages + "CHW"
        if shape[-1] in (2, 4) or (shape[-1] <= 16 and 2 * shape[-1] <= min(shape[-3:-1])):
            return pages + "HWC"
        if not pages:
            return "NHW"
    raise ValueError(f"has shape {shape}, but an image is (H, W), (H, W, C), (C, H, W) or a stack of one of these")


def read(path: Path, max_megapixels: float, volume: bool = False) -> list[Page]:
    """Load an array, whose three axes are those of a ``volume`` if that is asked for. Nothing is unpickled."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    axes = "NHW" if volume and array.ndim == 3 else _axes(array.shape)
    padded = axes + "".join(axis for axis in "NHC" if axis not in axes)
    stack = array.reshape(array.shape + (1,) * (4 - array.ndim)).transpose([padded.index(axis) for axis in "NHWC"])
    require_size(stack.shape[0] * stack.shape[1] * stack.shape[2], max_megapixels)
    colors = stack.shape[3]
    return [
        Page(*split_alpha(np.array(page), colors), details={"npy": axes}, separate=colors not in (1, 3))
        for page in stack
    ]


def write(path: Path, pages: Sequence[Page]) -> None:
    """Save pages with their axes in the order in which they were read."""
    stack = np.stack([np.atleast_3d(page.interleaved()) for page in pages])
    axes = pages[0].details.get("npy", "")
    if not axes or any(size > 1 and axis not in axes for axis, size in zip("NHWC", stack.shape, strict=True)):
        axes = "N" * (len(pages) > 1) + "HW" + "C" * (stack.shape[3] > 1)
    padded = axes + "".join(axis for axis in "NHC" if axis not in axes)
    array = stack.transpose(["NHWC".index(axis) for axis in padded])
    with path.open("wb") as file:
        np.save(file, np.ascontiguousarray(array.reshape(array.shape[: len(axes)])))
