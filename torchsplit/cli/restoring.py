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
    job = make_job(task, args, volume=args.volume, spacing=args.spacing, coverage=args.coverage or 0.9)
    failures = Failures()
    sources: dict[str, tuple[Path, Path]] = {}
    for given in args.inputs:
        with failures.guard(given):
            for source, place in _expand(given, args):
                sources.setdefault(os.path.abspath(source), (source, place))
    total = len(sources) + len(failures.paths)
    targets = outputs.plan(list(sources.values()), args.out, args.format)
    maps = {} if args.uncertainty is None else outputs.plan_maps(list(sources.values()), args.uncertainty, targets)
    inputs = outputs.identities([*targets, args.kernel, args.mask])
    for source, target in targets.items():
        with failures.guard(source):
            outputs.require_free(source, target, inputs, args.overwrite)
            if maps:
                outputs.require_free(source, maps[source], inputs, args.overwrite)
            report = restore_file(source, target, job, uncertainty=maps.get(source), overwrite=args.overwrite)
            for note in report.notes:
                say("note", f"{source}: {note}")
            facts = _facts(report, args.sigma is None)
            facts += [f"{100 * job.coverage:g}% error bars in {maps[source]}"] if maps else []
            print(f"{source} -> {target}: {', '.join(facts)}", flush=True)
    if any(given.is_dir() for given in args.inputs):
        files = {path for given in args.inputs if given.is_dir() for path in given.rglob("*") if path.is_file()}
        used = (*targets, *targets.values(), *maps.values())
        others = {os.path.abspath(path) for path in files} - {os.path.abspath(path) for path in used}
        say("note", f"{total - len(failures.paths)} restored, {len(others)} skipped, {len(failures.paths)} failed")
    return failures.status(total)


def _expand(given: Path, args: argparse.Namespace) -> list[tuple[Path, Path]]:
    """The files that an input stands for, each with its place below the output folder."""
    if not given.is_dir():
        given.stat()
        return [(given, Path(given.name))]
    aids = {path.resolve() for path in (args.kernel, args.mask) if path}
    # An output folder inside the input holds the results of an earlier run.
    outs = (Path(out).resolve() for out in (args.out, args.uncertainty) if out is not None)
    nested = {out for out in outs if given.resolve() in out.parents}
    found = [p for p in find_images(given) if p.resolve() not in aids and nested.isdisjoint(p.resolve().parents)]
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
    facts += ["few photons, so the Poisson likelihood"] * report.poisson
    words = {"correlated": "correlated noise", "none": "a drawing or dither without noise; give --sigma if it has any"}
    facts += [text for kind, text in words.items() if kind in kinds]
    if report.input.white != full_scale(report.input.dtype):
        facts.append(f"white level {report.input.white:.10g}")
    if report.output != report.input:
        facts.append(f"on the scale of the training targets, as {report.output.dtype}")
    if count := len(report.spacings):
        ratio = " : ".join(f"{step / min(report.spacings[0]):.3g}" for step in report.spacings[0])
        facts.append(f"{count} volume{'s' * (count > 1)} with spacing {ratio}")
    return facts + [f"{report.pages} pages"] * (report.pages > 1)
