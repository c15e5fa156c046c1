"""Running a network that was trained on measured images, and so needs no noise level."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .tiles import Tiling, Window, in_tiles

MARGIN = 48


class Units(NamedTuple):
    """A network gets ``samples / white``, and its output ``x`` stands for the samples ``gain · white · x + offset``."""

    white: float
    gain: float = 1.0
    offset: float = 0.0


def takes(model: nn.Module, keyword: str) -> bool:
    """Whether a module's call has a parameter of this name."""
    return keyword in inspect.signature(model.forward).parameters


def device_of(model: nn.Module) -> torch.device:
    """Where a module's tensors are."""
    return next(iter([*model.parameters(), *model.buffers(), torch.empty(0)])).device


@torch.no_grad()
def restore_blind(
    call: Callable[[Tensor], Tensor], channels: int, device: torch.device, samples: Tensor, units: Units, tiling: Tiling
) -> Tensor:
    """A network's result on one image ``(C, H, W)`` of sample values, tile by tile. A gray one takes each channel."""
    if channels not in (1, len(samples)):
        raise ValueError(f"the model is for {channels} channels, but the image has {len(samples)}")

    def restore(window: Window) -> Tensor:
        tile = samples[:, window[0], window[1]].to(device) / units.white
        height, width = tile.shape[1:]
        # A U-Net needs sides that it can halve several times.
        padded = nn.functional.pad(tile, (0, -width % 16, 0, -height % 16), mode="replicate")
        results = [call(part[None]) for part in padded.split(channels)]
        if not all(isinstance(x, Tensor) and x.shape == (1, channels, *padded.shape[1:]) for x in results):
            raise ValueError("the model must return an image of the shape of its input")
        return torch.cat(results, 1)[0, :, :height, :width].to(samples)

    return in_tiles(restore, samples.shape[1:], MARGIN, 1, tiling) * (units.gain * units.white) + units.offset
