"""``torchsplit restore``: denoise, deblur, inpaint or upscale image files."""

import argparse
from pathlib import Path

from . import flags as options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="image files (TIFF, .npy, DICOM, NIfTI, and what Pillow reads), or folders of them",
    )
    parser.add_argument("-o", "--out", required=True, help="a folder; with one input it may be a file")
    parser.add_argument(
        "--format",
        choices=["png", "jpg", "tif", "bmp", "webp", "npy", "jp2", "avif", "pnm", "nii", "nii.gz"],
        help="of the files in an output folder (default: that of each input)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    group = options.add_task(parser, "the blur kernel as an image, .npy or text file; it is scaled to sum to 1")
    group.add_argument(
        "--sigma",
        type=options.sigma,
        help="the noise's standard deviation, on a scale of 0 to 255 from black to white whatever the bit depth "
        "(default: estimated from each image)",
    )
    options.add_noise(parser)
    options.add_model(parser)


def run(args: argparse.Namespace) -> int:
    """Restore every input that can be, and report the others."""
    task = options.chosen_task(args)
    if task == "inpaint" and args.mask is None:
        raise options.UsageError("--task inpaint needs --mask FILE")
    from .restoring import restore_files

    return restore_files(task, args)
