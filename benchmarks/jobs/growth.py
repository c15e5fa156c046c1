"""Time and peak memory at ten times the usual pixels, batch and depth, each in a process of its own."""

import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F

import torchsplit as ts

from .timing import Bench, duration, table

CASES = [
    ("`fast-gray`, side", "restore", 512, 1620),
    ("unrolled step, batch", "batch", 16, 160),
    ("unrolled step, depth", "depth", 10, 100),
    ("the same with `checkpoint=True`", "checkpoint", 10, 100),
    ("equilibrium step, iterations", "equilibrium", 20, 500),
]


def peak(device: torch.device) -> float:
    """The most bytes held so far: the allocator's on CUDA, else the process's where Linux reports it."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else float("nan")


def measure(bench: Bench, threads: int, kind: str, size: int) -> tuple[float, float]:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    if kind == "restore":
        model = ts.load("fast-gray").to(bench.device).requires_grad_(False)
        y, work = torch.rand(1, 1, size, size, device=bench.device), partial(model, sigma=0.1)
    else:
        y = torch.rand(size if kind == "batch" else 16, 1, 64, 64, device=bench.device)
        layer, prior = ts.ForwardBackward(), ts.learned.Ridge(1, kernel_size=7).to(bench.device)
        if kind == "equilibrium":
            net = ts.Equilibrium(layer, tol=0, max_iter=size, gradient="truncated")
        else:
            net = ts.Unrolled(layer, 10 if kind == "batch" else size, checkpoint=kind == "checkpoint")

        def work(y: torch.Tensor) -> None:
            # With a weak data term the iterates never stand still, so every iteration does its whole work.
            F.mse_loss(net(y, C=prior + ts.LeastSquares(ts.Identity(), y, weight=1e-3)), y).backward()

    work(y[:1, :, :16, :16])
    before = peak(bench.device)
    return bench.once(lambda: work(y)), peak(bench.device) - before


def run(bench: Bench) -> str:
    rows = []
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name, kind, *sizes in CASES:
            results = list(pool.map(partial(measure, bench, torch.get_num_threads(), kind), sizes))
            times, peaks = [duration(time) for time, _ in results], [f"{held / 1e6:.0f} MB" for _, held in results]
            rows.append([name, *[" → ".join(map(str, pair)) for pair in (sizes, times, peaks)]])
    return table("One eager call at each size, in a new process.", ["job", "size", "time", "added peak memory"], rows)
