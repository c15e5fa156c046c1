"""Each hot kernel's share of this machine's matrix-multiply rate or memory bandwidth."""

import torch

import torchsplit as ts
from torchsplit.networks.engine.compiled import stepper, sweeper

from .timing import Bench, duration, table
from .training import Task


def run(bench: Bench) -> str:
    square = torch.randn(1024, 1024, device=bench.device)
    rate = 2 * 1024**3 / bench.warm(lambda: square @ square)
    source, target = torch.randn(2, 2**20, device=bench.device)  # About the size of the state below.
    bandwidth = 2 * source.nbytes / bench.warm(lambda: target.copy_(source), 51)

    task, rows = Task(bench), []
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
    rows += [
        [name, duration(time), f"{operations / time / rate:.0%} of the multiply rate"] for name, time in times.items()
    ]

    with torch.no_grad():
        y = bench.photograph()
        plan = ts.ChambollePock(ts.LeastSquares(ts.Identity(), y), ts.GroupL2(0.1), ts.Gradient()).bind(y)
        state = plan.advance(plan.start(y))
        sweep, traced = sweeper(plan, state, compile=True), stepper(plan, state)
        times = {
            "TV step, in a compiled solve": bench.warm(lambda: sweep(state, 64)) / 64,
            "TV step, traced by `torch.compile`": bench.warm(lambda: traced(state), 51),
            "TV step, eager": bench.warm(lambda: plan.advance(state), 51),
        }
        for name, time in times.items():
            # At the least it reads the data and three planes of state, and writes those three.
            rows.append([name, duration(time), f"{7 * y.nbytes / time / bandwidth:.0%} of the bandwidth"])
    title = (
        f"Kernels, against {rate / 1e9:.0f} GFLOP/s of matrix multiplication and {bandwidth / 1e9:.0f} GB/s of copying."
    )
    return table(title, ["kernel", "time", "useful share"], rows)
