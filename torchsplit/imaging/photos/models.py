"""Which model restores an image."""

import os
from typing import Any

import torch
from torch import nn

from ...importing import import_named
from ...storage.checkpoint import CheckpointInfo, available_models, checkpoint_info, load
from ..restorers.base import Restorer
from ..restorers.blind import BlindRestorer
from .end_to_end import Targets, Units

COLORS = {1: "gray", 3: "color"}


class Models:
    """The model for each number of channels, loaded once.

    Args:
        choice: A model's name, a family such as ``"fast"``, a checkpoint file, a module, or None for the default.
        denoising: Whether there is no forward model. A few unrolled layers are then enough, and the default is
            ``fast``. The other tasks need an iteration that runs until it converges.
        device: Where the models that are loaded go.
        class_path: The class of a checkpoint of a user's own network, or a function that builds it.

    Attributes:
        names: The name or path of each model that has been asked for, by the image's number of channels.
        blind: The chosen model, if it is called on an image alone and takes no forward model.
        units: Those in which the chosen model was trained, if that was on measured images.
        targets: How the targets of that training were stored, if the checkpoint says.
    """

    def __init__(
        self,
        choice: str | os.PathLike[str] | nn.Module | None = None,
        denoising: bool = True,
        device: torch.device | str | None = None,
        class_path: str | None = None,
    ) -> None:
        self.device, self.names = torch.device(device or "cpu"), dict[int, str]()
        self.units: Units | None = None
        self.targets: Targets | None = None
        self.blind: nn.Module | None = None
        self._loaded: dict[str, Any] = {}
        self._only: str | None = None
        self._family = "fast" if denoising else "adaptive"
        if choice is None:
            return
        if isinstance(choice, nn.Module):
            name, model = type(choice).__name__, choice
        elif f"{(name := os.fspath(choice)).removesuffix('-color')}-gray" in available_models() and (
            not name.endswith("-color") or name in available_models()
        ):
            self._family = name.removesuffix("-color")
            return
        else:
            info = checkpoint_info(name)
            self.units, self.targets = Units(**info.units) if info.units else None, Targets.noted_in(info.provenance)
            model = load(name, into=_built(class_path, info) if class_path else None, device=self.device)
        self._only, self._loaded[name] = name, model
        if isinstance(model, BlindRestorer) or not isinstance(model, Restorer):
            self.blind = model

    def __call__(self, channels: int) -> Restorer:
        if channels not in self.names:
            self.names[channels] = self.name_for(channels)
        name = self.names[channels]
        if name not in self._loaded:
            self._loaded[name] = load(name, device=self.device)
        return self._loaded[name]

    def name_for(self, channels: int) -> str:
        """The name of the model for this many channels. A family without a colour model gives its gray one."""
        name = f"{self._family}-{COLORS.get(channels, 'gray')}"
        return self._only or (name if name in available_models() else f"{self._family}-gray")


def _built(class_path: str, info: CheckpointInfo) -> nn.Module:
    """The user's network, from the keywords that ``fit`` gave its class."""
    make = import_named(class_path)
    keywords = info.keywords if isinstance(make, type) else {}
    try:
        model = make(**keywords)
    except TypeError as error:
        raise ValueError(
            f"{class_path} cannot be built from the checkpoint's keywords {keywords}: {error}. "
            "Name a function without arguments that builds it."
        ) from error
    if not isinstance(model, nn.Module):
        raise ValueError(f"--model-class {class_path} gives a {type(model).__name__}, not an nn.Module")
    return model
