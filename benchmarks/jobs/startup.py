"""Cold starts of the command line."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch

import torchsplit as ts

from .timing import Bench, duration, table


def run(bench: Bench) -> str:
    with tempfile.TemporaryDirectory() as folder:
        noisy, clean = Path(folder, "noisy.png"), bench.photograph()[0].cpu()
        ts.imaging.write_image(noisy, clean + 0.1 * torch.randn_like(clean))
        restore = [
            "restore",
            str(noisy),
            "-o",
            str(Path(folder, "out.png")),
            "--overwrite",
            "--device",
            str(bench.device),
        ]
        commands = {
            "`torchsplit --help`": ["-m", "torchsplit", "--help"],
            "`import torch`": ["-c", "import torch"],
            "`torchsplit restore`, one 512² file": ["-m", "torchsplit", *restore],
        }
        launch = partial(subprocess.run, check=True, capture_output=True)
        times = bench.race({name: partial(launch, [sys.executable, *command]) for name, command in commands.items()}, 5)
    return table(
        "Whole processes, with Python's bytecode cached.",
        ["command", "time"],
        [[name, duration(time)] for name, time in times.items()],
    )
