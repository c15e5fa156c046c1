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
    parser.add_argument(
        "--uncertainty",
        metavar="FILE",
        help="also write the half-width of each pixel's error bar, in the image's units; a folder for several inputs",
    )
    parser.add_argument(
        "--coverage",
        type=options.number(float, 0.01, 0.999),
        metavar="SHARE",
        help="of the pixels, whose truth the error bars should hold (default: 0.9)",
    )
    group = options.add_task(
        parser, "the blur kernel as an image, .npy or text file, or a stack with --volume; it is scaled to sum to 1"
    )
    group.add_argument("--volume", action="store_true", help="denoise or deblur the pages of a stack as one volume")
    group.add_argument(
        "--spacing",
        type=options.positive,
        nargs=3,
        metavar=("Z", "Y", "X"),
        help="the distances between a volume's planes, rows and columns, in any one unit (default: from the file)",
    )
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
    if args.coverage is not None and args.uncertainty is None:
        raise options.UsageError("--coverage needs --uncertainty FILE")
    if args.spacing is not None and not args.volume:
        raise options.UsageError("--spacing needs --volume")
    from .restoring import restore_files

    return restore_files(task, args)
