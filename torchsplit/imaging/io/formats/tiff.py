"""TIFF of any depth and any number of pages, through tifffile."""

import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from . import ome
from .page import ORIENTATION_TAG, Page, Spacing, millimetres, require_size, split_alpha, upright, volumes_of

PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, NO_DATA = 33550, 33922, 34264, 42113
GEOGRAPHY = (PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, 34735, 34736, 34737, 42112, NO_DATA)
IMAGEJ_EXTRAS = ("Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties")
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
    # As an OME-TIFF, tifffile would open every other file of the set.
    with _refusing_damage(), tifffile.TiffFile(path, is_ome=False) as file:
        stored = [page.aspage() for page in file.pages]
        # A camera's raw file has a preview first, and the image itself below it.
        below = [sub.aspage() for page in stored if page.is_reduced and page.subifds for sub in page.pages or ()]
        pages = [page for page in stored + below if not page.is_reduced] or stored
        require_size(sum(page.imagewidth * page.imagelength for page in pages), max_megapixels)
        if any(page.imagedepth > 1 for page in pages) or any(series.is_truncated for series in file.series):
            raise ValueError("stores a volume in one page; save it with one page for each slice")
        imagej = file.imagej_metadata or {}
        # A description numbers the pages, so it still holds only if any thumbnails come last.
        described = pages == stored or (pages[0].is_ome and pages == stored[: len(pages)])
        decoded = [_decode(page, described, bool(imagej), len(pages) > 1) for page in pages]
        if (stored[0].is_ome or imagej) and "description" not in decoded[0].details["tiff"] and len(pages) > 1:
            warnings.warn(
                f"{path}: its OME or ImageJ description does not fit its pages, and is left out.", stacklevel=2
            )
        if not described:
            return decoded
        if pages[0].is_ome:
            return _as_ome(decoded, ome.layout(pages[0].description.encode(), path, len(pages)))
        if imagej:
            decoded = _as_imagej(decoded, imagej)
        return _in_volumes(decoded, file.series)


def _as_ome(pages: list[Page], layout: ome.Layout) -> list[Page]:
    for number, page in enumerate(pages):
        details = page.details["tiff"]
        if b"<OME" in details.get("description", b"") or number == 0:
            details["description"] = layout.description if number == 0 and "description" in details else b""
    _, volumes, channels, spacings = layout
    return [
        replace(page, volume=volumes.get(n, 0), channel=channels.get(n, 0), spacing=spacings.get(n) or page.spacing)
        for n, page in enumerate(pages)
    ]


def _as_imagej(pages: list[Page], metadata: dict[str, Any]) -> list[Page]:
    """ImageJ keeps colours and labels in a tag of its own, and the unit of the resolution in the description."""
    details, spacing = pages[0].details["tiff"], pages[0].spacing
    details["imagej"] = {name: metadata[name] for name in IMAGEJ_EXTRAS if name in metadata}
    across, down = details.get("resolution", (1, 1))
    if across > 0 and down > 0 and ("unit" in metadata or "spacing" in metadata):
        unit = metadata.get("unit")
        z, y, x = (millimetres(metadata.get(name, unit)) for name in ("zunit", "yunit", "unit"))
        # ImageJ leaves out a spacing of one unit.
        step = abs(float(metadata.get("spacing", metadata.get("slices", 1) > 1))) * (z or 1)
        spacing = Spacing(step or None, (y or 1) / down, (x or 1) / across, x is not None)
    calibration = None
    if "c0" in metadata and "c1" in metadata and pages[0].samples.dtype.kind != "f":
        calibration = (float(metadata["c0"]), float(metadata["c1"])) if metadata.get("cf") == 0 else ()
    return [replace(page, spacing=spacing, calibration=calibration) for page in pages]


