"""NIfTI through nibabel, in its physical units."""

import gzip
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .page import Page, Spacing, medical_library, require_size, subdivision, volumes_of

MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def read(path: Path, max_megapixels: float) -> list[Page]:
    """The planes of the first two axes, in the order of the file."""
    image = medical_library("nibabel").load(path)
    if not hasattr(image, "affine"):
        raise ValueError("is a CIFTI file, which holds values on surfaces and not an image")
    require_size(int(np.prod(image.shape)), max_megapixels)
    if image.get_data_dtype().kind not in "uif" or len(image.shape) < 2:
        raise ValueError(f"holds {image.get_data_dtype()} of shape {image.shape}, but an image needs real numbers")
    planes = image.get_fdata(dtype=np.float32).reshape(*image.shape[:2], -1, order="F")
    unit = MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    rows, columns, step = (unit * float(size) for size in (*image.header.get_zooms(), 0)[:3])
    shared: dict[str, Any] = {"details": {"nifti": (type(image), image.header.copy())}}
    if rows > 0 and columns > 0:
        shared |= {"spacing": Spacing(step or None, rows, columns), "dpi": (25.4 / columns, 25.4 / rows)}
    depth = (*image.shape, 1)[2]
    return [Page(planes[:, :, n : n + 1], volume=n // depth, **shared) for n in range(planes.shape[2])]


def write(path: Path, pages: Sequence[Page], compressed: bool) -> None:
    """Save pages as a volume, with the geometry that they were read with."""
    if any(page.samples.shape != (*pages[0].samples.shape[:2], 1) for page in pages):
        raise ValueError("NIfTI holds gray pages of one size; write .tif")
    volumes = volumes_of(pages)
    array = np.concatenate([pages[n].samples for volume in volumes for n in volume], 2)
    rest = (len(volumes[0]), len(volumes)) if len(volumes) > 1 and len(set(map(len, volumes))) == 1 else (len(pages),)
    if "nifti" in pages[0].details:
        kind, header = pages[0].details["nifti"]
        header, shape = header.copy(), header.get_data_shape()
        rest = shape[2:] if np.prod(shape[2:]) == len(pages) else (len(pages),)
        header.set_data_dtype(array.dtype)
        if shape[:2] != array.shape[:2]:
            sform, qform, change = header.get_sform(), header.get_qform(), subdivision(shape, array.shape)
            header.set_sform(sform @ change, int(header["sform_code"]))
            header.set_qform(qform @ change, int(header["qform_code"]))
        image = kind(array.reshape(*array.shape[:2], *rest, order="F"), None, header)
    else:
        image = _placed(array.reshape(*array.shape[:2], *rest, order="F"), pages[0])
    path.write_bytes(gzip.compress(image.to_bytes(), 3) if compressed else image.to_bytes())


def _placed(array: np.ndarray, page: Page) -> Any:
    """An image with as much geometry as another format gave."""
    spacing = page.spacing or Spacing(None, 1, 1)
    affine = np.diag([spacing.rows, spacing.columns, spacing.planes or 1, 1.0]) if page.affine is None else page.affine
    image = medical_library("nibabel").Nifti1Image(array, affine, dtype=array.dtype)
    if page.spacing is not None and page.spacing.in_millimetres:
        image.header.set_xyzt_units("mm")
    if page.affine is not None:
        image.set_sform(affine, "scanner")
        image.set_qform(affine, "scanner")
    return image
