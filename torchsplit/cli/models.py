"""``torchsplit models``: list the pretrained models."""

import argparse
import json
import textwrap


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    """Print each model's size, trained noise levels and guarantee."""
    from ..storage.checkpoint import available_models, load

    rows = []
    for name, info in available_models().items():
        model = load(name)
        low, high = (round(255 * end, 6) for end in model.sigma_range)
        facts = {"channels": model.channels, "weights": info.weights, "sigma_range": [low, high]}
        rows.append({"name": name, **facts, "guarantee": model.guarantee, "path": str(info.path)})
        if not args.json:
            color = "gray" if model.channels == 1 else "colour"
            print(f"{name:<16}{color}, {info.weights:,} weights, sigma {low:g} to {high:g}")
            print(textwrap.fill(model.guarantee, 100, initial_indent=" " * 16, subsequent_indent=" " * 16))
    if not rows:
        raise FileNotFoundError("no pretrained model is installed; reinstall torchsplit")
    if args.json:
        print(json.dumps(rows, indent=2))
    return 0
