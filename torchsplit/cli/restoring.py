"""The work of ``torchsplit restore``, apart from its options so that its help needs no PyTorch."""

import argparse
import os
from pathlib import Path

from ..imaging.io.files import find_images, read_pages, write_image
from ..imaging.io.formats import require_writable
from ..imaging.io.formats.page import full_scale, require_size
from ..imaging.photos.degradations import Degradation
from . import outputs
from .job import Failures, Models, choose_device, read_degradation
from .messages import say
from .pages import restore_pages


def restore_files(task: str, args: argparse.Namespace) -> int:
    """Restore the inputs one by one, and return the exit status."""
    degradation = read_degradation(task, args, args.kernel)
    models = Models(args.model, task, choose_device(args.device), args.model_class)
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
    if any(given.is_dir() for given in args.inputs):
        files = {path for given in args.inputs if given.is_dir() for path in given.rglob("*") if path.is_file()}
        others = {os.path.abspath(path) for path in files} - {os.path.abspath(p) for p in (*targets, *targets.values())}
        say("note", f"{total - len(failures.paths)} restored, {len(others)} skipped, {len(failures.paths)} failed")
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
    facts = restore_pages(pages, source, degradation, models, args)
    write_image(target, pages, overwrite=args.overwrite)
    if pages[0].white != full_scale(pages[0].source.samples.dtype):
        facts.append(f"white level {pages[0].white:.10g}")
    if len(pages) > 1:
        facts.append(f"{len(pages)} pages")
    print(f"{source} -> {target}: {', '.join(facts)}", flush=True)
