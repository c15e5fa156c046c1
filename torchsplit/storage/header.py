"""What a checkpoint says about itself, checked before anything is built."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors

FORMAT = 3
SUFFIX = ".safetensors"
MAX_WEIGHTS = 250_000_000
MAX_SIZE = 1024
MAX_ITERATIONS = 100_000
ARCHITECTURES = {
    "FastRestorer": ("torchsplit.imaging.restorers.fast", 1),
    "FirmRestorer": ("torchsplit.imaging.restorers.firm", 1),
    "AdaptiveRestorer": ("torchsplit.imaging.restorers.adaptive", 1),
    "BlindRestorer": ("torchsplit.imaging.restorers.blind", 2),
    "ScanRestorer": ("torchsplit.imaging.restorers.scan", 2),
    "ProxRestorer": ("torchsplit.imaging.restorers.prox", 3),
}
"""The only classes that a file can have built, each with its module and the first format that has it."""
LATER_KEYWORDS = {"amplification", "orthogonal", "scales"}
"""The keywords that those classes take since format 3."""


@dataclass(frozen=True)
class CheckpointInfo:
    """What a checkpoint says about itself.

    Attributes:
        path: The file.
        architecture: The name of a restorer's class, or the dotted path of another.
        keywords: The arguments of that class's constructor, where they are known.
        provenance: Notes on how the weights were made.
        weights: The number of values in the file.
        units: For a model trained on measured images, their ``white`` level and the targets' ``gain`` and ``offset``.
            Those two are lists if the channels differ in them.
    """

    path: Path
    architecture: str
    keywords: dict[str, Any]
    provenance: dict[str, Any]
    weights: int
    units: dict[str, Any] = field(default_factory=dict)


def oldest_format(header: dict[str, Any], names: list[str]) -> int:
    """The first format that can hold this header and tensors of these names, so that older releases read the file."""
    built = header["architecture"] in ARCHITECTURES
    if (built and LATER_KEYWORDS & header["keywords"].keys()) or any(n.endswith("calibration.table") for n in names):
        return 3
    if isinstance(header.get("units", {}).get("gain"), list | tuple):
        return 3
    return max(ARCHITECTURES[header["architecture"]][1] if built else 2, 2 if "units" in header else 1)


def read_header(path: Path) -> CheckpointInfo:
    """The description of a checkpoint."""
    metadata, count = read_metadata(path)
    if "torchsplit" not in metadata:
        raise ValueError(
            f"{path} is a safetensors file, but not a torchsplit checkpoint: it names no architecture. "
            "To fill a module of your own from it, give into=."
        )
    header = parse_header(metadata["torchsplit"], path)
    if header["architecture"] in ARCHITECTURES:
        require_sane(header["keywords"], "keywords", path)
        if count > MAX_WEIGHTS:
            raise ValueError(f"{path} holds {count:,} weights, and the limit is {MAX_WEIGHTS:,}.")
    elif header["format"] == 1 or "." not in header["architecture"]:
        raise ValueError(
            f"{path} has the unknown architecture {header['architecture']!r}. Known: {', '.join(ARCHITECTURES)}."
        )
    described = header["architecture"], header["keywords"], header["provenance"]
    return CheckpointInfo(path, *described, count, header.get("units", {}))


def read_metadata(path: Path) -> tuple[dict[str, str], int]:
    """The metadata of a safetensors file, and the number of values in it."""
    with path.open("rb") as file:
        if file.read(4) == b"PK\x03\x04":
            raise ValueError(
                f"{path} is a PyTorch or Lightning archive, not a torchsplit checkpoint. "
                f"A training run also writes best{SUFFIX}: load that."
            )
    try:
        with safetensors.safe_open(path, framework="pt") as tensors:
            shapes = [tensors.get_slice(name).get_shape() for name in tensors.keys()]  # noqa: SIM118
            return tensors.metadata() or {}, sum(map(math.prod, shapes))
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is truncated, damaged or not a safetensors file ({error}).") from error


def parse_header(text: str, path: Path) -> dict[str, Any]:
    """The ``torchsplit`` entry of the metadata, if it is whole and of a format that this version reads."""
    damaged = ValueError(f"{path}: the checkpoint's metadata is damaged.")
    try:
        header = json.loads(text)
    except (ValueError, RecursionError):
        raise damaged from None
    if not isinstance(header, dict) or type(header.get("format")) is not int or header["format"] < 1:
        raise damaged
    if header["format"] > FORMAT:
        raise ValueError(
            f"{path} has the newer checkpoint format {header['format']}; this version reads up to {FORMAT}. "
            "Upgrade torchsplit."
        )
    fields = {"architecture": str, "keywords": dict, "provenance": dict}
    if not all(isinstance(header.get(name), kind) for name, kind in fields.items()):
        raise damaged
    units = header.get("units", {"white": 1.0, "gain": 1.0, "offset": 0.0})
    if not isinstance(units, dict) or sorted(units) != ["gain", "offset", "white"]:
        raise damaged
    numbers = [units["gain"], units["offset"]]
    if all(isinstance(x, list) for x in numbers) and len(numbers[0]) == len(numbers[1]) > 0:
        numbers = numbers[0] + numbers[1]
    if (
        not all(isinstance(x, int | float) and math.isfinite(x) for x in [*numbers, units["white"]])
        or units["white"] <= 0
    ):
        raise damaged
    return header


def require_sane(value: Any, name: str, path: Path) -> None:
    """Bound the loops of a constructor and of a call, which no count of weights does."""
    if isinstance(value, dict):
        for key, item in value.items():
            require_sane(item, key, path)
    elif isinstance(value, list | tuple):
        if len(value) > 64:
            raise ValueError(f"{path}: the architecture's {name} has {len(value)} entries, and the limit is 64.")
        for item in value:
            require_sane(item, name, path)
    elif isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{path}: the architecture's {name} is {value}.")
    elif isinstance(value, int):
        limit = MAX_ITERATIONS if "iter" in name else MAX_SIZE
        if not 0 <= value <= limit:
            raise ValueError(f"{path}: the architecture's {name} is {value}, outside the limits of 0 to {limit}.")
