"""``torchsplit evaluate``: degrade clean images, restore them, and print the PSNR."""

import argparse
from pathlib import Path

from . import flags as options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a folder of clean images, or one image")
    parser.add_argument(
        "--targets",
        type=Path,
        metavar="FOLDER",
        help="the clean images, matched by name: the first folder then holds measured ones, and nothing is added",
    )
    parser.add_argument("--json", action="store_true", help="print the means and each image's scores as JSON")
    parser.add_argument("--gray", action="store_true", help="convert colour images to gray first")
    parser.add_argument(
        "--seed", type=options.number(int, 0, 10**9), default=0, help="of the noise and the random masks (default: 0)"
    )
    group = options.add_task(
        parser, "a blur kernel as an image, .npy or text file, or a folder of them: each is used on every image"
    )
    group.add_argument(
        "--keep",
        type=options.number(float, 0, 1, open_below=True),
        metavar="SHARE",
        help="without --mask, the share of pixels that a random mask keeps (default: 0.5)",
    )
    group.add_argument(
        "--sigma",
        type=options.sigma,
        help="the noise to add, on a scale of 0 to 255 (default: 25 to denoise, 2.55 otherwise); "
        "with --targets, the noise that is there (default: estimated)",
    )
    options.add_noise(parser)
    options.add_model(parser)


def run(args: argparse.Namespace) -> int:
    """Score every image that can be read, and report the others."""
    task = options.chosen_task(args)
    if args.mask is not None and args.keep is not None:
        raise options.UsageError("give --mask or --keep, not both")
    if args.targets is not None:
        if args.gray or (task == "inpaint" and args.mask is None) or (args.kernel and args.kernel.is_dir()):
            raise options.UsageError(
                "--targets scores measured images: it takes no --gray, random mask or kernel folder"
            )
    elif args.noise != "auto":
        raise options.UsageError("--noise, --gain and --offset describe measured images, so they need --targets")
    elif args.sigma is None:
        args.sigma = 25.0 if task == "denoise" else 2.55
    from .scoring import score_files

    return score_files(task, args)