def _in_volumes(pages: list[Page], series: Sequence[tifffile.TiffPageSeries]) -> list[Page]:
    """The pages of a hyperstack, each with the number of its volume: its place along all axes but the depth."""
    if len(series) != 1:
        return pages
    stacked = {axis: size for axis, size in enumerate(series[0].shape) if series[0].axes[axis] not in "YXS"}
    if not stacked or np.prod(list(stacked.values())) != len(pages):
        return pages
    names, sizes = [series[0].axes[axis] for axis in stacked], list(stacked.values())
    if "C" in names:
        channels = np.indices(sizes)[names.index("C")].flat
        pages = [replace(page, channel=int(n)) for page, n in zip(pages, channels, strict=True)]
    if names == ["C"] and len(pages) < 5:
        return [replace(page, volume=n) for n, page in enumerate(pages)]
    # Where no axis is called Z, the longest is taken for it.
    depth = names.index("Z") if "Z" in names else int(np.argmax(sizes))
    numbers = np.arange(len(pages) // sizes[depth]).reshape([1 if n == depth else s for n, s in enumerate(sizes)])
    return [replace(page, volume=int(n)) for page, n in zip(pages, np.broadcast_to(numbers, sizes).flat, strict=True)]


def _colours_values(table: np.ndarray, indices: np.ndarray) -> bool:
    """Whether a colour table shows measured values. Its neighbouring entries are then alike, unlike a palette's."""
    used = table[:, : max(int(indices.max()) + 1, 32)] / 65535
    return used.shape[1] >= 32 and np.abs(np.diff(used)).max(0).mean() < 0.025


def _indexes_values(table: np.ndarray, indices: np.ndarray) -> bool:
    """Whether an image is smoother in its indices than in their colours, unlike a picture reduced to a palette."""

    def roughness(x: np.ndarray) -> float:
        return float(np.square(np.diff(x, axis=1)).sum() / max(x.var((0, 1)).sum(), 1e-9))

    rows = indices[:: 1 + len(indices) // 256]
    return roughness(rows.astype(float)) < 0.8 * roughness(table.T[rows[..., 0]].astype(float))


def _decode(page: tifffile.TiffPage, keep_description: bool, imagej: bool, stacked: bool) -> Page:
    photometric = PHOTOMETRIC(page.photometric)
    if photometric == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        photometric = PHOTOMETRIC.RGB
    if photometric not in COLORS:
        raise ValueError(f"is in the colour space {photometric.name}; save it as gray, RGB or CMYK")
    planes, _, height, width, interleaved = page.shaped
    array = page.asarray().reshape(planes, height, width, interleaved).transpose(1, 2, 0, 3).reshape(height, width, -1)
    table = None
    if photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        table = page.colormap.astype(np.uint16) * (1 if page.colormap.max() > 255 else 257)
        if (
            array.shape[2] == 1
            and page.bitspersample in (8, 16)
            and ((imagej and (stacked or _indexes_values(table, array))) or _colours_values(table, array))
        ):
            photometric = PHOTOMETRIC.MINISBLACK
        else:
            colours, table = (table.T >> 8).astype(np.uint8)[array[..., 0].astype(np.intp)], None
            array = np.dstack([colours, array[..., 1:].astype(np.uint8)])
    elif 1 < page.bitspersample < 8:
        array = np.rint(array * (255 / (2**page.bitspersample - 1))).astype(np.uint8)
    has_alpha = array.shape[2] > COLORS[photometric] and any(page.extrasamples[-1:])
    colors = array.shape[2] - has_alpha
    samples, alpha = split_alpha(upright(array, page.tags.valueof(ORIENTATION_TAG)), colors)
    # Only unsigned values have a largest one to subtract from. ImageJ's are measured, and only shown inverted.
    inverse = photometric == PHOTOMETRIC.MINISWHITE and (imagej or samples.dtype.kind in "fi")
    if photometric == PHOTOMETRIC.MINISWHITE and not inverse:
        samples = 2 ** max(page.bitspersample, 8) - 1 - samples

    details: dict[str, Any] = {"planar": planes > 1, "extrasamples": page.extrasamples, "size": samples.shape[:2]}
    details["dtype"] = samples.dtype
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
    separate, spacing = colors > COLORS[photometric], None
    if dpi and min(dpi) > 0:
        spacing = Spacing(None, 25.4 / dpi[1], 25.4 / dpi[0])
    return Page(
        samples, alpha, page.iccprofile, None, dpi, {"tiff": details}, separate, no_data, inverse, table, spacing
    )


def write(path: Path, pages: Sequence[Page]) -> None:
    """Encode pages without loss."""
    with tifffile.TiffWriter(path, bigtiff=sum(page.samples.nbytes for page in pages) > 2**31) as file:
        first = _description(pages[0]) or _stack_description(pages)
        for number, page in enumerate(pages):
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
            if page.inverse or page.table is not None:
                photometric = "miniswhite" if page.inverse else "palette"
            tags = [_zoomed_tag(zoom, *tag) for tag in details.get("tags", ())]
            if page.no_data is not None and all(tag[0] != NO_DATA for tag in tags):
                tags.append((NO_DATA, "s", 0, f"{page.no_data:.9g}", False))
            file.write(
                array.transpose(2, 0, 1) if planar else array,
                photometric=photometric,
                planarconfig=None if array.ndim == 2 else PLANARCONFIG.SEPARATE if planar else PLANARCONFIG.CONTIG,
                extrasamples=extra or None,
                colormap=page.table,
                extratags=[*tags, *_imagej_tags(page, file.tiff.byteorder)],
                # With a description of the whole stack, readers take the other pages to follow the first without a gap.
                contiguous=first.startswith((b"ImageJ=", b'{"shape"')) and not _description(page),
                iccprofile=page.profile,
                resolution=resolution,
                resolutionunit=details.get("resolutionunit"),
                description=(_description(page) if number else first) or None,
                metadata=None,
            )


def _description(page: Page) -> bytes:
    """The description that a page was read with, for its present size and type."""
    details = page.details.get("tiff", {})
    description = _resized(details.get("description", b""), details.get("size"), page.samples.shape[:2])
    if details.get("dtype", page.samples.dtype) == page.samples.dtype:
        return description
    if description.rstrip().endswith(b"OME>"):
        return ome.retyped(description, page.samples.dtype)
    of_values = rb"(?m)^(min|max|cf|c\d|vunit)=.*\n"
    return re.sub(of_values, b"", description) if description.startswith(b"ImageJ=") else description


def _stack_description(pages: Sequence[Page]) -> bytes:
    """TIFF has no tag for the distance between pages, so a volume from another format gets ImageJ's description."""
    spacing, volumes = pages[0].spacing, volumes_of(pages)
    alike = len({(page.samples.shape, page.samples.dtype.name) for page in pages}) == len(set(map(len, volumes))) == 1
    if len(pages) == 1 or "tiff" in pages[0].details or not (alike and spacing and spacing.planes and pages[0].dpi):
        return b""
    axes = f"images={len(pages)}\nslices={len(volumes[0])}\nframes={len(volumes)}\nhyperstack=true"
    return f"ImageJ=1.11a\n{axes}\nunit=inch\nspacing={spacing.planes / 25.4!r}\n".encode()


def _imagej_tags(page: Page, byteorder: Any) -> Sequence[Any]:
    details = page.details.get("tiff", {})
    extras = dict(details.get("imagej", {}))
    if extras and details["dtype"] != page.samples.dtype:
        extras.pop("Ranges", None)
    if (
        extras
        and details["size"] != page.samples.shape[:2]
        and [extras.pop(n) for n in ("ROI", "Overlays") if n in extras]
    ):
        warnings.warn("ImageJ's selections and overlays do not fit the new size, and are dropped.", stacklevel=2)
    return tifffile.imagej_metadata_tag(extras, byteorder) if extras else ()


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
    """A description for another size. ImageJ's has an origin in pixels, and OME's and tifffile's name the size."""
    if not description or tuple(old) == new:
        return description
    if description.startswith(b"ImageJ="):
        zoom = {b"y": new[0] / old[0], b"x": new[1] / old[1]}
        origin = rb"(?m)^([xy])origin=(-?[\d.]+(?:[eE][-+]?\d+)?)$"
        return re.sub(origin, lambda found: b"%sorigin=%r" % (found[1], float(found[2]) * zoom[found[1]]), description)
    if description.startswith(b"{"):
        return re.sub(rb"(?<=[\[ ])%d, %d(?=(, \d+)?\])" % tuple(old), b"%d, %d" % new, description, count=1)
    for axis, before, after in zip((b"Y", b"X"), old, new, strict=True):
        parts = re.split(rb'(?<=\sSize%s=")(\d+)' % axis, description)  # Each series has its own.
        parts[1::2] = [b"%d" % (int(size) * after // before) for size in parts[1::2]]
        description = b"".join(parts)
        for found in set(re.findall(rb'PhysicalSize%s="([^"]+)"' % axis, description)):
            text = b"PhysicalSize" + axis + b'="%s"'
            description = description.replace(text % found, text % repr(float(found) * before / after).encode())
    return description
