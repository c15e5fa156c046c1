"""The work of ``torchsplit restore``, apart from its options so that its help needs no PyTorch."""

import argparse
import os
from pathlib import Path

from ..imaging.io.files import find_images
from ..imaging.io.formats.page import full_scale
from ..imaging.photos.file_to_file import restore_file
from ..imaging.photos.pages import RestoreReport
from . import outputs
from .job import Failures, make_job
from .messages import say


def restore_files(task: str, args: argparse.Namespace) -> int:
    """Restore the inputs one by one, and return the exit status."""
    job, failures = make_job(task, args), Failures()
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
            report = restore_file(source, target, job, overwrite=args.overwrite)
            for note in report.notes:
                say("note", f"{source}: {note}")
            print(f"{source} -> {target}: {', '.join(_facts(report, args.sigma is None))}", flush=True)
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


def _facts(report: RestoreReport, estimated: bool) -> list[str]:
    """The models, the levels on the scale of ``--sigma``, shot noise in the file's own sample values, and the units."""

    def span(values: list[float]) -> str:
        return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (min(values), max(values))))

    facts, kinds = list(report.models) or ["no data"], {noise.kind for noise in report.noise}
    if levels := [255 * level / report.input.white for noise in report.noise for level in noise.levels]:
        facts.append(f"sigma {span(levels)}" + " (estimated)" * estimated)
    if lines := [line for noise in report.noise for line in zip(noise.gains, noise.offsets, strict=True) if line[0]]:
        facts.append(f"shot noise with gain {span([g for g, _ in lines])} and offset {span([o for _, o in lines])}")
    words = {"correlated": "correlated noise", "none": "a drawing or dither without noise; give --sigma if it has any"}
    facts += [text for kind, text in words.items() if kind in kinds]
    if report.input.white != full_scale(report.input.dtype):
        facts.append(f"white level {report.input.white:.10g}")
    if report.output != report.input:
        facts.append(f"on the scale of the training targets, as {report.output.dtype}")
    return facts + [f"{report.pages} pages"] * (report.pages > 1)
