"""What each format can hold, and the nearest thing to a page that it cannot."""

import io
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .page import Page, full_scale


class Capacity(NamedTuple):
    """What a format stores. ``depths`` lists its sample types, deepest last; empty stands for all."""

    depths: tuple[type, ...] = ()
    alpha: bool = True
    cmyk: bool = False
    profile: bool = True
    pages: bool = False
    side: int = 2**31 - 1
    no_data: bool = False
    display: bool = False
    physical: bool = False


CAPACITIES = {
    "Png": Capacity((np.uint8, np.uint16)),
    "Jpeg": Capacity((np.uint8,), alpha=False, cmyk=True, side=65500),
    "Bmp": Capacity((np.uint8,), profile=False),
    "WebP": Capacity((np.uint8,), side=16383),
    "Tiff": Capacity(cmyk=True, pages=True, no_data=True, display=True),
    "Nifti": Capacity(alpha=False, profile=False, pages=True, physical=True),
    "Ppm": Capacity((np.uint8, np.uint16), alpha=False, profile=False),
    "Jpeg2000": Capacity((np.uint8, np.uint16), profile=False),
    "Avif": Capacity((np.uint8,), side=65535),
    **dict.fromkeys(["Gif", "Pcx"], Capacity((np.uint8,), alpha=False, profile=False, side=65535)),
    **dict.fromkeys(["Tga", "Sgi", "Qoi", "Dds", "Im"], Capacity((np.uint8,), profile=False, side=65535)),
    "Npy": Capacity(profile=False, pages=True),
}


def convert(page: Page, capacity: Capacity, white: float) -> tuple[Page, list[str]]:
    """A page that fits ``capacity``, and what was given up for it. ``white`` is the sample value of white."""
    losses = []
    if page.separate and page.samples.shape[2] not in (1, 3) and not capacity.pages:
        raise ValueError(f"this format cannot hold {page.samples.shape[2]} separate channels; write .tif or .npy")
    # NaN speaks for itself wherever floats can be stored.
    if page.no_data is not None and not capacity.no_data and (capacity.depths or not np.isnan(page.no_data)):
        losses.append("the no-data value is no longer declared")
    if page.calibration and capacity.physical:
        offset, factor = np.array(page.calibration, np.float32)
        page = replace(page, samples=(page.samples * factor + offset).astype(np.float32))
    elif page.calibration is not None and not capacity.display:
        losses.append("ImageJ's calibration of the values is dropped")
    if capacity.physical and page.affine is not None and page.spacing and not page.spacing.in_millimetres:
        losses.append("a pixel's width, which the input does not give, becomes 1 mm")
    if page.table is not None and capacity.depths:
        colours = (page.table.T >> 8).astype(np.uint8)[page.samples[..., 0]]
        page, white = replace(page, samples=colours, table=None), 255
        losses.append("the values become the colours of their table")
    elif page.table is not None and not capacity.display:
        losses.append("the colour table is dropped")
    if page.inverse and not (capacity.depths or capacity.display):
        losses.append("nothing says that low values are white (MONOCHROME1)")
    if page.alpha is not None and not capacity.alpha:
        page = replace(page, alpha=None)
        losses.append("alpha is dropped")
    if capacity.depths and page.samples.dtype not in capacity.depths:
        dtype: np.dtype = np.dtype(capacity.depths[-1])
        losses.append(f"{page.samples.dtype} samples become {dtype}")
        alpha = page.alpha
        if alpha is not None:
            opaque = full_scale(alpha.dtype) if alpha.max() > white else white
            alpha = quantize(alpha * (full_scale(dtype) / opaque), dtype)
        low, high = _window(page, white)
        if (low, high) != (0, white):
            losses[-1] += f", with 0 for {high if page.inverse else low:.6g} and {full_scale(dtype):.0f} for "
            losses[-1] += f"{low if page.inverse else high:.6g}"
        shown = (page.samples - np.float32(low)) / np.float32(high - low)
        shown = np.where(False if (missing := page.missing()) is None else missing, int(page.inverse), shown)
        if (share := float((np.abs(shown - 0.5) > 0.51).mean())) > 0.001:
            losses.append(f"{share:.1%} of the samples are clipped")
        shown = 1 - shown if page.inverse else shown
        page = replace(page, samples=quantize(shown * np.float32(full_scale(dtype)), dtype), alpha=alpha)
        white = full_scale(dtype)
    elif capacity.depths and page.inverse:
        page = replace(page, samples=np.iinfo(page.samples.dtype).max - page.samples)
        losses.append("the values are inverted, to look the same")
    if page.is_cmyk and not capacity.cmyk:
        page = replace(page, samples=_cmyk_to_rgb(page, white), profile=None)
        losses.append("CMYK becomes RGB")
    if page.profile and not capacity.profile:
        losses.append("the colour profile is dropped")
    return page, losses


def _window(page: Page, white: float) -> tuple[float, float]:
    """The values that become black and white in unsigned samples.

    Noise carries a picture a little past both, and is clipped. Measurements, as in CT, keep their range.
    """
    missing = page.missing()
    values = page.samples if missing is None else page.samples[~missing]
    if values.dtype.kind == "u" or not values.size:
        return 0, white
    is_picture = white in (1, 255) and values.dtype.kind == "f" and not page.details.keys() & {"dicom", "nifti"}
    if is_picture and (np.abs(values / np.float32(white) - 0.5) > 0.75).mean() < 0.01:
        return 0, white
    return min(float(values.min()), 0), max(float(values.max()), white)


def quantize(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The nearest values of a sample type."""
    if dtype.kind == "f":
        return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    # The largest 32-bit or 64-bit integer rounds up as a float, and would then wrap around.
    top = limits.max if dtype.itemsize <= 2 else np.nextafter(values.dtype.type(limits.max), 0)
    return np.rint(values).clip(limits.min, top).astype(dtype)


def _cmyk_to_rgb(page: Page, white: float) -> np.ndarray:
    inks = page.samples
    if page.profile and inks.dtype == np.uint8:
        from PIL import Image, ImageCms

        image = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
        try:
            source, target = io.BytesIO(page.profile), ImageCms.createProfile("sRGB")
            return np.asarray(ImageCms.profileToProfile(image, source, target, outputMode="RGB"))
        except ImageCms.PyCMSError as error:
            raise ValueError(f"cannot convert CMYK to RGB with its profile ({error}); write TIFF or JPEG") from error
    paper = 1 - inks / np.float32(white)
    return quantize(paper[..., :3] * paper[..., 3:] * white, inks.dtype)
