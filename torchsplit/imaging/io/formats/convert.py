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


CAPACITIES = {
    "Png": Capacity((np.uint8, np.uint16)),
    "Jpeg": Capacity((np.uint8,), alpha=False, cmyk=True, side=65500),
    "Bmp": Capacity((np.uint8,), profile=False),
    "WebP": Capacity((np.uint8,), side=16383),
    "Tiff": Capacity(cmyk=True, pages=True, no_data=True),
    "Nifti": Capacity(alpha=False, profile=False, pages=True),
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
    if page.no_data is not None and not capacity.no_data:
        losses.append("the no-data value is no longer declared")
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
        page = replace(page, samples=quantize(page.samples * np.float32(full_scale(dtype) / white), dtype), alpha=alpha)
        white = full_scale(dtype)
    if page.is_cmyk and not capacity.cmyk:
        page = replace(page, samples=_cmyk_to_rgb(page, white), profile=None)
        losses.append("CMYK becomes RGB")
    if page.profile and not capacity.profile:
        losses.append("the colour profile is dropped")
    return page, losses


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
