"""Restoring the pages of one file, as the options ask."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..imaging.io.formats.page import full_scale
from ..imaging.io.picture import Picture
from ..imaging.photos.degradations import Blurred, Degradation
from ..imaging.photos.end_to_end import Units, device_of, restore_blind, takes
from ..imaging.photos.noise import estimate_noise
from ..imaging.photos.noise_model import NoiseModel, find_noise
from ..imaging.photos.pipeline import measure_noise, restore_noisy, restore_planes, without_repeats
from ..imaging.photos.stabilise import filled
from ..imaging.restorers.base import Restorer
from .job import Models, range_warning, tiling
from .messages import say


def restore_pages(
    pages: list[Picture], source: Path, degradation: Degradation, models: Models, args: argparse.Namespace
) -> list[str]:
    """Replace each page by its restoration, and return what there is to say about the models and the noise."""
    found: list[NoiseModel] = []
    for index, page in enumerate(tqdm(pages, source.name, unit="page", leave=False, delay=1, disable=len(pages) < 2)):
        planes, missing = page.planes, _missing(page)
        if missing is not None and missing.all():
            planes = planes.nan_to_num(0, 0, 0).clamp(0, 1)
            pages[index] = page.with_planes(degradation.preview(planes))
            continue
        if missing is not None:
            pairs = zip(planes.split(1), missing, strict=True)
            planes = torch.cat([0 * y.nan_to_num() if m.all() else filled(y, m) if m.any() else y for y, m in pairs])
        if models.blind is not None:
            x = run_blind(models, planes, page.white, args, source, args.sigma)
        else:
            size, known = 1 if page.source.separate else 3, None if missing is None else ~missing.any(0)
            parts = []
            for stored in planes.split(size):
                noise, x = _restore(without_repeats(stored), known, page, degradation, models, args, source, not found)
                found.append(noise.scaled(page.white))
                parts.append(x.expand(len(stored), -1, -1))
            x = parts[0] if len(parts) == 1 else torch.cat(parts)
        if missing is not None and degradation.scale == 1:
            x = torch.where(missing, page.planes, x)
        pages[index] = page.with_planes(x)
    names = sorted({models.names[len(noise.levels)] for noise in found}) or [str(args.model or "no data")]
    return [*names, *_described(found, pages[0].white, args)]


def _missing(page: Picture) -> Tensor | None:
    """The samples that mean nothing: those with the no-data value, and those under full transparency."""
    source, missing = page.source, page.source.missing()
    if source.alpha is not None and 0 < (source.alpha == 0).mean() < 1:
        missing = np.broadcast_to(source.alpha == 0, source.samples.shape) | (False if missing is None else missing)
    return None if missing is None else torch.from_numpy(missing.transpose(2, 0, 1).copy())


def _restore(
    y: Tensor,
    measured_at: Tensor | None,
    page: Picture,
    degradation: Degradation,
    models: Models,
    args: argparse.Namespace,
    source: Path,
    tell: bool,
) -> tuple[NoiseModel, Tensor]:
    """One gray or RGB image, with the noise that was taken for it."""
    known = degradation.known(y)
    known = measured_at if known is None else known if measured_at is None else known & measured_at
    options: dict[str, Any] = {"strength": args.strength, "tiling": tiling(args, degradation, source.name)}
    measured = 0.0
    if args.sigma is not None:
        measured = estimate_noise(y, mask=known)
        noise = NoiseModel((_given_sigma(args, page, 255 * measured, source, tell) / 255,) * len(y))
    elif args.gain is not None:
        line = (args.gain / page.white,) * len(y), ((args.offset or 0) / page.white,) * len(y)
        noise = NoiseModel((estimate_noise(y, mask=known),) * len(y), "shot", *line)
    else:
        noise = find_noise(y, known, kind=args.noise, sharp=not isinstance(degradation, Blurred))
        if args.offset is not None and noise.kind == "shot":
            noise = replace(noise, offsets=(args.offset / page.white,) * len(y))
    sigma = 255 * max(noise.levels)
    warning = range_warning(sigma, models(len(y)))
    if warning and tell and noise.kind != "shot" and (args.sigma is not None or sigma > 1):
        say("warning", f"{source}: {warning}")
    if args.sigma is not None and args.noise != "correlated":
        return noise, restore_planes(models, y, sigma / 255, measured, degradation, **options)
    noise = replace(noise, kind="correlated") if args.noise == "correlated" else noise
    return noise, restore_noisy(models, y, noise, degradation, **options)


def _described(found: list[NoiseModel], white: float, args: argparse.Namespace) -> list[str]:
    """The levels on the scale of ``--sigma``, and shot noise in the file's own sample values."""

    def span(values: list[float]) -> str:
        return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (min(values), max(values))))

    if not found:
        return []
    levels = [255 * level / white for noise in found for level in noise.levels]
    facts, kinds = [f"sigma {span(levels)}" + " (estimated)" * (args.sigma is None)], {noise.kind for noise in found}
    if lines := [line for noise in found for line in zip(noise.gains, noise.offsets, strict=True) if line[0]]:
        facts.append(f"shot noise with gain {span([g for g, _ in lines])} and offset {span([o for _, o in lines])}")
    words = {"correlated": "correlated noise", "none": "a drawing or dither without noise; give --sigma if it has any"}
    return facts + [text for kind, text in words.items() if kind in kinds]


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
