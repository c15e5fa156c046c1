"""The ``torchsplit`` program.

A command is a module with ``add_arguments(parser)`` and ``run(args) -> int``. It imports PyTorch inside ``run``, so
that help and usage errors come at once. ``fit`` has a parser of its own, and gets ``args.arguments`` unparsed.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from .flags import UsageError
from .messages import say

COMMANDS = {
    "demo": "train a small network for a moment, then restore a bundled photograph",
    "restore": "denoise, deblur, inpaint or upscale image files",
    "evaluate": "degrade clean images, restore them, and print the PSNR",
    "fit": "train a model from a YAML config",
    "models": "list the pretrained models",
}


class Parser(argparse.ArgumentParser):
    """A parser whose errors take one line."""

    def error(self, message: str) -> NoReturn:
        say("error", f"{message} (see {self.prog} --help)")
        self.exit(2)


def parse(argv: list[str]) -> argparse.Namespace:
    """The command and its options. Only the chosen command's module is imported."""
    if argv[:1] == ["fit"]:
        return argparse.Namespace(command="fit", arguments=argv[1:])
    parser = Parser(prog="torchsplit", description="Image restoration by monotone operator splitting.")
    parser.add_argument("--version", action="store_true", help="print the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        if argv[:1] == [name]:
            import_module(f".{name}", __package__).add_arguments(command)
    args = parser.parse_args(argv)
    if args.version:
        from importlib.metadata import version

        print(f"torchsplit {version('torchsplit-nn')}")
        parser.exit()
    if args.command is None:
        parser.print_help()
        parser.exit(2)
    return args


def _keep_free_memory() -> None:
    """Have each iteration reuse the last one's pages, for the rest of the process. Mapping them afresh is slow.

    glibc keeps twice as much free memory as the largest block, below 32 MB, that the process has freed. So free one.
    """
    bytes(30 * 2**20)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0 if all went well, 1 for a failure, 2 for wrong usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file name that the terminal's encoding lacks must not turn a success into a failure.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = parse(list(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    _keep_free_memory()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            return import_module(f".{args.command}", __package__).run(args)
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    except (OSError, ValueError, MemoryError) as error:
        if os.environ.get("TORCHSPLIT_DEBUG"):
            raise
        say("error", error)
        return 2 if isinstance(error, UsageError) else 1
