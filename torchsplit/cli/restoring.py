"""The work of ``torchsplit restore``, apart from its options so that its help needs no PyTorch."""

import argparse
import os
from pathlib import Path

from tqdm import tqdm

from ..imaging.io.files import find_images, read_pages, write_image
from ..imaging.io.formats import require_writable
from ..imaging.io.formats.page import full_scale, require_size
from ..imaging.io.picture import Picture
from ..imaging.photos.degradations import Blurred, Degradation
from ..imaging.photos.pipeline import measure_noise, restore_planes, without_repeats
from . import outputs
from .job import Failures, Models, choose_device, range_warning, read_degradation, tiling
from .messages import say

# Compression hides noise from the estimate, and deblurring with too low a level amplifies every error.
LEAST_DEBLURRING_SIGMA = 1.0


def restore_files(task: str, args: argparse.Namespace) -> int:
    """Restore the inputs one by one, and return the exit status."""
    degradation = read_degradation(task, args, args.kernel)
    models = Models(args.model, task, choose_device(args.device))
    failures = Failures()
    sources: dict[str, tuple[Path, Path]] = {}
    for given in args.inputs:
        with failures.guard(given):
            for source, place in _expand(given, args):
                sources.setdefault(os.path.abspath(source), (source, place))
    total = len(sources) + len(failures.paths)
    targets = outputs.plan(list(sources.values()), args.out, args.format)
    inputs = outputs.identities([*targets, args.kernel, args.mask])
    for source, target in targets.items():
        with failures.guard(source):
            outputs.require_free(source, target, inputs, args.overwrite)
            _restore_file(source, target, degradation, models, args)
    return failures.status(total)


def _expand(given: Path, args: argparse.Namespace) -> list[tuple[Path, Path]]:
    """The files that an input stands for, each with its place below the output folder."""
    if not given.is_dir():
        given.stat()
        return [(given, Path(given.name))]
    out, aids = Path(args.out).resolve(), {path.resolve() for path in (args.kernel, args.mask) if path}
    # An output folder inside the input holds the results of an earlier run.
    nested = given.resolve() in out.parents
    found = [p for p in find_images(given) if p.resolve() not in aids and not (nested and out in p.resolve().parents)]
    if not found:
        raise ValueError("holds no image besides the kernel, the mask and earlier results")
    return [(path, path.relative_to(given)) for path in found]


def _restore_file(
    source: Path, target: Path, degradation: Degradation, models: Models, args: argparse.Namespace
) -> None:
    pages = read_pages(source, white=args.white, max_megapixels=args.max_megapixels)
    shapes = [[degradation.scale * side for side in page.planes.shape[1:]] for page in pages]
    require_size(sum(height * width for height, width in shapes), args.max_megapixels)
    require_writable(target, shapes)
    sigmas, names = [], set()
    for index, page in enumerate(tqdm(pages, source.name, unit="page", leave=False, delay=1, disable=len(pages) < 2)):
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
    write_image(target, pages, overwrite=args.overwrite)

    level = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (min(sigmas), max(sigmas))))
    facts = [*sorted(names), f"sigma {level}" + " (estimated)" * (args.sigma is None)]
    if pages[0].white != full_scale(pages[0].source.samples.dtype):
        facts.append(f"white level {pages[0].white:.10g}")
    if len(pages) > 1:
        facts.append(f"{len(pages)} pages")
    print(f"{source} -> {target}: {', '.join(facts)}", flush=True)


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
