"""Running a network that was trained on measured images, and so needs no noise level."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..io.formats.convert import quantize
from ..io.formats.page import Page, channels_of, full_scale
from ..io.picture import Picture, white_level
from .tiles import Tiling, Window, in_tiles

MARGIN = 48


class Units(NamedTuple):
    """A network gets ``samples / white``, and its output ``x`` stands for the samples ``gain · white · x + offset``.

    The gain and the offset are numbers, or sequences with one for each channel of a file.
    """

    white: float
    gain: float | Sequence[float] = 1.0
    offset: float | Sequence[float] = 0.0

    def of_pages(self, pages: Sequence[Page]) -> list["Units"]:
        """Those of each page of a file. If the file names no channels, its pages may be the channels."""
        if not (isinstance(self.gain, Sequence) and isinstance(self.offset, Sequence)):
            return [self] * len(pages)
        for by_position in (False, not any(page.channel for page in pages)):
            channels = channels_of(pages, by_position=by_position)
            if set().union(*channels) == set(range(len(self.gain))):
                return [Units(self.white, [self.gain[n] for n in c], [self.offset[n] for n in c]) for c in channels]
        raise ValueError(
            f"the model has a gain for each of {len(self.gain)} channels, but the file has "
            f"{len(set().union(*channels_of(pages)))} channel(s) on {len(pages)} page(s)"
        )


class Targets(NamedTuple):
    """How the targets of training were stored."""

    dtype: np.dtype
    white: float

    @classmethod
    def noted_in(cls, provenance: Mapping[str, Any]) -> "Targets | None":
        """What a checkpoint's notes say, if they make sense."""
        try:
            found = cls(np.dtype(provenance["targets"]["type"]), float(provenance["targets"]["white"]))
        except (KeyError, TypeError, ValueError):
            return None
        return found if found.dtype.kind in "uif" and 0 < found.white < math.inf else None


def on_targets_scale(picture: Picture, units: Units, targets: Targets | None) -> Picture:
    """A picture in the sample values of the training targets, and in their type or else one that holds it."""
    source, missing = picture.source, picture.source.missing()
    gain, offset = (np.array(value, np.float32, ndmin=1) for value in (units.gain, units.offset))
    values = source.samples.astype(np.float32) * gain + offset
    if targets is None:
        fits = gain.min() >= 1 and (gain * max(units.white, picture.white) + offset).max() <= 65535
        whole = source.samples.dtype.kind == "u" and fits and np.median(values) > 0
        targets = Targets(np.dtype(np.uint16), 65535) if whole else Targets(np.dtype(np.float32), white_level([values]))
    dtype, alpha = targets.dtype, source.alpha
    if source.no_data is not None and dtype.kind != "f" and not 0 <= source.no_data <= full_scale(dtype):
        dtype = np.dtype(np.float32)
    samples = quantize(np.nan_to_num(values), dtype)
    if source.no_data is not None and dtype.kind != "f":  # A measured pixel must not become a missing one.
        samples[samples == source.no_data] = source.no_data + (1 if source.no_data <= 0 else -1)
    if missing is not None:
        samples[missing] = source.no_data
    if alpha is not None:
        alpha = quantize(alpha * (full_scale(dtype) / full_scale(alpha.dtype)), dtype)
    factor, shift = (torch.from_numpy(value)[:, None, None] for value in (gain * picture.white, offset))
    planes = (picture.planes * factor + shift) / targets.white
    return Picture(planes, targets.white, replace(source, samples=samples, alpha=alpha, table=None, calibration=None))


def takes(model: nn.Module, keyword: str) -> bool:
    """Whether a module's call has a parameter of this name."""
    return keyword in inspect.signature(model.forward).parameters


def device_of(model: nn.Module) -> torch.device:
    """Where a module's tensors are."""
    return next(iter([*model.parameters(), *model.buffers(), torch.empty(0)])).device


def call_of(model: nn.Module, keywords: Mapping[str, float]) -> Callable[[Tensor], Tensor]:
    """A network as a function of the image alone."""
    dtype = next((t.dtype for t in model.parameters() if t.is_floating_point()), torch.float32)
    return lambda y: model(y.to(dtype), **keywords)


@torch.no_grad()
def restore_blind(model: nn.Module, call: Callable[[Tensor], Tensor], samples: Tensor, tiling: Tiling) -> Tensor:
    """A network's result on one image ``(C, H, W)``, tile by tile. A gray one takes each channel."""
    device = device_of(model)
    channels = getattr(model, "channels", None) or _channels(call, len(samples), device)
    if channels not in (1, len(samples)):
        raise ValueError(f"the model is for {channels} channels, but the image has {len(samples)}")

    def restore(window: Window) -> Tensor:
        tile = samples[:, window[0], window[1]].to(device)
        height, width = tile.shape[1:]
        # A U-Net needs sides that it can halve several times.
        padded = nn.functional.pad(tile, (0, -width % 16, 0, -height % 16), mode="replicate")
        results = [call(part[None]) for part in padded.split(channels)]
        if not all(isinstance(x, Tensor) and x.shape == (1, channels, *padded.shape[1:]) for x in results):
            raise ValueError("the model must return an image of the shape of its input")
        return torch.cat(results, 1)[0, :, :height, :width].to(samples)

    return in_tiles(restore, samples.shape[1:], MARGIN, 1, tiling)


def _channels(call: Callable[[Tensor], Tensor], offered: int, device: torch.device) -> int:
    """The image's number of channels if the network takes them, and else 1."""
    for channels in (offered, 1):
        try:
            call(torch.zeros(1, channels, 64, 64, device=device))
        except (RuntimeError, ValueError, TypeError) as error:
            cause = error
        else:
            return channels
    raise ValueError(f"the model cannot be called on an image (batch, {offered}, height, width): {cause}")
