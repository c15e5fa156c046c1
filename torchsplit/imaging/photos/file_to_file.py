"""Restoring a file into another."""

import os
from pathlib import Path

from ..io.files import read_pages, write_image
from ..io.formats import require_writable
from ..io.formats.page import require_size
from .job import File, RestoreJob
from .pages import Restoration, RestoreReport


def restore_file(
    source: File, target: File, job: RestoreJob | None = None, *, overwrite: bool = False
) -> RestoreReport:
    """Denoise, deblur, inpaint or upscale an image file, as ``torchsplit restore`` does.

    The result keeps the file's units, sample type and metadata as far as its format allows, and a warning names the
    rest. A model that was trained on targets of another scale writes on that scale.

    Args:
        source: A file that `read_pages` reads.
        target: Where to write, in the format that the extension names. The file appears whole or not at all.
        job: What to do. By default, remove the noise that is found.
        overwrite: Whether an existing file may be replaced.

    Example:
        >>> ts.imaging.write_image("noisy.png", 0.5 + 0.1 * torch.randn(1, 64, 64))
        >>> report = restore_file("noisy.png", "clean.png")
        >>> report.models, report.noise[0].kind, report.output.white
        (['fast-gray'], 'white', 255.0)
    """
    job, target = job or RestoreJob(), Path(target)
    if os.path.lexists(target) and not overwrite:
        raise FileExistsError(f"{target}: exists already; pass overwrite=True to replace it")
    if target.exists() and any(target.samefile(aid) for aid in job.aids if os.path.exists(aid)):
        raise FileExistsError(f"{target}: is the kernel or the mask; choose another place")
    pages = read_pages(source, white=job.white, max_megapixels=job.max_megapixels)
    shapes = [[job.degradation.scale * side for side in page.planes.shape[1:]] for page in pages]
    require_size(sum(height * width for height, width in shapes), job.max_megapixels)
    require_writable(target, shapes)
    report = Restoration(job, pages, source).run()
    write_image(target, pages, overwrite=overwrite)
    return report
