"""DICOM through pydicom and NIfTI through nibabel, in their physical units."""

import gzip
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .page import Page, require_size, split_alpha


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ValueError(f'this format needs {name}. Install the extra: pip install ".[medical]"') from error


def read_dicom(path: Path, max_megapixels: float) -> list[Page]:
    """Each frame after its modality's rescaling, such as to Hounsfield units. Nothing about the patient is kept."""
    file, pixels = _library("pydicom").dcmread(path), _library("pydicom.pixels")
    if "Rows" not in file:
        raise ValueError("is a DICOM file without an image")
    frames = int(file.get("NumberOfFrames") or 1)
    require_size(frames * file.Rows * file.Columns, max_megapixels)
    stored = file.pixel_array
    if file.PhotometricInterpretation == "PALETTE COLOR":
        stored = pixels.apply_color_lut(stored, file)
    pages = []
    for n, frame in enumerate(stored.reshape(frames, file.Rows, file.Columns, -1)):
        rescaling, padding = _of_frame(file, n, "PixelValueTransformationSequence"), file.get("PixelPaddingValue")
        if frame.shape[2] == 1:
            frame = pixels.apply_modality_lut(frame, rescaling).astype(np.float32)
        if padding is not None:
            padding = float(np.float32(pixels.apply_modality_lut(np.array([padding]), rescaling)[0]))
        spacing = _of_frame(file, n, "PixelMeasuresSequence").get("PixelSpacing")
        dpi = (25.4 / float(spacing[1]), 25.4 / float(spacing[0])) if spacing and all(spacing) else None
        pages.append(Page(*split_alpha(frame, frame.shape[2]), dpi=dpi, no_data=padding))
    return pages


def _of_frame(file: Any, n: int, name: str) -> Any:
    """The data set that holds a frame's settings of one kind. An enhanced file keeps them in groups."""
    own, shared = (list(file.get(f"{kind}FunctionalGroupsSequence", [])) for kind in ("PerFrame", "Shared"))
    groups = own[n : n + 1] + shared
    return next((group.get(name)[0] for group in groups if group.get(name)), file)


def read_nifti(path: Path, max_megapixels: float) -> list[Page]:
    """The planes of the first two axes, in the order of the file."""
    image = _library("nibabel").load(path)
    require_size(int(np.prod(image.shape)), max_megapixels)
    if image.get_data_dtype().kind not in "uif" or len(image.shape) < 2:
        raise ValueError(f"holds {image.get_data_dtype()} of shape {image.shape}, but an image needs real numbers")
    volume = image.get_fdata(dtype=np.float32).reshape(*image.shape[:2], -1, order="F")
    details = {"nifti": (type(image), image.header.copy())}
    return [Page(volume[:, :, n : n + 1], details=details) for n in range(volume.shape[2])]


def write_nifti(path: Path, pages: Sequence[Page], compressed: bool) -> None:
    """Save pages as a volume, with the geometry that they were read with."""
    if any(page.samples.shape != (*pages[0].samples.shape[:2], 1) for page in pages):
        raise ValueError("NIfTI holds gray pages of one size; write .tif")
    volume = np.concatenate([page.samples for page in pages], 2)
    kind, header = pages[0].details.get("nifti", (_library("nibabel").Nifti1Image, None))
    if header is None:
        image = kind(volume, np.eye(4))
    else:
        header, shape = header.copy(), header.get_data_shape()
        rest = shape[2:] if np.prod(shape[2:]) == len(pages) else (len(pages),)
        # The new voxels divide the old ones, whose positions are those of their centres.
        shrink = np.array([old / new for old, new in zip(shape, volume.shape[:2], strict=False)] + [1, 1])
        change = np.diag(shrink)
        change[:3, 3] = (shrink[:3] - 1) / 2
        header.set_data_dtype(volume.dtype)
        if (shrink != 1).any():
            sform, qform = header.get_sform(), header.get_qform()
            header.set_sform(sform @ change, int(header["sform_code"]))
            header.set_qform(qform @ change, int(header["qform_code"]))
        image = kind(volume.reshape(*volume.shape[:2], *rest, order="F"), None, header)
    path.write_bytes(gzip.compress(image.to_bytes(), 3) if compressed else image.to_bytes())
