"""A 100-variable lasso, where the time goes in Python, beside the same iteration written out."""

import warnings

import torch
import torch.nn.functional as F
from torch import Tensor

import torchsplit as ts

from .timing import Bench, duration, require_agreement, table

ITERATIONS = 1000
WEIGHT = 0.002


def run(bench: Bench) -> str:
    M, y = torch.randn(80, 100, device=bench.device) / 10, torch.randn(1, 80, device=bench.device)
    x0, step = torch.zeros(1, 100, device=bench.device), 1 / float(torch.linalg.matrix_norm(M, 2)) ** 2

    def bare() -> Tensor:
        x = x0
        for _ in range(ITERATIONS):
            x = F.softshrink(x - step * (F.linear(x, M) - y) @ M, step * WEIGHT)
        return x

    def solve(accelerate: bool) -> ts.Solution:
        lasso = ts.ForwardBackward(A=ts.L1(WEIGHT), C=ts.LeastSquares(ts.Matrix(M), y), step=step, relaxation=1.0)
        return ts.solve(lasso, x0, tol=0, max_iter=ITERATIONS, accelerate=accelerate)

    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        require_agreement("The bare loop", bare(), solve(False).x, 1e-4)
        counts = [ITERATIONS, *[int(solve(accelerate).iterations) for accelerate in (False, True)]]
        works = {
            "a bare loop": bare,
            "`solve`, `accelerate=False`": lambda: solve(False),
            "`solve`": lambda: solve(True),
        }
        each = {name: time / n for (name, time), n in zip(bench.race(works, 15).items(), counts, strict=True)}
    rows = [[name, duration(time), f"{time / each['a bare loop']:.2f}×"] for name, time in each.items()]
    title = f"A 100-variable lasso, {ITERATIONS} iterations, set-up and checks included."
    return table(title, ["loop", "an iteration", "against the first"], rows)
