"""The options that ``restore`` and ``evaluate`` share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

TASK_OPTIONS = {"deblur": ("kernel",), "inpaint": ("mask", "invert_mask", "keep"), "upscale": ("factor",)}
MAX_FACTOR = 8


class UsageError(ValueError):
    """Options that do not go together."""


def number(kind: type, low: float, high: float = math.inf, *, open_below: bool = False) -> Callable[[str], float]:
    """An argparse type for a finite number in a range."""

    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and low <= value <= high) or (open_below and value == low):
            bounds = f"{'above' if open_below else 'at least'} {low:g}" + f" and at most {high:g}" * (high < math.inf)
            raise argparse.ArgumentTypeError(f"must be a {'whole ' * (kind is int)}number, {bounds}, not {text!r}")
        return value

    return parse


positive = number(float, 0, open_below=True)


def sigma(text: str) -> float:
    """An argparse type for a noise level."""
    value = number(float, 0)(text)
    if value > 255:
        raise argparse.ArgumentTypeError(
            f"{text} is off the scale, which is 0 to 255 whatever the bit depth: give 255 × noise / white level, "
            f"such as {255 * value / 65535:.3g} for {text} counts in 16 bits"
        )
    return value


def add_task(parser: argparse.ArgumentParser, kernel_help: str) -> argparse._ArgumentGroup:
    """Add the options that say what happened to the images, and return their group."""
    group = parser.add_argument_group("task")
    group.add_argument(
        "--task",
        choices=["denoise", *TASK_OPTIONS],
        help="default: denoise, or the task that --kernel, --mask or --factor belongs to",
    )
    group.add_argument("--kernel", type=Path, metavar="FILE", help=kernel_help)
    group.add_argument(
        "--mask",
        type=Path,
        metavar="FILE",
        help="an image, .npy or text file of the image's size: white or 1 where a pixel is known, "
        "black or 0 where it is missing",
    )
    group.add_argument("--invert-mask", action="store_true", default=None, help="white marks the missing pixels")
    group.add_argument("--factor", type=number(int, 2, MAX_FACTOR), metavar="N", help="of upscaling (default: 2)")
    return group


def add_noise(parser: argparse.ArgumentParser) -> None:
    """Add the options that override what is found about the noise."""
    group = parser.add_argument_group("noise")
    group.add_argument(
        "--noise",
        choices=["auto", "white", "correlated", "shot"],
        default="auto",
        help="its kind (default: found from each image; white with --sigma)",
    )
    group.add_argument("--gain", type=positive, help="of shot noise: the sample values for each photon")
    group.add_argument("--offset", type=number(float, -1e12), help="of shot noise: the sample value without light")


def add_device(parser: argparse._ActionsContainer) -> None:
    """Add ``--device``."""
    parser.add_argument("--device", help="cpu, cuda, cuda:1, ... (default: cuda if there is one)")


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add the options that say which model runs, where, and on how much at once."""
    group = parser.add_argument_group("model")
    group.add_argument(
        "--model",
        metavar="M",
        help="a name from `torchsplit models`, a family (such as fast) that follows each image's colour, "
        "or a checkpoint file (default: fast to denoise, adaptive otherwise)",
    )
    group.add_argument(
        "--model-class",
        metavar="MODULE.CLASS",
        help="for a checkpoint of your own network: its class, or a function that builds it, in the working folder or "
        "an installed package",
    )
    group.add_argument("--strength", type=positive, default=1.0, help="above 1 smooths more, below 1 less")
    add_device(group)
    group = parser.add_argument_group("large and deep images")
    group.add_argument(
        "--tile",
        type=number(int, 32),
        metavar="PIXELS",
        help="the side of a tile of the result; smaller needs less memory (default: 768, and less in a volume)",
    )
    group.add_argument(
        "--max-megapixels",
        type=positive,
        default=200.0,
        metavar="N",
        help="refuse a larger file before decoding it (default: %(default)g)",
    )
    group.add_argument(
        "--white",
        type=positive,
        metavar="VALUE",
        help="the sample value of white, which 255 on the scale of --sigma stands for "
        "(default: from the data, such as 4095 for 12 bits in a 16-bit file)",
    )


def chosen_task(args: argparse.Namespace) -> str:
    """The task that the options name or imply. An option that it would ignore is refused."""
    given = {
        f"--{name.replace('_', '-')}": task
        for task, names in TASK_OPTIONS.items()
        for name in names
        if getattr(args, name, None) is not None
    }
    task = args.task or next(iter(given.values()), "denoise")
    for option, owner in given.items():
        if owner != task:
            raise UsageError(f"{option} is for --task {owner}, but the task is {task}")
    shot = args.gain is not None or args.offset is not None or args.noise == "shot"
    if shot and (args.sigma is not None or args.noise in ("white", "correlated")):
        raise UsageError("--gain, --offset and --noise shot go with neither --sigma nor another kind of --noise")
    args.noise = "shot" if shot else args.noise
    if task == "deblur" and args.kernel is None:
        raise UsageError("--task deblur needs --kernel FILE")
    if args.invert_mask and args.mask is None:
        raise UsageError("--invert-mask needs --mask FILE")
    return task
