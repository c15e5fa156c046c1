"""DICOM through pydicom, in its physical units. Nothing about the patient is kept."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .page import Page, Spacing, medical_library, require_size, split_alpha

PREAMBLE = 128
UNDEFINED_LENGTH = 0xFFFFFFFF
PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# Each gives millimetres between rows and between columns. Those measured in the patient come before the detector's.
PIXEL_SIZES = (
    "PixelSpacing",
    "ObjectPixelSpacingInCenterOfBeam",
    "ImagerPixelSpacing",
    "ImagePlanePixelSpacing",
    "NominalScannedPixelSpacing",
    "DetectorElementSpacing",
)
# pydicom needs a plugin for these transfer syntaxes, which imagecodecs decodes.
CODECS = {
    **dict.fromkeys(["1.2.840.10008.1.2.4.57", "1.2.840.10008.1.2.4.70"], "jpeg"),
    **dict.fromkeys(["1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.81"], "jpegls"),
}
JPEG_EXTENDED = "1.2.840.10008.1.2.4.51"


def holds_no_image(path: Path) -> bool:
    """Whether a file is a whole data set without pixels, such as an index, a report or a plan."""
    try:
        with warnings.catch_warnings(action="ignore"):
            file = _open(path, defer_size=4096)
        if any(name in file for name in PIXELS) or ("Rows" in file and "SpectroscopyData" not in file):
            return False
        last = file.get_item(max(file.keys()), keep_deferred=True)
        # A file that is cut off does not end where its last element does.
        ends = last.is_raw and last.length != UNDEFINED_LENGTH
        return not ends or path.stat().st_size == last.value_tell + last.length
    except Exception:  # Reading it will say what is wrong.
        return False


def read(path: Path, max_megapixels: float) -> list[Page]:
    """Each frame after its modality's rescaling, such as to Hounsfield units."""
    file, pixels = _open(path), medical_library("pydicom.pixels")
    if "Rows" not in file or not any(name in file for name in PIXELS):
        raise ValueError("is not a DICOM image: it holds no pixels")
    frames = int(file.get("NumberOfFrames") or 1)
    require_size(frames * file.Rows * file.Columns, max_megapixels)
    stored = _stored(file, frames)
    if file.PhotometricInterpretation == "PALETTE COLOR":
        stored = pixels.apply_color_lut(stored, file)
    spacing, affine = _geometry(file, frames, path)
    dpi = (25.4 / spacing.columns, 25.4 / spacing.rows) if spacing and spacing.in_millimetres else None
    shared: dict[str, Any] = {"dpi": dpi, "spacing": spacing, "affine": affine, "details": {"dicom": True}}
    shared["inverse"] = file.PhotometricInterpretation == "MONOCHROME1"
    pages = []
    for n, frame in enumerate(stored.reshape(frames, file.Rows, file.Columns, -1)):
        rescaling, padding = _of_frame(file, n, "PixelValueTransformationSequence"), None
        if frame.shape[2] == 1:
            if ends := _padding(file):
                frame = np.where((min(ends) <= frame) & (frame <= max(ends)), np.array(ends[0]), frame)
                padding = float(_in_units(np.array(ends[:1]), file, rescaling)[0])
            frame = _in_units(frame, file, rescaling)
        pages.append(Page(*split_alpha(frame, frame.shape[2]), no_data=padding, **shared))
    return pages


def _in_units(stored: np.ndarray, file: Any, rescaling: Any) -> np.ndarray:
    values = medical_library("pydicom.pixels").apply_modality_lut(stored, rescaling)
    return (values * float(file.get("DoseGridScaling") or 1)).astype(np.float32)


def _padding(file: Any) -> list[int]:
    """The stored value that marks padding, and the other end of its range if it has one."""
    ends = [file.get(f"PixelPadding{name}") for name in ("Value", "RangeLimit")]
    wraps = file.get("PixelRepresentation") == 1  # Some writers store a negative one as unsigned.
    return [] if ends[0] is None else [end - 2**16 * (wraps and end >= 2**15) for end in ends if end is not None]


def _open(path: Path, defer_size: int | None = None) -> Any:
    """The data set, also of an old file that lacks the preamble or names no transfer syntax."""
    pydicom = medical_library("pydicom")
    with path.open("rb") as stream:
        start = stream.read(PREAMBLE + 4)
        bare = start.startswith(b"DICM") and not start.endswith(b"DICM")
        source = io.BytesIO(bytes(PREAMBLE) + start + stream.read()) if bare else path
    file = pydicom.dcmread(source, force=True, defer_size=defer_size)
    if not file.file_meta.get("TransferSyntaxUID"):
        implicit, little = file.original_encoding
        name = "ImplicitVRLittle" if implicit else "ExplicitVRLittle" if little else "ExplicitVRBig"
        file.file_meta.TransferSyntaxUID = getattr(pydicom.uid, f"{name}Endian")
    return file


