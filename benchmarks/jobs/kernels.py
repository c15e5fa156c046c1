"""Each hot kernel's share of this machine's matrix-multiply rate."""

import torch

import torchsplit as ts
from torchsplit.linear.correlation import channels_last

from .timing import Bench, duration, table
from .training import Task


def run(bench: Bench) -> str:
    square = torch.randn(1024, 1024, device=bench.device)
    images, filters = (channels_last(torch.randn(n, 64, k, k, device=bench.device)) for n, k in ((1, 130), (64, 3)))
    rate = max(  # Which of the two uses the widest instructions depends on the processor.
        2 * 1024**3 / bench.warm(lambda: square @ square),
        2 * 128**2 * filters.numel() / bench.warm(lambda: torch.conv2d(images, filters)),
    )

    task = Task(bench)
    L = ts.Convolution(task.weight).prepare(task.y)
    responses = L(task.y)
    cotangent = responses.detach()
    operations = 2 * responses.numel() * 49
    with torch.no_grad():
        times = {
            "filter bank": bench.warm(lambda: L(task.y), 15),
            "its adjoint": bench.warm(lambda: L.adjoint(cotangent), 15),
            "the same by `conv_transpose2d`": bench.warm(lambda: torch.conv_transpose2d(cotangent, task.weight), 5),
        }
    times["its weight gradient"] = bench.warm(lambda: torch.autograd.grad(responses, task.weight, cotangent, True), 15)
    rows = [[name, duration(time), f"{operations / time / rate:.0%} of that rate"] for name, time in times.items()]
    title = f"The training step's filters, on a machine whose best kernels reach {rate / 1e9:.0f} GFLOP/s."
    return table(title, ["kernel", "time", "useful share"], rows)
