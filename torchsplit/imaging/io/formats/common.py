"""The formats that Pillow reads, with imagecodecs where Pillow would lose bits."""

import io
import re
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
NETPBM = re.compile(rb"P([2356])" + 3 * rb"(?:\s|#[^\n]*\n)+(\d+)" + rb"\s")


def read(path: Path, kind: str, max_megapixels: float) -> Page:
    """Decode a file of a kind that is spelled as in Pillow's plugins, such as Png or WebP."""
    # Image.open would apply Pillow's own size limit, which only a process-wide setting can change.
    name = kind.replace("2000", "2K")
    opener = getattr(import_module(f"PIL.{name.replace('Dib', 'Bmp')}ImagePlugin"), f"{name}ImageFile")
    with opener(path) as image:
        require_size(image.width * image.height, max_megapixels)
        if getattr(image, "n_frames", 1) > 1 and kind != "Psd":
            raise ValueError("is an animation; save its frames as separate files or as a multi-page TIFF")
        array = _deep(path, kind)
        if array is None or kind == "Png":
            image.load()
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


def _deep(path: Path, kind: str) -> np.ndarray | None:
    """The samples of a file of more than 8 bits, which Pillow would cut or rescale."""
    with path.open("rb") as file:
        start = file.read(1024)
    if kind == "Ppm" and (header := NETPBM.match(start)) and int(header[4]) > 255:
        body, shape = (
            path.read_bytes()[header.end() :],
            (int(header[3]), int(header[2]), 3 if header[1] in b"36" else 1),
        )
        values = np.frombuffer(body, ">u2") if header[1] in b"56" else np.array(body.split(), np.uint16)
        return values[: np.prod(shape)].reshape(shape)
    if kind in ("Jpeg2000", "Avif") or (kind == "Png" and start[PNG_DEPTH_OFFSET] == 16):
        import imagecodecs

        array = getattr(imagecodecs, f"{kind.lower().replace('2000', '2k')}_decode")(path.read_bytes())
        return None if array.dtype == np.uint8 else array
    return None


def _eight_bits(image: Image.Image) -> np.ndarray:
    if image.mode in ("I", "F") or image.mode.startswith("I;"):  # One deep channel, which Pillow keeps.
        return np.asarray(image)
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
        "Avif": {"quality": 100, "subsampling": "4:4:4"},
    }
    options = {name: value for name, value in known.items() if value} | settings.get(kind, {})
    array = page.interleaved()
    if kind == "Jpeg2000":
        from imagecodecs import jpeg2k_encode

        path.write_bytes(jpeg2k_encode(array, codecformat="jp2", reversible=True))
    elif kind == "Ppm" and array.dtype == np.uint16:
        header = b"P%d\n%d %d\n65535\n" % (3 + array.ndim, *array.shape[1::-1])
        path.write_bytes(header + array.astype(">u2").tobytes())
    elif kind == "Qoi":
        Image.fromarray(array).convert("RGB" if page.alpha is None else "RGBA").save(path, kind)
    elif array.dtype == np.uint16:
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
