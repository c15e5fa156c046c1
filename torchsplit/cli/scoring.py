"""The work of ``torchsplit evaluate``, apart from its options so that its help needs no PyTorch."""

import argparse
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from tqdm import tqdm

from ..imaging.io.files import find_images, match_images, read_pages
from ..imaging.io.matrices import find_kernels
from ..imaging.io.picture import Picture, to_gray
from ..imaging.photos.degradations import Degradation
from ..imaging.photos.job import RestoreJob, blurred_by
from ..imaging.photos.pages import Restoration, range_warning
from ..imaging.photos.pipeline import restore_tiled, without_repeats
from ..imaging.photos.quality import psnr, random_mask, score
from .job import Failures, make_job
from .messages import say

# Far more than the pairs of image and kernel in any set, so that the pages of a file and the seeds share no noise.
SEED_STRIDE = 1_000_003


def score_files(task: str, args: argparse.Namespace) -> int:
    """Print the mean PSNR over the images and kernels, and return the exit status."""
    targets: dict[Path, Any] = {args.folder: args.targets}
    if not args.folder.is_file():
        pairs: Any = match_images(args.folder, args.targets) if args.targets else None
        targets = dict(pairs) if pairs else dict.fromkeys(find_images(args.folder))
    paths = list(targets)
    kernels: list[Any] = [None] if args.kernel is None else find_kernels(args.kernel)
    # A random mask is drawn for each image. Until then, any mask tells the job that there is a forward model.
    random = {"mask": torch.ones(1, 1)} if task == "inpaint" and args.mask is None else {}
    job = make_job(task, args, kernel=kernels[0], **random)
    degradations = {kernels[0]: job.degradation} | {kernel: blurred_by(kernel) for kernel in kernels[1:]}
    models, failures, results = job.models, Failures(), []
    for index, path in enumerate(tqdm(paths, unit="image", leave=False, disable=None)):
        with failures.guard(path):
            seed = args.seed * SEED_STRIDE + index * len(kernels)
            if args.targets is None:
                results += list(_score_file(path, seed, task, degradations, job, args))
            else:
                results += list(_score_pair(path, targets[path], job))
    if results:
        used = [] if args.targets or models.blind is not None else list(models.names)
        for warning in {range_warning(args.sigma / 255, models(channels)) for channels in used} - {None}:
            say("warning", warning)
        summary = {
            "task": task,
            "sigma": args.sigma,
            "model": ", ".join(sorted(set(models.names.values()))),
            "images": len(paths) - len(failures.paths),
            "psnr": fmean(result["psnr"] for result in results),
            "input_psnr": fmean(result["input_psnr"] for result in results),
            "failed": [str(path) for path in failures.paths],
            "results": results,
        }
        print(json.dumps(summary, indent=2) if args.json else _sentence(summary, len(kernels)))
    return failures.status(len(paths))


def _score_file(
    path: Path,
    first_seed: int,
    task: str,
    degradations: dict[Path | None, Degradation],
    job: RestoreJob,
    args: argparse.Namespace,
) -> Iterator[dict[str, Any]]:
    sigma = args.sigma / 255
    for number, page in enumerate(read_pages(path, white=args.white, max_megapixels=args.max_megapixels)):
        clean = without_repeats(to_gray(page.pixels) if args.gray else page.pixels)
        if not ((clean >= -1e-6) & (clean <= 1 + 1e-6)).all():
            raise ValueError(f"a clean image must lie between 0 and white ({page.white:.10g}) and hold no NaN")
        model = job.models(len(clean))
        for seed, (kernel, degradation) in enumerate(degradations.items(), first_seed + number * SEED_STRIDE**2):
            if task == "inpaint" and args.mask is None:
                degradation = random_mask(clean.shape[1:], args.keep or 0.5, seed)
            restore = partial(
                restore_tiled, model, sigma=sigma, degradation=degradation, strength=job.strength, tiling=job.tiling
            )
            if job.models.blind is not None:
                restore = partial(Restoration(job, [page], path).end_to_end, white=page.white, sigma=sigma)
            before, after = score(restore, clean, sigma, degradation, seed)
            case = {"file": str(path), "page": number + 1, "kernel": kernel and str(kernel)}
            yield case | {"psnr": after, "input_psnr": before}


def _score_pair(path: Path, target: Path, job: RestoreJob) -> Iterator[dict[str, Any]]:
    """Score the samples that ``restore`` would write for a measured file. The peak is the white level of its target."""
    inputs, truths = (read_pages(p, white=job.white, max_megapixels=job.max_megapixels) for p in (path, target))
    previews = [job.degradation.preview(page.planes * page.white) for page in inputs]
    found, wanted = [tuple(y.shape) for y in previews], [tuple(page.planes.shape) for page in truths]
    if found != wanted:
        raise ValueError(
            f"{path} gives {len(found)} page(s) of shape {found[0]}, but {target} has {len(wanted)} of {wanted[0]}"
        )
    if not all(page.planes.isfinite().all() for page in truths):
        raise ValueError(f"{target}: contains NaN or infinity")
    for note in Restoration(job, inputs, path).run().notes:
        say("note", f"{path}: {note}")
    peak, scale = max(float(page.planes.abs().max()) for page in truths), 1.0
    if job.white is None and truths[0].source.samples.dtype.kind == "f" and 0 < peak < 0.01:
        scale = 1 / peak
        say("note", f"{target}: its values are far below 1, so the peak is their largest, {peak:.3g}; see --white")
    for number, (preview, page, truth) in enumerate(zip(previews, inputs, truths, strict=True)):
        x = Picture.from_page(page.to_page(), truth.white).planes
        if not x.isfinite().all():
            raise ValueError("has missing pixels, which cannot be scored")
        case = {"file": str(path), "page": number + 1, "target": str(target)}
        yield case | {
            "psnr": psnr(scale * x, scale * truth.planes),
            "input_psnr": psnr(scale * preview.nan_to_num() / truth.white, scale * truth.planes),
        }


def _sentence(summary: dict[str, Any], kernels: int) -> str:
    count = f"{summary['images']} image" + "s" * (summary["images"] > 1) + f" × {kernels} kernels" * (kernels > 1)
    noise = "measured noise" if summary["sigma"] is None else f"sigma {summary['sigma']:g}"
    return (
        f"PSNR {summary['psnr']:.2f} dB (input {summary['input_psnr']:.2f} dB): "
        f"{summary['task']}, {noise}, {summary['model']}, {count}"
    )