def _stored(file: Any, frames: int) -> np.ndarray:
    """The stored values, with colour as RGB."""
    pydicom, syntax = medical_library("pydicom"), file.file_meta.TransferSyntaxUID
    codec = "jpeg" if syntax == JPEG_EXTENDED and file.BitsStored > 8 else CODECS.get(syntax)
    if codec is None:
        try:
            decodable = pydicom.pixels.get_decoder(syntax).is_available
        except NotImplementedError:
            decodable = False
        if not decodable:
            raise ValueError(f"is compressed as {syntax.name}, for which pydicom has no decoder here; decompress it")
        try:
            return file.pixel_array
        except RuntimeError:  # Pillow refuses some sound JPEG 2000 streams.
            if syntax not in pydicom.uid.JPEG2000TransferSyntaxes:
                raise
        codec = "jpeg2k"
    import imagecodecs

    # Equal colour spaces ask for the components as they are stored.
    options = {"colorspace": "RGB", "outcolorspace": "RGB"} if codec == "jpeg" and file.SamplesPerPixel == 3 else {}
    streams = pydicom.encaps.generate_frames(file.PixelData, number_of_frames=frames)
    array = np.stack([getattr(imagecodecs, f"{codec}_decode")(stream, **options) for stream in streams])
    if array.ndim == 4 and array.shape[1:3] != (file.Rows, file.Columns):
        array = np.moveaxis(array, 1, 3)
    if file.PixelRepresentation == 1:  # The codecs know no sign, so extend the highest stored bit.
        spare = 8 * array.itemsize - file.BitsStored
        array = (array << spare).view(f"i{array.itemsize}") >> spare
    if file.PhotometricInterpretation.startswith("YBR_FULL"):
        array = pydicom.pixels.convert_color_space(array, "YBR_FULL", "RGB")
    return array


def _of_frame(file: Any, n: int, name: str) -> Any:
    """The data set that holds a frame's settings of one kind. An enhanced file keeps them in groups."""
    own, shared = (file.get(f"{kind}FunctionalGroupsSequence", []) for kind in ("PerFrame", "Shared"))
    groups = [*own[n : n + 1], *shared]
    return next((group.get(name)[0] for group in groups if group.get(name)), file)


def _numbers(holder: Any, name: str, count: int) -> np.ndarray | None:
    """A tag's values, if it has this many and they are numbers."""
    try:
        values = np.array(holder.get(name), dtype=float, ndmin=1)
    except (TypeError, ValueError):
        return None
    return values if values.shape == (count,) and np.isfinite(values).all() else None


def _pixel_size(file: Any) -> np.ndarray | None:
    groups = [_of_frame(file, 0, f"{name}Sequence") for name in ("PixelMeasures", "FramePixelDataProperties")]
    groups += [_of_frame(file, 0, "ProjectionPixelCalibrationSequence"), file]
    sizes = [_numbers(holder, name, 2) for name in PIXEL_SIZES for holder in groups]
    for region in file.get("SequenceOfUltrasoundRegions", []):
        if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == 3:  # Centimetres.
            sizes.append(10 * np.abs([region.get("PhysicalDeltaY") or 0, region.get("PhysicalDeltaX") or 0]))
    return next((size for size in sizes if size is not None and (size > 0).all()), None)


def _geometry(file: Any, frames: int, path: Path) -> tuple[Spacing | None, np.ndarray | None]:
    """The spacing, and the `Page.affine` of a file that says how it lies in the patient."""
    size, ratio = _pixel_size(file), _numbers(file, "PixelAspectRatio", 2)
    known, shaped = size is not None, ratio is not None and ratio.min() > 0
    if size is None:
        size = ratio / ratio[1] if ratio is not None and shaped else np.ones(2)

    def spacing(step: float | None) -> Spacing:
        # Beside pixels of unknown size, the distance between planes says nothing of a voxel's shape.
        return Spacing(step if known else None, float(size[0]), float(size[1]), known)

    measures = _of_frame(file, 0, "PixelMeasuresSequence")
    steps = [
        _numbers(holder, name, 1) for name in ("SpacingBetweenSlices", "SliceThickness") for holder in (measures, file)
    ]
    step = next((abs(float(found[0])) for found in steps if found is not None and found[0]), None)
    cosines = _numbers(_of_frame(file, 0, "PlaneOrientationSequence"), "ImageOrientationPatient", 6)
    if cosines is None or np.linalg.norm(normal := np.cross(cosines[:3], cosines[3:])) < 0.5:
        return spacing(step) if known or shaped else None, None
    found = [_numbers(_of_frame(file, n, "PlanePositionSequence"), "ImagePositionPatient", 3) for n in range(frames)]
    places = np.array([np.zeros(3) if place is None else place for place in found])
    if (offsets := _numbers(file, "GridFrameOffsetVector", frames)) is not None:
        places = places + (offsets - offsets[0])[:, None] * normal
    onward, moves = normal * (step or 1), np.diff(places, axis=0)
    if moves.any() and np.abs(moves - moves[0]).max() <= 0.02 * np.linalg.norm(moves[0]):
        onward = moves.mean(0)
        step = float(np.linalg.norm(onward))
    elif moves.any():
        warnings.warn(f"{path}: its frames are not evenly spaced, so only the first keeps its position.", stacklevel=2)
    affine = np.eye(4)
    affine[:3] = np.stack([cosines[3:] * size[0], cosines[:3] * size[1], onward, places[0]], 1)
    # DICOM's first two axes point left and back, and NIfTI's right and forward.
    return spacing(step), np.diag([-1.0, -1, 1, 1]) @ affine
