"""Image file formats, on NumPy arrays. A file is read by its content and written by its extension."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from ....atomic import atomic_path
from . import common, medical, npy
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
NAMES = "PNG, JPEG, TIFF, BMP, WebP or .npy"


def extension(path: Path) -> str:
    """A file's extension in lower case, both parts of ``.nii.gz`` included."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def is_image(path: Path) -> bool:
    """Whether a file in a folder is taken for an image. DICOM files often have no extension, or a number as one."""
    if extension(path) in EXTENSIONS or extension(path) in READ_ONLY:
        return True
    unnamed = (not path.suffix or path.suffix[1:].isdigit()) and path.name != "DICOMDIR"
    return unnamed and path.is_file() and os.access(path, os.R_OK) and identify(path) == "Dicom"


def identify(path: Path) -> str | None:
    """The format that a file's first bytes announce, if any."""
    with path.open("rb") as file:
        start = file.read(132)
    found = [kind for kind, pattern in SIGNATURES.items() if re.match(pattern, start, re.DOTALL)]
    named = (EXTENSIONS | READ_ONLY).get(extension(path))
    # A DICOM file may begin as a TIFF. The rarer formats are known by their names.
    return "Dicom" if "Dicom" in found else found[0] if found else named if start and named not in SIGNATURES else None


def decode(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> list[Page]:
    """Every page of a file. Errors name the file."""
    kind = identify(path)
    if kind is None:
        raise ValueError(f"{path}: " + (f"is not a {NAMES} file" if path.stat().st_size else "is empty"))
    try:
        if kind == "Tiff":
            from . import tiff

            return tiff.read(path, max_megapixels)
        if kind in ("Dicom", "Nifti"):
            return (medical.read_dicom if kind == "Dicom" else medical.read_nifti)(path, max_megapixels)
        return npy.read(path, max_megapixels) if kind == "Npy" else [common.read(path, kind, max_megapixels)]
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
                medical.write_nifti(temporary, pages, extension(path) == ".nii.gz")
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
