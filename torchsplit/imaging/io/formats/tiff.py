"""TIFF of any depth and any number of pages, through tifffile."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from .page import ORIENTATION_TAG, Page, require_size, split_alpha, upright

PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, NO_DATA = 33550, 33922, 34264, 42113
GEOGRAPHY = (PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, 34735, 34736, 34737, 42112, NO_DATA)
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
        # A camera's raw file has a preview first, and the image itself below it.
        below = [sub.aspage() for page in stored if page.is_reduced and page.subifds for sub in page.pages or ()]
        pages = [page for page in stored + below if not page.is_reduced] or stored
        require_size(sum(page.imagewidth * page.imagelength for page in pages), max_megapixels)
        if any(page.imagedepth > 1 for page in pages) or any(series.is_truncated for series in file.series):
            raise ValueError("stores a volume in one page; save it with one page for each slice")
        return [_decode(page, keep_description=pages == stored) for page in pages]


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
    has_alpha = array.shape[2] > COLORS[photometric] and any(page.extrasamples[-1:])
    colors = array.shape[2] - has_alpha
    samples, alpha = split_alpha(upright(array, page.tags.valueof(ORIENTATION_TAG)), colors)
    if photometric == PHOTOMETRIC.MINISWHITE:
        samples = (1 if samples.dtype.kind == "f" else 2 ** max(page.bitspersample, 8) - 1) - samples

    details: dict[str, Any] = {"planar": planes > 1, "extrasamples": page.extrasamples, "size": samples.shape[:2]}
    if keep_description and photometric != PHOTOMETRIC.PALETTE and samples.shape[:2] == (height, width):
        details["description"] = page.description.encode()
    details["photometric"] = photometric if photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED) else "minisblack"
    details["tags"] = [(tag.code, tag.dtype, tag.value) for tag in page.tags if tag.code in GEOGRAPHY]
    no_data, dpi = page.tags.valueof(NO_DATA), None
    if "XResolution" in page.tags:
        details |= {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
        if page.resolutionunit != RESUNIT.NONE:
            dpi = page.get_resolution(RESUNIT.INCH)
    no_data = None if no_data is None else float(str(no_data).replace(",", "."))
    return Page(samples, alpha, page.iccprofile, None, dpi, {"tiff": details}, colors > COLORS[photometric], no_data)


def write(path: Path, pages: Sequence[Page]) -> None:
    """Encode pages without loss."""
    with tifffile.TiffWriter(path, bigtiff=sum(page.samples.nbytes for page in pages) > 2**31) as file:
        for page in pages:
            details, array = page.details.get("tiff", {}), page.interleaved()
            planar = array.ndim == 3 and details.get("planar", False)
            zoom = len(array) / details.get("size", array.shape)[0]
            resolution = tuple(zoom * value for value in details.get("resolution", ())) or page.dpi
            colors = page.samples.shape[2]
            photometric = {1: "minisblack", 3: "rgb", 4: "separated"}.get(colors)
            extra: Any = [] if page.alpha is None else [(details.get("extrasamples") or [0])[-1] or "unassalpha"]
            if page.separate:
                photometric = details.get("photometric", "minisblack")
                extra = ["unspecified"] * (colors - COLORS.get(photometric, 1)) + extra
            file.write(
                array.transpose(2, 0, 1) if planar else array,
                photometric=photometric,
                planarconfig=None if array.ndim == 2 else PLANARCONFIG.SEPARATE if planar else PLANARCONFIG.CONTIG,
                extrasamples=extra or None,
                extratags=[_zoomed_tag(zoom, *tag) for tag in details.get("tags", ())],
                iccprofile=page.profile,
                resolution=resolution,
                resolutionunit=details.get("resolutionunit"),
                description=_resized(details.get("description", b""), details.get("size"), array.shape[:2]) or None,
                metadata=None,
            )


def _zoomed_tag(zoom: float, code: int, dtype: Any, value: Any) -> tuple[int, Any, int, Any, bool]:
    """A GeoTIFF tag for an image that covers the same ground with ``zoom`` times the pixels."""
    factors = {
        PIXEL_SCALE: [1 / zoom] * 2 + [1],
        TIE_POINTS: [zoom] * 2 + [1] * 4,
        TRANSFORMATION: [1 / zoom] * 2 + [1] * 2,
    }
    if code in factors:
        value = tuple(number * factor for number, factor in zip(value, cycle(factors[code])))
    return code, dtype, 0 if isinstance(value, str) else len(value), value, False


def _resized(description: bytes, old: Any, new: tuple[int, ...]) -> bytes:
    """A description for another size. ImageJ's names none, and OME's and tifffile's do."""
    if not description or tuple(old) == new:
        return description
    if description.startswith(b"{"):
        return re.sub(rb"(?<=[\[ ])%d, %d(?=(, \d+)?\])" % tuple(old), b"%d, %d" % new, description, count=1)
    for axis, before, after in zip((b"Y", b"X"), old, new, strict=True):
        description = re.sub(rb'\bSize%s="\d+"' % axis, b'Size%s="%d"' % (axis, after), description)
        for found in set(re.findall(rb'PhysicalSize%s="([^"]+)"' % axis, description)):
            text = b"PhysicalSize" + axis + b'="%s"'
            description = description.replace(text % found, text % repr(float(found) * before / after).encode())
    return description
