"""Checkpoints: a restorer's weights in a safetensors file, with its architecture in the metadata."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ..atomic import atomic_path
from ..bundled import bundled
from ..imaging.restorers.architectures import ARCHITECTURES
from ..imaging.restorers.base import Restorer
from .allowance import Allowance

FORMAT = 1
SUFFIX = ".safetensors"
MAX_WEIGHTS = 250_000_000
MAX_SIZE = 1024
MAX_ITERATIONS = 100_000


@dataclass(frozen=True)
class CheckpointInfo:
    """What a checkpoint says about itself.

    Attributes:
        path: The file.
        architecture: The name of the restorer's class.
        keywords: The arguments of that class's constructor.
        provenance: Notes on how the weights were made.
        weights: The number of values in the file.
    """

    path: Path
    architecture: str
    keywords: dict[str, Any]
    provenance: dict[str, Any]
    weights: int


def available_models() -> dict[str, CheckpointInfo]:
    """The pretrained models that come with torchsplit, by the names that `load` takes."""
    return {name: checkpoint_info(path) for name, path in bundled("models", SUFFIX).items()}


def checkpoint_info(source: str | os.PathLike[str]) -> CheckpointInfo:
    """Read the description of a checkpoint, given by name or path, without its weights."""
    return _read_header(_locate(source))[0]


def load(source: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> Restorer:
    """Load a restorer, in evaluation mode. No code in the file runs.

    Args:
        source: The name of a pretrained model, such as ``"fast-gray"``, or the path of a checkpoint.
        device: Where to put the model.

    Raises:
        FileNotFoundError: There is no such model or file.
        ValueError: The file is damaged, foreign, or of a newer format.
    """
    info, shapes = _read_header(_locate(source))
    model = _build(info)
    needed = {name: tuple(t.shape) for name, t in model.state_dict().items()}
    for name in sorted(needed.keys() | shapes.keys()):
        if needed.get(name) != shapes.get(name):
            raise ValueError(
                f"{info.path}: the weights do not fit this {info.architecture}. For {name} the file has "
                f"{shapes.get(name, 'nothing')}, and the architecture has {needed.get(name, 'nothing')}."
            )
    model.load_state_dict(safetensors.torch.load_file(info.path))
    # Checked after the copy, which can itself overflow.
    _require_finite(model.state_dict(), info.path)
    return model.to(device).eval()


def save(model: Restorer, path: str | os.PathLike[str], *, provenance: Mapping[str, Any] | None = None) -> None:
    """Write a checkpoint that `load` opens. A file at ``path`` is replaced only once the new one is whole.

    Args:
        model: One of torchsplit's restorers.
        path: The file to write, by custom ending in ``.safetensors``.
        provenance: Notes to keep with the weights: anything that JSON can hold.

    Raises:
        TypeError: The model is not of a class that `load` can build.
        ValueError: A weight is NaN or infinite.
    """
    if not is_loadable(model):
        raise TypeError(
            f"A checkpoint holds one of {', '.join(ARCHITECTURES)}, not a {type(model).__name__}. "
            "Save other modules with safetensors.torch.save_model."
        )
    header = {
        "format": FORMAT,
        "architecture": next(name for name, kind in ARCHITECTURES.items() if type(model) is kind),
        "keywords": model.architecture,
        "provenance": dict(provenance or {}),
    }
    _require_sane(header["keywords"], "keywords", Path(path))
    write_weights(model, Path(path), {"torchsplit": json.dumps(header, sort_keys=True)})


def is_loadable(model: nn.Module) -> bool:
    """Whether `load` can build a model of this class. A subclass would come back without its own code."""
    return type(model) in ARCHITECTURES.values()


def write_weights(model: nn.Module, path: Path, metadata: dict[str, str] | None = None) -> None:
    """Write any module's state as safetensors, atomically."""
    # The copies also part tied weights, which safetensors refuses.
    weights = {name: t.cpu().clone(memory_format=torch.contiguous_format) for name, t in model.state_dict().items()}
    _require_finite(weights, path)
    with atomic_path(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(weights, metadata))


def _locate(source: str | os.PathLike[str]) -> Path:
    models = bundled("models", SUFFIX)
    if isinstance(source, str) and source in models:
        return models[source]
    path = Path(source).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a checkpoint, such as {path / f'best{SUFFIX}'}.")
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such checkpoint file or model. The models are: {', '.join(models)}.")
    return path


def _read_header(path: Path) -> tuple[CheckpointInfo, dict[str, tuple[int, ...]]]:
    with path.open("rb") as file:
        if file.read(4) == b"PK\x03\x04":
            raise ValueError(
                f"{path} is a PyTorch or Lightning archive, not a torchsplit checkpoint. "
                f"A training run also writes best{SUFFIX}: load that."
            )
    try:
        with safetensors.safe_open(path, framework="pt") as tensors:
            text = (tensors.metadata() or {}).get("torchsplit")
            shapes = {name: tuple(tensors.get_slice(name).get_shape()) for name in tensors.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is truncated, damaged or not a safetensors file ({error}).") from error
    if text is None:
        raise ValueError(f"{path} is a safetensors file, but not a torchsplit checkpoint: it names no architecture.")
    header = _parse_metadata(text, path)
    count = sum(map(math.prod, shapes.values()))
    if count > MAX_WEIGHTS:
        raise ValueError(f"{path} holds {count:,} weights, and the limit is {MAX_WEIGHTS:,}.")
    return CheckpointInfo(path, header["architecture"], header["keywords"], header["provenance"], count), shapes


def _parse_metadata(text: str, path: Path) -> dict[str, Any]:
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
    if header["architecture"] not in ARCHITECTURES:
        raise ValueError(
            f"{path} has the unknown architecture {header['architecture']!r}. Known: {', '.join(ARCHITECTURES)}."
        )
    _require_sane(header["keywords"], "keywords", path)
    return header


def _require_sane(value: Any, name: str, path: Path) -> None:
    """Bound the loops of a constructor and of a call, which no count of weights does."""
    if isinstance(value, dict):
        for key, item in value.items():
            _require_sane(item, key, path)
    elif isinstance(value, list | tuple):
        if len(value) > 64:
            raise ValueError(f"{path}: the architecture's {name} has {len(value)} entries, and the limit is 64.")
        for item in value:
            _require_sane(item, name, path)
    elif isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{path}: the architecture's {name} is {value}.")
    elif isinstance(value, int):
        limit = MAX_ITERATIONS if "iter" in name else MAX_SIZE
        if not 0 <= value <= limit:
            raise ValueError(f"{path}: the architecture's {name} is {value}, outside the limits of 0 to {limit}.")


def _build(info: CheckpointInfo) -> Restorer:
    try:
        # The slack is for a constructor's scratch tensors.
        with torch.device("cpu"), torch.random.fork_rng(devices=[]), Allowance(2 * info.weights + 1_000_000):
            return ARCHITECTURES[info.architecture](**info.keywords)
    except MemoryError as error:
        raise ValueError(f"{info.path}: the weights do not fit this {info.architecture}: it needs far more.") from error
    except (TypeError, ValueError, RuntimeError, ArithmeticError, LookupError) as error:
        raise ValueError(f"{info.path}: cannot build a {info.architecture} from its keywords: {error}") from error


def _require_finite(weights: Mapping[str, Tensor], path: Path) -> None:
    for name, t in weights.items():
        if not t.isfinite().all():
            raise ValueError(f"{path}: the weight {name} contains NaN or infinity.")
