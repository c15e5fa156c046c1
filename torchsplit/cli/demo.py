"""``torchsplit demo``: train a small network for a moment, then restore a bundled photograph."""

import argparse
from pathlib import Path

from . import flags as options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "--out", type=Path, default=Path("runs/demo"), metavar="DIR", help="for the figure (default: %(default)s)"
    )
    parser.add_argument(
        "--steps", type=options.number(int, 1), default=300, metavar="N", help="of training (default: %(default)s)"
    )
    options.add_device(parser)


def run(args: argparse.Namespace) -> int:
    """Train, restore, print the scores and draw the figure."""
    from .demonstration import demonstrate

    args.out.mkdir(parents=True, exist_ok=True)
    demonstrate(args)
    return 0
