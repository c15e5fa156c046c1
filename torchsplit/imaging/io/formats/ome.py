"""The XML that describes an OME-TIFF, made to speak of one file alone."""

import warnings
from itertools import product
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from .page import Spacing, millimetres

Place = tuple[int, ...]
"""A plane's indices along Z, C and T."""


class Layout(NamedTuple):
    """A description, and for each page that it knows, the volume that it is part of, its channel and the spacing."""

    description: bytes
    volumes: dict[int, int]
    channels: dict[int, int]
    spacings: dict[int, Spacing | None]


def layout(description: bytes, path: Path, pages: int) -> Layout:
    """What a description says of this file's pages.

    One file of a set describes the whole set, and names its other files. A copy of that would lead a viewer from a
    result back to the inputs. So the description is cut down to the planes that are here, and names no file.
    """
    try:
        root = ElementTree.fromstring(description)
        identity, pointer = root.attrib.pop("UUID", None), root.find("{*}BinaryOnly")
        if pointer is not None:
            root = ElementTree.fromstring(_description_in(path.with_name(Path(pointer.attrib["MetadataFile"]).name)))
            root.attrib.pop("UUID", None)
        linked = pointer is not None or root.find(".//{*}TiffData/{*}UUID") is not None
        # An image without a page here, such as a thumbnail, is cut out too.
        linked |= not all(_places(pixels, identity, path.name, pages) for pixels in root.iterfind(".//{*}Pixels"))
        volumes: dict[int, int] = {}
        channels: dict[int, int] = {}
        spacings: dict[int, Spacing | None] = {}
        for image in root.findall("{*}Image"):
            (pixels,) = image.findall("{*}Pixels")
            places = _places(pixels, identity, path.name, pages)
            if linked and places:
                _cut_down(pixels, places)
            elif linked:
                root.remove(image)
            # A stack with one axis is a volume, whatever that axis is called.
            alone = len({place[0] for place in places.values()}) == 1 and _is_line(list(places.values()))
            keys = {page: () if alone else place[1:] for page, place in places.items()}
            numbers = {key: n for n, key in enumerate(dict.fromkeys(keys.values()), len(set(volumes.values())))}
            volumes |= {page: numbers[key] for page, key in keys.items()}
            channels |= {page: place[1] for page, place in places.items()}
            spacings |= dict.fromkeys(places, _spacing(pixels))
        if not volumes:
            raise ValueError("it names no page of this file")
    except (ElementTree.ParseError, OSError, ValueError, KeyError) as error:
        warnings.warn(f"{path}: its OME description cannot be used, and is left out ({error}).", stacklevel=2)
        return Layout(b"", {}, {}, {})
    if linked:
        _drop_dangling(root)
    return Layout(_text(root) if linked else description, volumes, channels, spacings)


def retyped(description: bytes, dtype: np.dtype) -> bytes:
    """The description for samples of another type."""
    root = ElementTree.fromstring(description)
    for pixels in root.iterfind(".//{*}Pixels"):
        pixels.set("Type", {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name))
        pixels.attrib.pop("SignificantBits", None)
    return _text(root)


def _description_in(path: Path) -> bytes:
    if path.suffix.lower() in (".ome", ".xml"):
        return path.read_bytes()
    import tifffile

    with tifffile.TiffFile(path) as file:
        return file.pages.first.description.encode()


def _samples(pixels: Element) -> int:
    channel = pixels.find("{*}Channel")
    return 1 if channel is None else int(channel.get("SamplesPerPixel", 1))


def _places(pixels: Element, identity: str | None, name: str, pages: int) -> dict[int, Place]:
    """The place of each of this file's pages in one image."""
    order = pixels.attrib["DimensionOrder"][:1:-1]
    sizes = [int(pixels.attrib[f"Size{axis}"]) // (_samples(pixels) if axis == "C" else 1) for axis in order]
    places = {}
    for data in pixels.findall("{*}TiffData") or [Element("TiffData")]:
        link = data.find("{*}UUID")
        if link is not None and not (
            (link.text or "").strip() == identity if identity else link.get("FileName") == name
        ):
            continue
        page, start = int(data.get("IFD", 0)), [int(data.get(f"First{axis}", 0)) for axis in order]
        first = int(np.ravel_multi_index(start, sizes))
        count = int(data.get("PlaneCount", 1 if "IFD" in data.attrib else pages)) or pages
        for n in range(min(count, pages - page, int(np.prod(sizes)) - first)):
            index = np.unravel_index(first + n, sizes)
            places[page + n] = tuple(int(index[order.index(axis)]) for axis in "ZCT")
    return places


def _is_line(places: list[Place]) -> bool:
    """Whether planes differ along one axis only, and are too many for a set of channels."""
    counts = [len(set(axis)) for axis in zip(*places, strict=True)]
    return max(counts) == len(places) and not 1 < counts[1] < 5


def _cut_down(pixels: Element, places: dict[int, Place]) -> None:
    kept = [sorted(set(axis)) for axis in zip(*places.values(), strict=True)]
    if set(places.values()) != set(product(*kept)):
        raise ValueError("this file holds an uneven part of its set")
    for axis, indices in zip("ZCT", kept, strict=True):
        pixels.set(f"Size{axis}", str(len(indices) * (_samples(pixels) if axis == "C" else 1)))

    def numbered(prefix: str, place: Place) -> dict[str, str]:
        return {prefix + axis: str(indices.index(n)) for axis, indices, n in zip("ZCT", kept, place, strict=True)}

    channels = [channel for n, channel in enumerate(pixels.findall("{*}Channel")) if n in kept[1]]
    tag = pixels.tag.removesuffix("Pixels") + "TiffData"
    data = [Element(tag, numbered("First", place), IFD=str(page), PlaneCount="1") for page, place in places.items()]
    planes, here = [], set(places.values())
    for plane in pixels.findall("{*}Plane"):
        if (place := tuple(int(plane.attrib[f"The{axis}"]) for axis in "ZCT")) in here:
            plane.attrib.update(numbered("The", place))
            planes.append(plane)
    pixels[:] = [*channels, *data, *planes]


def _drop_dangling(root: Element) -> None:
    """Remove a plate's references to the images that are in other files."""
    images = {image.get("ID") for image in root.findall("{*}Image")}
    for parent in root.findall(".//{*}ImageRef/.."):
        parent[:] = [child for child in parent if not child.tag.endswith("ImageRef") or child.get("ID") in images]


def _spacing(pixels: Element) -> Spacing | None:
    planes, rows, columns = (
        float(pixels.get(f"PhysicalSize{axis}", 0)) * (millimetres(pixels.get(f"PhysicalSize{axis}Unit", "µm")) or 0)
        for axis in "ZYX"
    )
    return Spacing(planes or None, rows or columns, columns) if columns > 0 else None


def _text(root: Element) -> bytes:
    """With OME's namespace as the default one, which some readers rely on."""
    namespace, brace, _ = root.tag.rpartition("}")
    if brace:
        for element in root.iter():
            element.tag = element.tag.removeprefix(namespace + brace)
        root.set("xmlns", namespace[1:])
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii")
