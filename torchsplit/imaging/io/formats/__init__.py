"""Image file formats, on NumPy arrays. A file is read by its content and written by its extension."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from ....atomic import atomic_path
from . import common, dicom, nifti, npy
from .convert import CAPACITIES, convert
from .page import MAX_MEGAPIXELS, Page

SIGNATURES = {
    "Png": rb"\x89PNG",
    "Jpeg": rb"\xff\xd8\xff",
    "Bmp": rb"BM",
    "WebP": rb"RIFF....WEBP",
    "Tiff": rb"II[*+]\x00|MM\x00[*+]",
    "Npy": rb"\x93NUMPY",
    "Dicom": rb".{128}DICM",
    "Ppm": rb"P[1-6f]\s",
    "Jpeg2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "Avif": rb"....ftypavi[fs]",
    "Gif": rb"GIF8[79]a",
}
EXTENSIONS = {
    ".png": "Png",
    ".jpg": "Jpeg",
    ".jpeg": "Jpeg",
    ".jpe": "Jpeg",
    ".jfif": "Jpeg",
    ".bmp": "Bmp",
    ".webp": "WebP",
    ".tif": "Tiff",
    ".tiff": "Tiff",
    ".npy": "Npy",
    **dict.fromkeys([".nii", ".nii.gz"], "Nifti"),
    **dict.fromkeys([".pgm", ".ppm", ".pnm"], "Ppm"),
    **dict.fromkeys([".jp2", ".jpx", ".jpf"], "Jpeg2000"),
    **{f".{kind.lower()}": kind for kind in ("Avif", "Gif", "Tga", "Pcx", "Sgi", "Qoi", "Dds", "Im")},
}
"""The formats that are written. Any other file that is read gives a TIFF."""
READ_ONLY = {
    **dict.fromkeys([".dcm", ".dicom", ".ima"], "Dicom"),
    **dict.fromkeys([".pbm", ".pfm"], "Ppm"),
    **dict.fromkeys([".j2k", ".j2c", ".jpc"], "Jpeg2000"),
    **dict.fromkeys([".rgb", ".rgba", ".bw"], "Sgi"),
    **dict.fromkeys([".fit", ".fits"], "Fits"),
    **{f".{kind.lower()}": kind for kind in ("Ico", "Icns", "Cur", "Psd", "Xbm", "Xpm", "Msp", "Blp", "Dib", "Dcx")},
    ".ras": "Sun",
    ".dng": "Tiff",
}
# Without its preamble, a DICOM file begins with its mark, or with an early tag of group 2 or 8 in either byte order.
BARE_DICOM = rb"DICM|[\x02\x08]\0[\0-\x20]\0|\0\x08\0[\0-\x20]"
NAMES = "PNG, JPEG, TIFF, BMP, WebP or .npy"


def extension(path: Path) -> str:
    """A file's extension in lower case, both parts of ``.nii.gz`` included."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def is_image(path: Path) -> bool:
    """Whether a file in a folder is taken for an image. DICOM files have any name, and not all of them are images."""
    named = (EXTENSIONS | READ_ONLY).get(extension(path))
    if named not in (None, "Dicom") or not (path.is_file() and os.access(path, os.R_OK)):
        return named is not None
    if identify(path) != "Dicom":
        return named is not None
    return path.name != "DICOMDIR" and not dicom.holds_no_image(path)


def identify(path: Path) -> str | None:
    """The format that a file's first bytes announce, if any."""
    with path.open("rb") as file:
        start = file.read(132)
    found = [kind for kind, pattern in SIGNATURES.items() if re.match(pattern, start, re.DOTALL)]
    named = (EXTENSIONS | READ_ONLY).get(extension(path))
    if found:
        return "Dicom" if "Dicom" in found else found[0]  # A DICOM file may begin as a TIFF.
    if named in (None, "Dicom") and re.match(BARE_DICOM, start):
        return "Dicom"
    return named if start and named not in SIGNATURES else None  # The rarer formats are known by their names.


def decode(path: Path, max_megapixels: float = MAX_MEGAPIXELS, volume: bool = False) -> list[Page]:
    """Every page of a file. Errors name the file."""
    kind = identify(path)
    if kind is None:
        expected = "DICOM" if READ_ONLY.get(extension(path)) == "Dicom" else NAMES
        raise ValueError(f"{path}: " + (f"is not a {expected} file" if path.stat().st_size else "is empty"))
    try:
        if kind == "Tiff":
            from . import tiff

            return tiff.read(path, max_megapixels)
        if kind in ("Dicom", "Nifti"):
            return (dicom if kind == "Dicom" else nifti).read(path, max_megapixels)
        return npy.read(path, max_megapixels, volume) if kind == "Npy" else [common.read(path, kind, max_megapixels)]
    except MemoryError:
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:  # Decoders meet damage with anything from SyntaxError to struct.error.
        raise ValueError(f"{path}: is a damaged or truncated {kind.upper()} file ({error})") from error


def require_writable(path: Path, shapes: Sequence[Sequence[int]]) -> str:
    """The format that ``path`` names, provided that it can hold pages of these heights and widths."""
    kind = EXTENSIONS.get(extension(path))
    if kind is None:
        raise ValueError(f"{path}: the extension must name a format: {NAMES}")
    capacity = CAPACITIES[kind]
    if len(shapes) > 1 and not capacity.pages:
        raise ValueError(f"{path}: {kind.upper()} holds one page, not {len(shapes)}; write .tif")
    if kind == "Npy" and len({tuple(shape) for shape in shapes}) > 1:
        raise ValueError(f"{path}: pages of different sizes do not make an array; write .tif")
    if any(max(shape) > capacity.side for shape in shapes):
        raise ValueError(f"{path}: {kind.upper()} holds at most {capacity.side} pixels a side; write .png or .tif")
    return kind


def encode(path: Path, pages: Sequence[Page], white: float) -> None:
    """Write pages atomically, with a warning for whatever the format cannot keep."""
    kind = require_writable(path, [page.samples.shape[:2] for page in pages])
    try:
        pages, losses = zip(*(convert(page, CAPACITIES[kind], white) for page in pages), strict=True)
        with atomic_path(path) as temporary:
            if kind == "Tiff":
                from . import tiff

                tiff.write(temporary, pages)
            elif kind == "Nifti":
                nifti.write(temporary, pages, extension(path) == ".nii.gz")
            elif kind == "Npy":
                npy.write(temporary, pages)
            else:
                common.write(temporary, kind, pages[0])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except OSError as error:
        raise OSError(error.errno, f"cannot be written ({error.strerror or error})", str(path)) from error
    if lost := sorted({loss for page_losses in losses for loss in page_losses}):
        warnings.warn(f"{path}: in {kind.upper()}, {' and '.join(lost)}; write .tif to avoid that.", stacklevel=3)
