"""PNG, JPEG, BMP and WebP through Pillow, with imagecodecs where Pillow would lose bits."""

import io
import struct
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin

from .page import ORIENTATION_TAG, Page, require_size, split_alpha, upright

PNG_DEPTH_OFFSET = 24
PNG_HEADER_END = 33


def read(path: Path, kind: str, max_megapixels: float) -> Page:
    """Decode a file of a kind that is spelled as in Pillow's plugins: Png, Jpeg, Bmp or WebP."""
    # Image.open would apply Pillow's own size limit, which only a process-wide setting can change.
    opener = getattr(import_module(f"PIL.{kind}ImagePlugin"), f"{kind}ImageFile")
    with opener(path) as image:
        require_size(image.width * image.height, max_megapixels)
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("is an animation; save its frames as separate files or as a multi-page TIFF")
        image.load()
        array = _png_16(path) if kind == "Png" else None
        if array is None:
            array = _eight_bits(image)
        orientation, exif = _exif(image, path)
        array = upright(np.atleast_3d(array), orientation)
        colors = 4 if image.mode == "CMYK" else 3 if array.shape[2] >= 3 else 1
        return Page(
            *split_alpha(array, colors),
            profile=image.info.get("icc_profile"),
            exif=exif,
            dpi=image.info.get("dpi"),
            details={"png": _png_chunks(image)} if kind == "Png" else {},
        )


def _exif(image: Image.Image, path: Path) -> tuple[object, bytes | None]:
    """The orientation, and the rest of the EXIF data."""
    orientation = None
    try:
        exif = image.getexif()
        orientation = exif.pop(ORIENTATION_TAG, None)
        return orientation, exif.tobytes() if exif else None
    except (SyntaxError, ValueError, TypeError, AttributeError, struct.error):
        warnings.warn(f"{path}: its EXIF data is damaged, and is left out.", stacklevel=2)
        return orientation, None


def _png_16(path: Path) -> np.ndarray | None:
    with path.open("rb") as file:
        if file.read(PNG_HEADER_END)[PNG_DEPTH_OFFSET] != 16:
            return None
    from imagecodecs import png_decode

    return png_decode(path.read_bytes())


def _eight_bits(image: Image.Image) -> np.ndarray:
    mode = "CMYK" if image.mode == "CMYK" else "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    return np.asarray(image if image.mode == mode else image.convert(mode))


def _png_chunks(image: PngImagePlugin.PngImageFile) -> PngImagePlugin.PngInfo:
    """A PNG's text, and the chunks that describe its colour without a profile."""
    chunks, info = PngImagePlugin.PngInfo(), image.info
    for key, name in (("gamma", b"gAMA"), ("chromaticity", b"cHRM")):
        if key in info and key not in image.text:
            values = [round(value * 100_000) for value in np.atleast_1d(info[key])]
            chunks.add(name, struct.pack(f">{len(values)}I", *values))
    if isinstance(info.get("srgb"), int):
        chunks.add(b"sRGB", bytes([info["srgb"]]))
    for key, text in image.text.items():
        # These two can repeat the orientation, which has been applied.
        if key not in ("XML:com.adobe.xmp", "Raw profile type exif"):
            chunks.add_text(key, text)
    return chunks


def write(path: Path, kind: str, page: Page) -> None:
    """Encode a page that the format can hold."""
    known = {"icc_profile": page.profile, "exif": page.exif, "dpi": page.dpi}
    settings: dict[str, dict[str, Any]] = {
        "Png": {"pnginfo": page.details.get("png"), "compress_level": 3},
        "Jpeg": {"quality": 95, "subsampling": 0},
        "WebP": {"lossless": True, "exact": True},
    }
    options = {name: value for name, value in known.items() if value} | settings.get(kind, {})
    array = page.interleaved()
    if array.dtype == np.uint16:
        path.write_bytes(_encode_png_16(array, options))
    elif kind == "Bmp" and page.alpha is not None:
        # Pillow's header does not declare the fourth channel, so readers ignore it.
        from imagecodecs import bmp_encode

        path.write_bytes(bmp_encode(array if array.shape[2] == 4 else array[..., [0, 0, 0, 1]].copy()))
    elif page.samples.shape[2] == 4:
        Image.frombytes("CMYK", array.shape[1::-1], array.tobytes()).save(path, kind, **options)
    else:
        Image.fromarray(array).save(path, kind, **options)


def _encode_png_16(array: np.ndarray, options: dict[str, Any]) -> bytes:
    """imagecodecs writes no metadata and Pillow no 16-bit colour, so take the chunks from a one-pixel file."""
    from imagecodecs import png_encode

    buffer = io.BytesIO()
    Image.new("L", (1, 1)).save(buffer, "png", **options)
    stub, body = buffer.getvalue(), bytes(png_encode(array, level=3))
    return body[:PNG_HEADER_END] + stub[PNG_HEADER_END : stub.rindex(b"IDAT") - 4] + body[PNG_HEADER_END:]
