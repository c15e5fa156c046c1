"""``torchsplit fit``: train a restorer from a YAML config."""

import argparse
import logging

from .messages import say


def run(args: argparse.Namespace) -> int:
    """Train with the raw ``args.arguments``, which LightningCLI parses."""
    from lightning.fabric.utilities.exceptions import MisconfigurationException

    from ..precision import flushed_denormals
    from ..training import fit

    # Lightning's banners and tips would bury an error's one line.
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        with flushed_denormals():  # The process is ours, so PyTorch's threads may keep the setting.
            fit(args.arguments)
    except (FloatingPointError, MisconfigurationException) as error:
        say("error", error)
        return 1
    return 0
