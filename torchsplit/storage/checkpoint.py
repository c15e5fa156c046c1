"""Checkpoints: a module's weights in a safetensors file, with a description in the metadata."""

import json
import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, overload

import torch
from torch import nn

from ..bundled import bundled
from ..component import Module
from .allowance import Allowance
from .header import ARCHITECTURES, FORMAT, SUFFIX, CheckpointInfo, oldest_format, read_header, require_sane
from .weights import fill, read_weights, write_weights

__all__ = ["FORMAT", "CheckpointInfo", "available_models", "checkpoint_info", "load", "save"]


def available_models() -> dict[str, CheckpointInfo]:
    """The pretrained models that come with torchsplit, by the names that `load` takes."""
    return {name: checkpoint_info(path) for name, path in bundled("models", SUFFIX).items()}


def checkpoint_info(source: str | os.PathLike[str]) -> CheckpointInfo:
    """Read the description of a checkpoint, given by name or path, without its weights.

    Args:
        source: A pretrained model's name, or a path.
    """
    return read_header(locate(source))


@overload
def load(source: str | os.PathLike[str], *, into: Module, device: torch.device | str | None = None) -> Module: ...
@overload
def load(source: str | os.PathLike[str], *, into: None = None, device: torch.device | str | None = None) -> Any: ...
def load(
    source: str | os.PathLike[str], *, into: nn.Module | None = None, device: torch.device | str | None = None
) -> Any:
    """Load a model, in evaluation mode. No code in the file runs, and none that it names.

    Args:
        source: The name of a pretrained model, such as ``"fast-gray"``, or the path of a checkpoint.
        into: The module to fill, for a class that is not one of torchsplit's restorers. An error leaves it as it was.
        device: Where to put the model. Without it, on the CPU, or where ``into`` is.

    Raises:
        FileNotFoundError: There is no such model or file.
        ValueError: The file is damaged, foreign or of a newer format, or its weights do not fit.

    Example:
        >>> ts.load("fast-gray")(torch.rand(1, 1, 8, 8), sigma=0.1).shape
        torch.Size([1, 1, 8, 8])
    """
    path = locate(source)
    if into is not None and not isinstance(into, nn.Module):
        raise TypeError(f"into must be a module that you have built, such as Net(), not {into!r}.")
    model = _build(read_header(path)) if into is None else into
    fill(model, read_weights(path), path)
    return (model if device is None else model.to(device)).eval()


def save(model: nn.Module, path: str | os.PathLike[str], *, provenance: Mapping[str, Any] | None = None) -> None:
    """Write a checkpoint that `load` opens. A file at ``path`` is replaced only once the new one is whole.

    Args:
        model: Any module. The file holds its ``state_dict()``.
        path: The file to write, by custom ending in ``.safetensors``.
        provenance: Notes to keep with the weights: anything that JSON can hold.

    Raises:
        ValueError: A parameter is NaN or infinite.

    Example:
        >>> net = ts.Unrolled(ts.ForwardBackward(C=ts.learned.Ridge(1)), depth=3)
        >>> ts.save(net, "net.safetensors")
        >>> twin = ts.load("net.safetensors", into=ts.Unrolled(ts.ForwardBackward(C=ts.learned.Ridge(1)), depth=3))
        >>> torch.equal(twin.layers[0].C.L.weight, net.layers[0].C.L.weight)
        True
    """
    write_checkpoint(model, Path(path), provenance or {})


def write_checkpoint(
    model: nn.Module,
    path: Path,
    provenance: Mapping[str, Any],
    keywords: Mapping[str, Any] | None = None,
    units: Mapping[str, Any] | None = None,
) -> None:
    """`save`, with what training knows: the keywords of a user's class, and the units of the data."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"A checkpoint holds an nn.Module, not a {type(model).__name__}.")
    kind = type(model)
    header: dict[str, Any] = {"provenance": dict(provenance)} | ({"units": units} if units else {})
    # A subclass would come back without its own code.
    if kind.__name__ in ARCHITECTURES and kind.__module__ == ARCHITECTURES[kind.__name__][0]:
        header |= {"architecture": kind.__name__, "keywords": model.architecture}
        require_sane(header["keywords"], "keywords", path)
    else:
        header |= {"architecture": f"{kind.__module__}.{kind.__qualname__}", "keywords": dict(keywords or {})}
    header["format"] = oldest_format(header, list(model.state_dict()))
    write_weights(model, path, {"torchsplit": json.dumps(header, sort_keys=True)})


def locate(source: str | os.PathLike[str]) -> Path:
    """The file of a bundled model's name, or of a path."""
    models = bundled("models", SUFFIX)
    if isinstance(source, str) and source in models:
        return models[source]
    path = Path(source).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a checkpoint, such as {path / f'best{SUFFIX}'}.")
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such checkpoint file or model. The models are: {', '.join(models)}.")
    return path


def _build(info: CheckpointInfo) -> nn.Module:
    if info.architecture not in ARCHITECTURES:
        raise ValueError(
            f"{info.path} holds the weights of a {info.architecture}, and loading runs no code. Build that module and "
            f"give it as into=, or name its class: with --model-class to restore, or as the network to train."
        )
    kind = getattr(import_module(ARCHITECTURES[info.architecture][0]), info.architecture)
    try:
        # The slack is for a constructor's scratch tensors.
        with torch.device("cpu"), torch.random.fork_rng(devices=[]), Allowance(2 * info.weights + 1_000_000):
            return kind(**info.keywords)
    except MemoryError as error:
        raise ValueError(f"{info.path}: the weights do not fit this {info.architecture}: it needs far more.") from error
    except (TypeError, ValueError, RuntimeError, ArithmeticError, LookupError) as error:
        raise ValueError(f"{info.path}: cannot build a {info.architecture} from its keywords: {error}") from error
