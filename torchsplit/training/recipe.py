"""Which module and which data a run's settings ask for."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import LightningDataModule

from ..imaging.io.files import find_images, read_pages
from ..storage.checkpoint import checkpoint_info
from .data import ImageData
from .learner import Learner
from .network import NetworkModule
from .pairs import ImagePairs
from .restoration import RestorationModule

DENOISER_SETTINGS = {
    "optimizer": {"class_path": "torchsplit.training.Muon"},
    "rate_factors": {"prior.*": 6, "network.*": 20},
}
"""What suits the default network on pairs, where the settings say nothing else."""


def choose_classes(configs: Sequence[dict[str, Any]], options: Sequence[str]) -> tuple[type, type]:
    """The classes that take the ``model`` and ``data`` settings. A base class stands for a ``class_path``."""
    model, data = _keys("model", configs, options), _keys("data", configs, options)
    data_class = LightningDataModule if "class_path" in data else ImagePairs if "inputs" in data else ImageData
    if "class_path" in model:
        return Learner, data_class
    own = model & {"net", "self_supervision"} or data_class is ImagePairs
    return NetworkModule if own else RestorationModule, data_class


def _keys(section: str, configs: Sequence[dict[str, Any]], options: Sequence[str]) -> set[str]:
    values, keys = [config.get(section) for config in configs], set()
    for option, following in zip(options, [*options[1:], ""], strict=False):
        name, equals, value = option.partition("=")
        if name.startswith(f"--{section}."):
            keys.add(name.split(".")[1])
        elif name == f"--{section}":
            text = value if equals else following
            values.append(yaml.safe_load(Path(text).read_bytes() if text.endswith((".yaml", ".yml")) else text))
    for given in values:
        keys |= set(given) if isinstance(given, dict) else {"class_path"} if isinstance(given, str) else set()
    return keys


def default_denoiser(inputs: str | Path, start_from: str | Path | None) -> tuple[dict[str, Any] | None, str | Path]:
    """The network for measured images where the settings name none, and the checkpoint that it starts from."""
    if start_from is None:
        first = read_pages(find_images(Path(inputs).expanduser())[0])[0].planes
        start_from = "fast-color" if len(first) == 3 and not first[0].equal(first[1]) else "fast-gray"
    info = checkpoint_info(start_from)
    if info.architecture not in ("FastRestorer", "BlindRestorer", "AdaptiveRestorer"):
        raise ValueError(f"{start_from} holds a {info.architecture}. Start from a fast model, or name a --model.net.")
    return {"class_path": "torchsplit.imaging.BlindRestorer", "init_args": info.keywords}, start_from
