"""Restoring a file into another."""

import os
from pathlib import Path

from ...default_device import cpu_by_default
from ..io.files import read_pages, write_image
from ..io.formats import require_writable
from ..io.formats.page import require_size
from .job import File, RestoreJob
from .pages import Restoration, RestoreReport
from .uncertainty import as_map, sample_type


@cpu_by_default()
def restore_file(
    source: File,
    target: File,
    job: RestoreJob | None = None,
    *,
    uncertainty: File | None = None,
    overwrite: bool = False,
) -> RestoreReport:
    """Denoise, deblur, inpaint or upscale an image file, as ``torchsplit restore`` does.

    The result keeps the file's units, sample type and metadata as far as its format allows, and a warning names the
    rest. A model that was trained on targets of another scale writes on that scale.

    Args:
        source: A file that `read_pages` reads.
        target: Where to write, in the format that the extension names. The file appears whole or not at all.
        job: What to do. By default, remove the noise that is found.
        uncertainty: Where to write the half-width of each pixel's error bar, in the image's units.
        overwrite: Whether an existing file may be replaced.

    Example:
        >>> ts.imaging.write_image("noisy.png", 0.5 + 0.1 * torch.randn(1, 64, 64))
        >>> report = ts.imaging.restore_file("noisy.png", "clean.png")
        >>> report.models, report.noise[0].kind, report.output.white
        (['fast-gray'], 'white', 255.0)
    """
    job, target, bars = job or RestoreJob(), Path(target), None if uncertainty is None else Path(uncertainty)
    for path in [target] if bars is None else [target, bars]:
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path}: exists already; pass overwrite=True to replace it")
        if any(_same(path, aid) for aid in job.aids):
            raise FileExistsError(f"{path}: is the kernel or the mask; choose another place")
    if bars is not None:
        job.require_error_bars()
        if _same(bars, source) or _same(bars, target):
            raise FileExistsError(f"{bars}: is the input or the result; the error bars need a file of their own")
    pages = read_pages(source, white=job.white, max_megapixels=job.max_megapixels, volume=job.volume)
    shapes = [[job.degradation.scale * side for side in page.planes.shape[1:]] for page in pages]
    require_size(sum(height * width for height, width in shapes), job.max_megapixels)
    require_writable(target, shapes)
    dtype = None if bars is None else sample_type(bars, pages, shapes)
    restoration = Restoration(job, pages, source, with_bars=bars is not None)
    report = restoration.run()
    write_image(target, pages, overwrite=overwrite)
    if bars is not None and dtype is not None:
        maps = [as_map(page, restoration.widths.pop(n), dtype) for n, page in enumerate(pages)]
        write_image(bars, maps, overwrite=overwrite)
    return report


def _same(one: File, other: File) -> bool:
    both = os.path.exists(one) and os.path.exists(other)
    return os.path.samefile(one, other) if both else os.path.realpath(one) == os.path.realpath(other)
