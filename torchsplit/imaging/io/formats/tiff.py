"""TIFF of any depth and any number of pages, through tifffile."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from .page import ORIENTATION_TAG, Page, require_size, split_alpha, upright

COLORS = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.PALETTE: 3,
    PHOTOMETRIC.SEPARATED: 4,
}


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile only logs a broken chain of pages and goes on, which would lose pages in silence."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    tifffile.logger().addFilter(note)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(note)
    if errors:
        raise OSError(errors[0])


def read(path: Path, max_megapixels: float) -> list[Page]:
    """Decode every page but the thumbnails."""
    with _refusing_damage(), tifffile.TiffFile(path) as file:
        stored = [page.aspage() for page in file.pages]
        pages = [page for page in stored if not page.is_reduced] or stored
        require_size(sum(page.imagewidth * page.imagelength for page in pages), max_megapixels)
        if any(page.imagedepth > 1 for page in pages) or any(series.is_truncated for series in file.series):
            raise ValueError("stores a volume in one page; save it with one page for each slice")
        return [_decode(page, keep_description=len(pages) == len(stored)) for page in pages]


def _decode(page: tifffile.TiffPage, keep_description: bool) -> Page:
    photometric = PHOTOMETRIC(page.photometric)
    if photometric == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        photometric = PHOTOMETRIC.RGB
    if photometric not in COLORS:
        raise ValueError(f"is in the colour space {photometric.name}; save it as gray, RGB or CMYK")
    planes, _, height, width, interleaved = page.shaped
    array = page.asarray().reshape(planes, height, width, interleaved).transpose(1, 2, 0, 3).reshape(height, width, -1)
    if photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        table = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        array = np.dstack([table.astype(np.uint8)[array[..., 0].astype(np.intp)], array[..., 1:].astype(np.uint8)])
    elif 1 < page.bitspersample < 8:
        array = np.rint(array * (255 / (2**page.bitspersample - 1))).astype(np.uint8)
    samples, alpha = split_alpha(upright(array, page.tags.valueof(ORIENTATION_TAG)), COLORS[photometric])
    if photometric == PHOTOMETRIC.MINISWHITE:
        samples = (1 if samples.dtype.kind == "f" else 2 ** max(page.bitspersample, 8) - 1) - samples

    details: dict[str, Any] = {"planar": planes > 1, "extrasamples": page.extrasamples, "size": samples.shape[:2]}
    if keep_description and photometric != PHOTOMETRIC.PALETTE and samples.shape[:2] == (height, width):
        details["description"] = page.description.encode()
    dpi = None
    if "XResolution" in page.tags:
        details |= {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
        if page.resolutionunit != RESUNIT.NONE:
            dpi = page.get_resolution(RESUNIT.INCH)
    return Page(samples, alpha, profile=page.iccprofile, dpi=dpi, details={"tiff": details})


def write(path: Path, pages: Sequence[Page]) -> None:
    """Encode pages without loss."""
    with tifffile.TiffWriter(path, bigtiff=sum(page.samples.nbytes for page in pages) > 2**31) as file:
        for page in pages:
            details, array = page.details.get("tiff", {}), page.interleaved()
            planar = array.ndim == 3 and details.get("planar", False)
            zoom = len(array) / details.get("size", array.shape)[0]
            resolution = tuple(zoom * value for value in details.get("resolution", ())) or page.dpi
            file.write(
                array.transpose(2, 0, 1) if planar else array,
                photometric={1: "minisblack", 3: "rgb", 4: "separated"}[page.samples.shape[2]],
                planarconfig=None if array.ndim == 2 else PLANARCONFIG.SEPARATE if planar else PLANARCONFIG.CONTIG,
                extrasamples=None if page.alpha is None else details.get("extrasamples") or ["unassalpha"],
                iccprofile=page.profile,
                resolution=resolution,
                resolutionunit=details.get("resolutionunit"),
                # ImageJ, OME and tifffile keep the shape in the description, so it is true only of the same size.
                description=details.get("description") or None if details.get("size") == array.shape[:2] else None,
                metadata=None,
            )
