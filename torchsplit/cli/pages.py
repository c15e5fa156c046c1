"""Restoring the pages of one file, as the options ask."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ..imaging.io.formats.page import full_scale
from ..imaging.io.picture import Picture
from ..imaging.photos.blind import Units, device_of, restore_blind, takes
from ..imaging.photos.degradations import Blurred, Degradation
from ..imaging.photos.pipeline import measure_noise, restore_planes, without_repeats
from ..imaging.restorers.base import Restorer
from .job import Models, range_warning, tiling
from .messages import say

# Compression hides noise from the estimate, and deblurring with too low a level amplifies every error.
LEAST_DEBLURRING_SIGMA = 1.0


def restore_pages(
    pages: list[Picture], source: Path, degradation: Degradation, models: Models, args: argparse.Namespace
) -> list[str]:
    """Replace each page by its restoration, and return what there is to say about the models and the noise."""
    sigmas, names = [], set()
    for index, page in enumerate(tqdm(pages, source.name, unit="page", leave=False, delay=1, disable=len(pages) < 2)):
        if models.blind is not None:
            pages[index] = page.with_planes(run_blind(models, page.planes, page.white, args, source, args.sigma))
            names.add(str(args.model))
            continue
        measured = measure_noise(page.planes, degradation)
        sigma = 255 * measured if args.sigma is None else _given_sigma(args, page, 255 * measured, source, index == 0)
        if args.sigma is None and isinstance(degradation, Blurred):
            sigma = max(sigma, LEAST_DEBLURRING_SIGMA * min(1.0, float(page.planes.max() - page.planes.min())))
        channels = min(len(without_repeats(page.planes)), 3)
        warning = range_warning(sigma, models(channels))
        if warning and index == 0 and (args.sigma is not None or sigma > 1):
            say("warning", f"{source}: {warning}")
        planes = restore_planes(
            models,
            page.planes,
            sigma / 255,
            measured,
            degradation,
            strength=args.strength,
            tiling=tiling(args, degradation, source.name),
        )
        pages[index] = page.with_planes(planes)
        sigmas.append(sigma)
        names.add(models.names[channels])
    if not sigmas:
        return sorted(names)
    level = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (min(sigmas), max(sigmas))))
    return [*sorted(names), f"sigma {level}" + " (estimated)" * (args.sigma is None)]


def run_blind(
    models: Models, planes: Tensor, white: float, args: argparse.Namespace, source: Path, sigma: float | None
) -> Tensor:
    """The result of a network that maps an image to an image, in the units in which it was trained."""
    model: Any = models.blind
    models(len(planes))
    if not planes.isfinite().all():
        raise ValueError("contains NaN or infinity")
    units = models.units or Units(white)
    ours = isinstance(model, Restorer)
    if args.white is not None and models.units is not None:
        units = Units(args.white, units.gain, units.offset * args.white / units.white)
    elif not ours and float(planes.abs().max()) * white > 4 * units.white:
        say("warning", f"{source}: its values lie far above the white of training, {units.white:.6g}; see --white")
    keywords: dict[str, float] = {}
    if takes(model, "sigma") and not ours:
        level = measure_noise(planes, Degradation()) if sigma is None else sigma / 255
        keywords["sigma"] = level * white / units.white
    elif sigma is not None:
        say("note", f"{source}: {args.model} takes no noise level, so --sigma is not used")
    if args.strength != 1:
        if not takes(model, "strength"):
            raise ValueError(f"{args.model} takes no --strength")
        keywords["strength"] = args.strength
    dtype = next((t.dtype for t in model.parameters() if t.is_floating_point()), torch.float32)

    def call(y: Tensor) -> Tensor:
        return model(y.to(dtype), **keywords)

    tiles = tiling(args, Degradation(), source.name)
    channels = getattr(model, "channels", None) or _channels(call, len(planes), device_of(model))
    return restore_blind(call, channels, device_of(model), planes * white, units, tiles) / white


@torch.no_grad()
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


def _given_sigma(args: argparse.Namespace, page: Picture, measured: float, source: Path, tell: bool) -> float:
    """``--sigma`` on the scale of the page's white level.

    A dark 16-bit exposure looks like 12-bit data, so a white level found from the data can be wrong. The noise tells.
    """
    dtype = page.source.samples.dtype
    if args.white is not None or dtype.kind == "f" or page.white == full_scale(dtype):
        return args.sigma
    literal = args.sigma * full_scale(dtype) / page.white
    if not (measured / 1.4 < literal < 1.4 * measured):
        return args.sigma
    if tell:
        say(
            "note",
            f"{source}: the data stays below {page.white:.10g}, but its noise fits --sigma {args.sigma:g} with white "
            f"at {full_scale(dtype):.10g}, so it is taken that way; give --white {page.white:.10g} if that is wrong",
        )
    return literal
