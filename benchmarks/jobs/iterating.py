"""A compiled iteration: anisotropic total variation in a box, 512 × 512."""

import warnings
from functools import partial

import pylops
import pyproximal
import torch
from torch import Tensor

import torchsplit as ts

from .timing import Bench, duration, require_agreement, table

WEIGHT = NOISE = 0.1
ITERATIONS = 400


class UsersGradient(ts.Gradient):
    """A user's class sends the step to `torch.compile`."""


def ours(y: Tensor, compile: bool, gradient: type[ts.Gradient] = ts.Gradient) -> Tensor:
    method = ts.CondatVu(A=ts.Box(0.0, 1.0), B=ts.L1(WEIGHT), L=gradient(), C=ts.LeastSquares(ts.Identity(), y))
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        return ts.solve(method, y, tol=0, max_iter=ITERATIONS, accelerate=False, compile=compile).x


class FitInBox(pyproximal.L2):
    """`PrimalDual` has no smooth term, so the box joins the data term, whose prox it only clips."""

    def prox(self, x, tau):
        return super().prox(x, tau).clip(0, 1)


def with_pyproximal(y: Tensor, step: float = 0.07) -> Tensor:
    flat = y.cpu().numpy().ravel()
    gradient = pylops.Gradient(y.shape[2:], edge=False, kind="forward", dtype="float32")
    x = pyproximal.optimization.primaldual.PrimalDual(
        FitInBox(b=flat), pyproximal.L1(sigma=WEIGHT), gradient, flat, step, 0.99 / (8 * step), niter=ITERATIONS
    )
    return torch.as_tensor(x).reshape(y.shape).to(y)


@torch.no_grad()
def run(bench: Bench) -> str:
    clean = bench.photograph()
    y = clean + NOISE * torch.randn_like(clean)
    works = {
        "torchsplit, `compile=True`": partial(ours, y, True),
        "the same, left to `torch.compile`": partial(ours, y, True, UsersGradient),
        "torchsplit, eager": partial(ours, y, False),
        "PyProximal `PrimalDual`": partial(with_pyproximal, y),
    }
    first, results = bench.first(works)
    for name, x in results.items():
        require_agreement(name, x, results["torchsplit, eager"], 2e-3)
    times = bench.race(works, 5)
    base = next(iter(times.values()))
    rows = [[name, duration(first[name]), duration(t / ITERATIONS), f"{t / base:.1f}×"] for name, t in times.items()]
    title = (
        f"`CondatVu` with a box and anisotropic TV on 512², over {ITERATIONS} iterations, set-up and checks included."
    )
    return table(title, ["solver", "first call", "an iteration", "against the first"], rows)
